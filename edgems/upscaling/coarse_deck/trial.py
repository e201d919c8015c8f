"""A flow along each axis, through the fine grid and through the blocks. Not collective."""

from typing import NamedTuple

import numpy as np

from edgems.io.corner_points.connections import half_transmissibilities
from edgems.io.corner_points.grid import CornerGrid
from edgems.upscaling.coarse_deck.drives import drive
from edgems.upscaling.coarse_deck.faces import FaceFactors
from edgems.upscaling.coarse_deck.fine import FineModel

_TOO_OPEN = 1.2  # a coarse flow over the fine one that is worth some harm to the other flows
_LEFT, _LEFT_IF_TOO_OPEN = 0.9, 0.5  # the share of each flow that tightening must leave
_FITS, _FACTORS = 6, (0.1, 4.0)  # the steps and the range of a factor on `_limit`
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

    def ratio(self, faces: FaceFactors) -> float:
        """The flow through the blocks over this one; NaN if neither has any."""
        coarse, fine = drive(faces.connections, *self.sides).energies.sum(), self.energies.sum()
        return coarse / fine if fine else np.inf if coarse else np.nan

    def fed_on_its_own_side(self) -> "_FineFlow":
        """A block that is counted to the far side of a barrier is not fed from the near one."""
        limits = _limit(self.energies, np.array([1 - self.pressures, self.pressures]))
        return self._replace(sides=np.where(self.sides > _FACTORS[1] * limits, limits, self.sides))


class Trial:
    """The sides are the first and the last plane of cells that conduct, if in different blocks."""

    def __init__(self, model: FineModel, coarse: CornerGrid) -> None:
        self._flows, fine = dict[int, _FineFlow](), model.connections
        for axis in range(3):
            halves, index = half_transmissibilities(model.grid, axis), model.index(axis)
            planes = np.unique(index[halves > 0])
            if len(np.unique(model.division.places[axis][planes])) > 1:
                held = [halves * (index == plane) for plane in planes[[0, -1]]]
                p, energies = drive(fine, *held)
                sides = half_transmissibilities(coarse, axis) * [
                    model.by_block(x) > 0 for x in held
                ]
                self._flows[axis] = _FineFlow(sides, model.medians(p), model.by_block(energies))
        # Elsewhere the blocks' κ stands alone, with the sides that the user chose for it.
        self._has_barrier = model.with_barriers()

    def chokes(self, old: FaceFactors, new: FaceFactors, left: float) -> bool:
        """Whether some flow falls under the share ``left`` of what it was, and of the fine one."""
        return any(x.ratio(new) < left * min(x.ratio(old), 1) for x in self._flows.values())

    def tightened(self, faces: FaceFactors) -> FaceFactors:
        """With less passing wherever the fine pressure jumps between two blocks, at a barrier."""
        low, high = faces.between[:2]
        for flow in map(_FineFlow.fed_on_its_own_side, self._flows.values()):
            actual, drops = faces.connections.actual, flow.pressures[low] - flow.pressures[high]
            limits = _limit(flow.energies[low] + flow.energies[high], drops)
            some = (limits < actual) & (self._has_barrier[low] | self._has_barrier[high])
            if not some.any() or np.isnan(before := flow.ratio(faces)):
                continue
            shares = np.divide(limits, actual, out=np.full(len(low), np.inf), where=some)
            factor = 1.0
            # Each of a block's faces was allowed all its energy, so a common factor is fitted.
            for _ in range(_FITS):
                new = faces.lowered((factor * shares).clip(max=1))
                factor = np.clip(factor / np.fmax(flow.ratio(new), 1e-9), *_FACTORS)
            left = _LEFT_IF_TOO_OPEN if before > _TOO_OPEN else _LEFT
            faces = faces if self.chokes(faces, new, left) else new
        return faces

    def in_words(self, faces: FaceFactors) -> tuple[list[str], bool]:
        """A sentence on the ratios of the flows, if there are any; and whether some are far off."""
        ratios = {"ijk"[axis]: flow.ratio(faces) for axis, flow in self._flows.items()}
        ratios = {axis: x for axis, x in ratios.items() if not np.isnan(x)}
        each = ", ".join(
            f"{x:.3g} along {axis}" if x < np.inf else f"a leak along {axis} where that is sealed"
            for axis, x in ratios.items()
        )
        text = f"the two-point flow from side to side, over that of the fine grid, is {each}"
        return [text] * bool(ratios), any(not 1 / _FAR < x < _FAR for x in ratios.values())


def _limit(energies: np.ndarray, drops: np.ndarray) -> np.ndarray:
    """By Dirichlet's principle, the most conductance that can lie across a drop in pressure."""
    return np.divide(energies, drops**2, out=np.full(drops.shape, np.inf), where=drops**2 > 0)
