"""More ranks, and larger problems."""

from functools import partial
from pathlib import Path

from benchmarks import cases
from benchmarks.measure import in_turns, isolated, table
from benchmarks.runs import ours


def ranks(folder: Path) -> None:
    """Two ranks against one."""
    rows = []
    for case, repeats in ((cases.layer85(1024), 3), (cases.channels_3d(), 1)):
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
    """Ten times the size, at the two ends of the default H/h."""
    rows, sizes = [], (512, 1024, 1620)
    for side in (64, 32):
        job = partial(isolated, ours, repeats=2)
        runs = in_turns(3, [partial(job, case=cases.layer85(n), coarse=n // side) for n in sizes])
        added = [run["memory"] - run["before"] for run in runs]
        rows += [
            {
                "H/h": side,
                "cells": f"{n}²",
                "seconds": run["seconds"],
                "time, times": run["seconds"] / runs[0]["seconds"],
                "coarse, s": run["phases"]["coarse"],
                "peak GB": run["memory"],
                "added by the solve": more,
                "added, times": more / added[0],
            }
            for n, run, more in zip(sizes, runs, added, strict=True)
        ]
    table("Growth at a fixed H/h", rows)
