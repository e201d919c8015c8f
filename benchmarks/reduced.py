"""The reduced model, eigenpairs and heat, beside a kept factor, SLEPc and a loop of time steps."""

import json
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from slepc4py import SLEPc

import edgems
from benchmarks import cases, peers
from benchmarks.measure import best_of, isolated, peak, reset_peak, table, timed
from edgems.operator.forms import fast_jit_options
from edgems.runtime import petsc

_STEPS, _SEEN = 1000, 20
_TUNED = json.loads(Path(__file__).with_name("tuned.json").read_text())
_HYPRE, _MUMPS = _TUNED["channels, 64³"]["BoomerAMG"], _TUNED["SPE10's layer 85, 1024²"]["MUMPS"]


def _prefixed(options: dict[str, Any]) -> dict[str, Any]:
    return {f"st_{name}": value for name, value in options.items()}


# The tolerances with hypre gave the values to 1e-7 at 40³. The tables show what each one reaches.
_EIGENSOLVERS = {
    "Krylov–Schur, MUMPS": {"st_type": "sinvert", "eps_target": 0, "eps_tol": 1e-4}
    | _prefixed(_MUMPS),
    "Krylov–Schur, hypre": {"st_type": "sinvert", "eps_target": 0, "eps_tol": 1e-4}
    | _prefixed(_HYPRE | {"ksp_type": "cg", "ksp_rtol": 1e-7, "ksp_norm_type": "natural"}),
    "LOBPCG, hypre": {"eps_type": "lobpcg", "eps_smallest_real": True, "eps_tol": 1e-5}
    # PETSc's hypre fails on a block of vectors, which this Krylov method takes one by one.
    | _prefixed(_HYPRE | {"ksp_type": "cg", "ksp_max_it": 1, "ksp_norm_type": "none"}),
    "Davidson, hypre": {"eps_type": "gd", "eps_smallest_real": True, "eps_tol": 1e-7}
    | {"eps_gd_minv": 12, "eps_gd_plusk": 1, "eps_gd_blocksize": 1, "st_type": "precond"}
    | _prefixed(_HYPRE | {"ksp_type": "preonly"}),
}


class _Posed:
    """A case with its mass and a hill to start from. A small copy has loaded all the code."""

    def __init__(self, case: list[str], warm_up: Any) -> None:
        small = "80" if "--size" in case else "10"
        for words in [*case[:-1], small], case:
            self.model = model = cases.build(words)
            self.V = V = model.space.V
            self.m = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
            self.start, dim = fem.Function(V), V.mesh.topology.dim
            self.start.interpolate(
                lambda x, d=dim: (
                    np.exp(-((x[:d] - 0.4) ** 2).sum(0) / 0.01) * (4 * x * (1 - x))[:d].prod(0)
                )
            )
            self.free = np.ones(len(self.start.x.array), bool)
            self.free[np.concatenate([bc.dof_indices()[0] for bc in model.bcs])] = False
            if words is not case:
                warm_up(self)

    def matrix(self, form: ufl.Form, diagonal: float = 1.0) -> PETSc.Mat:
        compiled = fem.form(form, jit_options=fast_jit_options())
        A = assemble_matrix(compiled, bcs=self.model.bcs, diag=diagonal)
        A.assemble()
        A.setOption(PETSc.Mat.Option.SPD if diagonal else PETSc.Mat.Option.SYMMETRIC, True)
        return A


def _solver(A: PETSc.Mat, options: dict[str, Any]) -> PETSc.KSP:
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix("peer_")
    ksp.setOperators(A)
    with petsc.options("peer_", options):
        ksp.setFromOptions()
        ksp.setUp()
    return ksp


def space(case: list[str]) -> dict[str, Any]:
    def build(posed: _Posed) -> edgems.MultiscaleSpace:
        return edgems.MultiscaleSpace(posed.model.a, posed.model.bcs, mass=posed.m)

    posed, before = _Posed(case, build), reset_peak()
    seconds, built = timed(lambda: build(posed))
    memory, b = peak() - before, built.project(posed.model.L)
    online, c = best_of(50, lambda: built.solve(b))
    found = {"seconds": seconds, "memory": memory, "online": online, "dim": built.dim}
    return found | {"error": built.estimate(c, posed.model.L), "dofs": len(posed.free)}


def factor(case: list[str]) -> dict[str, Any]:
    """Its time is without the assembly. Its memory has the matrix."""
    posed, before = (
        _Posed(case, lambda small: _solver(small.matrix(small.model.a), _MUMPS)),
        reset_peak(),
    )
    A = posed.matrix(posed.model.a)
    seconds, ksp = timed(lambda: _solver(A, _MUMPS))
    memory, (x, b) = peak() - before, A.createVecs()
    b.array[:] = posed.free
    return {"seconds": seconds, "memory": memory, "online": best_of(5, lambda: ksp.solve(b, x))[0]}


