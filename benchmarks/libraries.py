"""Where edgems does by hand what a library could: each beside the library, on the same job."""

from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (PETSc needs libmpi loaded)

import numpy as np
from petsc4py import PETSc

import edgems
from benchmarks import cases
from benchmarks.measure import best_of, isolated, table
from edgems.problem import engine_of
from edgems.solve import iteration
from edgems.solve.coarse_solver import CoarseSolver
from edgems.solve.task import Task


def _built(case: list[str], **options: Any) -> Any:
    model = cases.build(case)
    problem = edgems.MultiscaleProblem(model.a, model.L, model.bcs, **options)
    engine_of(problem).current()
    return engine_of(problem)


def coarse(case: list[str]) -> list[dict[str, Any]]:
    method = _built(case).method
    space, layout = method.coarse_space, method.decomposition
    mumps = CoarseSolver(layout, method.operator.factorisation, "peer_", {}, space.width)
    entries = space._entries(np.zeros(layout.numbering.vertices, dtype=bool))
    loads, counts = np.ones((len(layout.vertices), space.width, 1)), space.counts[layout.vertices]
    jobs = {
        "factorisation": lambda s: s.factorise(entries, counts),
        "solve": lambda s: s.solve(loads),
    }
    return [
        _row(
            f"a coarse {name}",
            "MUMPS",
            *(best_of(5, lambda s=s, j=job: j(s))[0] for s in (space.solver, mumps)),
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
    engine = _built(case, basis=edgems.Hierarchical(0))
    method, size = engine.method, engine.method.decomposition.halo.owned

    def sweep(r: np.ndarray) -> np.ndarray:
        z = method.smooth(r, times_chi=True)[0]
        return z + method.coarse_space.correct(method.free(r - method.apply(z)))

    A = PETSc.Mat().createPython((size, size), _Shell(lambda x: method.free(method.apply(x))))
    ksp = PETSc.KSP().create()
    ksp.setOperators(A)
    ksp.setType("fcg")
    ksp.setNormType(PETSc.KSP.NormType.NONE)
    ksp.setTolerances(max_it=steps)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(_Shell(sweep))
    (x, b), rows, owned = A.createVecs(), [], engine.operator.halo.owned
    for count in (1, 32):
        task = Task(method, np.ones((owned, count), order="F"), None, np.zeros(owned), ())
        shot = engine.one_shot(task)

        def ours(task: Task = task, shot: Any = shot) -> None:
            iteration.improve(method, task, shot._replace(u=shot.u.copy()), 1.0, 1e-30, steps)

        def theirs(task: Task = task, shot: Any = shot) -> None:
            for b.array[:] in task.residual(shot.u).T:
                ksp.solve(b, x)

        times = (best_of(3, work)[0] for work in (ours, theirs))
        rows.append(_row(f"{steps} sweeps on {count} load(s)", "KSP, with no estimate", *times))
    return rows


def _row(job: str, library: str, ours: float, theirs: float) -> dict[str, Any]:
    times = {"edgems, ms": 1e3 * ours, "library, ms": 1e3 * theirs}
    return {"job": job, "library": library, **times, "edgems / library": ours / theirs}


def libraries(folder: Path) -> None:
    """Our coarse factorisation and iteration against the libraries'."""
    flat, deep = cases.layer85(512), cases.channels_3d()
    jobs = (coarse, flat), (coarse, deep), (sweeps, flat)
    rows = [
        {"case": cases.label(case)} | row for job, case in jobs for row in isolated(job, case=case)
    ]
    table("By hand, or by a library", rows)
