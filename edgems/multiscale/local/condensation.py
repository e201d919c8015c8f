"""Static condensation of each box onto its boundary."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from edgems.kernels.frontal import NotPositive
from edgems.kernels.fronts import Summands
from edgems.kernels.scalars import narrowed
from edgems.linalg.factor import singular_near
from edgems.multiscale.decomposition import Decomposition
from edgems.operator import Operator
from edgems.runtime import workers
from edgems.runtime.memory import Pool, Room
from edgems.runtime.parallel import together


class Condensation:
    """S_K = A_bb − A_bi A_ii⁻¹ A_ib for this rank's boxes. Methods that take no box are collective.

    Fine vectors are owned dofs × columns, in Fortran order. With ``single``, the factors may be
    stored in single precision. A box is real wherever the form is.

    Attributes:
        schur: S_K by box, on the dofs of `Box.boundary`. Under Cholesky its row sums are exact.
    """

    def __init__(self, operator: Operator, layout: Decomposition, single: bool) -> None:
        boxes, self._apart = layout.boxes, layout.boxes_apart
        self._operator, self.boxes, self._method = operator, boxes, operator.kind.factorisation
        panels, squares, mine, method = Pool(), Pool(), boxes.mine.items(), self._method
        self.factors = {b: method.factor(box.plan, Room(panels), single) for b, box in mine}
        self.schur = {b: method.schur(len(box.boundary), Room(squares)) for b, box in mine}
        self._skeleton = np.flatnonzero(boxes.skeleton[: boxes.halo.owned])
        self._scratch = Room()  # kept from call to call, as fresh pages cost a fifth of a sweep

    def numbers(self) -> int:
        """How many `update` will store, with its scratch."""
        method, mine = self._method, self.boxes.mine.values()
        scratch = max((box.plan.work + 8 * box.plan.slots.size for box in mine), default=0)
        factors = sum(method.factor_numbers(box.plan, False) for box in mine)
        return (
            workers.count() * scratch
            + factors
            + sum(method.schur_numbers(len(box.boundary)) for box in mine)
        )

    def update(self, changed: np.ndarray) -> None:
        """Condense the boxes in the mask ``changed``."""
        boxes, elements = self.boxes, self._operator.elements
        matrices_of, by_cell = boxes.fetch(elements.matrices, changed), None
        if self._operator.nullspace.positive_sums is not None and elements.sums is not None:
            by_cell = boxes.with_arrivals(elements.sums.real)

        def condense(number: int) -> None:
            box, factor = boxes.mine[number], self.factors[number]
            matrices, sums = narrowed(matrices_of(box)), np.zeros(len(box.dofs))
            if by_cell is not None:
                sums = np.bincount(boxes.local_dofmap(box).ravel(), by_cell[box.cells].ravel())
            schur = self.schur[number].blank(matrices.dtype)
            try:
                factor.factorise(Summands(matrices, sums), schur)
            except NotPositive:
                raise singular_near(boxes.x[boxes.dofmap[box.cells[0], 0]]) from None
            factor.keep()

        with together(boxes.comm):
            workers.mapped(condense, [b for b in boxes.mine if changed[b]], "coarse cells")

    def stiffness(self) -> np.ndarray:
        """At each owned dof, the sum over its boxes of their stiffest cell's mean diagonal."""
        boxes, total = self.boxes, np.zeros(self.boxes.halo.size)
        by_cell = boxes.with_arrivals(self._operator.kind.stiffness)
        for box in boxes.mine.values():
            total[box.dofs] += by_cell[box.cells].max()
        return boxes.halo.reduce(total)

    def condense(
        self, loads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The skeleton's loads, this rank's interior energies, and the way back to the fine dofs.

        The returned function overwrites ``loads``, and is invalid after the next `condense`.
        """
        boxes, halo, columns = self.boxes, self.boxes.halo, loads.shape[1]
        view = np.asfortranarray(halo.gather(loads, by_column=True))
        view[halo.owned :][boxes.skeleton[halo.owned :]] = 0.0
        ends = np.cumsum([0, *(len(box.dofs) for box in boxes.mine.values())]).tolist()
        room = self._scratch.array((ends[-1], columns), loads.dtype)
        swept = {b: room[i:j] for b, (i, j) in zip(boxes.mine, pairwise(ends), strict=True)}
        energies = np.zeros((len(boxes.owner), columns))

        def condense(box: int) -> None:
            self.factors[box].condense(boxes.mine[box].dofs, view, swept[box], energies[box])

        for group in self._apart:
            workers.mapped(condense, group)
        skeleton = np.ascontiguousarray(halo.reduce(view, by_column=True)[self._skeleton])
        last: list[np.ndarray] = []

        def expand(u: np.ndarray) -> np.ndarray:
            if not last:
                last[:] = u.copy(), self.expand(u, loads, swept)
            elif halo.comm.allreduce(not np.array_equal(u, last[0])):  # the first used up `swept`
                last[:] = u.copy(), last[1] + self.expand(u - last[0])
            return last[1]

        return skeleton, energies.sum(axis=0), expand

    def inside(self, box: int, loads: np.ndarray) -> np.ndarray:
        """For loads on a box's dofs, the solutions that vanish on its boundary."""
        x, factor = np.array(loads, order="C"), self.factors[box]
        if x.size:
            factor.forward(x)
            x[factor.plan.eliminated :] = 0.0
            factor.backward(x)
        return x

    def condensed(self, box: int, loads: np.ndarray) -> np.ndarray:
        """Such loads, moved onto its boundary. They are overwritten."""
        self.factors[box].forward(loads)
        return loads[self.factors[box].plan.eliminated :].copy()

    def extend(self, box: int, values: np.ndarray) -> np.ndarray:
        """The κ-harmonic functions in a box that have these values on its boundary."""
        x = np.zeros((len(self.boxes.mine[box].dofs), values.shape[1]), values.dtype)
        x[len(x) - len(values) :] = values
        if x.size:
            self.factors[box].backward(x)
        return x

    def expand(
        self,
        u: np.ndarray,
        room: np.ndarray | None = None,
        swept: dict[int, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Fine vectors from their skeleton values: κ-harmonic in the boxes if there is no load."""
        boxes, halo, columns = self.boxes, self.boxes.halo, u.shape[1]
        owned = np.empty((halo.owned, columns), u.dtype, order="F") if room is None else room
        if halo.shared:  # other ranks add their boxes' interiors
            owned[:] = 0.0
        owned[self._skeleton] = u
        view = np.asfortranarray(halo.gather(owned, by_column=True))

        def expand(box: int) -> None:
            dofs = boxes.mine[box].dofs
            x = swept[box] if swept else np.zeros((len(dofs), columns), view.dtype)
            self.factors[box].expand(dofs, view, x)

        workers.mapped(expand, boxes.mine)
        view[halo.owned :][boxes.skeleton[halo.owned :]] = 0.0
        return halo.reduce(view, by_column=True)
