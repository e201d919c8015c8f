"""The plain dolfinx solve of the fine problem, and the paper's two errors against it."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from edgems.operator import cells
from edgems.operator.fine_space import FineSpace
from edgems.operator.norm import MagnitudeNorm
from edgems.operator.operator import Operator
from edgems.operator.rigid import motions
from edgems.operator.scaling import NOISE
from edgems.runtime import memory, petsc
from edgems.runtime.parallel import allreduce

_PREFIX = "edgems_reference_"
_REFINEMENTS = 2
_SMALL = 20_000  # dofs
_DIRECT_IN_3D = 60_000  # dofs; past them MUMPS takes minutes


class Errors(NamedTuple):
    """The paper's relative errors against the fine solution u_h, as fractions."""

    energy: float
    """(a(e, e) / a(u_h, u_h))^½, for e = u − u_h; or the same in the problem's ``norm``.

    Of a system of several fields, both errors are those of the worst field.
    """
    l2: float
    """‖κ^½ e‖ / ‖κ^½ u_h‖, with κ as its mean over each fine cell."""


def fine_solution(operator: Operator, load: np.ndarray, values: np.ndarray) -> fem.Function:
    """u_h, given the Dirichlet ``values``. Collective."""
    dim, size, nullspace = operator.V.mesh.topology.dim, operator.space.size, operator.nullspace
    method, scaling, load = operator.kind.factorisation, operator.scaling, load[:, None]
    definite = operator.kind.definite
    if direct := dim == 2 or size <= _DIRECT_IN_3D * operator.block_size**2 or not definite:
        options = method.petsc_options(dim)
        if size < _SMALL:  # on several ranks, MUMPS foresees too little room for it
            options["mat_mumps_icntl_14"] = 100
        per_dof = (50 * np.log2(size) if dim == 2 else 200 * size ** (1 / 3)) * method.sides
        per_dof *= operator.block_size ** (2 / 3)  # a separator holds every component
        if dim == 3 and definite:  # blocks that drop nothing, to avoid OpenBLAS's slow dgemmt
            options |= {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 0.0}
    else:
        options = {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_threshold": 0.02}
        options |= {"ksp_rtol": 1e-12, "ksp_norm_type": "natural", "ksp_max_it": 5000}
        per_dof = 2500
    per_dof *= operator.scalar.itemsize / 8
    memory.require(operator.comm, per_dof * len(load), "the reference solve", "do without it")
    packed = operator.elements.packed
    A = fem_petsc.assemble_matrix(
        operator.elements.form, constants=packed.constants, coeffs=packed.by_integral
    )
    A.assemble()
    if operator.space.period.any():
        A = A.ptap(spreading(operator.space))
    x, b = A.createVecs()
    if operator.elements.factors is not None:
        b.array[:], x.array[:] = (np.resize(f, len(load)) for f in (scaling.rows, scaling.columns))
        A.diagonalScale(b, x)
    if definite:
        A.setOption(PETSc.Mat.Option.SPD, True)
    if not direct and operator.block_size > 1:
        A.setNearNullSpace(near_nullspace(operator.space, A))
    fixed = np.flatnonzero(nullspace.fixed).astype(PETSc.IntType) + operator.halo.start
    diagonal = A.getDiagonal()
    A.zeroRowsColumns(fixed, diagonal.norm(0) / size or 1.0)  # on A's scale, whatever κ's unit
    offset, held, values = (
        nullspace.offsets(load, values),
        nullspace.fixed[:, None],
        values[:, None],
    )
    w = np.where(held, values - offset, 0.0)
    ksp = PETSc.KSP().create(operator.comm)
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setOperators(A)
    try:
        with petsc.options(_PREFIX, options):
            ksp.setFromOptions()
            # The entries' rounding loses a weak zeroth-order term, and drains channels of high κ.
            # The residual's does neither.
            for _ in range(1 if not direct else _REFINEMENTS + 2 * (operator.block_size > 1)):
                b.array[:] = np.where(held, 0.0, operator.residual(load, w, offset))[:, 0]
                ksp.solve(b, x)
                petsc.check_converged(ksp, "the reference solve", "do without it")
                w += x.array_r[:, None]
                w -= nullspace.drift(w)
        u = np.where(held, values, w + offset)
    finally:
        for item in (ksp, A, x, b, diagonal):
            item.destroy()
    nullspace.normalise(u)
    return operator.function(scaling.to_user(u[:, 0]))


def spreading(space: FineSpace) -> PETSc.Mat:
    """The matrix that copies each dof to its periodic images, and so into V. Collective."""
    columns, rows = np.empty(space.halo.size, PETSc.IntType), space.unmerged.owned
    columns[space.in_V] = space.halo.to_global(np.arange(space.halo.size))
    csr = np.arange(rows + 1, dtype=PETSc.IntType), columns[:rows], np.ones(rows, PETSc.ScalarType)
    size = (rows, None), (space.halo.owned, None)
    return PETSc.Mat().createAIJ(size, space.block_size, csr=csr, comm=space.comm)


def near_nullspace(space: FineSpace, A: PETSc.Mat) -> PETSc.NullSpace:
    """The rigid-body motions, for GAMG. Collective."""
    dofs, size = np.arange(space.halo.owned), space.block_size
    modes = motions(space.x[dofs] - (space.lower + space.upper) / 2, dofs % size, size)
    modes = modes @ np.linalg.inv(np.linalg.cholesky(allreduce(space.comm, modes.T @ modes))).T
    vectors = [A.createVecRight() for _ in modes.T]
    for vector, mode in zip(vectors, modes.T, strict=True):
        vector.array[:] = mode
    return PETSc.NullSpace().create(vectors=vectors, comm=A.comm)


def errors(
    operator: Operator, u: np.ndarray, reference: np.ndarray, jumps: np.ndarray | None
) -> Errors:
    """Cell by cell, from scaled, local values; with ``jumps``, in the broken norm. Collective."""
    dofmap, owned = operator.space.dofmap, operator.halo.owned
    mass_form = ufl.inner(ufl.TrialFunction(operator.V), ufl.TestFunction(operator.V)) * ufl.dx
    mass = operator.elements_of(mass_form)
    mass.refresh(np.ones(mass.count, dtype=bool))
    kappa, norm, worst = cells.kappa(operator), operator.norm, np.zeros(2)
    both, scaling = np.column_stack([u - reference, reference]), operator.scaling
    off, sizes = scaling.fields.norms(operator.comm, both[:owned]).T
    driving = scaling.couplings @ sizes
    for field, pair in enumerate(scaling.fields.each(both)):
        if sizes[field] < NOISE * driving[field]:  # its sources cancel, and leave only rounding
            worst = np.maximum(worst, off[field] / driving[field])
            continue
        error, truth = pair[:, :1].copy(), pair[:, 1:].copy()
        cellwise = error[dofmap] + (0.0 if jumps is None else jumps[..., None]), truth
        weighted = [operator.comm.allreduce(kappa @ mass.energies(v)[:, 0]) for v in cellwise]
        if not isinstance(norm, MagnitudeNorm):
            in_norm = [norm.squared(v)[0] for v in cellwise]
        else:
            in_norm = [part[0] for part in norm.compare(error[:owned], truth[:owned])[:2]]
        of_error, of_truth = np.maximum([in_norm, weighted], 0.0).T
        # Against a solution with no energy the absolute error is the only one there is.
        worst = np.maximum(worst, np.sqrt(of_error / np.where(of_truth > 0, of_truth, 1.0)))
    return Errors(*worst.tolist())
