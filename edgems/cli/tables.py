"""A study's rows as text, CSV, Markdown and LaTeX. They hold no text of the user's."""

import csv
import io
from typing import Any

type Record = dict[str, Any]

# Key: plain heading, LaTeX heading, width on a terminal.
_COLUMNS = {
    "formulation": ("formulation", "formulation", 11),
    "basis": ("basis", "basis", 12),
    "size": ("size", "size", 4),
    "coarse": ("coarse", "coarse grid", 8),
    "coarse_dofs": ("functions", "functions", 9),
    "error_l2": ("L² error %", r"$e_{L^2}$ (\%)", 10),
    "error_energy": ("energy error %", r"$e_{H^1}$ (\%)", 14),
    "estimate": ("estimate %", r"estimate (\%)", 10),
    "spectral_gap": ("Λ", r"$\Lambda$", 9),
    "seconds": ("seconds", "seconds", 7),
}


def _grid(row: Record) -> str:
    return "x".join(map(str, row["coarse"]))


def _cells(row: Record) -> list[str]:
    shown = row | {key: f"{100 * row[key]:.4g}" for key in ("error_l2", "error_energy", "estimate")}
    shown["spectral_gap"] = "" if row["spectral_gap"] is None else f"{row['spectral_gap']:.4g}"
    shown |= {"coarse": _grid(row), "size": f"{row['size']:g}", "seconds": f"{row['seconds']:.2f}"}
    return [str(shown[key]) for key in _COLUMNS]


def terminal_line(row: Record | None) -> str:
    """One aligned line; the headings for None."""
    cells = [column[0] for column in _COLUMNS.values()] if row is None else _cells(row)
    widths = [column[2] for column in _COLUMNS.values()]
    return "  ".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))


def as_csv(rows: list[Record]) -> str:
    """With the JSON keys as headings, and errors as fractions in full precision."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(_COLUMNS), lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | {"coarse": _grid(row)} for row in rows)
    return text.getvalue()


def as_markdown(rows: list[Record]) -> str:
    lines = [[c[0] for c in _COLUMNS.values()], ["---:"] * len(_COLUMNS), *map(_cells, rows)]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def as_latex(rows: list[Record]) -> str:
    lines = [[column[1] for column in _COLUMNS.values()], *map(_cells, rows)]
    head, *body = (" & ".join(cells) + r" \\" for cells in lines)
    begin = r"\begin{tabular}{ll" + "r" * (len(_COLUMNS) - 2) + "}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


FORMATS = {".csv": as_csv, ".md": as_markdown, ".tex": as_latex}