def eigenpairs(case: list[str], count: int, peer: str | None = None) -> dict[str, Any]:
    def ours(posed: _Posed, count: int = 3) -> list[float]:
        return edgems.eigenpairs(posed.model.a, posed.m, posed.model.bcs, count)[0].tolist()

    def theirs(posed: _Posed, count: int = 3) -> list[float]:
        # A held dof's eigenvalue lies far above the wanted ones.
        solver, matrices = (
            SLEPc.EPS().create(),
            (posed.matrix(posed.model.a), posed.matrix(posed.m, 1e-7)),
        )
        solver.setOptionsPrefix("peer_")
        solver.setOperators(*matrices)
        with petsc.options(
            "peer_", _EIGENSOLVERS[str(peer)] | {"eps_nev": count, "eps_gen_hermitian": True}
        ):
            solver.setFromOptions()
            solver.solve()
        return sorted(solver.getEigenvalue(k).real for k in range(solver.getConverged()))[:count]

    posed = _Posed(case, work := theirs if peer else ours)
    seconds, values = timed(lambda: work(posed, count))
    return {"seconds": seconds, "values": values}


def heat(case: list[str], end: float, saved: str, peer: bool = False) -> dict[str, Any]:
    """The peer takes implicit Euler steps, each from the last one's solution."""

    def ours(posed: _Posed) -> np.ndarray:
        times, model = end * np.arange(1, _SEEN + 1) / _SEEN, posed.model
        every = edgems.evolve(
            model.a, posed.m, model.bcs, start=posed.start, times=times, loads=[(1, model.L)]
        )
        return np.array([u.x.array[::97] for u in every])

    def theirs(posed: _Posed, steps: int = 1) -> np.ndarray:
        dt, in_plane, seen = (
            fem.Constant(posed.V.mesh, end / _STEPS),
            posed.V.mesh.topology.dim == 2,
            [],
        )
        iterative = {"ksp_type": "cg", "ksp_rtol": 1e-5, "ksp_initial_guess_nonzero": True}
        ksp = _solver(
            posed.matrix(posed.m + dt * posed.model.a), _MUMPS if in_plane else _HYPRE | iterative
        )
        M, load = (
            posed.matrix(posed.m, 0.0),
            fem.assemble_vector(fem.form(dt * posed.model.L)).array,
        )
        (u, b), load = M.createVecs(), load * posed.free
        u.array[:] = posed.start.x.array
        for step in range(1, steps + 1):
            M.mult(u, b)
            b.array[:] += load
            ksp.solve(b, u)
            seen += [u.array[::97].copy()] * (step % (_STEPS // _SEEN) == 0)
        return np.array(seen)

    posed = _Posed(case, theirs if peer else ours)
    seconds, samples = timed(lambda: theirs(posed, _STEPS) if peer else ours(posed))
    if not peer:
        np.save(saved, samples)
    apart = np.linalg.norm(samples - np.load(saved), axis=1) / np.linalg.norm(samples, axis=1)
    return {"seconds": seconds, "apart": float(apart.max())}


def _row(job: str, peer: str, ours: float, theirs: float, **more: Any) -> dict[str, Any]:
    return {
        "job": job,
        "edgems": ours,
        "peer": peer,
        "its own": theirs,
        "ratio": ours / theirs,
    } | more


def _dynamics(case: list[str], counts: list[int], solvers: list[str], folder: Path) -> list[Any]:
    rows = []
    for count in counts:
        ours = isolated(eigenpairs, case=case, count=count)
        for peer in solvers:
            theirs = isolated(eigenpairs, case=case, count=count, peer=peer)
            apart = float(np.abs(np.divide(theirs["values"], ours["values"]) - 1).max())
            times = ours["seconds"], theirs["seconds"]
            rows.append(_row(f"{count} eigenpairs, s", peer, *times, apart=apart))
    given = {
        "case": case,
        "end": 0.1 * _STEPS / ours["values"][19],
        "saved": str(folder / "heat.npy"),
    }
    ours, theirs = isolated(heat, **given), isolated(heat, **given, peer=True)
    peer = f"{_STEPS:,} steps, {solvers[0].split()[-1]}"
    return [*rows, _row("heat, s", peer, ours["seconds"], theirs["seconds"], apart=theirs["apart"])]


def reduced(folder: Path) -> None:
    """A MultiscaleSpace, eigenpairs and heat in 2-D, against MUMPS and SLEPc."""
    case = cases.layer85(folder, 1024)
    ours, theirs = isolated(space, case=case), isolated(factor, case=case)
    jobs = {"online": "one solve, s", "seconds": "building, s", "memory": "its peak, GB"}
    rows = [_row(job, "MUMPS", ours[key], theirs[key]) for key, job in jobs.items()]
    table(cases.label(case), rows + _dynamics(case, [20, 100], ["Krylov–Schur, MUMPS"], folder))
    smaller = isolated(space, case=cases.layer85(folder, 324))
    table("A space at two sizes", [smaller, ours])


def reduced_3d(folder: Path) -> None:
    """Eigenpairs and heat in 3-D, against SLEPc and a loop with hypre."""
    if peers.HAS_HYPRE:
        case = cases.channels_3d()
        table(cases.label(case), _dynamics(case, [20], list(_EIGENSOLVERS)[1:], folder))
