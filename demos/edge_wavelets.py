"""The wavelets that an edge carries, and how fast they approximate a trace."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from demos.unit_box import OUT, file_in, say
from edgems import wavelets


def main(out: Path = OUT) -> list[float]:
    """Returns the orders of convergence, which are 1 for Haar's and 2 for the hats."""
    x = (np.arange(2048) + 0.5) / 2048
    trace, levels, orders = np.exp(x) * np.sin(5 * x), np.arange(8), []
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    *shapes, rates = figure.subplots(1, 3)
    for axes, family in zip(shapes, (wavelets.haar, wavelets.hierarchical), strict=True):
        axes.plot(x, family(2, x))
        axes.set_title(f"{family.__name__}, up to level 2")
        errors = [np.sqrt(np.linalg.lstsq(family(n, x), trace)[1][0] / len(x)) for n in levels]
        rates.semilogy(levels, errors, "o-", label=family.__name__)
        orders.append(float(np.log2(errors[-2] / errors[-1])))
        say(f"{family.__name__}: order {orders[-1]:.2f}")
    rates.set(xlabel="level", title="L² error of the best approximation")
    rates.legend()
    figure.savefig(file_in(out, "edge_wavelets.png"))
    return orders


if __name__ == "__main__":
    main()
