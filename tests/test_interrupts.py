"""An exception at any point leaves a problem current, or known to be stale."""

import gc
import signal
import sys
from contextlib import suppress

import numpy as np
import pytest
import ufl
from dolfinx import fem

import edgems
from edgems.kernels import rows
from edgems.operator.elements import Elements
from edgems.runtime import workers
from tests.equations.truth import holding, lu, space
from tests.helpers import ROOT, box, diffusion, rough

PACKAGE = str(ROOT / "edgems")


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    """A shell starts a job in the background with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True)
def untimed(monkeypatch):
    """Else the lines that run would depend on how long the first items of some work took."""
    monkeypatch.setattr(workers, "_PROBE", np.inf)


def lines_run(call, stop_at=None):
    """The package's lines that a call runs, in order. It is interrupted before one of them."""
    seen = []

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        if event == "line":
            if len(seen) == stop_at:
                raise KeyboardInterrupt
            seen.append((frame.f_code.co_filename, frame.f_lineno))
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    finally:
        sys.settrace(before)
        # Unlike a signal, this can strike just before set-up turns garbage collection on again.
        # Later tests would then keep every mesh, and run out of MPI's communicators.
        gc.enable()
    return seen


def changing(kind):
    """A problem, and a function that puts it into state 0 or 1."""
    V, u, v = space(box(8), 1, 2 if kind == "system" else None)
    kappa, k, b = (
        edgems.sample(rough(2, 100, 4), V.mesh),
        *(fem.Constant(V.mesh, 1.0) for _ in "kb"),
    )
    a = k * kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) + k * ufl.inner(u, v)
    a += b * (u[0] * v[1] + u[1].dx(0) * v[1].dx(0) * 1e4 if kind == "system" else u.dx(0) * v)
    L = (v[0] if kind == "system" else v) * ufl.dx
    sides = [holding(V, lambda x, i=i: x[i] < 1e-9, lambda x: x[: V.dofmap.bs]) for i in (0, 1)]
    bcs, x = sides[:1], V.mesh.geometry.x.copy()

    def become(state):
        kappa.x.array[5] = 1 + 50 * state
        k.value = 1 + state * (kind not in ("one cell", "multilevel"))
        b.value = 5 * state * (kind in ("turns nonsymmetric", "system"))
        if kind == "mesh and conditions":
            bcs[:], V.mesh.geometry.x[:] = sides[: 1 + state], x * (1 + state)

    options = {"formulation": "paper", "basis": edgems.Haar(0)} if kind == "paper" else {}
    options |= {"formulation": kind} if kind == "multilevel" else {"coarse": 2}
    problem = edgems.MultiscaleProblem(a * ufl.dx, L, bcs, **options)
    return problem, become, lambda: lu(a * ufl.dx, L, bcs)[0]


KINDS = "one cell", "a constant", "turns nonsymmetric", "system", "mesh and conditions", "paper"
KINDS += ("multilevel",)


def check_interrupted(kind, most):
    problem, become, truth = changing(kind)
    right = [(become(state), truth())[1] for state in (0, 1)]
    assert np.abs(right[1] - right[0]).max() > 1e-3

    def solve_in(state):
        become(state)
        return problem.solve(rtol=1e-8).x.array

    solve_in(1), solve_in(0)
    lines = lines_run(lambda: solve_in(1))
    firsts = sorted({line: i for i, line in reversed(list(enumerate(lines)))}.values())
    points = [firsts[i] for i in np.unique(np.linspace(0, len(firsts) - 1, most).astype(int))]
    stopped = 0
    for turn, point in enumerate(points):
        solve_in(0)
        try:
            lines_run(lambda: solve_in(1), point)
        except KeyboardInterrupt:
            stopped += 1
        state = int(turn % 3 > 0)  # the user may take the change back, too
        assert solve_in(state) == pytest.approx(right[state], abs=1e-6), lines[point]
    assert stopped > 0.9 * len(points)


@pytest.mark.parametrize("kind", KINDS)
def test_the_answer_is_right_after_an_interrupt(kind):
    check_interrupted(kind, 15 if kind == "paper" else 60)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_answer_is_right_after_an_interrupt_at_every_line(kind):
    check_interrupted(kind, 10_000)


def test_an_answer_is_not_described_from_half_rebuilt_parts(monkeypatch):
    problem, become, _ = changing("a constant")
    become(0)
    problem.solve()
    become(1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Elements, "each", lambda *_: signal.raise_signal(signal.SIGINT))
        problem.basis_function(0)  # reads the new values, and stops before it has counted them
    become(0)
    with pytest.raises(edgems.InputError, match=r"call solve\(\) again"):
        problem.outflows()


@pytest.mark.parametrize("disguise", [SystemError("an exception is set"), None], ids=str)
def test_ctrl_c_arrives_though_a_library_replaces_or_drops_it(monkeypatch, disguise):
    take, handler = rows.take, signal.getsignal(signal.SIGINT)

    def struck(*arguments):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        if disguise:
            raise disguise
        return take(*arguments)

    problem = diffusion(box(8)).problem(coarse=2)
    problem.solve()
    monkeypatch.setattr(rows, "take", struck)
    with pytest.raises(KeyboardInterrupt):
        problem.solve()
    assert signal.getsignal(signal.SIGINT) is handler
