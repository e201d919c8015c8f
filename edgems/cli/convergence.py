"""A study's convergence plot."""

from collections import defaultdict
from pathlib import Path

from matplotlib import ticker
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from edgems.cli.methods import SIZE_FLAG
from edgems.cli.tables import Record
from edgems.io.output.staging import write_figure

SUFFIXES = ".png", ".pdf", ".svg"


def save(path: Path, rows: list[Record], title: str) -> None:
    """Both errors against the number of functions: a line a size, or one for a single grid."""
    one_grid = len({tuple(row["coarse"]) for row in rows}) == 1
    lines: dict[tuple[str, str], list[Record]] = defaultdict(list)
    for row in rows:
        size = "" if one_grid else f", {SIZE_FLAG[row['basis']]} {row['size']:g}"
        lines[f"{row['formulation']} {row['basis']}", size].append(row)
    families = list(dict.fromkeys(family for family, _ in lines))
    figure = Figure(figsize=(12, 4.8), layout="constrained")
    names = {"error_energy": "energy error", "error_l2": "weighted L² error"}
    for axes, (key, name) in zip(figure.subplots(1, 2), names.items(), strict=True):
        drawn: dict[str, int] = defaultdict(int)
        for (family, size), some in lines.items():
            points = sorted((max(r["coarse_dofs"], 1), 100 * max(r[key], 1e-16)) for r in some)
            style = {"color": f"C{families.index(family)}", "marker": "os^Dv<>"[drawn[family] % 7]}
            axes.loglog(*zip(*points, strict=True), label=family + size, **style)
            drawn[family] += 1
        axes.set(xlabel="basis functions", ylabel=f"{name} (%)")
        axes.grid(alpha=0.3)
        _plain_ticks(axes.xaxis)
        _plain_ticks(axes.yaxis)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", fontsize="small")
    figure.suptitle(title, parse_math=False)
    write_figure(path, figure, dpi=110)


def _plain_ticks(axis: Axis) -> None:
    """Over a decade or two, matplotlib's own labels run into each other."""
    low, high = axis.get_view_interval()
    digits = (1, 2, 5) if high < 60 * low else (1, 3) if high < 1000 * low else (1,)
    even = high < 8 * low
    axis.set_major_locator(ticker.MaxNLocator(4) if even else ticker.LogLocator(subs=digits))
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_locator(ticker.NullLocator())
