"""What the balanced flux and the error bound cost."""

from pathlib import Path
from typing import Any

import edgems
from benchmarks import cases
from benchmarks.measure import isolated, table, timed


def run(case: list[str]) -> dict[str, Any]:
    """On a new mesh, after a small one has loaded the kernels."""
    for words in ([*case, "--cells=16"], case):
        model = cases.build(words)
        domain = model.space.V.mesh

        def solved(model: Any = model) -> edgems.MultiscaleProblem:
            problem = edgems.MultiscaleProblem(model.a, model.L, model.bcs)
            problem.solve()
            return problem

        solve, problem = timed(solved)
        topology = timed(domain.topology.create_entity_permutations)[0]
        seconds, _ = timed(lambda problem=problem: (problem.flux(), problem.error_bound()))
    return {"solve": solve, "topology": topology, "seconds": seconds}


def bounds(folder: Path) -> None:
    """The flux and the bound, beside the default solve."""
    rows = []
    flat = [cases.layer85(folder, cells) for cells in (512, 1024)]
    for case in (*flat, *map(cases.channels_3d, (64, 100))):
        runs = [isolated(run, case=case) for _ in range(2)]
        solve, topology, seconds = (
            min(x[key] for x in runs) for key in ("solve", "topology", "seconds")
        )
        row = {"problem": cases.label(case), "time, over the solve's": seconds / solve}
        rows.append(row | {"the same, first on a mesh": (seconds + topology) / solve})
    table("The flux and the bound", rows)
