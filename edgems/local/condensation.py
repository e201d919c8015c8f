"""Static condensation of each box onto its boundary."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from edgems.decomposition.boxes import Boxes
from edgems.kernels.scalars import narrowed
from edgems.operator import Operator
from edgems.runtime.memory import arena
from edgems.runtime.parallel import together
from edgems.runtime.progress import track
from edgems.space import corners


class Interior(NamedTuple):
    """What `Condensation.condense` leaves for `expand`."""

    room: np.ndarray
    swept: list[np.ndarray]


class Condensation:
    """S_K = A_bb − A_bi A_ii⁻¹ A_ib for this rank's boxes. Every method is collective.

    Fine vectors are owned dofs × columns, in Fortran order.

    Attributes:
        schur: S_K by box, on the dofs of `Box.boundary`. Its row sums are from a(1, v).
        stiffest, softest: By box, the largest and the least mean diagonal entry of a cell.
    """

    def __init__(self, operator: Operator, boxes: Boxes) -> None:
        self._operator, self.boxes = operator, boxes
        self._factors: dict[int, Any] = {}
        self.schur: dict[int, Any] = {}
        self._allocate()
        self.stiffest: dict[int, float] = {}
        self.softest: dict[int, float] = {}
        self._work: tuple[int, list[np.ndarray]] | None = None
        self.skeleton_dofs = np.flatnonzero(boxes.skeleton[: boxes.halo.owned])

    def _allocate(self) -> None:
        operator, mine = self._operator, self.boxes.mine
        panels, squares = (arena(n, operator.dtype) for n in self.sizes(operator, self.boxes))
        for (number, box), panel, square in zip(mine.items(), panels, squares, strict=True):
            self._factors[number] = operator.factorisation.Factor(box.plan, panel)
            self.schur[number] = operator.factorisation.Schur(len(box.boundary), square)

    @staticmethod
    def sizes(operator: Operator, boxes: Boxes) -> tuple[list[int], list[int]]:
        """The numbers in each factor, and in each S_K."""
        mine, size = boxes.mine.values(), operator.factorisation.Schur.size
        return [box.plan.size for box in mine], [size(len(box.boundary)) for box in mine]

    def update(self, changed: np.ndarray) -> None:
        """Condense the boxes in the mask ``changed``."""
        boxes, elements, kind = self.boxes, self._operator.elements, self._operator.factorisation
        matrices_of = boxes.fetch(elements.matrices, changed)
        self._prepare()
        with together(boxes.comm):
            for number in track([b for b in boxes.mine if changed[b]], "coarse cells"):
                box = boxes.mine[number]
                matrices = narrowed(matrices_of(box))
                kind.check(matrices, partial(corners, boxes.x, boxes.dofmap, box.cells))
                self._eliminate(number, matrices)
                traces, k = np.einsum("caa->c", matrices).real, matrices.shape[1]
                self.stiffest[number], self.softest[number] = traces.max() / k, traces.min() / k

    def _prepare(self) -> None:
        sums = self._operator.elements.sums
        self._sums = None if sums is None else self.boxes.with_arrivals(sums.real)
        self._gathered = np.zeros(0 if sums is None else self.boxes.halo.size)

    def _eliminate(self, number: int, matrices: np.ndarray) -> None:
        boxes, box, kind = self.boxes, self.boxes.mine[number], self._operator.factorisation
        sums, gathered = np.zeros(len(box.dofs)), self._gathered
        if self._sums is not None:
            dofs = boxes.dofmap.take(box.cells, axis=0).ravel()
            np.add.at(gathered, dofs, self._sums[box.cells].ravel())
            sums, gathered[box.dofs] = gathered[box.dofs], 0.0
        try:
            self._factors[number].factorise(matrices, self.schur[number].values, sums)
        except kind.Breakdown:
            raise kind.singular(boxes.x[boxes.dofmap[box.cells[0], 0]]) from None

    def condense(self, loads: np.ndarray) -> tuple[np.ndarray, Interior, np.ndarray]:
        """Skeleton loads, the state for one `expand`, and this rank's interior energies.

        Takes ``loads`` over: `expand` writes the solutions there.
        """
        halo, columns = self.boxes.halo, loads.shape[1]
        view = np.asfortranarray(halo.gather(loads, by_column=True))
        view[halo.owned :][self.boxes.skeleton[halo.owned :]] = 0.0
        energies, state = np.zeros(columns), self._workspace(columns)
        for (number, box), x in zip(self.boxes.mine.items(), state, strict=True):
            self._factors[number].condense(box.dofs, view, x, energies)
        skeleton = np.ascontiguousarray(halo.reduce(view, by_column=True)[self.skeleton_dofs])
        return skeleton, Interior(loads, state), energies

    def expand(self, values: np.ndarray, interior: Interior | None = None) -> np.ndarray:
        """Fine vectors from their skeleton values: κ-harmonic in the boxes if there is no load."""
        halo, columns = self.boxes.halo, values.shape[1]
        shape = halo.owned, columns
        owned = np.empty(shape, values.dtype, order="F") if interior is None else interior.room
        if halo.comm.size > 1:  # other ranks add their boxes' interiors
            owned[:] = 0.0
        owned[self.skeleton_dofs] = values
        view = np.asfortranarray(halo.gather(owned, by_column=True))
        for i, (number, box) in enumerate(self.boxes.mine.items()):
            x = interior.swept[i] if interior else np.zeros((len(box.dofs), columns), view.dtype)
            self._factors[number].expand(box.dofs, view, x)
        view[halo.owned :][self.boxes.skeleton[halo.owned :]] = 0.0
        return halo.reduce(view, by_column=True)

    def _workspace(self, columns: int) -> list[np.ndarray]:
        """Kept from call to call, as fresh pages cost a fifth of a sweep."""
        if self._work is None or self._work[0] != columns:
            sizes = [len(box.dofs) * columns for box in self.boxes.mine.values()]
            rooms = arena(sizes, self._operator.dtype)
            self._work = columns, [x.reshape(-1, columns) for x in rooms]
        return self._work[1]
