"""Threads give the answers of one, and leave nothing behind."""

import os
import threading

import numpy as np
import pytest
from ufl import dx

import edgems
from edgems.operator import tabulation
from edgems.operator.elements import Elements
from edgems.runtime import workers
from edgems.solve import multilevel
from tests.equations.truth import elastic, holding, space
from tests.helpers import box, convected, diffusion, rough


@pytest.fixture
def working(monkeypatch):
    """Even the least work is shared. Returns the threads that have made element matrices."""
    for name in "_PROBE", "_LEAST_ITEM", "_LEAST_WORK":
        monkeypatch.setattr(workers, name, 0.0)
    monkeypatch.setattr(tabulation, "_CHUNK", 2048)
    monkeypatch.setattr(multilevel, "_LEAST_PORTION", 100)
    seen, matrices = set(), Elements.matrices

    def spy(*arguments, **keywords):
        seen.add(threading.current_thread())
        return matrices(*arguments, **keywords)

    monkeypatch.setattr(Elements, "matrices", spy)
    return seen


def ring(domain):
    setup = diffusion(domain)
    v, u = setup.a.arguments()
    return setup._replace(a=setup.a + u * v * dx, L=setup.kappa * v * dx, bcs=[])


def on_rollers(domain):
    (V, u, v), E = space(domain, 1, 3), edgems.sample(rough(3, 20), domain)
    bcs = [holding(V, lambda x, i=i: x[i] < 1e-9, lambda x: 0 * x, i) for i in range(3)]
    return diffusion(domain)._replace(a=elastic(E, 0.3, u, v) * dx, L=v[1] * dx, bcs=bcs, kappa=E)


SAME, WITHIN_RTOL = 1e-10, 1e-7


@pytest.mark.parametrize(
    ("pose", "cell", "n", "options", "tolerance"),
    [
        (diffusion, "quadrilateral", 48, {"coarse": 6, "basis": edgems.Hierarchical(1)}, SAME),
        (diffusion, "triangle", 32, {"coarse": 4, "basis": edgems.Steklov(5)}, SAME),
        (diffusion, "quadrilateral", 32, {"coarse": 8, "formulation": "paper"}, SAME),
        (ring, "quadrilateral", 40, {"coarse": 5, "periodic": "xy"}, WITHIN_RTOL),
        (convected, "quadrilateral", 48, {"coarse": 6}, WITHIN_RTOL),
        (diffusion, "tetrahedron", 12, {}, WITHIN_RTOL),
        (ring, "hexahedron", 14, {"periodic": "xz"}, WITHIN_RTOL),
        (on_rollers, "hexahedron", 10, {}, WITHIN_RTOL),
    ],
)
def test_three_threads_agree_with_one(working, pose, cell, n, options, tolerance):
    answers, rtol = [], None if tolerance == SAME else 1e-8
    for threads in 1, 3:
        setup = pose(box(n, cell))
        problem = setup.problem(threads=threads, **options)
        found = [problem.solve(rtol=rtol)]
        setup.kappa.x.array[::97] *= 10
        found += [problem.solve(rtol=rtol), *problem.solve_many([setup.L] * 3, rtol=rtol)]
        answers.append(np.array([u.x.array for u in found]))
        assert (len(working) > 1) == (threads > 1)
    assert answers[1] == pytest.approx(answers[0], abs=tolerance * np.abs(answers[0]).max())
    assert not any(thread.is_alive() for thread in working - {threading.current_thread()})


def test_a_space_is_the_same(working):
    setup = diffusion(box(32))
    one, three = (edgems.MultiscaleSpace(setup.a, setup.bcs, coarse=4, threads=n) for n in (1, 3))
    assert len(working) > 1 and one.dim == three.dim
    u, v = (some.function(some.solve(setup.L)).x.array for some in (one, three))
    assert u == pytest.approx(v, abs=1e-9 * u.max())


def test_a_users_basis_is_called_from_the_users_thread(working):
    callers = set()

    class Linear(edgems.Basis):
        def functions(self, local):
            callers.add(threading.current_thread())
            return local.extend(np.column_stack([local.boundary, np.ones(len(local.boundary))]))

    diffusion(box(48)).problem(coarse=6, basis=Linear(), threads=3).solve()
    assert len(working) > 1 and callers == {threading.current_thread()}


@pytest.mark.parametrize("formulation", ["skeleton", "multilevel"])
def test_a_refusal_names_the_same_cell_and_the_problem_lives_on(working, formulation):
    setup, messages = diffusion(box(48)), set()
    good = setup.kappa.x.array.copy()
    expected = setup.problem(threads=1).solve().x.array
    for threads in 1, 3:
        setup.kappa.x.array[700::300] *= -1
        problem = setup.problem(threads=threads, formulation=formulation)
        with pytest.raises(edgems.InputError, match="κ is negative") as refusal:
            problem.solve()
        messages.add(str(refusal.value))
        setup.kappa.x.array[:] = good
        assert problem.solve().x.array == pytest.approx(expected, abs=1e-5 * expected.max())
    assert len(messages) == 1


def test_the_earliest_error_is_raised():
    later_failed = threading.Event()

    def work(item):
        if item == 0:
            assert later_failed.wait(60)
        later_failed.set()
        raise ValueError(item)

    with workers.hired(2), pytest.raises(ValueError, match="0"):
        workers.in_threads(work, range(9))


def test_ctrl_c_leaves_the_rest_undone():
    done, interrupted = [], threading.Event()

    def work(item):
        if threading.current_thread() is threading.main_thread():
            threading.Timer(0.2, interrupted.set).start()
            raise KeyboardInterrupt
        interrupted.wait(60)
        done.append(item)

    with workers.hired(2), pytest.raises(KeyboardInterrupt):
        workers.in_threads(work, range(1000))
    assert len(done) < 1000


def default_count():
    with workers.hired(None):
        return workers.count()


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux's affinities")
def test_the_default_is_the_cores_that_may_be_used(monkeypatch):
    monkeypatch.setattr(workers, "MOST_THREADS", 16)
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, sorted(allowed)[:1])
        assert default_count() == 1
    finally:
        os.sched_setaffinity(0, allowed)
    assert default_count() == min(workers.cores(), 16)


def test_a_rank_has_one_thread_by_default(run_on):
    assert run_on(3, default_count) == 1


@pytest.mark.parametrize("threads", [0, -1, 1.5, "2", 10**6])
def test_a_bad_count_is_refused(threads):
    with pytest.raises(edgems.InputError, match="threads must be a whole number"):
        diffusion(box(4)).problem(threads=threads)


def test_the_command_takes_threads(working, solve, refused):
    solve("channels_2d", "--cells", 64, "--threads", 1)
    assert len(working) == 1
    solve("channels_2d", "--cells", 64, "--threads", 2)
    assert len(working) > 1
    assert "--threads must be" in refused("channels_2d", "--threads", 0)
