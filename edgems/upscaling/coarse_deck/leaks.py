"""Barriers that bend or run aslant through blocks. Not collective.

A block that lies on both sides of one becomes a single cell, which joins them whatever its κ. So
each block is counted to the side that holds most of it, and the barrier moves to its faces.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from edgems.io.corner_points.connections import Connections, half_transmissibilities
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.pieces import Division
from edgems.upscaling.coarse_deck.drives import compartments, drive

_LEAK = 1.2  # the coarse flow over the fine, past which faces are tightened
_FITS, _FACTORS = 6, (0.1, 4.0)  # the steps and the range of a factor on the tightened faces
# The share of the other flows that must be left. Two compartments may also run side by side
# through the same blocks, and then a barrier on their faces would cut both.
_LEFT_BY_SEALS, _LEFT_BY_LEAKS = 0.8, 0.5
_BEYOND = 4  # more than a median of a few cells can err by
_FAR = 1.5  # a factor between the two flows that the user must hear of


class _FineFlow(NamedTuple):
    """From one side of the fine grid to the other. Arrays are by block.

    Attributes:
        sides: Its transmissibilities to the inlet and the outlet.
        pressures: The median in it.
    """

    sides: np.ndarray
    pressures: np.ndarray
    energies: np.ndarray


class Trial:
    """Drives a flow along each axis through the ``fine`` connections, and the blocks' ``links``."""

    def __init__(
        self, grid: CornerGrid, fine: Connections, division: Division, coarse: CornerGrid,
        links: Connections,
    ) -> None:  # fmt: skip
        self._links, self._count = links, coarse.conducts.size
        self._block = division.block_of().ravel()
        volumes = (grid.volumes * grid.conducts).ravel()
        self._shares = volumes / self._totals(volumes).clip(1e-300)[self._block]
        parts = sparse.csr_array((self._shares, (self._block, compartments(fine, len(volumes)))))
        parts.data = parts.data.round(4)  # so that a tie goes the same way in every block
        self._compartment = parts.argmax(axis=1)
        flows = (self._fine_flow(grid, fine, division, coarse, axis) for axis in range(3))
        self._flows = {axis: flow for axis, flow in enumerate(flows) if flow}

    def _fine_flow(
        self, grid: CornerGrid, fine: Connections, division: Division, coarse: CornerGrid, axis: int
    ) -> _FineFlow | None:
        """Between the first and the last slab of blocks that conduct, if there are two."""
        halves, slab = half_transmissibilities(grid, axis), division.places[axis]
        live = np.moveaxis(halves.reshape(grid.conducts.shape) > 0, 2 - axis, -1)
        if len(slabs := np.unique(slab[live.any(axis=(0, 1))])) < 2:
            return None
        held = []
        for number, way in (slabs[0], 1), (slabs[-1], -1):
            # A block is held on its side or, if that is dead, at the ends of its rows.
            within = (slab == number)[::way]
            rows = live[..., ::way] & within
            ends, side = (
                np.moveaxis((rows & (x.cumsum(-1) == 1))[..., ::way], -1, 2 - axis).ravel()
                for x in (rows, within)
            )
            held.append(halves * np.where(self._totals(side)[self._block] > 0, side, ends))
        driven = drive(fine, *held)
        pressures, energies = self._medians(driven.pressures), self._totals(driven.energies)
        sides = half_transmissibilities(coarse, axis) * [self._totals(x) > 0 for x in held]
        # A block that is counted to the far side of a barrier is not fed through the near one.
        most = _most(energies, np.array([1 - pressures, pressures]))
        return _FineFlow(np.where(sides > _BEYOND * most, most, sides), pressures, energies)

    def _totals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._block, values, self._count)

    def _medians(self, values: np.ndarray) -> np.ndarray:
        """By volume. It is zero in a block that does not conduct."""
        order, live = np.lexsort((values, self._block)), self._totals(self._shares) > 0
        halfway = np.cumsum(live) - 0.5001  # Rounding must not decide a tie.
        return values[order[np.searchsorted(np.cumsum(self._shares[order]), halfway)]] * live

    def _ratio(self, actual: np.ndarray, flow: _FineFlow) -> float:
        coarse = drive(self._links._replace(actual=actual), *flow.sides).energies.sum()
        fine = flow.energies.sum()
        return coarse / fine if fine else np.inf if coarse else np.nan

    def ratios(self, actual: np.ndarray) -> np.ndarray:
        """By axis, the flow through the blocks over the fine one; NaN where neither has any."""
        flows = map(self._flows.get, range(3))
        return np.array([self._ratio(actual, flow) if flow else np.nan for flow in flows])

    def stop_leaks(
        self, actual: np.ndarray, as_written: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Lower the ``actual`` transmissibilities, to what multipliers can give ``as_written``."""
        low, high = self._links[:2]
        sealed = as_written(actual * (self._compartment[low] == self._compartment[high]))
        actual = self._unless_choked(actual, sealed, _LEFT_BY_SEALS)
        for flow in self._flows.values():
            if not self._ratio(actual, flow) > _LEAK:
                continue
            drops = flow.pressures[low] - flow.pressures[high]
            most, factor = _most(flow.energies[low] + flow.energies[high], drops), 1.0
            most[most >= actual] = np.inf
            for _ in range(_FITS):  # All a block's faces were granted its energy, so fit a factor.
                tightened = as_written(np.minimum(actual, factor * most))
                factor = np.clip(factor / np.fmax(self._ratio(tightened, flow), 0.1), *_FACTORS)
            actual = self._unless_choked(actual, tightened, _LEFT_BY_LEAKS)
        return actual

    def _unless_choked(self, old: np.ndarray, new: np.ndarray, left: float) -> np.ndarray:
        if np.array_equal(old, new):
            return old
        return old if (self.ratios(new) < left * self.ratios(old).clip(max=1)).any() else new


def _most(energies: np.ndarray, drops: np.ndarray) -> np.ndarray:
    """By Dirichlet's principle, no more can join two sets of cells whose pressures differ so."""
    return np.divide(energies, drops**2, out=np.full(drops.shape, np.inf), where=drops**2 > 0)


def in_words(ratios: np.ndarray) -> tuple[list[str], list[str]]:
    """The lines for the include's head; and a remark, if the flows are far apart."""
    known = {axis: x for axis, x in zip("ijk", ratios, strict=True) if not np.isnan(x)}
    each = ", ".join(f"{x:.3g} along {axis}" for axis, x in known.items())
    text = f"the two-point flow from side to side, over that of the fine grid, is {each}"
    far = any(not 1 / _FAR < x < _FAR for x in known.values())
    remark = f"{text}: more blocks would bring it nearer to 1"
    return [f"T{text[1:]}."] * bool(known), [remark] * far
