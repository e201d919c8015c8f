"""The coarse matrix in PETSc, and its solver."""

from typing import Any

from mpi4py import MPI  # noqa: F401  (PETSc needs libmpi loaded)

import numpy as np
from petsc4py import PETSc

from edgems.coarse.cover import Cover
from edgems.exceptions import InputError
from edgems.runtime import petsc

# Under hats, the functions of different vertices are dependent (exactly so for κ = 1), and a
# weakly held constant is nearly singular under any partition. The shift, on a unit diagonal, makes
# the matrix definite; further sweeps take its bias out again. It must lie above the entries'
# rounding and below 1 / contrast, the energy of a floating channel.
SHIFT = 1e-13

_CURE = "change petsc_options, or leave them out for a direct solve"
_OUR_CURE = "it may be short of memory, or a singular to working precision: use fewer coarse cells"


class CoarseSolver:
    """A symmetric matrix with one block row a vertex. Collective, but for setting entries."""

    def __init__(self, cover: Cover, width: int, prefix: str, options: dict[str, Any]) -> None:
        comm, owner = cover.comm, cover.boxes.vertex_owner
        PETSc.garbage_cleanup(comm)  # in parallel, petsc4py only queues what Python has dropped
        active = np.flatnonzero(owner >= 0)
        self.slot = np.full(len(owner) + 1, -1, dtype=PETSc.IntType)
        self.slot[active[np.argsort(owner[active], kind="stable")]] = np.arange(len(active))
        self._prefix, self._identity = prefix, np.eye(width)
        self._mine = self.slot[cover.vertices]
        given = steering(prefix, options)
        self.steered, chosen = bool(given), given.get("pc_type", "cholesky")
        self._cure = _CURE if given else _OUR_CURE
        self._options = _defaults(given, cover.numbering.dim, width) | options
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(prefix)
        try:
            with petsc.options(prefix, self._options):
                self.ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc does not take petsc_options={options}: {_CURE}") from error

        # Other preconditioners want both triangles, entry by entry.
        self._upper = chosen == "cholesky" and self.ksp.pc.getFactorSolverType() == "mumps"
        slots = self.slot[cover.vertices, None]
        around = cover.numbering.vertices_around(cover.vertices)
        coupled = self.slot[around] >= (slots if self._upper else 0)
        own = (coupled & (owner[around] == comm.rank)).sum(axis=1)
        counts = np.array([own, coupled.sum(axis=1) - own], dtype=PETSc.IntType)
        size = len(slots) * width, len(active) * width
        self.matrix = PETSc.Mat().create(comm)
        self.matrix.setSizes((size, size), bsize=width)
        self.matrix.setType("sbaij" if self._upper else "aij")
        per_row = counts if self._upper else np.repeat(counts * width, width, axis=1)
        self.matrix.setPreallocationNNZ(tuple(per_row) if len(slots) else (0, 0))
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

    @staticmethod
    def numbers_needed(shape: np.ndarray, vertices: int, width: int) -> float:
        """About the size of the matrix and its factor, on all ranks together."""
        *_, middle, _ = sides = np.sort(shape)
        fill = 6 * np.log2(middle) if len(sides) == 2 else 6 * sides[0] + 4 * np.log2(middle)
        return vertices * width**2 * (1.5 * fill + 3 ** len(sides))

    def set_column(self, vertex: int, others: list[int], blocks: np.ndarray) -> None:
        """Set the blocks (other, vertex), and by symmetry their transposes."""
        column, slots = self.slot[vertex], self.slot[others]
        if vertex in others:
            blocks[others.index(vertex)] += SHIFT * self._identity
        above, below = (slots <= column, slots > column) if self._upper else (slots >= 0,) * 2
        if above.any():
            self.matrix.setValuesBlocked(slots[above], column, blocks[above])
        if below.any():
            row = blocks[below].transpose(2, 0, 1).ravel()
            self.matrix.setValuesBlocked(column, slots[below], row)

    def set_boxes(self, corners: np.ndarray, matrices: np.ndarray, counts: np.ndarray) -> None:
        """Factorise the sum of all ranks' ``matrices``, each on the vertices of a box. Collective.

        Past its ``counts``, a vertex of this rank has the identity's rows.
        """
        if self.matrix.assembled:
            self.matrix.zeroEntries()
        if self._upper:
            self.matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        used = np.arange(len(self._identity)) < counts[:, None, None]
        diagonal = self._identity * np.where(used, SHIFT, 1.0)
        for slots, values in ((self.slot[corners], matrices), (self._mine[:, None], diagonal)):
            if len(slots):
                flat = values.reshape(len(slots), -1)
                self.matrix.setValuesBlockedRCV(slots, slots, flat, addv=True)
        self.factorise()

    def add(self, vertices: np.ndarray, block: np.ndarray) -> None:
        """Add a symmetric block on these vertices, instead of setting columns."""
        if self._upper:
            self.matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        slots = self.slot[vertices]
        self.matrix.setValues(slots, slots, block, addv=True)

    def factorise(self) -> None:
        """Set the solver up for the current entries. PETSc keeps the symbolic factorisation."""
        self.matrix.assemble()
        self.ksp.setOperators(self.matrix)
        try:
            with petsc.options(self._prefix, self._options):
                self.ksp.setUp()
                self.ksp.pc.setUpOnBlocks()
        except PETSc.Error as error:
            raise InputError(f"PETSc could not set the coarse solver up: {self._cure}") from error

    def solve(self, loads: np.ndarray, sweeps: int) -> np.ndarray:
        """Solve for this rank's vertices × width × columns, by iterated Tikhonov sweeps."""
        flat = loads.reshape(-1, loads.shape[2])
        try:
            result = self._solve(flat)
            for _ in range(sweeps - 1):
                result = self._solve(flat + SHIFT * result)
        except PETSc.Error as error:
            raise InputError(f"the coarse solve failed in PETSc: {self._cure}") from error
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


def steering(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    """The user's options, with those in PETSc's database."""
    return options | PETSc.Options(prefix).getAll()


def _defaults(given: dict[str, Any], dim: int, width: int) -> dict[str, Any]:
    pc_type = given.get("pc_type", "cholesky")
    direct = pc_type in ("cholesky", "lu")
    krylov = {"ksp_type": given.get("ksp_type", "preonly" if direct else "cg"), "ksp_rtol": 1e-10}
    if krylov["ksp_type"] == "cg":  # most other methods reject this norm
        krylov["ksp_norm_type"] = "natural"
    if not direct:
        return krylov
    by_vertex = {"mat_mumps_icntl_15": -width if width > 1 else 0}  # orders blocks, not rows
    # Block low-rank mode, with a tolerance at rounding level. It compresses little, but it
    # updates large fronts by dgemm, not by OpenBLAS's slow dgemmt.
    large_fronts = {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-15} if dim == 3 else {}
    return petsc.mumps(dim) | by_vertex | large_fronts | krylov | {"pc_type": pc_type}
