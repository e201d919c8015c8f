"""More ranks, and larger problems."""

from functools import partial
from pathlib import Path

from benchmarks import cases
from benchmarks.measure import in_turns, isolated, table
from benchmarks.runs import ours


def ranks(folder: Path) -> None:
    """Two ranks against one."""
    rows = []
    for case, repeats in ((cases.layer85(1024), 3), (cases.channels_3d(), 2)):
        job = partial(isolated, ours, case=case, repeats=repeats)
        runs = in_turns(3, [partial(job, ranks=n) for n in (1, 2)])
        for n, run in enumerate(runs, 1):
            rows.append(
                {
                    "case": cases.label(case),
                    "ranks": n,
                    "seconds": run["seconds"],
                    "speed-up": runs[0]["seconds"] / run["seconds"],
                    "coarse, s": run["phases"]["coarse"],
                    "peak GB a rank": run["memory"],
                    "of one rank's": run["memory"] / runs[0]["memory"],
                    "added by the solve": run["memory"] - run["before"],
                    "foreseen": run["foreseen"],
                }
            )
    table("Two ranks", rows)


def growth(folder: Path) -> None:
    """Ten times the dofs, with the defaults."""
    rows = []
    for small, large in (
        (cases.layer85(512), cases.layer85(1620)),
        (cases.channels_3d(64), cases.channels_3d(138)),
    ):
        runs = in_turns(2, [partial(isolated, ours, case=c, repeats=2) for c in (small, large)])
        added = [run["memory"] - run["before"] for run in runs]
        rows += [
            {
                "case": cases.label(case),
                "steps": run["steps"],
                "seconds": run["seconds"],
                "time, times": run["seconds"] / runs[0]["seconds"],
                "coarse, s": run["phases"]["coarse"],
                "fresh pages, s": run["kernel"],
                "peak GB": run["memory"],
                "added by the solve": more,
                "added, times": more / added[0],
                "foreseen": run["foreseen"],
            }
            for case, run, more in zip((small, large), runs, added, strict=True)
        ]
    table("Growth", rows)
