"""The skeleton formulation: the boxes' interiors and the load are taken exactly."""

from collections.abc import Callable, Iterable
from functools import partial
from operator import attrgetter
from typing import Any

from mpi4py import MPI

import numpy as np

from edgems.decomposition import Decomposition, Overlay
from edgems.kernels.dissection import Plans
from edgems.local.condensation import Condensation
from edgems.local.condensed import CondensedNeighbourhood
from edgems.local.facets import Facets, skeleton_facets
from edgems.operator import Operator
from edgems.runtime.memory import arena, recycled
from edgems.runtime.parallel import allreduce, together
from edgems.runtime.progress import Clock, track
from edgems.solve.clusters import Clusters
from edgems.solve.coarse_factor import CoarseFactor
from edgems.solve.coarse_solver import CoarseSolver, steering
from edgems.solve.overlapping import OverlappingSpace
from edgems.solve.sharp import SharpSpace
from edgems.solve.task import Task
from edgems.solve.two_level import OneShot, Settings, Shot, TwoLevel


class SkeletonFormulation(TwoLevel):
    """Solves S u = g, with S = Σ S_K."""

    local_problem = CondensedNeighbourhood
    _condenser: Any = Condensation
    _condensation: Any
    _moved: np.ndarray  # a mask of the vertices that `hold` has changed

    def algorithm(self, boxes: np.ndarray) -> OneShot:
        Q, vertices = self.coarse_space, self.decomposition.vertices_touching(boxes) | self._moved
        self._moved = np.zeros_like(vertices)
        with self.clock("condensation"):
            self._condensation.update(boxes)  # S_K = A_bb − A_bi A_ii⁻¹ A_ib
        with self.clock("basis"):
            changed = self._hand_over(boxes, vertices)
            with together(self.comm):
                for omega in track(changed, "neighbourhoods"):
                    v = self.local_functions(omega)  # Sᵢ vₖ = 0 on the cross, with traces on ∂ωᵢ
                    Q.add(omega, v)  # Φᵢ = χᵢ vₖ
        with self.clock("coarse"):
            Q.factorise(vertices)  # Q = Φ (ΦᵀSΦ)⁻¹ Φᵀ
            self._examine()

        def one_shot(task: Task) -> Shot:
            u, from_guess = task.start(self.lift(task.values))
            g = task.residual(u) if from_guess else task.loads
            u += self.smooth(g, times_chi=True)[0]  # Σ χᵢ Sᵢ⁻¹ gᵢ
            u += Q.correct(task.residual(u), sweeps=2)  # Q (g − S u)
            return Shot(u)

        return one_shot

    def __init__(
        self, operator: Operator, overlay: Overlay, settings: Settings, clock: Clock
    ) -> None:
        # Sweeps make up for having no rim and for rounding the crosses, which saves much in 3-D.
        lean = settings.iterates and operator.space.dim == 3
        fixed, plans = operator.nullspace.fixed, Plans(leaf=2)
        decomposition = Decomposition(
            overlay, fixed, skeleton_only=True, rim=not lean, spare=settings.spare
        )
        super().__init__(operator, decomposition, settings, clock)
        # A basis too small to hold the linear functions cannot mend a sharp partition's jumps.
        self.sharp = self._size is None or self._size > operator.space.dim
        vertex = decomposition.hats.largest(decomposition.t) if self.sharp else None
        self.neighbourhoods = {
            i: self.local_problem(operator, decomposition, omega, plans, vertex)
            for i, omega in decomposition.omegas.items()
        }
        self._moved = np.zeros(decomposition.numbering.vertices, dtype=bool)
        self._vertex, self._lean = vertex, lean
        dofs, mine = decomposition.box_dofs, decomposition.boxes.mine
        self._facets: dict[int, Facets] = {}
        self._rooms: dict[int, np.ndarray] = {}  # for the crosses' factors
        self._allocate({box: len(dofs[box]) for box in dofs if box not in mine})

    def _allocate(self, foreign: dict[int, int]) -> None:
        """Room for the boxes, for copies of other ranks' S_K, for the crosses and for Φ."""
        operator, decomposition = self.operator, self.decomposition
        boxes, kind, vertex = decomposition.boxes, operator.factorisation, self._vertex
        factors = self._factor_sizes(crosses := list(self.neighbourhoods.values()))
        copies = [kind.Schur.size(n) for n in foreign.values()]
        self._require_memory(sum(factors) + sum(copies) + self._numbers_in_boxes())

        self._condensation = self._condenser(operator, boxes)
        rooms = arena(copies, operator.dtype)
        self._copies = dict(zip(foreign, map(kind.Schur, foreign.values(), rooms), strict=True))
        schur = self._condensation.schur
        self._attach(crosses, schur | self._copies)
        space = OverlappingSpace if vertex is None else partial(SharpSpace, vertex, schur)
        solver = self._solver_for(CoarseFactor)
        self.coarse_space = space(decomposition, self._width, solver)

    def hold(self, fixed: np.ndarray) -> bool:
        """The S_K stay as they are, and so does each cross that meets no change."""
        layout, spare, Q = self.decomposition, self.settings.spare, self.coarse_space
        if (
            spare is None
            or not isinstance(Q, SharpSpace)
            or self.comm.allreduce((fixed > spare).any())
        ):
            return False
        self._moved |= (moved := layout.hold(fixed))
        self._fixed = np.flatnonzero(layout.fixed[: layout.halo.owned])
        Q.follow_fixed()
        plans, every = Plans(leaf=2), self._condensation.schur | self._copies
        crosses = {
            i: self.local_problem(self.operator, layout, omega, plans, self._vertex)
            for i, omega in layout.omegas.items()
            if moved[i]
        }
        self.neighbourhoods.update(crosses)
        self._attach(list(crosses.values()), every)
        return True

    def _factor_sizes(self, crosses: Iterable[CondensedNeighbourhood]) -> list[int]:
        size = self.operator.factorisation.SingleFactor.size if self._lean else attrgetter("size")
        return [size(cross.plan) for cross in crosses]

    def _attach(self, crosses: list[CondensedNeighbourhood], schur: dict[int, Any]) -> None:
        old = [self._rooms[cross.vertex] for cross in crosses if cross.vertex in self._rooms]
        rooms = recycled(old, sizes := self._factor_sizes(crosses), self.operator.dtype)
        for cross, room, size in zip(crosses, rooms, sizes, strict=True):
            self._rooms[cross.vertex] = room
            cross.attach(schur, self._facets, room[:size], single=self._lean)

    def _numbers_in_boxes(self) -> float:
        """In the condensation and its scratch, in Φ, and in the boxes' parts of ΦᵀSΦ."""
        boxes, width, corners = self.decomposition.boxes, self._width, 2**self.operator.space.dim
        numbers = sum(map(sum, self._condenser.sizes(self.operator, boxes)))
        plans = [box.plan for box in boxes.mine.values()]
        numbers += max((plan.work + 8 * plan.slots.size for plan in plans), default=0)
        numbers += width * self.decomposition.halo.size * (1 if self.sharp else corners)
        return numbers + self.sharp * len(boxes.mine) * (corners * width) ** 2

    def _hand_over(self, boxes: np.ndarray, vertices: np.ndarray) -> list[CondensedNeighbourhood]:
        """Bring the new S_K to the neighbourhoods that hold them, and return those."""
        new = {box: S.values for box, S in self._condensation.schur.items() if boxes[box]}
        for box, values in self.decomposition.share(new).items():
            if box in self._copies:
                self._copies[box].take(values)
        if self.basis._spectral:
            self._facets.update(skeleton_facets(self.decomposition, self.operator, boxes))
        changed = [cross for i, cross in self.neighbourhoods.items() if vertices[i]]
        for cross in changed:
            cross.renew()
        return changed

    def _examine(self) -> None:
        """Look for errors that the local problems cannot feel."""
        self._clusters = Clusters(self.decomposition, self._condensation.schur)

    def rounding(self, u: np.ndarray, fine: bool) -> np.ndarray | float:
        """As if each box were as stiff as its stiffest cell. A scalar's row sums keep it clean."""
        if self.operator.block_size == 1:
            return 0.0
        layout, total = self.decomposition, np.zeros(u.shape[1])
        squares = (layout.boxes if fine else layout).halo.gather(np.abs(u, order="C") ** 2)
        for box, stiffness in self._condensation.stiffest.items():
            dofs = layout.boxes.mine[box].dofs if fine else layout.box_dofs[box]
            total += stiffness * squares.take(dofs, axis=0).sum(axis=0)
        return np.finfo(float).eps * allreduce(self.comm, total)

    def contrast(self) -> float:
        most = max(self._condensation.stiffest.values(), default=0.0)
        least = min(self._condensation.softest.values(), default=np.inf)
        most, least = self.comm.allreduce(most, MPI.MAX), self.comm.allreduce(least, MPI.MIN)
        return most / least if least > 0 else np.inf

    def floating(self, residuals: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        return self._clusters.solve(residuals)

    def apply(self, x: np.ndarray) -> np.ndarray:
        halo, dofs = self.decomposition.halo, self.decomposition.box_dofs
        view = halo.gather(x)
        result = np.zeros_like(view)
        gemm = x.shape[1] > 1 and self.operator.nullspace.sums is None
        for box, S in self._condensation.schur.items():
            S.apply(dofs[box], view, result, gemm)
        return halo.reduce(result)

    def condense(self, loads: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        loads, state, energies = self._condensation.condense(loads)
        return loads, state, allreduce(self.comm, energies)

    def expand(self, u: np.ndarray, state: Any = None) -> np.ndarray:
        return self._condensation.expand(u, state)

    def _solver_for(self, own: type[CoarseFactor]) -> Callable[[int], CoarseFactor | CoarseSolver]:
        """By width. It holds no reference to this object, which a cycle would keep alive."""
        decomposition, kind, sharp = self.decomposition, self.operator.factorisation, self.sharp
        options = self.settings.prefix, self.settings.petsc_options

        def solver(width: int) -> CoarseFactor | CoarseSolver:
            if sharp and not steering(*options) and own.suits(decomposition, width):
                return own(decomposition, kind, width)
            return CoarseSolver(decomposition, kind, *options, width)

        return solver
