"""Static condensation of each box onto its boundary."""

from functools import partial

from mpi4py import MPI

import numpy as np

from edgems.coarse.boxes import Boxes
from edgems.exceptions import InputError
from edgems.fine import positivity
from edgems.fine.elements import Elements
from edgems.fine.space import corners
from edgems.linalg import frontal, sweeps
from edgems.linalg.native import at, kernel
from edgems.runtime.memory import arena
from edgems.runtime.parallel import together
from edgems.runtime.progress import track

SINGULAR = (
    "a is singular or indefinite to working precision near {}: keep the contrast of κ below "
    "about 1e12, and integrate a exactly enough to hold every mode"
)


class Condensation:
    """S_K = A_bb − A_bi A_ii⁻¹ A_ib for this rank's boxes. Every method is collective.

    Fine vectors are owned dofs × columns, in Fortran order.

    Attributes:
        schur: S_K by box, on the dofs of `Box.boundary`.
        shift_invariant: Whether a(1, v) = 0 for all v, as without reaction and Robin terms.
    """

    def __init__(self, boxes: Boxes) -> None:
        self.boxes = boxes
        widths = [len(box.boundary) for box in boxes.mine.values()]
        panels = arena([box.plan.size for box in boxes.mine.values()])
        squares = arena([n * n for n in widths])
        self._factors = {
            number: frontal.Factor(box.plan, storage)
            for (number, box), storage in zip(boxes.mine.items(), panels, strict=True)
        }
        self.schur = {b: s.reshape(n, n) for b, s, n in zip(boxes.mine, squares, widths)}  # noqa: B905
        self._holds: dict[int, bool] = {}
        self.shift_invariant = False
        self.skeleton_dofs = np.flatnonzero(boxes.skeleton[: boxes.halo.owned])

    @staticmethod
    def numbers_needed(boxes: Boxes) -> int:
        """The size of the factors and Schur complements."""
        return sum(box.plan.size + len(box.boundary) ** 2 for box in boxes.mine.values())

    def update(self, elements: Elements, changed: np.ndarray) -> None:
        """Condense the boxes in the mask ``changed``."""
        boxes = self.boxes
        matrices_of = boxes.fetch_matrices(elements, changed)
        with together(boxes.comm):
            for number in track([b for b in boxes.mine if changed[b]], "coarse cells"):
                box = boxes.mine[number]
                matrices, locate = (
                    matrices_of(box),
                    partial(corners, boxes.x, boxes.dofmap, box.cells),
                )
                self._holds[number] = bool(positivity.check(matrices, locate).any())
                try:
                    self._factors[number].factorise(matrices, self.schur[number])
                except frontal.NotPositive:
                    raise InputError(SINGULAR.format(positivity.describe(locate(0)[0]))) from None
                if not self._holds[number]:
                    _zero_row_sums(self.schur[number])
        self.shift_invariant = not boxes.comm.allreduce(any(self._holds.values()), op=MPI.LOR)

    def condense(self, loads: np.ndarray) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """Skeleton loads, the interior state for `expand`, and this rank's interior energies.

        Overwrites ``loads``.
        """
        halo, columns = self.boxes.halo, loads.shape[1]
        view = np.asfortranarray(halo.gather(loads))
        view[halo.owned :][self.boxes.skeleton[halo.owned :]] = 0.0
        energies = np.zeros(columns)
        sizes = [len(box.dofs) * columns for box in self.boxes.mine.values()]
        state = [x.reshape(-1, columns) for x in arena(sizes)]
        for (number, box), x in zip(self.boxes.mine.items(), state, strict=True):
            plan, panels = box.plan, self._factors[number].panels
            _condense(
                plan.fronts, plan.indices, panels, box.dofs, plan.eliminated, view.T, x, energies
            )
        return np.ascontiguousarray(halo.reduce(view)[self.skeleton_dofs]), state, energies

    def expand(self, values: np.ndarray, state: list[np.ndarray] | None = None) -> np.ndarray:
        """Fine vectors from their skeleton values: κ-harmonic in the boxes if there is no state."""
        halo, columns = self.boxes.halo, values.shape[1]
        owned = np.zeros((halo.owned, columns), order="F")
        owned[self.skeleton_dofs] = values
        view = np.asfortranarray(halo.gather(owned))
        view[halo.owned :][~self.boxes.skeleton[halo.owned :]] = 0.0
        for i, (number, box) in enumerate(self.boxes.mine.items()):
            plan, panels = box.plan, self._factors[number].panels
            x = np.zeros((len(box.dofs), columns)) if state is None else state[i]
            holds = self._holds[number]
            _expand(plan.fronts, plan.indices, panels, box.dofs, plan.eliminated, holds, view.T, x)
        view[halo.owned :][self.boxes.skeleton[halo.owned :]] = 0.0
        return halo.reduce(view)


@kernel
def _zero_row_sums(schur: np.ndarray) -> None:
    """Rounding leaves S·1 at 1e-16 of the largest κ, which drains a channel like a reaction."""
    for i in range(len(schur)):
        row, total = at(schur, i * len(schur)), 0.0
        row[i] = 0.0
        for j in range(len(schur)):
            total += row[j]
        row[i] = -total


@kernel
def _condense(
    fronts: np.ndarray,
    indices: np.ndarray,
    panels: np.ndarray,
    dofs: np.ndarray,
    interior: int,
    loads: np.ndarray,
    x: np.ndarray,
    energies: np.ndarray,
) -> None:
    m, n = loads.shape
    for i in range(len(dofs)):
        load, row = at(loads, dofs[i]), at(x, i * m)
        for c in range(m):
            row[c] = load[c * n] if i < interior else 0.0
    sweeps.forward(fronts, indices, panels, x)
    for c in range(m):
        column, total = at(x, c), 0.0
        for i in range(interior):
            total += column[i * m] ** 2
        energies[c] += total
    for i in range(interior, len(dofs)):
        load, row = at(loads, dofs[i]), at(x, i * m)
        for c in range(m):
            load[c * n] += row[c]


@kernel
def _expand(
    fronts: np.ndarray,
    indices: np.ndarray,
    panels: np.ndarray,
    dofs: np.ndarray,
    interior: int,
    holds: bool,
    solutions: np.ndarray,
    x: np.ndarray,
) -> None:
    (m, n), levels = solutions.shape, np.zeros(len(solutions))
    # A constant extends to itself. Solving for the rest keeps rounding off the inclusions.
    for i in range(interior, interior if holds else len(dofs)):
        for c in range(m):
            levels[c] += solutions[c, dofs[i]] / (len(dofs) - interior)
    for i in range(interior, len(dofs)):
        for c in range(m):
            x[i, c] = solutions[c, dofs[i]] - levels[c]
    sweeps.backward(fronts, indices, panels, x)
    for i in range(interior):
        solution, row = at(solutions, dofs[i]), at(x, i * m)
        for c in range(m):
            solution[c * n] = row[c] + levels[c]
