"""What an operator's matrices must be, and how they are stored and factorised."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from edgems.exceptions import InputError, Singular
from edgems.kernels import frontal, packed, positivity, single, sparse
from edgems.kernels.dissection import Plans
from edgems.text import describe

NOT_FINITE, NONSYMMETRIC, ZERO, NEGATIVE, COMPLEX = range(5)
_PAPER = "the paper's local problems need a real, symmetric, positive form; leave formulation out"
_FAULTS = (
    "κ or another coefficient of a is NaN or infinite {where}: every value must be finite (and "
    "no cell may have zero volume)",
    f"a is nonsymmetric {{where}}: {_PAPER}",
    "κ is zero {where}: it must be positive; leave impermeable cells out of the mesh, and let "
    "the measures of a cover every cell",
    f"a is indefinite {{where}}: {_PAPER}",
    f"a is complex {{where}}: {_PAPER}",
)
NEGATIVE_KAPPA = (
    "κ is negative, or an indefinite tensor, {where}: κ must be positive in every direction and in "
    "every cell (or, if both a and L are negated, negative in all)"
)


class NotDefinite(InputError):
    """The form is not one for `Cholesky`, but may be one for `LU`."""

    def __init__(self, message: str, negative: bool = False) -> None:
        super().__init__(message)
        self.negative = negative


def first_fault(matrices: np.ndarray, locate: Callable[[int], np.ndarray]) -> tuple[int, str]:
    """What keeps a matrix from being symmetric and positive, or −1, and in which cell.

    ``locate`` gives the vertices of a matrix's cell.
    """
    if matrices.dtype.kind == "c":
        cell, fault = int(np.argmax((matrices.imag != 0).any(axis=(1, 2)))), COMPLEX
    else:
        cell, fault = positivity.first_fault(matrices)
    return (fault, _place(locate, cell)) if cell >= 0 else (-1, "")


def without_voids(matrices: np.ndarray) -> np.ndarray:
    """With the identity for each that is zero, in place, so that `first_fault` passes it."""
    matrices[~matrices.any(axis=(1, 2))] = np.eye(matrices.shape[1])
    return matrices


def _place(locate: Callable[[int], np.ndarray], cell: int) -> str:
    return f"in the cell at {describe(locate(cell).mean(axis=0))}"


class Cholesky:
    """A = UᵀU, for real, symmetric, positive matrices."""

    definite = True
    Factor = frontal.Factor  # of a sum of element matrices
    SingleFactor = single.SingleFactor
    Schur = packed.Triangle
    Breakdown = frontal.NotPositive

    @staticmethod
    def check(matrices: np.ndarray, locate: Callable[[int], np.ndarray]) -> None:
        """Refuse the first bad element matrix, at the vertices that ``locate`` gives for it."""
        fault, where = first_fault(matrices, locate)
        if fault in (NOT_FINITE, ZERO):
            raise InputError(_FAULTS[fault].format(where=where))
        if fault >= 0:
            raise NotDefinite(_FAULTS[fault].format(where=where), fault == NEGATIVE)

    def sparse_factor(
        self, matrix: csr_array, free: np.ndarray, x: np.ndarray, plans: Plans
    ) -> sparse.SparseCholesky:
        """The factor of an assembled matrix on its ``free`` dofs. All its dofs lie at x."""
        try:
            return sparse.SparseCholesky(matrix, free, x, plans)
        except self.Breakdown:
            raise self.singular(x.mean(axis=0)) from None

    @staticmethod
    def singular(point: np.ndarray) -> InputError:
        """What to tell the user of a `Breakdown` there."""
        return Singular(
            f"a is singular or indefinite to working precision near {describe(point)}: keep the "
            "contrast of κ below about 1e12, and integrate a exactly enough to hold every mode"
        )

    @staticmethod
    def petsc_options(dim: int) -> dict[str, Any]:
        """For a direct solve of a system from a mesh of this dimension."""
        return {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 2 if dim == 2 else 5,  # AMF or METIS
            "mat_mumps_icntl_8": 0,  # no scaling
            "mat_mumps_cntl_1": 0.0,  # no pivoting
        }


class LU:
    """A = L U, for any matrices. Real ones must pass ``check_sign``, if that is given."""

    definite = False

    def __init__(self, check_sign: Callable[..., None] | None) -> None:
        self._check_sign = check_sign

    def check(self, matrices: np.ndarray, locate: Callable[[int], np.ndarray]) -> None:
        """As `Cholesky.check`."""
        cell, finite = positivity.first_void(matrices.view(float).reshape(len(matrices), -1))
        if cell >= 0:
            message = _FAULTS[ZERO if finite else NOT_FINITE]
            raise InputError(message.format(where=_place(locate, cell)))
        if self._check_sign and matrices.dtype.kind != "c":
            self._check_sign(matrices, locate)

    @staticmethod
    def petsc_options(dim: int) -> dict[str, Any]:
        """As `Cholesky.petsc_options`."""
        return {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 2 if dim == 2 else 5,
            "mat_mumps_icntl_14": 100,  # room for pivots that are put off
        }


def refuse_negative(diffusion: np.ndarray, locate: Callable[[int], np.ndarray]) -> None:
    """Refuse real matrices of diffusion whose symmetric part is negative in any direction."""
    fault, where = first_fault(without_voids(diffusion + diffusion.transpose(0, 2, 1)), locate)
    if fault == NEGATIVE:
        raise InputError(NEGATIVE_KAPPA.format(where=where))


def refuse_negative_stiffness(matrices: np.ndarray, locate: Callable[[int], np.ndarray]) -> None:
    """The same for vectors, by the trace: under compression a tangent is rightly indefinite."""
    negative = np.flatnonzero(np.einsum("caa->c", matrices) < 0)
    if len(negative):
        raise InputError(
            f"the stiffness is negative {_place(locate, negative[0])}: keep Young's modulus or κ "
            "positive, and Poisson's ratio below 0.5"
        )
