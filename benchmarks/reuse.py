"""Solving again, beside peers that keep all they can: analysis, factors, hierarchy, last answer."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import edgems
from benchmarks import cases, contests, peers, runs, settings, tuning
from benchmarks.measure import best_of, energy_error, isolated, table, timed
from edgems.cli.model import Model
from edgems.operator.forms import fast_jit_options


class Scenario:
    """The changes, the same for every solver."""

    def __init__(self, case: list[str]) -> None:
        self.model: Model = cases.build(case)
        Q = self.model.kappa.function_space
        self.x = Q.tabulate_dof_coordinates()[:, : self.model.space.dim]
        self.f = fem.Function(Q)
        self.f.x.array[:] = 1.0
        self.model.L = self.f * ufl.TestFunction(self.model.space.V) * ufl.dx
        self.L = fem.form(self.model.L, jit_options=fast_jit_options())
        self.fixed = np.concatenate([bc.dof_indices()[0] for bc in self.model.bcs])

    def _cube(self, seed: int) -> np.ndarray:
        """1 % of the domain, at a random place."""
        dim = self.x.shape[1]
        centre = np.random.default_rng(seed).uniform(0.2, 0.8, dim)
        return np.abs(self.x - centre).max(axis=1) < 0.01 ** (1 / dim) / 2

    def change_kappa(self, seed: int) -> None:
        self.model.kappa.x.array[self._cube(seed)] *= 10

    def change_load(self, seed: int) -> None:
        self.f.x.array[:] = 100.0 * self._cube(100 + seed)

    def vector(self) -> np.ndarray:
        b = fem.assemble_vector(self.L).array
        b[self.fixed] = 0.0
        return b

    def vectors(self, count: int) -> list[np.ndarray]:
        return [self.change_load(seed) or self.vector() for seed in range(count)]


def ours(case: list[str], folder: str, repeats: int, loads: int) -> dict[str, Any]:
    """Also saves each step's fine solution, and returns the errors that the peers must reach."""
    scenario = Scenario(case)
    model, result = scenario.model, {}
    problem = edgems.MultiscaleProblem(model.a, model.L, model.bcs)
    problem.solve()
    for job, change in (("κ", scenario.change_kappa), ("load", scenario.change_load)):
        times, errors = [], []
        for seed in range(repeats):
            change(seed)
            seconds, u = timed(problem.solve)
            u_h = problem.reference().x.array
            np.save(f"{folder}/{job}{seed}.npy", u_h)
            times.append(seconds)
            errors.append(energy_error(model, u_h)(u.x.array))
        result[job] = {"seconds": float(np.median(times)), "errors": errors}
    if loads:
        seconds, many = best_of(2, partial(problem.solve_many, scenario.vectors(loads)))
        assembly = best_of(3, scenario.vector)[0] * loads
        # The first few are the loads whose fine solutions were saved above.
        errors = [
            energy_error(model, np.load(f"{folder}/load{seed}.npy"))(many[seed].x.array)
            for seed in range(repeats)
        ]
        result["many"] = {"seconds": seconds, "assembly": assembly, "errors": errors}
    return result


class Way(NamedTuple):
    """One way for a peer to solve again, and the changes that it is timed on."""

    options: peers.Options
    keeps_hierarchy: bool  # Otherwise BoomerAMG keeps nothing, and GAMG its interpolation.
    jobs: Sequence[str]


def _ways(options: peers.Options) -> list[Way]:
    """A new load needs no set-up, so a hierarchy with no aggressive coarsening is tried for it."""
    ways = [Way(options, False, ("κ", "load"))]
    if not peers.is_direct(options):
        thorough = options | settings.THOROUGH[options["pc_type"]]
        ways += [Way(options, True, ("κ",)), Way(thorough, False, ("load",))]
    return ways


