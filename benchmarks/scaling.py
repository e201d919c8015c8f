"""Larger problems, and more ranks."""

from functools import partial
from pathlib import Path

from benchmarks import cases
from benchmarks.measure import isolated, table
from benchmarks.runs import added, ours


def growth(folder: Path) -> None:
    """Ten times the unknowns, and in 3-D thirty times; on one rank and on two."""
    rows, ranks = [], []
    for sizes, rtol in (
        ([cases.layer85(folder, cells) for cells in (512, 1620)], None),
        ([cases.channels_3d(cells) for cells in (64, 138, 200)], 1e-6),
    ):
        jobs = [partial(isolated, ours, case=case, repeats=1, rtol=rtol) for case in sizes]
        small, *large, shared = (job() for job in [*jobs, partial(jobs[1], ranks=2)])
        for case, run in zip(sizes[1:], large, strict=True):
            row = {"problem": cases.label(case), "seconds": run["seconds"], "GB": added(run)}
            row["growth in unknowns"] = run["dofs"] / small["dofs"]
            row["growth in time"] = run["seconds"] / small["seconds"]
            row["growth in memory"] = added(run) / added(small)
            rows.append(row | {"forecast, over the memory used": run["forecast"] / added(run)})
        row = {"problem": cases.label(sizes[1])}
        row["speed-up on two ranks"] = large[0]["seconds"] / shared["seconds"]
        ranks.append(row | {"memory of each, over one rank's": added(shared) / added(large[0])})
    table("Larger problems", rows)
    table("Two ranks", ranks)
