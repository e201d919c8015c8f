"""The summary of `upscale`: the bracket, then each scheme's value, then the solver's error."""

from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np

from edgems.text import BOUNDARIES, percent, times
from edgems.upscaling.report import Report

type Lines = list[tuple[str, str]]

_WIDE = 0.5  # a gap that no smooth flow leaves


def lines(report: Report) -> Lines:
    """Names and values, for `text.table`."""
    values = report.values
    phases = ", ".join(f"{name} {seconds:.2f}" for name, seconds in values["seconds"].items())
    found = [*report.medium, ("boundary", BOUNDARIES[report.problem.boundary])]
    found += _stiffness(report) if report.problem.elastic else _conduction(report)
    return [*found, ("seconds", f"{sum(values['seconds'].values()):.2f} ({phases})")]


def _stiffness(report: Report) -> Lines:
    values, dim = report.values, len(report.values["young_moduli"])
    names, ratios = report.problem.names(dim), values["poisson_ratios"]
    pairs = {name: ratios["xyz".index(name[0])]["xyz".index(name[1])] for name in names[dim:]}
    finer = "a finer mesh" if report.meshed else "--refine 2"
    shears = (f"{name} {x:.6g}" for name, x in zip(pairs, values["shear_moduli"], strict=True))
    found = _rows(
        "stiffness", [[f"{x:.7g}" for x in row] for row in _denoised(values["effective_stiffness"])]
    )
    found += [
        ("", f"rows {', '.join(names)}, for engineering shears{', in plane strain' * (dim == 2)}"),
        ("", f"finite elements err on the stiff side: {finer} shows how far"),
        ("Young's moduli", _by_axis(values["young_moduli"], "{:.6g}".format)),
        ("shear moduli", ", ".join(shears)),
        (
            "Poisson ratios",
            ", ".join(f"{name} {'·' if x is None else f'{x:.4g}'}" for name, x in pairs.items()),
        ),
    ]
    for name in ("Voigt", "Reuss"):
        C = values[f"{name.lower()}_bound"]
        entries = f"xx,xx {C[0, 0]:.7g}; xx,yy {C[0, 1]:.7g}; xy,xy {C[-1, -1]:.7g}"
        found += [(f"{name} bound", f"isotropic, with {entries}")]
    found += [("solid fraction", f"{values['solid_fraction']:.6g}")] * (
        values["solid_fraction"] < 1
    )
    return [*found, ("solver's error", f"about {percent(values['estimate'])} of the stiffness")]


def _denoised(stiffness: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.abs(stiffness.diagonal()))
    return np.where(np.abs(stiffness) > 1e-12 * np.outer(sizes, sizes), stiffness, 0.0)


def _conduction(report: Report) -> Lines:
    values, found = report.values, _bracket(report) + _nodal(report) + _two_point(report)
    if "porosity" in values:
        connected = _by_axis(values["connected_porosity"], "{:.6g}".format)
        found += [("porosity", f"{values['porosity']:.6g}"), ("  connected", connected)]
    found += [
        ("Wiener bounds", _by_axis(values["wiener_bounds"], lambda x: f"{x[0]:.7g} to {x[1]:.7g}")),
        ("solver's error", f"about {percent(values['estimate'])} of each scheme's value"),
    ]
    if "blocks" in values:
        error = percent(values["block_estimate"])
        found += [("blocks", f"{times(values['blocks'])}, with a solver's error below {error}")]
    return found


def _bracket(report: Report) -> Lines:
    values = report.values
    if not values["bounds"]:
        return []
    gap = max((1 - x[0] / x[1] for x in values["bounds"] if x and x[1]), default=0.0)
    found = [("true κ", _by_axis(values["bounds"], _between))]
    if "porosity" in values:
        found += [("true tortuosity", _twists(report, values["tortuosity_bounds"], _between))]
    cure = "--refine 2 about halves it"
    if report.meshed:
        cure = "a finer mesh narrows it"
    elif 4 * values["estimate"] ** 0.5 > gap:
        cure = "a smaller --rtol may narrow it, and --refine 2 about halves the rest"
    elif gap > _WIDE:
        cure = "--refine narrows it, but slowly where cells of high κ meet at edges or corners"
    said = f"; the gap is up to {float(f'{100 * gap:.2g}'):g} %, and {cure}" * (gap > 1e-9)
    medium = "grid that --cells made, not the file's" if report.resampled else "medium as given"
    return [*found, ("", f"guaranteed for the {medium}{said}")]


def _nodal(report: Report) -> Lines:
    if not report.nodal:
        return []
    found = _matrix("nodal κ", report)
    if "porosity" in report.values:
        found += [("  tortuosity", _twists(report, report.values["tortuosity"]))]
    return [
        *found,
        ("", "compare with finite-element codes; the nodal κ is never below the true κ"),
    ]


def _two_point(report: Report) -> Lines:
    values = report.values
    if not values["two_point"]:
        return []
    found = [("two-point κ", _by_axis(values["two_point"], "{:.7g}".format))]
    found = found if report.nodal else _matrix("two-point κ", report)
    if "porosity" in values:
        found += [("  tortuosity", _twists(report, values["two_point_tortuosity"]))]
    peers = "TauFactor's D_eff, PoreSpy and reservoir simulators"
    peers = "periodic finite-volume codes" if report.problem.boundary == "periodic" else peers
    found += [("", f"compare with {peers}")]
    if "porosity" in values and min(values["connected_porosity"]) < values["porosity"] * (1 - 1e-9):
        found += [("", "(TauFactor's τ counts closed pores too: it is κ × porosity / D_eff)")]
    return found + [("", "it errs low: --scheme both brackets the true κ")] * (not report.nodal)


def _matrix(name: str, report: Report) -> Lines:
    tensor, whole = report.values["effective_tensor"], report.problem.couples
    cells = [
        [f"{k:.7g}" if k is not None and (whole or i == j) else "·" for j, k in enumerate(row)]
        for i, row in enumerate(tensor)
    ]
    return _rows(name, cells)


def _rows(name: str, cells: list[list[str]]) -> Lines:
    width = int(np.char.str_len(cells).max())
    rows = [f"[ {'  '.join(cell.rjust(width) for cell in row)} ]" for row in cells]
    return [(name * (i == 0), row) for i, row in enumerate(rows)]


def _between(ends: list[float]) -> str:
    """Rounded outwards, so that what is printed is a bound too."""
    digits = int(np.clip(2 - np.log10(1e-9 + 1 - ends[0] / (ends[1] or 1)), 4, 7))
    low, high = (
        float(Context(digits, way).create_decimal(f"{end:.11g}"))
        for end, way in zip(ends, (ROUND_FLOOR, ROUND_CEILING), strict=True)
    )
    return f"{low:.7g}" if low == high else f"{low:.7g} to {high:.7g}"


def _twists(report: Report, values: list[Any], text: Callable[[Any], str] = "{:.6g}".format) -> str:
    asked = report.problem.loadings
    texts = [
        (text(x) if x else "no path") if axis in asked else None for axis, x in enumerate(values)
    ]
    return _by_axis(texts, str)


def _by_axis[T](values: Sequence[T | None], text: Callable[[T], str]) -> str:
    texts = {axis: text(x) for axis, x in zip("xyz", values, strict=False) if x is not None}
    if len(texts) == len(values) and len(set(texts.values())) == 1:
        return texts["x"]
    return ", ".join(f"{axis} {text}" for axis, text in texts.items())