def peer(
    case: list[str], folder: str, way: Way, mine: dict[str, Any], loads: int
) -> dict[str, float]:
    """The seconds for each of the way's jobs, to the errors that edgems reached."""
    options, keeps_hierarchy, jobs = way
    scenario = Scenario(case)
    model, iterative = scenario.model, not peers.is_direct(options)
    previous = "exact"
    if "κ" not in jobs:  # The loads come after all the changes of κ.
        for seed in range(len(mine["κ"]["errors"])):
            scenario.change_kappa(seed)
            previous = f"κ{seed}"
    # One step builds the hierarchy. The exact solution then stands in for the previous answer.
    problem = peers.linear_problem(model, options, steps=1)
    problem.solve()
    A, ksp, x, b = problem.A, problem.solver, problem.x, problem.b
    x.array[:] = np.load(f"{folder}/{previous}.npy")
    ksp.setTolerances(max_it=peers.MOST_STEPS)
    ksp.pc.setReusePreconditioner(keeps_hierarchy)

    def reassemble() -> None:
        A.zeroEntries()
        assemble_matrix(A, problem.a, bcs=model.bcs)
        A.assemble()
        ksp.setUp()

    def reload() -> None:
        b.array[:] = scenario.vector()

    def step(prepare: Callable[[], None], exact: str, target: float) -> float:
        seconds = timed(prepare)[0]
        if not iterative:
            return seconds + timed(partial(ksp.solve, b, x))[0]
        error, solve = energy_error(model, np.load(exact)), partial(ksp.solve, b, x)
        solving, run = timed(partial(peers.steps_to_reach, ksp, solve, error, target))
        return np.inf if run.steps is None else seconds + solving - run.watching

    result = {}
    changes = {"κ": (scenario.change_kappa, reassemble), "load": (scenario.change_load, reload)}
    for job in jobs:
        (change, prepare), times = changes[job], []
        for seed, target in enumerate(mine[job]["errors"]):
            change(seed)
            times.append(step(prepare, f"{folder}/{job}{seed}.npy", target))
        result[job] = float(np.median(times))
    if "load" in jobs and iterative:
        # It has no block solve: one load's time, less its assembly, times their number.
        result["many"] = loads * result["load"] - mine["many"]["assembly"]
    elif "load" in jobs:
        vectors = scenario.vectors(loads)

        def block(width: int) -> list[fem.Function]:
            """From assembled vectors to Functions, as `solve_many`."""
            B = PETSc.Mat().createDense((b.size, width))
            B.assemble()
            X, solutions = B.duplicate(), [fem.Function(model.space.V) for _ in vectors]
            for start in range(0, loads, width):
                np.stack(vectors[start : start + width], out=B.getDenseArray().T)
                ksp.matSolve(B, X)
                for u, column in zip(solutions[start:], X.getDenseArray().T, strict=False):
                    u.x.array[:] = column
            return solutions

        result["many"] = min(best_of(2, partial(block, width))[0] for width in (8, 16, 32))
    return result


def reuse(folder: Path) -> None:
    """A local change of κ, a new load, and 64 loads."""
    rows, exact, loads = [], str(folder / "exact.npy"), 64
    for contest in contests.reuse(folder):
        case = contest.case
        common = {"case": case, "folder": str(folder), "loads": loads}
        first = isolated(runs.ours, case=case, repeats=0, exact=exact)
        mine = isolated(ours, repeats=3, **common)
        theirs = {}
        for family in contest.peers:
            if options := tuning.setting(contest, family, exact, runs.target(first)):
                theirs[family] = [
                    isolated(peer, way=w, mine=mine, **common) for w in _ways(options)
                ]
        jobs = {
            "κ": "κ, in 1 % of the domain",
            "load": "the load",
            "many": f"{loads} loads at once",
        }
        for job, title in jobs.items():
            times = {
                family: min(run.get(job, np.inf) for run in some) for family, some in theirs.items()
            }
            row = {"problem": cases.label(case), "what is new": title}
            row |= {"error": max(mine[job]["errors"]), "edgems, s": mine[job]["seconds"]}
            row |= {f"{family}, s": seconds for family, seconds in times.items()}
            rows.append(row | {"speed-up": min(times.values()) / mine[job]["seconds"]})
    table("Solving again", rows)
