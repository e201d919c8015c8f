"""The user's operator on a neighbourhood ω: what its two forms share."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from edgems.checks import finite_columns, whole_number
from edgems.exceptions import InputError
from edgems.kernels import rows
from edgems.multiscale.decomposition import Decomposition, Omega
from edgems.operator import Operator
from edgems.operator.rigid import motions


class Neighbourhood(ABC):
    """What a `Basis` is given: the local problems of one coarse vertex. It lives on one rank.

    Attributes:
        boundary: The dofs on ∂ω, as dofs × axes, with ω mapped to the unit box. Neumann and Robin
            boundaries are natural, and have none.
    """

    adds_v_i = False  # whether the formulation adds vⁱ
    weights_mass = True  # its default for the Steklov problem

    def __init__(
        self, operator: Operator, decomposition: Decomposition, omega: Omega, chi: np.ndarray
    ) -> None:
        self._decomposition = decomposition
        self.omega, self.vertex, self.inner, self.chi = omega, omega.vertex, omega.inner, chi
        self.dofs, self.inner_dofs = omega.dofs, omega.dofs[: omega.inner]
        self.boundary = omega.boundary
        self.boundary.flags.writeable = False
        self.fixed = decomposition.fixed.take(self.dofs[self.inner :])
        self.meets_dirichlet = bool(self.fixed.any())
        self.dtype, self.block_size = operator.dtype, operator.block_size
        self._pairs: dict[tuple[int, bool], tuple[np.ndarray, np.ndarray]] = {}

    def extend(self, traces: ArrayLike) -> np.ndarray:
        """The κ-harmonic functions with these values at `boundary`, one a column.

        If the vertex lies on the Dirichlet boundary, the values there are taken as zero. In a
        vector-valued space, each trace gives a function for each component.
        """
        rows = len(self.boundary), "row of local.boundary"
        traces = finite_columns("the traces", traces, *rows, self.dtype.kind == "c")
        return self._extend(self.split(traces, self.dofs[self.inner :]))

    def split(self, values: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        """Each column, at these rows of the decomposition, as one for each component."""
        if self.block_size == 1:
            return values
        mask = self._decomposition.component[dofs, None, None] == np.arange(self.block_size)
        return (values[:, :, None] * mask).reshape(len(dofs), values.shape[1] * self.block_size)

    def rigid_motions(self) -> np.ndarray:
        """Their extensions."""
        dofs, layout = self.dofs[self.inner :], self._decomposition
        with layout.seen_from(self.vertex, self.dofs):
            x = layout.x[dofs] - layout.x[self.dofs[:1]]
        return self._extend(motions(x, layout.component[dofs], self.block_size))

    def _extend(self, traces: np.ndarray) -> np.ndarray:
        if self.omega.anchored:
            traces = traces * self.free_boundary[:, None]
        return self.solve(self.couple(-traces))

    def steklov(self, count: int, weighted: bool | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Up to ``count`` lowest Steklov eigenvalues, and their modes' traces, to `extend`.

        The traces are orthonormal in the boundary mass; ``weighted`` is as in `Steklov`.
        """
        whole_number("the number of modes", count, 0, 10_000)
        key = count, self.weights_mass if weighted is None else bool(weighted)
        if key not in self._pairs:
            self._pairs[key] = self._steklov(*key)
        return self._pairs[key][0].copy(), self._pairs[key][1].copy()

    def stiffness(self) -> csr_array:
        """The matrix of a on ω, with no condition on ∂ω but the problem's own.

        Its rows are those of `extend`, and then the dofs of `boundary` at which a trace may be
        nonzero. In the skeleton formulation each stands for a function that is κ-harmonic in every
        coarse cell.
        """
        return csr_array(self._stiffness())[self.free][:, self.free]

    def mass(self, weighted: bool = True) -> csr_array:
        """The matrix of ∫ κ u v on ω, or of ∫ u v, on the rows of `stiffness`."""
        if (matrix := self._mass(bool(weighted))) is None:
            raise InputError(
                "local.mass() is built only on request: set needs_mass = True in the class"
            )
        return csr_array(matrix)[self.free][:, self.free]

    @abstractmethod
    def _stiffness(self) -> csr_array | np.ndarray:
        """On all the dofs."""

    @abstractmethod
    def _mass(self, weighted: bool) -> csr_array | np.ndarray | None:
        """On all the dofs, if it was built."""

    @abstractmethod
    def _steklov(self, count: int, weighted: bool) -> tuple[np.ndarray, np.ndarray]:
        """`steklov`, unchecked."""

    @abstractmethod
    def solve(self, loads: np.ndarray) -> np.ndarray:
        """A_ii⁻¹ loads, with i the inner dofs. May overwrite the loads."""

    @abstractmethod
    def couple(self, traces: np.ndarray) -> np.ndarray:
        """A_ib traces, with b the boundary dofs."""

    @abstractmethod
    def normalised(self, support: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """Functions that are given on some inner dofs, made orthonormal in energy."""

    def release(self) -> None:
        """Free what only building the functions needs."""
        self._pairs.clear()

    @property
    def free_boundary(self) -> np.ndarray:
        """Where traces may be nonzero. Unless ω is anchored, χ sees to the Dirichlet dofs."""
        return ~(self.fixed & self.omega.anchored)

    @property
    def free(self) -> np.ndarray:
        """The same mask, over all the dofs."""
        return np.concatenate([np.ones(self.inner, dtype=bool), self.free_boundary])

    def add_solution(self, loads: np.ndarray, out: np.ndarray, times_chi: bool) -> np.ndarray:
        """out += (χ) A_ii⁻¹ loads, on the decomposition. Returns the local solutions' energies."""
        solutions = self.solve(rows.take(loads, self.inner_dofs))
        return rows.deposit(solutions, self.chi, times_chi, self.inner_dofs, loads, out)

    def lift(self, values: np.ndarray) -> np.ndarray:
        """The κ-harmonic function with the Dirichlet ``values`` (given on the decomposition).

        The rest of ∂ω takes the nearest of them. Zero there would leave a jump, which no smooth
        trace or mode can take back.
        """
        held = rows.take(values, self.dofs[self.inner :][self.fixed])
        if self.block_size == 1 and (held == held[0]).all():
            return self.solve(self.couple(np.tile(-held[0], (len(self.fixed), 1))))
        nearest, component = self._nearest_fixed, self._decomposition.component
        alike = component[nearest] == component[self.dofs[self.inner :]]
        return self.solve(self.couple(-rows.take(values, nearest) * alike[:, None]))

    @cached_property
    def _nearest_fixed(self) -> np.ndarray:
        from scipy.spatial import KDTree  # slow to load

        boundary, dim = self.dofs[self.inner :], self.boundary.shape[1]
        # The lopsided scaling settles ties the same way on every rank.
        with self._decomposition.seen_from(self.vertex, boundary):
            t = self._decomposition.t[boundary] * [1.0, 1.0137, 1.0291][:dim]
        t = np.column_stack([t, 100.0 * self._decomposition.component[boundary]])
        return boundary[self.fixed][KDTree(t[self.fixed]).query(t)[1]]
