"""A neighbourhood's problem on its inner skeleton, the "cross", from its boxes' S_K."""

import numpy as np
import scipy.linalg

from edgems.coarse.cover import Cover
from edgems.coarse.neighbourhood import Neighbourhood
from edgems.coarse.sites import Site
from edgems.linalg import rows
from edgems.linalg.dissection import Plans
from edgems.linalg.frontal import Factor
from edgems.linalg.native import at, kernel


class Cross(Neighbourhood):
    """The boxes are the elements of one more dissection, which exploits the cross's blocks."""

    def __init__(
        self, cover: Cover, site: Site, schur: dict[int, tuple[np.ndarray, ...]], plans: Plans
    ) -> None:
        super().__init__(cover, site)
        self._schur = schur
        # For each box, which of its boundary dofs lie on the cross.
        self._on_cross = [np.flatnonzero(p < self.inner).astype(np.int32) for p in self.places]
        dofmap = np.full((len(self.boxes), max(map(len, self._on_cross))), -1, dtype=np.int32)
        for row, places, some in zip(dofmap, self.places, self._on_cross, strict=True):
            row[: len(some)] = places[some]
        kept = np.zeros(self.inner, dtype=bool)
        self.plan = plans.get(dofmap, kept, lambda: cover.numbering.box_index(self.boxes))
        self.reorder(self.plan.order)
        self._rows: list[np.ndarray] = []

    def allocate(self, storage: np.ndarray) -> None:
        """Take room for the factor."""
        self._factor = Factor(self.plan, storage)

    def _cross_rows(self) -> list[np.ndarray]:
        return self._rows or [
            rows.take(self._schur[box][0], some)
            for box, some in zip(self.boxes, self._on_cross, strict=True)
        ]

    def factorise(self) -> None:
        self._rows = []
        self._rows = self._cross_rows()
        matrices = np.empty(self.plan.slots.shape + self.plan.slots.shape[1:])
        for block, some, matrix in zip(self._rows, self._on_cross, matrices, strict=True):
            _columns(block, some, matrix)
        sums = -self.couple(np.ones((len(self.boundary), 1)))[:, 0]
        for box, places, some in zip(self.boxes, self.places, self._on_cross, strict=True):
            sums[places[some]] += self._schur[box][1][some]
        self._factor.factorise(matrices, sums=sums)

    def release(self) -> None:
        self._rows = []

    def solve(self, loads: np.ndarray) -> np.ndarray:
        return self._factor.solve(loads)

    def couple(self, traces: np.ndarray) -> np.ndarray:
        values = np.zeros((len(self.dofs), traces.shape[1]))
        values[self.inner :] = traces
        result = np.zeros((self.inner, traces.shape[1]))
        for block, places, some in zip(
            self._cross_rows(), self.places, self._on_cross, strict=True
        ):
            _couple(block, places, some, values, result)
        return result

    def times(self, functions: np.ndarray) -> np.ndarray:
        result = np.zeros((len(self.dofs), functions.shape[1]))
        for block, places, some in zip(
            self._cross_rows(), self.places, self._on_cross, strict=True
        ):
            _times(block, places, some, functions, result)
        return result

    def steklov(self, count: int, weighted: bool) -> tuple[np.ndarray, np.ndarray]:
        mass = self.mass(weighted).toarray()
        free = self.free_boundary
        count = min(count, int(np.count_nonzero(mass.diagonal()[free])))
        traces = np.zeros((len(free), count))
        if count == 0:
            return np.empty(0), traces
        matrix = np.zeros((len(self.dofs),) * 2)
        for box, places in zip(self.boxes, self.places, strict=True):
            matrix[np.ix_(places, places)] += self._schur[box][0]
        outer = self.inner + np.flatnonzero(free)
        coupling, mass = matrix[: self.inner].take(outer, axis=1), mass[np.ix_(free, free)]
        stiffness = matrix[np.ix_(outer, outer)] - coupling.T @ self.solve(coupling.copy())
        # Inverted about −σ, so that the lowest modes come out best and the mass may be singular.
        scale = stiffness.diagonal()[mass.diagonal() > 0] / mass.diagonal()[mass.diagonal() > 0]
        shift = max(np.median(scale) / len(outer), 1e-10 * scale.max()) or 1.0
        wanted = len(outer) - count, len(outer) - 1
        inverse, modes = scipy.linalg.eigh(mass, stiffness + shift * mass, subset_by_index=wanted)
        inverse = np.maximum(inverse, 1e-16 * inverse[-1])
        traces[free] = (modes / np.sqrt(inverse))[:, ::-1]
        return 1 / inverse[::-1] - shift, traces


@kernel
def _columns(block: np.ndarray, some: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(some)):
        source, target = at(block, i * block.shape[1]), at(out, i * len(out))
        for j in range(len(some)):
            target[j] = source[some[j]]


@kernel
def _among(places: np.ndarray, some: np.ndarray) -> np.ndarray:
    result = np.empty(len(some), np.int32)
    for i in range(len(some)):
        result[i] = places[some[i]]
    return result


@kernel
def _couple(
    block: np.ndarray, places: np.ndarray, some: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    rows.add(out, _among(places, some), rows.multiply(block, False, rows.take(x, places)))


@kernel
def _times(
    block: np.ndarray, places: np.ndarray, some: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    rows.add(out, places, rows.multiply(block, True, rows.take(x, _among(places, some))))
