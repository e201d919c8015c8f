"""Larger problems, and more cores."""

from functools import partial
from pathlib import Path

from benchmarks import cases, reduced
from benchmarks.measure import in_turns, isolated, table
from benchmarks.runs import added, ours


def growth(folder: Path) -> None:
    """Ten to thirty times the unknowns."""
    rows = []
    for sizes in (
        [cases.layer85(folder, cells) for cells in (512, 1620)],
        [cases.channels_3d(cells) for cells in (64, 200)],
        [cases.equation("mild_elasticity", cells, 3) for cells in (40, 100)],
    ):
        small, large = (isolated(ours, case=case, repeats=case is sizes[0]) for case in sizes)
        row = {"problem": cases.label(sizes[1]), "seconds": large["seconds"], "GB": added(large)}
        row["peak GB"] = large["memory"]
        row["growth in unknowns"] = large["dofs"] / small["dofs"]
        row["growth in time"] = large["seconds"] / small["seconds"]
        row["growth in memory"] = added(large) / added(small)
        rows.append(row | {"forecast, over the memory used": large["forecast"] / added(large)})
    table("Larger problems", rows)


def cores(folder: Path) -> None:
    """Two threads and two ranks, against one core."""
    plane, rows = cases.layer85(folder, 1024), []
    elastic = cases.equation("mild_elasticity", 64, 3), cases.equation("elasticity", 40, 3)
    jobs = {
        cases.label(case): partial(isolated, ours, case=case, repeats=1)
        for case in (plane, cases.channels_3d(100), *elastic)
    }
    jobs[f"a space for {cases.label(plane)}"] = partial(isolated, reduced.space, case=plane)
    for title, job in jobs.items():
        one, threads, ranks = in_turns(2, [job, partial(job, cores=2), partial(job, ranks=2)])
        row = {"problem": title, "one core, s": one["seconds"]}
        row["speed-up on two threads"] = one["seconds"] / threads["seconds"]
        rows.append(row | {"on two ranks": one["seconds"] / ranks["seconds"]})
    table("Two cores", rows)
