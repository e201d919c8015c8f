"""What an operator's matrices must be, and how they are stored and factorised."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from edgems.exceptions import InputError
from edgems.kernels import frontal, packed, positivity, single, sparse
from edgems.kernels.dissection import Plans
from edgems.text import describe

_FAULTS = (
    "κ or another coefficient of a is NaN or infinite {where}: every value must be finite (and "
    "no cell may have zero volume)",
    "a is nonsymmetric {where}: convection terms and nonsymmetric tensors κ are not supported",
    "κ is zero {where}: it must be positive; leave impermeable cells out of the mesh, and let "
    "the measures of a cover every cell",
    "κ is negative, or a is indefinite, {where}: κ must be positive, and reaction and Robin "
    "coefficients at least zero (Helmholtz forms are not supported)",
)


class Cholesky:
    """A = UᵀU, for real, symmetric, positive matrices. Everything is factorised through this."""

    symmetric = True
    Factor = frontal.Factor  # of a sum of element matrices
    SingleFactor = single.SingleFactor
    Schur = packed.Triangle
    Breakdown = frontal.NotPositive

    @staticmethod
    def check(matrices: np.ndarray, locate: Callable[[int], np.ndarray]) -> None:
        """Refuse the first bad element matrix, at the vertices that ``locate`` gives for it."""
        cell, fault = positivity.first_fault(matrices)
        if cell >= 0:
            where = f"in the cell at {describe(locate(cell).mean(axis=0))}"
            raise InputError(_FAULTS[fault].format(where=where))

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
        return InputError(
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
