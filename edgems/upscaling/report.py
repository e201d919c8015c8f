"""All that upscaling has found, by the keys of the command's JSON."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edgems.io.output.permeability import Blocks
from edgems.text import counted, percent
from edgems.upscaling import best, elasticity
from edgems.upscaling.cell_problem import CellProblem, Effective, Found, Measures

_NONE = np.array(None)
_OF_A_CORE = "solid_fraction", "loose_grains", "estimate", "iterations", "fine_dofs"


class Report(NamedTuple):
    """With the summary's lines on the ``medium``. A key that does not apply is left out.

    Attributes:
        why: The reason for the boundary, if the medium decided it.
        stopped: Why refining stopped short of the gap, and the cure.
    """

    medium: list[tuple[str, str]]
    problem: CellProblem
    values: dict[str, Any]
    resampled: bool = False
    why: str | None = None
    stopped: str | None = None

    @property
    def meshed(self) -> bool:
        """Whether the medium is a mesh, which we cannot refine."""
        return "mesh" in dict(self.medium) and "refinement" not in self.values

    def add_blocks(self, blocks: Blocks, estimate: float) -> None:
        self.values["blocks"] = [len(widths) for widths in blocks.widths]
        self.values["block_tensors"] = _asked(blocks.tensors, self.problem)
        if (bounds := blocks.bounds) is not None:
            asked = np.isin(range(len(blocks.widths)), blocks.directions)[:, None] & ~np.isnan(
                bounds
            )
            self.values["block_bounds"] = bounds if asked.all() else np.where(asked, bounds, _NONE)
        if blocks.porosity is not None:
            self.values["block_porosity"] = blocks.porosity
        self.values["block_estimate"] = estimate

    def as_json(self) -> dict[str, Any]:
        return {
            key: x.tolist() if isinstance(x, np.ndarray) else x for key, x in self.values.items()
        }


def report(
    medium: list[tuple[str, str]], problem: CellProblem, found: Found, measures: Measures,
    scalar: bool, finest: Found | None = None,
) -> Report:  # fmt: skip
    """A medium with voids has a porosity if its κ is a ``scalar`` that is known everywhere.

    Each scheme's own value is what it ``found`` on the cells as given, as other codes would. The
    bounds and their mean are from the ``finest`` cells, if they were refined.
    """
    if problem.elastic:
        values = _stiffness(found.main, measures)
        if problem.free:  # between free faces, only Young's moduli along the sample are known
            moduli = [
                None if a in problem.free else E for a, E in enumerate(values["young_moduli"])
            ]
            values = {key: values[key] for key in _OF_A_CORE} | {"young_moduli": moduli}
        return Report(medium, problem, values)

    def by_axis(values: Sequence[Any]) -> list[Any]:
        return [x if axis in problem.loadings else None for axis, x in enumerate(values)]

    finest = finest or found
    tensor = best.tensors(finest)[0]
    values = {
        "effective_tensor": _asked(tensor, problem),
        "bounds": finest.lower and by_axis(best.bounds(finest)[0].tolist()),
        "nodal": found.nodal and _asked(found.nodal.tensors[0], problem),
        "two_point": found.two_point and by_axis(found.two_point.tensors[0].diagonal().tolist()),
        "estimate": max(found.estimate, finest.estimate),
        "wiener_bounds": np.transpose([measures.harmonic, measures.arithmetic]).tolist(),
        "iterations": by_axis(found.main.iterations),
        "fine_dofs": found.main.dofs,
    }
    if scalar and measures.porosity < 1:
        values |= {"porosity": measures.porosity, "connected_porosity": measures.connected.tolist()}
        fluid = float(measures.arithmetic[0]) / measures.porosity
        values["formation_factor"] = [fluid / k if k else None for k in tensor.diagonal().tolist()]
        values |= _tortuosities(found, finest, measures)
    return Report(medium, problem, values)


def _tortuosities(found: Found, finest: Found, measures: Measures) -> dict[str, Any]:
    nodal, two_point, _ = (x and measures.tortuosity(x.crossing) for x in found)
    middle, ends = nodal or two_point, None
    if finest.nodal and finest.lower:
        # The more a scheme conducts, the less is its tortuosity.
        least, most = (measures.tortuosity(x.crossing) for x in (finest.nodal, finest.lower))
        ends = [
            best.bracket(np.array(a), np.array(b)).clip(1).tolist() if a and b else None
            for a, b in zip(least, most, strict=True)
        ]
        middle = [x and (x[0] * x[1]) ** 0.5 for x in ends]
    values = {"tortuosity": middle, "tortuosity_bounds": ends}
    return values | {"nodal_tortuosity": nodal, "two_point_tortuosity": two_point}


def _stiffness(found: Effective, measures: Measures) -> dict[str, Any]:
    dim, solid = len(measures.filled), measures.solid
    assert solid
    basis, stiffness = elasticity.resisted(solid.spans), found.tensors[0]
    if basis.shape[1] < len(basis):  # a strain that nothing resists gets exactly zero
        onto = np.round(basis @ basis.T, 14)
        stiffness = onto @ stiffness @ onto
    moduli, ratios = elasticity.by_axis(stiffness, basis)
    softest = (measures.porosity == 1) / solid.moduli[2:]
    return {
        "effective_stiffness": (stiffness + stiffness.T) / 2 + 0.0,
        "voigt_bound": elasticity.isotropic(solid.moduli[:2], dim),
        "reuss_bound": elasticity.isotropic(softest, dim),
        "young_moduli": moduli[:dim].tolist(),
        "shear_moduli": moduli[dim:].tolist(),
        "poisson_ratios": np.where(np.isnan(ratios), _NONE, ratios + 0.0).tolist(),
        "solid_fraction": measures.porosity,
        "loose_grains": solid.grains,
        "estimate": found.estimate,
        "iterations": found.iterations,
        "fine_dofs": found.dofs,
    }


def _asked(tensors: np.ndarray, problem: CellProblem) -> np.ndarray:
    asked = np.isin(np.arange(tensors.shape[-1]), problem.loadings)
    return tensors if asked.all() else np.where(np.outer(asked, asked), tensors, _NONE)


def pathless(measures: Measures, problem: CellProblem) -> list[str]:
    """A remark on each axis whose sides nothing joins, and on loose grains."""
    sealed = [
        "xyz"[a]
        for a, share in enumerate(measures.connected)
        if not share and a not in problem.free
    ]
    periodic, solid = problem.boundary == "periodic", measures.solid
    if solid is None:
        return [
            f"no path leads on from one period to the next along {axis}"
            if periodic
            else f"no path joins {axis}min and {axis}max"
            for axis in sealed
        ]
    fates = [
        "only the data on the other sides strain it"
        if solid.spans[:, axis].any()
        else "its stiffness is zero there"
        for axis in map("xyz".index, sealed)
    ]
    grains = f"{counted(solid.grains, 'loose grain')} left out, {percent(solid.loose)} of the box"
    said = [
        f"the solid does not span {a}, so {fate}" for a, fate in zip(sealed, fates, strict=True)
    ]
    return said + [grains] * bool(solid.grains)
