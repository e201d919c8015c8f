"""Static condensation of each box onto its boundary."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from edgems.coarse.boxes import Boxes
from edgems.exceptions import InputError
from edgems.fine import positivity
from edgems.fine.elements import Elements
from edgems.fine.space import corners
from edgems.linalg import frontal, packed, sweeps
from edgems.linalg.native import at, kernel
from edgems.linalg.vectors import dot
from edgems.runtime.memory import arena
from edgems.runtime.parallel import together
from edgems.runtime.progress import track
from edgems.text import describe

SINGULAR = (
    "a is singular or indefinite to working precision near {}: keep the contrast of κ below "
    "about 1e12, and integrate a exactly enough to hold every mode"
)


class Interior(NamedTuple):
    """What `Condensation.condense` leaves for `expand`."""

    room: np.ndarray
    swept: list[np.ndarray]


class Condensation:
    """S_K = A_bb − A_bi A_ii⁻¹ A_ib for this rank's boxes. Every method is collective.

    Fine vectors are owned dofs × columns, in Fortran order.

    Attributes:
        schur: S_K by box, on the dofs of `Box.boundary`, `packed`. Its row sums are from a(1, v).
    """

    def __init__(self, boxes: Boxes) -> None:
        self.boxes = boxes
        panels = arena([box.plan.size for box in boxes.mine.values()])
        squares = arena([packed.size(len(box.boundary)) for box in boxes.mine.values()])
        self._factors = {
            number: frontal.Factor(box.plan, storage)
            for (number, box), storage in zip(boxes.mine.items(), panels, strict=True)
        }
        self.schur = dict(zip(boxes.mine, squares, strict=True))
        self._work: tuple[int, list[np.ndarray]] | None = None
        self.skeleton_dofs = np.flatnonzero(boxes.skeleton[: boxes.halo.owned])

    @staticmethod
    def numbers_needed(boxes: Boxes) -> int:
        """The size of the factors and Schur complements."""
        return sum(box.plan.size + packed.size(len(box.boundary)) for box in boxes.mine.values())

    def update(self, elements: Elements, changed: np.ndarray) -> None:
        """Condense the boxes in the mask ``changed``."""
        boxes = self.boxes
        matrices_of = boxes.fetch_matrices(elements, changed)
        cell_sums = None if elements.sums is None else boxes.with_arrivals(elements.sums)
        gathered = np.zeros(0 if cell_sums is None else boxes.halo.size)
        with together(boxes.comm):
            for number in track([b for b in boxes.mine if changed[b]], "coarse cells"):
                box = boxes.mine[number]
                matrices = matrices_of(box)
                locate = partial(corners, boxes.x, boxes.dofmap, box.cells)
                positivity.check(matrices, locate)
                sums = np.zeros(len(box.dofs))
                if cell_sums is not None:
                    dofs = boxes.dofmap.take(box.cells, axis=0).ravel()
                    np.add.at(gathered, dofs, cell_sums.take(box.cells, axis=0).ravel())
                    sums, gathered[box.dofs] = gathered[box.dofs], 0.0
                try:
                    self._factors[number].factorise(matrices, self.schur[number], sums)
                except frontal.NotPositive:
                    raise InputError(SINGULAR.format(describe(locate(0)[0]))) from None

    def condense(self, loads: np.ndarray) -> tuple[np.ndarray, Interior, np.ndarray]:
        """Skeleton loads, the state for one `expand`, and this rank's interior energies.

        Takes ``loads`` over: `expand` writes the solutions there.
        """
        halo, columns = self.boxes.halo, loads.shape[1]
        view = np.asfortranarray(halo.gather(loads))
        view[halo.owned :][self.boxes.skeleton[halo.owned :]] = 0.0
        energies, state = np.zeros(columns), self._workspace(columns)
        for sweep, x in zip(self._sweeps(), state, strict=True):
            _condense(*sweep, view.T, x, energies)
        skeleton = np.ascontiguousarray(halo.reduce(view)[self.skeleton_dofs])
        return skeleton, Interior(loads, state), energies

    def expand(self, values: np.ndarray, interior: Interior | None = None) -> np.ndarray:
        """Fine vectors from their skeleton values: κ-harmonic in the boxes if there is no load."""
        halo, columns = self.boxes.halo, values.shape[1]
        owned = np.empty((halo.owned, columns), order="F") if interior is None else interior.room
        if halo.comm.size > 1:  # other ranks add their boxes' interiors
            owned[:] = 0.0
        owned[self.skeleton_dofs] = values
        view = np.asfortranarray(halo.gather(owned))
        for i, sweep in enumerate(self._sweeps()):
            x = np.zeros((len(sweep[3]), columns)) if interior is None else interior.swept[i]
            _expand(*sweep, view.T, x)
        view[halo.owned :][self.boxes.skeleton[halo.owned :]] = 0.0
        return halo.reduce(view)

    def _workspace(self, columns: int) -> list[np.ndarray]:
        """Kept from call to call, as fresh pages cost a fifth of a sweep."""
        if self._work is None or self._work[0] != columns:
            sizes = [len(box.dofs) * columns for box in self.boxes.mine.values()]
            self._work = columns, [x.reshape(-1, columns) for x in arena(sizes)]
        return self._work[1]

    def _sweeps(self) -> Iterator[tuple[Any, ...]]:
        for number, box in self.boxes.mine.items():
            plan = box.plan
            yield plan.fronts, plan.indices, self._factors[number].panels, box.dofs, plan.eliminated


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
    for i in range(interior):
        load, row = at(loads, dofs[i]), at(x, i * m)
        for c in range(m):
            row[c] = load[c * n]
    for i in range(interior * m, x.size):
        at(x, i)[0] = 0.0
    sweeps.forward(fronts, indices, panels, x)
    if m == 1:
        energies[0] += dot(at(x, 0), at(x, 0), interior)
    else:
        for i in range(interior):
            for c in range(m):
                energies[c] += x[i, c] * x[i, c]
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
    solutions: np.ndarray,
    x: np.ndarray,
) -> None:
    m, n = solutions.shape
    for i in range(interior, len(dofs)):
        for c in range(m):
            x[i, c] = solutions[c, dofs[i]]
    sweeps.backward(fronts, indices, panels, x)
    for i in range(interior):
        solution, row = at(solutions, dofs[i]), at(x, i * m)
        for c in range(m):
            solution[c * n] = row[c]
