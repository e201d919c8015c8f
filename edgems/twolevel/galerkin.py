"""The distributed coarse system ΦᵀAΦ, safe under a dependent basis."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from edgems.bases.protocol import Basis
from edgems.coarse.cover import Cover
from edgems.coarse.neighbourhood import Neighbourhood
from edgems.linalg import rows
from edgems.runtime.parallel import deliver
from edgems.twolevel.coarse_solver import CoarseSolver


class Galerkin:
    """Q = Φ (ΦᵀAΦ)⁻¹ Φᵀ on the dofs of a cover. Collective, but for `build`.

    Every vertex has a block of ``width`` rows on its owner's rank; the rows past its number of
    functions are the identity's. So the pattern outlives any change of κ.
    """

    def __init__(
        self,
        cover: Cover,
        neighbourhoods: Sequence[Neighbourhood],
        width: int,
        solver: CoarseSolver,
    ) -> None:
        self._cover, self._width = cover, width
        self._mine = {local.vertex: local for local in neighbourhoods}
        self._owner = cover.boxes.vertex_owner
        self.solver = solver
        around = cover.numbering.vertices_around(cover.vertices)
        around[self._owner[around] < 0] = -1
        self._around = {
            vertex: [other for other in others if other >= 0]
            for vertex, others in zip(self._mine, around.tolist(), strict=True)
        }
        # (dofs, functions) by vertex, of this rank's neighbourhoods and their neighbours.
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._waiting: list[tuple[Neighbourhood, np.ndarray]] = []

    def forget(self, changed: np.ndarray) -> None:
        """Begin an update of the vertices in this mask."""
        self._known = {v: known for v, known in self._known.items() if not changed[v]}
        self._waiting = []

    def build(self, local: Neighbourhood, basis: Basis) -> None:
        """Build a neighbourhood's functions, and enter them."""
        products = local.build(basis)
        self._known[local.vertex] = local.inner_dofs, local.functions
        around = self._around[local.vertex]
        self._enter(local, products, [v for v in around if v in self._known])
        if any(v not in self._mine for v in around):
            self._waiting.append((local, products))

    def finish(self, changed: np.ndarray) -> None:
        """Enter the blocks between ranks, and factorise."""
        halo = self._cover.halo
        parcels: dict[int, dict[int, Any]] = defaultdict(dict)
        for local, _ in self._waiting:
            item = halo.to_global(local.inner_dofs), local.functions
            for rank in set(self._owner[self._around[local.vertex]].tolist()) - {halo.comm.rank}:
                parcels[rank][local.vertex] = item
        for parcel in deliver(self._cover.comm, parcels):
            for vertex, (numbers, functions) in parcel.items():
                dofs = halo.to_local(numbers)
                self._known[vertex] = dofs[dofs >= 0], functions[dofs >= 0]
        for local, products in self._waiting:
            i = local.vertex
            foreign = (j for j in self._around[i] if j not in self._mine and changed[j])
            # Either side could; the parity shares the work out.
            self._enter(local, products, (j for j in foreign if (j < i) == (i + j) % 2))
        self._waiting = []
        self.solver.factorise()

    def _enter(self, local: Neighbourhood, products: np.ndarray, others: Iterable[int]) -> None:
        others = list(others)
        blocks = np.zeros((len(others), self._width, self._width))
        row_of = self._cover.scratch
        row_of[local.dofs] = np.arange(len(local.dofs))
        for vertex, block in zip(others, blocks, strict=True):
            dofs, functions = self._known[vertex]
            rows.overlap_product(functions, dofs, products, row_of, block)
            if vertex == local.vertex:
                block.flat[(self._width + 1) * functions.shape[1] :: self._width + 1] = 1.0
        row_of[local.dofs] = -1
        self.solver.set_column(local.vertex, others, blocks)

    def correct(self, residuals: np.ndarray, sweeps: int) -> np.ndarray:
        """Q residuals."""
        view = self._cover.halo.gather(residuals)
        loads = np.zeros((len(self._mine), self._width, residuals.shape[1]))
        for local, load in zip(self._mine.values(), loads, strict=True):
            rows.restrict(local.functions, local.inner_dofs, view, load)
        return self.prolong(self.solver.solve(loads, sweeps))

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """Φ coefficients, for this rank's vertices × width × columns."""
        halo = self._cover.halo
        view = np.zeros((halo.size, coefficients.shape[2]))
        for local, some in zip(self._mine.values(), coefficients, strict=True):
            rows.prolong(local.functions, local.inner_dofs, some, view)
        return halo.reduce(view)
