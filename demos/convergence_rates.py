"""The paper's error estimates, by experiment: rates in H, ℓ and Λ, and the effect of contrast.

WEMsFEM (proposition 5.2): e ≲ H + √H 2^(−ℓ/2).   ESMsFEM (5.1): e ≲ H + (H² Λ)^(−1/2).
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import edgems
from demos.unit_box import OUT, diffusion, file_in, say


def sweep(values: np.ndarray, cells: int, runs: list[dict[str, Any]]) -> np.ndarray:
    """Rows of (energy error, Λ)."""
    a, L, bcs, *_ = diffusion(values, cells)
    u_h, rows = None, []
    for options in runs:
        problem = edgems.MultiscaleProblem(a, L, bcs, **{"formulation": "paper"} | options)
        problem.solve()
        u_h = problem.reference() if u_h is None else u_h
        rows.append((problem.errors(u_h).energy, problem.spectral_gap or np.nan))
    return np.array(rows)


def main(cells: int = 256, out: Path = OUT) -> dict[str, float]:
    """Returns the fitted exponents."""
    figure = Figure(figsize=(12, 8), layout="constrained")
    by_H, by_level, by_gap, by_contrast = figure.subplots(2, 2).flat
    coarse, rates = cells // 16, {}

    def fit(axes: Any, name: str, x: Any, errors: np.ndarray, label: str) -> None:
        rate = rates[f"{name}: {label}"] = float(np.polyfit(np.log(x), np.log(errors), 1)[0])
        axes.loglog(x, errors, "o-", label=f"{label}: slope {rate:.2f}")
        axes.set(xlabel=name, ylabel="energy error")
        say(f"{name}, {label}: slope {rate:.2f}; errors % {np.round(100 * errors, 3)}")

    fields = {"channels": edgems.gallery.channels_2d(), "lognormal": edgems.gallery.lognormal()}
    for name, values in fields.items():
        counts = np.array([coarse // 4, coarse // 2, coarse, 2 * coarse]).clip(min=2)
        runs = [{"coarse": int(n), "basis": edgems.Haar(level)} for level in (0, 3) for n in counts]
        for level, errors in zip(
            (0, 3), sweep(values, cells, runs)[:, 0].reshape(2, -1), strict=True
        ):
            fit(by_H, "H", 1 / counts, errors, f"{name}, level {level}")
        runs = [{"coarse": coarse, "basis": edgems.Haar(level)} for level in range(5)]
        fit(by_level, "2^ℓ", 2 ** np.arange(5), sweep(values, cells, runs)[:, 0], name)
        runs = [{"coarse": coarse, "basis": edgems.Steklov(modes)} for modes in (3, 5, 9, 17)]
        errors, gaps = sweep(values, cells, runs).T
        fit(by_gap, "Λ", gaps, errors, name)

    contrasts = 10.0 ** np.arange(2, 9, 2)
    methods = {
        f"{formulation}, {basis}": {"coarse": coarse, "basis": basis, "formulation": formulation}
        for formulation, bases in {
            "paper": (edgems.Haar(2), edgems.Steklov(10, False), edgems.Steklov(10, True)),
            "skeleton": (edgems.Hierarchical(2), edgems.Steklov(16, True)),
        }.items()
        for basis in bases
    }
    table = [
        sweep(edgems.gallery.channels_2d(contrast=c), cells, list(methods.values()))[:, 0]
        for c in contrasts
    ]
    for label, errors in zip(methods, np.transpose(table), strict=True):
        fit(by_contrast, "contrast", contrasts, errors, label)
    by_H.set_xticks(1 / counts, [f"1/{n}" for n in counts])
    by_H.set_xticks([], minor=True)
    for axes in figure.axes:
        axes.legend(fontsize="small")
    figure.savefig(file_in(out, "convergence_rates.png"), dpi=90)
    return rates


if __name__ == "__main__":
    main()
