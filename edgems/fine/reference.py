"""The plain dolfinx solve of the fine problem, and the paper's two errors against it."""

from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from edgems.fine import cells
from edgems.fine.elements import Elements
from edgems.fine.problem import FineProblem
from edgems.runtime import memory, petsc
from edgems.runtime.parallel import allreduce
from edgems.runtime.threads import one_thread

_PREFIX = "edgems_reference_"
_REFINEMENTS = 2
_DIRECT_IN_3D = 60_000  # dofs; past them MUMPS takes minutes


class Errors(NamedTuple):
    """The paper's relative errors against the fine solution u_h, as fractions."""

    energy: float
    """(a(e, e) / a(u_h, u_h))^½, for e = u − u_h."""
    l2: float
    """‖κ^½ e‖ / ‖κ^½ u_h‖, with κ as its mean over each fine cell."""


def fine_solution(fine: FineProblem, load: np.ndarray, values: np.ndarray) -> fem.Function:
    """u_h, given the Dirichlet ``values``. Collective."""
    dim, size = fine.V.mesh.topology.dim, fine.space.size
    if direct := dim == 2 or size <= _DIRECT_IN_3D:
        options = petsc.mumps(dim)
        per_dof = 50 * np.log2(size) if dim == 2 else 200 * size ** (1 / 3)
    else:
        options = {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_threshold": 0.02}
        options |= {"ksp_rtol": 1e-12, "ksp_norm_type": "natural", "ksp_max_it": 5000}
        per_dof = 2500
    memory.require(fine.comm, per_dof * len(load), "the reference solve", "do without it")
    packed = fine.elements.packed
    A = fem_petsc.assemble_matrix(
        fine.elements.form, constants=packed.constants, coeffs=packed.by_integral
    )
    A.assemble()
    A.setOption(PETSc.Mat.Option.SPD, True)
    x, b = A.createVecs()
    fixed = np.flatnonzero(fine.fixed).astype(PETSc.IntType) + fine.halo.start
    diagonal = A.getDiagonal()
    A.zeroRowsColumns(fixed, diagonal.sum() / size)  # on A's scale, whatever κ's unit
    level = fine.constants.levels(load[:, None], values)[:, 0]
    w = np.where(fine.fixed, values - level, 0.0)
    reacts = fine.constants.sums is not None
    ksp = PETSc.KSP().create(fine.comm)
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setOperators(A)
    try:
        with one_thread(), petsc.options(_PREFIX, options):
            ksp.setFromOptions()
            # The entries' rounding loses a weak zeroth-order term, and drains channels of high κ.
            # The residual's does neither.
            for _ in range(_REFINEMENTS if direct else 1):
                b.array[:] = np.where(fine.fixed, 0.0, fine.residual(load, w, level))
                ksp.solve(b, x)
                petsc.check_converged(ksp, "the reference solve", "do without it")
                w += x.array_r
                if reacts:
                    w -= fine.constants.drift(w[:, None])[:, 0]
        u = np.where(fine.fixed, values, w + level)[:, None]
    finally:
        for item in (ksp, A, x, b, diagonal):
            item.destroy()
    fine.normalise(u)
    return fine.function(u[:, 0])


def errors(
    fine: FineProblem, u: np.ndarray, reference: np.ndarray, jumps: np.ndarray | None
) -> Errors:
    """Cell by cell, from local dof values; with ``jumps`` that is the broken norm. Collective."""
    dofmap = fine.space.dofmap
    mass_form = ufl.TrialFunction(fine.V) * ufl.TestFunction(fine.V) * ufl.dx
    mass = Elements(mass_form, fine.compile)
    mass.refresh(np.ones(mass.count, dtype=bool))
    kappa = cells.kappa(fine)
    error = (u - reference)[dofmap] + (0.0 if jumps is None else jumps)
    squares = [
        [fine.elements.energies(v[..., None]).sum(), kappa @ mass.energies(v[..., None])[:, 0]]
        for v in (error, reference)
    ]
    of_error, of_reference = np.maximum(allreduce(fine.comm, squares), 0.0)
    # Against a solution with no energy the absolute error is the only one there is.
    return Errors(*np.sqrt(of_error / np.where(of_reference > 0, of_reference, 1.0)).tolist())
