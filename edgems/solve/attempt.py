"""One pass of a formulation over a block of loads."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.solve import gmres, iteration
from edgems.solve.krylov import ratio
from edgems.solve.task import Task

if TYPE_CHECKING:
    from edgems.solve.engine import Engine


class Data(NamedTuple):
    """What a `Task` is made of."""

    loads: np.ndarray
    boundary: np.ndarray | None
    values: np.ndarray
    guesses: Sequence[np.ndarray]

    def part(self, take: Any) -> "Data":
        """The real or the imaginary one."""
        boundary = None if self.boundary is None else take(self.boundary)
        loads = np.array(take(self.loads), order="F")
        return Data(loads, boundary, take(self.values), [take(guess) for guess in self.guesses])


class Attempt(NamedTuple):
    """Solutions w + level, as fine dofs × columns."""

    w: np.ndarray
    level: np.ndarray
    report: iteration.Report  # unless a is its own norm, its estimate is a rough one
    jumps: np.ndarray | None = None


def attempt(engine: "Engine", data: Data, rtol: float | None, limit: int) -> Attempt:
    """One shot and, given ``rtol``, the iteration. Takes the loads over. Collective."""
    operator = engine.operator
    if not operator.factorisation.definite:
        return _general(engine, data, rtol, limit)
    if operator.scalar == operator.dtype:
        return _definite(engine, data, rtol, limit)
    real = _definite(engine, data.part(np.real), rtol, limit)
    if not operator.comm.allreduce(data.loads.imag.any() or data.values.imag.any(), MPI.LOR):
        return real._replace(w=real.w.astype(complex))
    return _joined(real, _definite(engine, data.part(np.imag), rtol, limit))


def correction(engine: "Engine", residuals: np.ndarray, rtol: float, limit: int) -> Attempt:
    """The same for the errors that leave these residuals. They are all in w."""
    values = np.zeros(len(residuals), residuals.dtype)
    found = attempt(engine, Data(np.asfortranarray(residuals), None, values, ()), rtol, limit)
    return found._replace(w=found.w + found.level) if found.level.any() else found


def _definite(engine: "Engine", data: Data, rtol: float | None, limit: int) -> Attempt:
    method, operator = engine.formulation, engine.operator
    task = Task(method, *data)
    shot = engine.one_shot(task)
    report = iteration.improve(method, task, shot, engine.blindness, rtol, limit)
    if not operator.comm.allreduce(task.values.any(), op=MPI.LOR):
        # The error is then orthogonal to u, so u_h has the energy of both.
        share = report.estimate * (report.scale == report.energy)
        report = report._replace(estimate=report.estimate / np.hypot(1, share))
    w = task.solutions(shot.u)
    operator.nullspace.normalise(w)
    return Attempt(w, task.level, report, None if rtol else shot.jumps)


def _general(engine: "Engine", data: Data, rtol: float | None, limit: int) -> Attempt:
    method: Any = engine.formulation
    task = Task(method, *data)
    u, unknown = engine.one_shot(task).u, np.zeros(data.loads.shape[1])
    rough, steps = unknown, 0
    if rtol is not None:
        rough, steps = gmres.improve(method, u, task.loads, engine.trial.visible, rtol, limit)
    w = task.solutions(u)
    engine.operator.nullspace.normalise(w)
    return Attempt(w, task.level, iteration.Report(unknown, unknown, rough, unknown[None], steps))


def _joined(real: Attempt, imaginary: Attempt) -> Attempt:
    a, b = real.report, imaginary.report
    scale = a.scale + b.scale
    estimate = np.sqrt(ratio(a.estimate**2 * a.scale + b.estimate**2 * b.scale, scale))
    steps = max(a.iterations, b.iterations)
    report = iteration.Report(a.energy + b.energy, scale, estimate, a.shares + b.shares, steps)
    jumps = None if imaginary.jumps is None else real.jumps + 1j * imaginary.jumps
    return Attempt(real.w + 1j * imaginary.w, real.level + 1j * imaginary.level, report, jumps)
