"""The coarse space of a partition whose χ overlap. Its functions may be dependent."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import batched

import numpy as np

from edgems.decomposition import Decomposition
from edgems.formulations.coarse.petsc_solver import Entries
from edgems.formulations.coarse.space import DEPENDENT, CoarseSolver, CoarseSpace
from edgems.kernels import rows
from edgems.kernels.orthonormal import independent_columns, orthonormaliser
from edgems.local.neighbourhood import Neighbourhood
from edgems.runtime.parallel import deliver

# Past this, combining A × the functions leaves more rounding than the coarse matrix's shift
# covers, and A is applied again.
_MOST_CANCELLATION = 300.0


class OverlappingSpace[Local: Neighbourhood](CoarseSpace[Local]):
    """Of two vertices whose ω overlap, the one added later forms their block."""

    def __init__(
        self, decomposition: Decomposition, width: int, solver_for: Callable[[int], CoarseSolver]
    ) -> None:
        super().__init__(decomposition, width, solver_for)
        around = decomposition.numbering.vertices_around(decomposition.vertices)
        around[decomposition.vertex_owner[around] < 0] = -1
        self._around = {
            vertex: [other for other in others if other >= 0]
            for vertex, others in zip(decomposition.omegas, around.tolist(), strict=True)
        }
        # (dofs, functions) by vertex, of this rank's neighbourhoods and their neighbours.
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._waiting: dict[int, np.ndarray] = {}  # A × the functions, for other ranks' vertices
        self._blocks: dict[tuple[int, int], np.ndarray] = {}

    def forget(self, vertices: np.ndarray) -> None:
        for vertex in filter(vertices.__getitem__, self._around):
            self._known.pop(vertex, None)

    def _add(self, local: Local, functions: np.ndarray) -> int:
        functions = independent_columns(functions * local.chi[:, None], DEPENDENT)
        products = local.times(functions)
        gram = functions.T @ products[: local.inner]
        transform = orthonormaliser(gram)
        functions = functions @ transform
        cancellation = (np.sqrt(np.abs(gram.diagonal())) @ np.abs(transform)).max(initial=0.0)
        accurate = cancellation < _MOST_CANCELLATION
        products = products @ transform if accurate else local.times(functions)
        self._known[local.vertex] = local.inner_dofs, functions
        mine = [j for j in self._around[local.vertex] if j in self._around]
        self._pair(local.vertex, products, (j for j in mine if j in self._known))
        if len(mine) < len(self._around[local.vertex]):
            self._waiting[local.vertex] = products
        return functions.shape[1]

    def _pair(self, i: int, products: np.ndarray, others: Iterable[int]) -> None:
        row_of, dofs = self._decomposition.scratch, self._decomposition.omegas[i].dofs
        row_of[dofs] = np.arange(len(dofs))
        for j in others:
            self._blocks.pop((i, j), None)
            theirs = row_of.take(self._known[j][0])
            both = np.flatnonzero(theirs >= 0)
            self._blocks[j, i] = self._known[j][1].take(both, 0).T @ products.take(theirs[both], 0)
        row_of[dofs] = -1

    def _entries(self, changed: np.ndarray) -> Entries:
        self._pair_across_ranks(changed)
        for pairs in batched(self._blocks, 256):
            padded = np.zeros((len(pairs), self.width, self.width))
            for room, (j, i) in zip(padded, pairs, strict=True):
                room[: self.counts[j], : self.counts[i]] = self._blocks[j, i] / (1 + (i == j))
            left, right = np.transpose(pairs)[..., None]
            yield from ((left, right, padded), (right, left, padded.transpose(0, 2, 1)))

    def _pair_across_ranks(self, changed: np.ndarray) -> None:
        halo, owner = self._decomposition.halo, self._decomposition.vertex_owner
        parcels: dict[int, dict[int, tuple[np.ndarray, np.ndarray]]] = defaultdict(dict)
        for i in self._waiting:
            item = halo.to_global(self._known[i][0]), self._known[i][1]
            for rank in set(owner[self._around[i]].tolist()) - {halo.comm.rank}:
                parcels[rank][i] = item
        for parcel in deliver(self._decomposition.comm, parcels):
            for j, (numbers, functions) in parcel.items():
                dofs = halo.to_local(numbers)
                self._known[j] = dofs[dofs >= 0], functions[dofs >= 0]
        for j, i in [(j, i) for j, i in self._blocks if changed[j] and j not in self._around]:
            del self._blocks[j, i]
        while self._waiting:
            i, products = self._waiting.popitem()
            foreign = (j for j in self._around[i] if j not in self._around)
            # If both have changed, either side could; the parity shares the work out.
            self._pair(
                i, products, (j for j in foreign if not changed[j] or (j < i) == (i + j) % 2)
            )

    def _restrict(self, view: np.ndarray, loads: np.ndarray) -> None:
        for vertex, load in zip(self._around, loads, strict=True):
            dofs, functions = self._known[vertex]
            load[: functions.shape[1]] = functions.T @ rows.take(view, dofs)

    def _prolong(self, coefficients: np.ndarray, view: np.ndarray) -> None:
        for vertex, some in zip(self._around, coefficients, strict=True):
            dofs, functions = self._known[vertex]
            rows.add(view, dofs, functions @ some[: functions.shape[1]])
