"""The skeleton formulation for nonsymmetric, indefinite and complex forms: LU for Cholesky."""

from typing import Any

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.kernels import lu
from edgems.kernels.dissection import Plan
from edgems.kernels.scalars import narrowed
from edgems.kernels.square import Square
from edgems.local.general import GeneralCondensation, GeneralNeighbourhood
from edgems.runtime.memory import Pool
from edgems.solve.coarse_factor import CoarseFactor
from edgems.solve.sharp import SharpSpace
from edgems.solve.skeleton import SkeletonFormulation


class GeneralFormulation(SkeletonFormulation):
    """Its `algorithm` is the skeleton's.

    Attributes:
        weights: Σⱼ |Aᵢⱼ| on the rows. They scale the iteration's inner product and the pivots.
        delicate: Whether a box is near resonance, so that S may not be that of the true operator.
    """

    local_problem = GeneralNeighbourhood
    _condenser = GeneralCondensation
    _condensation: GeneralCondensation

    def _allocate(self, foreign: dict[int, int]) -> None:
        vertex = self._vertex
        if vertex is None:
            raise InputError(
                f"{self.basis} has too few functions for a form that is not real, symmetric and "
                "positive: use Hierarchical, Haar, or more modes"
            )
        decomposition, crosses = self.decomposition, self.neighbourhoods.values()
        own = max((np.count_nonzero(cross.chi) for cross in crosses), default=0)
        self._width = max(1, min(self._width, self.comm.allreduce(own, MPI.MAX)))
        numbers = sum(2 * cross.plan.size for cross in crosses) + sum(
            n * n for n in foreign.values()
        )
        self._require_memory(numbers + self._numbers_in_boxes())
        # Where the defaults iterate, refinement makes up for rounding the factors.
        lean, pool = self.settings.iterates, Pool(8 * numbers)
        self._condensation = GeneralCondensation(self.operator, decomposition.boxes, lean)
        self._copies = {box: Square(n, pool) for box, n in foreign.items()}
        self._sizes, schur = np.zeros(decomposition.halo.size), self._condensation.schur
        self.weights = self._sizes[: decomposition.halo.owned, None]
        every = schur | self._copies
        for cross in crosses:
            cross.hold(every, self._facets, lu.Factor(cross.plan, pool, lean), self._sizes)
        solver = self._solver_for(_CoarseLU)
        more = vertex, schur, decomposition, self._width, solver
        self.coarse_space = _Space(self._sizes, self.operator.dtype, *more)

    def _hand_over(self, boxes: np.ndarray, vertices: np.ndarray) -> list[Any]:
        halo, sizes = self.decomposition.halo, np.zeros_like(self._sizes)
        for box in self._condensation.schur:
            sizes[self.decomposition.box_dofs[box]] += self._condensation.row_sizes(box)
        sizes = halo.gather(halo.reduce(sizes))
        self._sizes[:] = np.where(sizes > 0, sizes, 1.0)
        return super()._hand_over(boxes, vertices)

    def _examine(self) -> None:
        self.delicate = self.comm.allreduce(self._condensation.least_pivot, MPI.MIN) <= lu.SMALL

    def approximate(self, loads: np.ndarray) -> np.ndarray:
        """One sweep: z = Σ χᵢ Sᵢ⁻¹ rᵢ, then z += Q (r − S z)."""
        z = self.smooth(loads, times_chi=True)[0]
        z += self.coarse_space.correct(self.free(loads - self.apply(z)))
        return z

    def best_length(self, u: np.ndarray, step: np.ndarray, loads: np.ndarray) -> complex:
        """By the residual, as there is no energy."""
        product = self.free(self.apply(step))
        test = product / self.weights
        curvature, slope = self.dot(test, product)[0].real, self.dot(test, loads - self.apply(u))[0]
        return slope / curvature if 0 < curvature < np.inf else 0.0

    def size(self, x: np.ndarray) -> np.ndarray:
        """The norm of each column, in the `weights`."""
        return np.sqrt(self.dot(x, self.weights * x).real)


class _Space(SharpSpace):
    """Φ is scaled by the sizes of A's rows, and the tests are Φᴴ."""

    def __init__(self, sizes: np.ndarray, dtype: np.dtype, *more: Any) -> None:
        super().__init__(*more)
        self._sizes, self._functions = sizes, self._functions.astype(dtype)

    def _normalised(self, local: Any, own: np.ndarray, functions: np.ndarray) -> np.ndarray:
        return functions / np.sqrt(self._sizes[local.inner_dofs[own]] @ np.abs(functions) ** 2)

    def _project(self, S: Any, functions: np.ndarray, groups: np.ndarray, out: np.ndarray) -> None:
        S.project(functions.conj(), functions, groups, out)

    def _restrict(self, view: np.ndarray, loads: np.ndarray) -> None:
        super()._restrict(view.conj(), loads)
        np.conjugate(loads, out=loads)

    def correct(self, residuals: np.ndarray, sweeps: int = 1) -> np.ndarray:
        return super().correct(residuals)  # no shift to take out


class _CoarseLU(CoarseFactor):
    shift = 0.0

    def _make(self, plan: Plan) -> lu.Factor:
        return lu.Factor(plan)

    def _factorise(self, matrices: np.ndarray, diagonal: tuple[np.ndarray, ...]) -> None:
        self._factor.factorise(narrowed(matrices), scale=np.ones(len(self._factor.plan.order)))
