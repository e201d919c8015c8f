"""The coarse matrix in PETSc, and its solver."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from edgems.exceptions import InputError
from edgems.linalg.factor import SHIFT, Factorisation
from edgems.multiscale.decomposition import Decomposition
from edgems.multiscale.formulation import CoarseOptions
from edgems.runtime import petsc

_CURE = "change petsc_options, or leave them out for a direct solve"
_OUR_CURE = "it may be short of memory, or a singular to working precision: use fewer coarse cells"


class CoarseMatrix(NamedTuple):
    """The sum of a dense block for each box, over all ranks. Its diagonal is about 1."""

    numbers: np.ndarray  # this rank's boxes × their functions, with −1 for none
    blocks: np.ndarray
    owners: np.ndarray  # the rank of each function


class PetscSolver:
    """It solves for this rank's functions × columns, with `shift` on the diagonal. Collective."""

    def __init__(
        self, layout: Decomposition, kernels: Factorisation, steering: CoarseOptions
    ) -> None:
        self.shift, self._comm, self._symmetric = SHIFT, layout.comm, kernels.sides == 1
        self._prefix, options, given = steering.prefix, steering.options or {}, steering.given()
        self._cure, self._numbers = _CURE if given else _OUR_CURE, np.empty(0)
        self._options = _defaults(given, kernels, layout.numbering.dim) | options
        self.ksp = PETSc.KSP().create(layout.comm)
        self.ksp.setOptionsPrefix(self._prefix)
        try:
            with petsc.options(self._prefix, self._options):
                self.ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc does not take petsc_options={options}: {_CURE}") from error

    def factorise(self, matrix: CoarseMatrix) -> None:
        """PETSc keeps its analysis for as long as the functions keep their numbers."""
        numbers, blocks, owners = matrix
        if self._comm.allreduce(not np.array_equal(numbers, self._numbers)):
            self.ksp.reset()
            size = np.count_nonzero(owners == self._comm.rank), len(owners)
            self.matrix = PETSc.Mat().createAIJ((size, size), comm=self._comm)
            self._numbers = numbers
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        else:
            self.matrix.zeroEntries()
        by_rank = np.append(owners.argsort(kind="stable").argsort(), -1).astype(PETSc.IntType)
        if len(rows := by_rank[numbers]):
            values = np.ascontiguousarray(blocks, PETSc.ScalarType).reshape(len(rows), -1)
            self.matrix.setValuesRCV(rows, rows, values, True)
        self.matrix.assemble()
        self.matrix.shift(SHIFT)
        self.ksp.setOperators(self.matrix)
        try:
            with petsc.options(self._prefix, self._options):
                self.ksp.setUp()
                self.ksp.pc.setUpOnBlocks()
        except PETSc.Error as error:
            raise InputError(f"PETSc could not set the coarse solver up: {self._cure}") from error

    def solve(self, loads: np.ndarray) -> np.ndarray:
        try:
            result = self._solve(loads)
        except PETSc.Error as error:
            raise InputError(f"the coarse solve failed in PETSc: {self._cure}") from error
        return np.ascontiguousarray(result if loads.dtype == result.dtype else result.real)

    def _solve(self, loads: np.ndarray) -> np.ndarray:
        if loads.shape[1] == 1:
            x, b = self.matrix.createVecs()
            b.array[:] = loads[:, 0]
            self.ksp.solve(b, x)
            result = x.array[:, None].copy()
        else:
            size = self.matrix.getSizes()[0], (None, loads.shape[1])
            x, b = (PETSc.Mat().createDense(size, comm=self.matrix.comm) for _ in range(2))
            b.getDenseArray()[:] = loads
            b.assemble()
            x.assemble()
            self.ksp.matSolve(b, x)
            result = x.getDenseArray().copy()
        x.destroy()
        b.destroy()
        petsc.check_converged(self.ksp, "the coarse solve", self._cure)
        return result


def numbers_needed(decomposition: Decomposition, width: float) -> float:
    """About the size of the coarse matrix and its factor, on all ranks together."""
    vertices = int((decomposition.vertex_owner >= 0).sum())
    *_, middle, _ = sides = np.sort(decomposition.hats.shape)
    fill = 6 * np.log2(middle) if len(sides) == 2 else 6 * sides[0] + 4 * np.log2(middle)
    fill *= 1 + decomposition.numbering.wraps.any()  # a ring must be cut twice
    return vertices * width**2 * (1.5 * fill + 3 ** len(sides))


def _defaults(given: dict[str, object], kernels: Factorisation, dim: int) -> dict[str, object]:
    ours = kernels.petsc_options(dim)
    pc_type = given.get("pc_type", ours["pc_type"])
    direct = pc_type in ("cholesky", "lu")
    usual = "preonly" if direct else kernels.krylov
    krylov = {"ksp_type": given.get("ksp_type", usual), "ksp_rtol": 1e-10}
    if krylov["ksp_type"] == "cg":  # most other methods reject this norm
        krylov["ksp_norm_type"] = "natural"
    if not direct:
        return krylov | {"pc_type": pc_type}
    # Block low-rank mode, with a tolerance at rounding level. It compresses little, but it
    # updates large fronts by dgemm, not by OpenBLAS's slow dgemmt.
    large_fronts = {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-15} if dim == 3 else {}
    return ours | large_fronts | krylov | {"pc_type": pc_type}
