"""The summary of `upscale`: one table of the values to report, and then the detail."""

from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from edgems.text import BOUNDARIES, apart, option, percent, times
from edgems.upscaling import best
from edgems.upscaling.report import Report

type Lines = list[tuple[str, str]]

_WIDE = 2.0  # a ratio of the bounds that no smooth flow leaves


def lines(report: Report) -> Lines:
    """Names and values, for `text.table`."""
    values = report.values
    phases = ", ".join(f"{name} {seconds:.2f}" for name, seconds in values["seconds"].items())
    sides = BOUNDARIES[report.problem.boundary] + f", {report.why}" * bool(report.why)
    found = [*report.medium, ("boundary", sides)]
    found += _stiffness(report) if report.problem.elastic else _conduction(report)
    return [*found, ("seconds", f"{sum(values['seconds'].values()):.2f} ({phases})")]


def _stiffness(report: Report) -> Lines:
    values, dim = report.values, len(report.values["young_moduli"])
    finer = "a finer mesh" if report.meshed else option("refine", 2)
    if report.problem.free:
        return [
            ("Young's moduli", _by_axis(values["young_moduli"], "{:.6g}".format)),
            ("", f"finite elements err on the stiff side: {finer} shows how far"),
            ("solid fraction", f"{values['solid_fraction']:.6g}"),
            ("solver's error", f"about {percent(values['estimate'])}"),
        ]
    names, ratios = report.problem.names(dim), values["poisson_ratios"]
    pairs = {name: ratios["xyz".index(name[0])]["xyz".index(name[1])] for name in names[dim:]}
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
    values, found = report.values, _by_axis_table(report)
    if report.problem.couples:
        tensor = values["effective_tensor"]
        found += _rows(
            "whole tensor", [["·" if k is None else f"{k:.7g}" for k in x] for x in tensor]
        )
    if "porosity" in values:
        spanned = [
            x if a not in report.problem.free else None
            for a, x in enumerate(values["connected_porosity"])
        ]
        connected = _by_axis(spanned, "{:.6g}".format)
        found += [("porosity", f"{values['porosity']:.6g}; connected, {connected}")]
    if "blocks" in values:
        found += [("blocks", _blocks(report))]
    found += _schemes(report)
    if means := values["wiener_bounds"]:
        found += [("Wiener bounds", _by_axis(means, lambda x: f"{x[0]:.7g} to {x[1]:.7g}"))]
    return [
        *found,
        ("solver's error", f"about {percent(values['estimate'])} of each scheme's value"),
    ]


def _by_axis_table(report: Report) -> Lines:
    """The values to report, with their brackets."""
    values, axes = report.values, report.problem.loadings
    widest = (
        best.ratios(np.array([values["bounds"][a] for a in axes])).max() if values["bounds"] else 1
    )
    digits = int(np.clip(2 - np.log10(widest - 1 + 1e-9), 4, 7))
    columns = {"κ": (values["effective_tensor"].diagonal(), values["bounds"])}
    if "porosity" in values:
        columns["formation factor"] = values["formation_factor"], None
        columns["tortuosity"] = values["tortuosity"], values["tortuosity_bounds"]
    texts = []
    for name, (middles, ends) in columns.items():
        cells = ["no path" if middles[a] is None else f"{middles[a]:.{digits}g}" for a in axes]
        beside = [_between(ends[a], digits) if ends and ends[a] else "" for a in axes]
        texts.append([name, *map(str.__add__, np.char.ljust(cells, max(map(len, cells))), beside)])
    padded = [np.char.ljust(column, max(map(len, column)) + 3) for column in texts]
    alone, errs = "nodal value", "is never below the true κ"
    if values["nodal"] is None:
        alone, errs = "two-point value", "errs low"
    title = "best estimate" if values["bounds"] else alone
    names = [title, *(f"  along {'xyz'[a]}" for a in axes)]
    rows = [(name, "".join(row).rstrip()) for name, *row in zip(names, *padded, strict=True)]
    if values["bounds"]:
        return rows + _guarantee(report, widest)
    return [
        *rows,
        ("", f"it {errs}: {option('scheme', 'both')} gives bounds, and a better estimate"),
    ]


def _guarantee(report: Report, widest: float) -> Lines:
    values, parts = report.values, report.values.get("refinement", [1])
    medium = (
        f"grid that {option('cells')} made, not the file's"
        if report.resampled
        else "medium as given"
    )
    found = [("", f"the geometric mean of bounds that are guaranteed for the {medium}")]
    if widest <= 1 + 1e-9:
        return found
    said = f"they are up to {apart(widest)} apart"
    said += f", with each cell cut {times(parts)}" * (max(parts) > 1)
    cure = f"a smaller {option('gap')} narrows them"
    if report.meshed:
        cure = "a finer mesh narrows them"
    elif 4 * values["estimate"] ** 0.5 > widest - 1:
        cure = f"a smaller {option('rtol')} may narrow them, and {option('gap')} does the rest"
    elif report.stopped:
        cure = report.stopped
        cure += ". They close slowly where cells of high κ meet at edges" * bool(widest > _WIDE)
    return [*found, ("", f"{said}; {cure}")]


def _blocks(report: Report) -> str:
    values, said = report.values, times(report.values["blocks"])
    if "block_bounds" in values:
        bounds = values["block_bounds"][..., report.problem.loadings, :].astype(float)
        said += f"; bounds {best.width_in_words(bounds)}"
    return f"{said}; solver's error below {percent(values['block_estimate'])}"


def _schemes(report: Report) -> Lines:
    """Each scheme's own value, for those who compare with other codes."""
    values, found = report.values, []
    if values["bounds"]:
        nodal = _by_axis(values["nodal"].diagonal(), "{:.7g}".format)
        found += [("nodal κ", f"{nodal} (compare with finite-element codes)")]
    if values["two_point"]:
        peers = "TauFactor's D_eff, PoreSpy and reservoir simulators"
        peers = "periodic finite-volume codes" if report.problem.boundary == "periodic" else peers
        two_point = _by_axis(values["two_point"], "{:.7g}".format)
        found += [("two-point κ", f"{two_point} (compare with {peers})")]
    return found


def _rows(name: str, cells: list[list[str]]) -> Lines:
    width = int(np.char.str_len(cells).max())
    rows = [f"[ {'  '.join(cell.rjust(width) for cell in row)} ]" for row in cells]
    return [(name * (i == 0), row) for i, row in enumerate(rows)]


def _between(ends: list[float], digits: int) -> str:
    """Rounded outwards, so that what is printed is a bound too."""
    low, high = (
        float(Context(digits, way).create_decimal(f"{end:.11g}"))
        for end, way in zip(ends, (ROUND_FLOOR, ROUND_CEILING), strict=True)
    )
    return "" if low == high else f" ({low:.7g} to {high:.7g})"


def _by_axis[T](values: Sequence[T | None], text: Callable[[T], str]) -> str:
    texts = {axis: text(x) for axis, x in zip("xyz", values, strict=False) if x is not None}
    if len(texts) == len(values) and len(set(texts.values())) == 1:
        return texts["x"]
    return ", ".join(f"{axis} {text}" for axis, text in texts.items())
