"""All that upscaling has found, by the keys of the command's JSON."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.text import counted, percent
from edgems.upscaling import elasticity
from edgems.upscaling.cell_problem import CellProblem, Effective, Found, Measures

_OUTWARD = np.array([1 - 1e-12, 1 + 1e-12])  # lest rounding turn a bound that is sharp
_CROSSED = 1e-6  # by more than this, they cannot be trusted


class Report(NamedTuple):
    """With the summary's lines on the ``medium``. A key that does not apply is left out."""

    medium: list[tuple[str, str]]
    problem: CellProblem
    nodal: bool  # whether that scheme ran
    values: dict[str, Any]
    resampled: bool = False

    @property
    def meshed(self) -> bool:
        return "mesh" in dict(self.medium)

    def add_blocks(self, counts: list[int], found: Effective) -> None:
        tensors = found.tensors.reshape(*counts[::-1], *found.tensors.shape[1:])
        self.values.update(blocks=counts, block_tensors=_asked(tensors, self.problem))
        self.values.update(block_estimate=found.estimate)

    def as_json(self) -> dict[str, Any]:
        return {
            key: x.tolist() if isinstance(x, np.ndarray) else x for key, x in self.values.items()
        }


def report(
    medium: list[tuple[str, str]], problem: CellProblem, found: Found, measures: Measures,
    scalar: bool,
) -> Report:  # fmt: skip
    """A medium with voids has a porosity if its κ is a ``scalar`` that is known everywhere."""
    if problem.elastic:
        return Report(medium, problem, True, _stiffness(found.main, measures))

    def by_axis(values: Sequence[Any]) -> list[Any]:
        return [x if axis in problem.loadings else None for axis, x in enumerate(values)]

    nodal, two_point, lower = (x and x.tensors[0].diagonal().tolist() for x in found)
    values = {
        "effective_tensor": _asked(found.main.tensors[0], problem),
        "two_point": two_point and by_axis(two_point),
        "bounds": lower and nodal and by_axis(list(map(_bracket, lower, nodal))),
        "estimate": found.estimate,
        "wiener_bounds": np.transpose([measures.harmonic, measures.arithmetic]).tolist(),
        "iterations": by_axis(found.main.iterations),
        "fine_dofs": found.main.dofs,
    }
    if scalar and measures.porosity < 1:
        # The more a scheme conducts, the less is its tortuosity.
        schemes = found.nodal, found.two_point, found.lower
        least, middle, most = (x and measures.tortuosity(x.crossing) for x in schemes)
        pairs = zip(least or [], most or [], strict=False)
        ends = [[max(end, 1.0) for end in _bracket(a, b)] if a and b else None for a, b in pairs]
        values |= {"porosity": measures.porosity, "connected_porosity": measures.connected.tolist()}
        values |= {"tortuosity": least or middle, "two_point_tortuosity": middle}
        values |= {"tortuosity_bounds": ends or None}
    return Report(medium, problem, found.nodal is not None, values)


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
        "poisson_ratios": np.where(np.isnan(ratios), np.array(None), ratios + 0.0).tolist(),
        "solid_fraction": measures.porosity,
        "loose_grains": solid.grains,
        "estimate": found.estimate,
        "iterations": found.iterations,
        "fine_dofs": found.dofs,
    }


def _bracket(low: float, high: float) -> list[float]:
    if not low <= high * (1 + _CROSSED):
        raise InputError(
            f"rounding has crossed the bounds, to {low:.7g} and {high:.7g}: lower the contrast, or "
            "make the cells less flat"
        )
    return (_OUTWARD * sorted((low, high))).tolist()


def _asked(tensors: np.ndarray, problem: CellProblem) -> np.ndarray:
    asked = np.isin(np.arange(tensors.shape[-1]), problem.loadings)
    return tensors if asked.all() else np.where(np.outer(asked, asked), tensors, np.array(None))


def pathless(measures: Measures, problem: CellProblem) -> list[str]:
    """A remark on each axis whose sides nothing joins, and on loose grains."""
    sealed = [axis for axis, share in zip("xyz", measures.connected, strict=False) if not share]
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
