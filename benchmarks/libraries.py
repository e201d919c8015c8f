"""Where edgems does by hand what a library could: each beside the library, on the same job."""

from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (PETSc needs libmpi loaded)

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

import edgems
from benchmarks import cases
from benchmarks.measure import best_of, isolated, table
from edgems.linalg.factor import CHOLESKY
from edgems.multiscale.coarse.petsc_solver import PetscSolver
from edgems.problem import engine_of
from edgems.solve.block import Goal, LoadBlock, Loads


def _built(case: list[str], **options: Any) -> Any:
    model = cases.build(case)
    return engine_of(edgems.MultiscaleProblem(model.a, model.L, model.bcs, **options)).current()


def coarse(case: list[str]) -> list[dict[str, Any]]:
    method = _built(case, formulation="skeleton").formulation
    Q = method.Q
    mumps = PetscSolver(method.decomposition, CHOLESKY, method.method.steering)
    loads = np.ones((len(method.space.owners), 1))
    jobs = {"factorisation": lambda s: s.factorise(Q.matrix), "solve": lambda s: s.solve(loads)}
    return [
        _row(
            f"a coarse {name}",
            "MUMPS",
            *(best_of(5, lambda s=s, j=job: j(s))[0] for s in (Q.solver, mumps)),
        )
        for name, job in jobs.items()
    ]


class _Shell:
    def __init__(self, function: Any) -> None:
        self._function = function

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._function(x.array_r[:, None].copy())[:, 0]

    apply = mult


def sweeps(case: list[str], steps: int = 4) -> list[dict[str, Any]]:
    """The sweep as the preconditioner of KSP's flexible CG, which takes one load at a time."""
    solver = _built(case, basis=edgems.Hierarchical(0))
    method, size = solver.formulation, len(solver.traits.rows.dofs)

    def sweep(r: np.ndarray) -> np.ndarray:
        return method.coarse_step(r, method.smooth(r)[0])

    A = PETSc.Mat().createPython((size, size), _Shell(solver.apply))
    ksp = PETSc.KSP().create()
    ksp.setOperators(A)
    ksp.setType("fcg")
    ksp.setNormType(PETSc.KSP.NormType.NONE)
    ksp.setTolerances(max_it=steps)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(_Shell(sweep))
    (x, b), rows, owned = A.createVecs(), [], solver.operator.halo.owned
    for count in (1, 32):
        loads = Loads(np.ones((owned, count), order="F"), None, np.zeros(owned))
        block = LoadBlock(solver.operator, method, solver.traits, loads)
        shot = method.one_shot(block.task(True))

        def ours(block: LoadBlock = block, shot: Any = shot) -> None:
            solver.iterate(block, shot._replace(u=shot.u.copy()), Goal(1e-30, steps))

        def theirs(block: LoadBlock = block, shot: Any = shot) -> None:
            for b.array[:] in block.residual(shot.u).T:
                ksp.solve(b, x)

        times = (best_of(3, work)[0] for work in (ours, theirs))
        rows.append(_row(f"{steps} sweeps on {count} load(s)", "KSP, with no estimate", *times))
    return rows


def contraction(case: list[str]) -> list[dict[str, Any]]:
    """The graph of the first level's pieces. SciPy is spared the strengths."""
    level = _built(case).formulation.levels[0]
    (starts, ends, weights, *_), (parent, pieces, *_) = level.graph.edges, level.pieces
    W = csr_array((weights, ends[: len(weights)], starts.astype(np.int32)), (len(parent),) * 2)
    P = csr_array((np.ones(len(parent)), parent, np.arange(len(parent) + 1, dtype=np.int32)))
    jobs = lambda: level.graph.edges.contracted(parent, pieces.nodes), lambda: P.T.tocsr() @ (W @ P)
    return [_row("a coarser graph", "SciPy's PᵀAP", *(best_of(5, job)[0] for job in jobs))]


def _row(job: str, library: str, ours: float, theirs: float) -> dict[str, Any]:
    return {"job": job, "library": library, "speed-up": theirs / ours}


def libraries(folder: Path) -> None:
    """Our coarse factorisation and iteration against the libraries'."""
    flat, deep = cases.layer85(folder, 512), cases.channels_3d()
    jobs = (coarse, flat), (coarse, deep), (sweeps, flat), (contraction, deep)
    rows = [
        {"problem": cases.label(case)} | row
        for job, case in jobs
        for row in isolated(job, case=case)
    ]
    table("By hand, or by a library", rows)
