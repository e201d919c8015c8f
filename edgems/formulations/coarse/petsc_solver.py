"""The coarse matrix in PETSc, and its solver."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from edgems.decomposition import Decomposition
from edgems.exceptions import InputError
from edgems.formulations.formulation import Settings
from edgems.linalg.factor import SHIFT, Factorisation
from edgems.runtime import petsc

# Dense blocks that add up: (row vertices, column vertices, values), each with a row for a block.
type Entries = Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]

_CURE = "change petsc_options, or leave them out for a direct solve"
_OUR_CURE = "it may be short of memory, or a singular to working precision: use fewer coarse cells"


class CoarseMatrix(NamedTuple):
    """The sum of all ranks' entries. Past its count, a vertex has the identity's rows."""

    entries: Entries
    counts: np.ndarray  # of the functions at this rank's vertices


class PetscSolver:
    """A `CoarseSolver` whose matrix has one block row a vertex. Collective."""

    def __init__(
        self, decomposition: Decomposition, method: Factorisation, settings: Settings, width: int
    ) -> None:
        self.shift, prefix, options = SHIFT, settings.prefix, settings.petsc_options or {}
        comm, owner = decomposition.comm, decomposition.vertex_owner
        active = np.flatnonzero(owner >= 0)
        self.slot = np.full(len(owner) + 1, -1, dtype=PETSc.IntType)
        self.slot[active[np.argsort(owner[active], kind="stable")]] = np.arange(len(active))
        self._prefix, self._identity = prefix, np.eye(width)
        self._vertices = decomposition.vertices
        given = steering(settings)
        self._cure = _CURE if given else _OUR_CURE
        self._options = _defaults(given, method, decomposition.numbering.dim, width) | options
        chosen = (self._options | given)["pc_type"]
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(prefix)
        try:
            with petsc.options(prefix, self._options):
                self.ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc does not take petsc_options={options}: {_CURE}") from error

        # Other preconditioners want both triangles, entry by entry.
        self._upper = chosen == "cholesky" and self.ksp.pc.getFactorSolverType() == "mumps"
        slots = self.slot[decomposition.vertices, None]
        around = decomposition.numbering.vertices_around(decomposition.vertices)
        coupled = self.slot[around] >= (slots if self._upper else 0)
        own = (coupled & (owner[around] == comm.rank)).sum(axis=1)
        counts = np.array([own, coupled.sum(axis=1) - own], dtype=PETSc.IntType)
        size = len(slots) * width, len(active) * width
        self.matrix = PETSc.Mat().create(comm)
        self.matrix.setSizes((size, size), bsize=width)
        self.matrix.setType("sbaij" if self._upper else "aij")
        per_row = counts if self._upper else np.repeat(counts * width, width, axis=1)
        self.matrix.setPreallocationNNZ(tuple(per_row) if len(slots) else (0, 0))
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, method.sides == 1)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

    def factorise(self, matrix: CoarseMatrix) -> None:
        """PETSc keeps its analysis from one call to the next."""
        entries, counts = matrix
        if self.matrix.assembled:
            self.matrix.zeroEntries()
        if self._upper:
            self.matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        used = np.arange(len(self._identity)) < counts[:, None, None]
        diagonal = self._identity * np.where(used, SHIFT, 1.0)
        mine = self._vertices[:, None]
        for rows, columns, values in chain(entries, [(mine, mine, diagonal)]):
            if len(rows):
                flat = np.ascontiguousarray(values, PETSc.ScalarType).reshape(len(rows), -1)
                self.matrix.setValuesBlockedRCV(self.slot[rows], self.slot[columns], flat, True)
        self.matrix.assemble()
        self.ksp.setOperators(self.matrix)
        try:
            with petsc.options(self._prefix, self._options):
                self.ksp.setUp()
                self.ksp.pc.setUpOnBlocks()
        except PETSc.Error as error:
            raise InputError(f"PETSc could not set the coarse solver up: {self._cure}") from error

    def solve(self, loads: np.ndarray) -> np.ndarray:
        try:
            result = self._solve(loads.reshape(-1, loads.shape[2]))
        except PETSc.Error as error:
            raise InputError(f"the coarse solve failed in PETSc: {self._cure}") from error
        result = result if loads.dtype == result.dtype else result.real
        return np.ascontiguousarray(result).reshape(loads.shape)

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


def numbers_needed(decomposition: Decomposition, width: int) -> float:
    """About the size of the coarse matrix and its factor, on all ranks together."""
    vertices = int((decomposition.vertex_owner >= 0).sum())
    *_, middle, _ = sides = np.sort(decomposition.hats.shape)
    fill = 6 * np.log2(middle) if len(sides) == 2 else 6 * sides[0] + 4 * np.log2(middle)
    fill *= 1 + decomposition.numbering.wraps.any()  # a ring must be cut twice
    return vertices * width**2 * (1.5 * fill + 3 ** len(sides))


def steering(settings: Settings) -> dict[str, object]:
    """The user's options, with those in PETSc's database."""
    return (settings.petsc_options or {}) | petsc.given(settings.prefix)


def _defaults(
    given: dict[str, object], method: Factorisation, dim: int, width: int
) -> dict[str, object]:
    ours = method.petsc_options(dim)
    pc_type = given.get("pc_type", ours["pc_type"])
    direct = pc_type in ("cholesky", "lu")
    usual = "preonly" if direct else method.krylov
    krylov = {"ksp_type": given.get("ksp_type", usual), "ksp_rtol": 1e-10}
    if krylov["ksp_type"] == "cg":  # most other methods reject this norm
        krylov["ksp_norm_type"] = "natural"
    if not direct:
        return krylov | {"pc_type": pc_type}
    by_vertex = {"mat_mumps_icntl_15": -width if width > 1 else 0}  # orders blocks, not rows
    # Block low-rank mode, with a tolerance at rounding level. It compresses little, but it
    # updates large fronts by dgemm, not by OpenBLAS's slow dgemmt.
    large_fronts = {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-15} if dim == 3 else {}
    return ours | by_vertex | large_fronts | krylov | {"pc_type": pc_type}
