"""What a factor is, and the two factorisations: Cholesky and LU."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from edgems.exceptions import Singular
from edgems.kernels import blocks, frontal, lu, packed, rounded, sparse, square
from edgems.kernels.dissection import Plan, Plans
from edgems.kernels.fronts import Summands
from edgems.linalg import pencils
from edgems.runtime.memory import Room
from edgems.text import describe


class Factor[Matrix](Protocol):
    """A direct solver for one matrix at a time."""

    def factorise(self, matrix: Matrix, /) -> None: ...

    def solve(self, x: np.ndarray, /) -> np.ndarray:
        """A⁻¹x, for a block of columns. It may overwrite x."""


class FrontalFactor(Factor[Summands], Protocol):
    """The factor of a sum of small dense matrices, along a `Plan` that may keep some dofs.

    Attributes:
        sizes: Σⱼ |Aᵢⱼ| for each row, in the plan's order. Only LU finds them.
        least_pivot: The least pivot, over the size of its row.
    """

    plan: Plan
    sizes: np.ndarray
    least_pivot: float

    def factorise(
        self, matrix: Summands, /, schur: np.ndarray | None = None, floor: float = ...
    ) -> None:
        """``schur`` takes what is left on the kept dofs. LU raises pivots to ``floor`` × size."""

    def keep(self) -> None:
        """Move a factor that may be rounded to single precision into its room."""

    def forward(self, x: np.ndarray) -> None:
        """The first sweep, in place. The kept rows of x become the condensed load."""

    def backward(self, x: np.ndarray) -> None:
        """The second sweep, which fills in the eliminated rows, given values on the kept ones."""

    def condense(
        self, dofs: np.ndarray, loads: np.ndarray, x: np.ndarray, energies: np.ndarray
    ) -> None:
        """Move the ``loads`` of the eliminated ``dofs`` to the kept ones. x is for `expand`."""

    def expand(self, dofs: np.ndarray, solutions: np.ndarray, x: np.ndarray) -> None:
        """Fill in the eliminated ``dofs`` of ``solutions``, from the kept ones."""


class Schur(Protocol):
    """A dense matrix that elimination has left on the kept dofs."""

    values: np.ndarray

    def blank(self, dtype: np.dtype) -> np.ndarray:
        """New `values`, to be filled in."""

    def dense(self) -> np.ndarray: ...

    def apply(self, dofs: np.ndarray, x: np.ndarray, out: np.ndarray, gemm: bool = ...) -> None:
        """out[dofs] += A x[dofs]. On a block ``gemm`` is faster, but rounds the row sums away."""

    def project(self, functions: np.ndarray, groups: np.ndarray, out: np.ndarray) -> None:
        """out = ΦᴴAΦ, where row i of Φ is ``functions[i]`` in the columns of ``groups[i]``."""


@dataclass(frozen=True)
class Factorisation:
    """The kernels and options of Cholesky, or of LU.

    Attributes:
        factor: Takes a plan, a room, and whether single precision will do.
        read: Cuts the blocks of a neighbourhood out of its boxes' `Schur` values.
        shifts: What to add to a coarse matrix's unit diagonal, in the order to be tried.
        krylov: PETSc's name of the iteration that suits such matrices.
        sides: The triangles that are stored: one if the matrices are symmetric, else both.
    """

    factor: Callable[[Plan, Room, bool], FrontalFactor]
    schur: Callable[[int, Room], Schur]
    read: Callable[[list[np.ndarray], blocks.Layout, np.ndarray, int], tuple[np.ndarray, Summands]]
    lowest_modes: Callable[[np.ndarray, np.ndarray, int], tuple[np.ndarray, ...]]
    shifts: tuple[float, ...]
    krylov: str
    sides: int

    def factor_numbers(self, plan: Plan, single: bool) -> int:
        if self.sides == 2:  # whether LU can be rounded shows only when it is done
            return 2 * plan.size
        return rounded.size(plan) // 2 + plan.eliminated if single else plan.size

    def schur_numbers(self, n: int) -> int:
        return packed.Triangle.size(n) if self.sides == 1 else n * n

    def petsc_options(self, dim: int) -> dict[str, object]:
        """For MUMPS to do the same, on a system from a mesh of this dimension."""
        options = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
        ordering = {"mat_mumps_icntl_7": 2 if dim == 2 else 5}  # AMF or METIS
        if self.sides == 1:  # with no scaling and no pivoting
            own = {"pc_type": "cholesky", "mat_mumps_icntl_8": 0, "mat_mumps_cntl_1": 0.0}
        else:  # with room for pivots that are put off
            own = {"pc_type": "lu", "mat_mumps_icntl_14": 100}
        return {**options, **ordering, **own}


# Under hats, the functions of different vertices are dependent (exactly so for κ = 1), and a weakly
# held constant is nearly singular under any partition. This shift makes the coarse matrix definite.
# It lies above the entries' rounding and below 1 / contrast, the energy of a floating channel.
SHIFT = 1e-13
CHOLESKY = Factorisation(
    frontal.Cholesky,
    packed.Triangle,
    blocks.read,
    pencils.lowest_positive,
    shifts=tuple(SHIFT * 100.0**k for k in range(4)),
    krylov="cg",
    sides=1,
)
LU = Factorisation(
    lu.LU, square.Square, square.read, pencils.lowest_of_symmetric_part, (0.0,), "gmres", sides=2
)


def sparse_cholesky(
    matrix: csr_array, free: np.ndarray, x: np.ndarray, plans: Plans
) -> sparse.SparseCholesky:
    """The factor of an assembled matrix on its ``free`` dofs. All its dofs lie at x."""
    try:
        return sparse.SparseCholesky(matrix, free, x, plans)
    except frontal.NotPositive:
        raise singular_near(x.mean(axis=0)) from None


def singular_near(point: np.ndarray) -> Singular:
    """What to tell the user when Cholesky breaks down there."""
    return Singular(
        f"a is singular or indefinite to working precision near {describe(point)}: keep the "
        "contrast of κ below about 1e12, and integrate a exactly enough to hold every mode"
    )
