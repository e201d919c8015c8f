"""The search for each peer's fastest setting.

Trials are timed in processor seconds, so that other work on the machine does not mislead it.
"""

import multiprocessing
import signal
from collections.abc import Callable
from functools import partial
from itertools import zip_longest
from pathlib import Path
from time import process_time
from typing import NamedTuple

import numpy as np

from benchmarks import cases, contests, peers, runs, settings, tuned
from benchmarks.contests import Contest
from benchmarks.measure import energy_error, isolated
from benchmarks.peers import Options

_PATIENCE = 120.0  # seconds, for a peer's trials until one of them converges
_CLOSE = 1.1  # Settings within this factor of the fastest are timed a second time.


class Score(NamedTuple):
    """The less the better. Of two trials that did not converge, the one that came closer leads."""

    seconds: float
    error: float


type Trial = Callable[[Options, float], Score]  # of a setting, within so many seconds


def picked(choices: settings.Choices, picks: tuple[int, ...] = ()) -> Options:
    """The setting with these alternatives. Past the ``picks``, it has the likeliest."""
    taken = (choice[pick] for choice, pick in zip_longest(choices, picks, fillvalue=0))
    return {key: value for some in taken for key, value in some.items()}


def descend(choices: settings.Choices, trial: Trial) -> Options | None:
    """The best setting that is found by changing one choice at a time, while that helps."""
    options = partial(picked, choices)

    def untried(picks: tuple[int, ...]) -> tuple[int, ...] | None:
        """A setting that differs in one choice, going round the choices from the latest."""
        for i in np.roll(range(len(choices)), -latest):
            for pick in range(len(choices[i])):
                if (near := (*picks[:i], pick, *picks[i + 1 :])) not in scores:
                    return near
        return None

    best, latest = (0,) * len(choices), 0
    scores = {best: trial(options(best), _PATIENCE)}
    while near := untried(best):
        latest = int(np.flatnonzero(np.not_equal(near, best))[0])
        scores[near] = trial(options(near), min(_CLOSE * scores[best].seconds, _PATIENCE))
        # A gain within the machine's noise would only start another round of trials.
        if scores[near] < scores[best]._replace(seconds=0.97 * scores[best].seconds):
            best = near
    if scores[best].seconds == np.inf:
        return None
    close = [picks for picks in scores if scores[picks].seconds <= _CLOSE * scores[best].seconds]
    close = sorted(close, key=scores.__getitem__)[:3]
    if len(close) > 1:
        best = min(close, key=lambda picks: min(scores[picks], trial(options(picks), _PATIENCE)))
    return options(best)


def search(case: list[str], peer: str, exact: str, target: float) -> Options | None:
    """The setting that reaches the target first, or None if none reaches it."""
    model = cases.build(case)
    error, V = energy_error(model, np.load(exact)), model.a.arguments()[0].ufl_function_space()

    def trial(options: Options, patience: float) -> Score:
        start, problem = process_time(), peers.linear_problem(model, options)
        if peers.is_direct(options):
            problem.solve()
            return Score(process_time() - start, 0.0)
        run = peers.steps_to_reach(
            problem.solver, problem.solve, error, target, start + patience, process_time
        )
        seconds = np.inf if run.steps is None else process_time() - start - run.watching
        return Score(seconds, run.error)

    choices = settings.choices(peer, peers.kind_of(model), V.mesh.topology.dim, V.dofmap.bs > 1)
    peers.compile_forms(model)
    return descend(choices, partial(forked, trial))


def forked(trial: Trial, options: Options, patience: float) -> Score:
    """In a child, as hypre cannot go on after an error, and a set-up cannot be interrupted."""
    context = multiprocessing.get_context("fork")
    result, sender = context.Pipe(duplex=False)

    def work() -> None:
        # The signal ends the child. The margin leaves time to measure the errors.
        signal.setitimer(signal.ITIMER_PROF, 1.5 * patience + 1)
        sender.send(trial(options, patience))

    child = context.Process(target=work)
    child.start()
    child.join()
    return result.recv() if result.poll() else Score(np.inf, np.inf)


def setting(contest: Contest, peer: str, exact: str, target: float) -> Options | None:
    """The peer's tuned options."""
    job = partial(isolated, search, case=contest.case, peer=peer, exact=exact, target=target)
    return tuned.kept(contest.name, peer, job)


def tune(suite: str, folder: Path) -> None:
    """Search again for the peers of a suite, and keep what is found."""
    exact = str(folder / "exact.npy")
    for contest in contests.BY_SUITE[suite](folder):
        case = contest.case
        first = isolated(runs.ours, case=case, repeats=0, exact=exact)
        target = runs.target(first)
        for peer in contest.peers:
            found = isolated(search, case=case, peer=peer, exact=exact, target=target)
            print(f"{contest.name}, {peer}: {found or 'no setting converges'}", flush=True)
            tuned.keep(contest.name, peer, found)
