"""More ranks, and larger problems."""

from functools import partial
from pathlib import Path

from benchmarks import cases
from benchmarks.measure import in_turns, isolated, table
from benchmarks.runs import ours


def _rtol(case: list[str]) -> float | None:
    """In 2-D the default's one shot comes near 1e-6 too."""
    return 1e-6 if "channels_3d" in case[0] else None


def ranks(folder: Path) -> None:
    """Two ranks against one."""
    rows = []
    jobs = (cases.layer85(1024), 3), (cases.channels_3d(), 4), (cases.channels_3d(138), 1)
    for case, repeats in jobs:
        job = partial(isolated, ours, case=case, repeats=repeats, rtol=_rtol(case))
        runs = in_turns(3, [partial(job, ranks=n) for n in (1, 2)])
        for n, run in enumerate(runs, 1):
            rows.append(
                {
                    "case": cases.label(case),
                    "ranks": n,
                    "seconds": run["seconds"],
                    "speed-up": runs[0]["seconds"] / run["seconds"],
                    "peak GB a rank": run["memory"],
                    "of one rank's": run["memory"] / runs[0]["memory"],
                    "added by the solve": run["memory"] - run["before"],
                    "foreseen": run["foreseen"],
                }
            )
    table("Two ranks", rows)


def growth(folder: Path) -> None:
    """Ten times the dofs, and in 3-D thirty times."""
    rows = []
    for sizes in (
        [cases.layer85(cells) for cells in (512, 1620)],
        [cases.channels_3d(cells) for cells in (64, 138, 200)],
    ):
        jobs = [partial(isolated, ours, case=case, repeats=2, rtol=_rtol(case)) for case in sizes]
        runs = in_turns(2, jobs)
        added = [run["memory"] - run["before"] for run in runs]
        rows += [
            {
                "case": cases.label(case),
                "steps": run["steps"],
                "seconds": run["seconds"],
                "time, times": run["seconds"] / runs[0]["seconds"],
                "fresh pages, s": run["kernel"],
                "peak GB": run["memory"],
                "added by the solve": more,
                "added, times": more / added[0],
                "foreseen": run["foreseen"],
            }
            for case, run, more in zip(sizes, runs, added, strict=True)
        ]
    table("Growth", rows)
