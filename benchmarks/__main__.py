"""Run the benchmarks and print their tables. Set EDGEMS_DATA for SPE10; else the gallery serves."""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

from benchmarks import (
    accuracy,
    bounds,
    contests,
    corner_points,
    libraries,
    local_solvers,
    newton,
    one_shot,
    peers,
    reduced,
    reuse,
    scaling,
    stiffness,
    tuning,
    upscaling,
)

SUITES = {
    suite.__name__: suite
    for suite in (
        one_shot.planes,
        one_shot.volumes,
        one_shot.reservoir,
        one_shot.equations,
        one_shot.elements,
        upscaling.upscaling,
        upscaling.taufactor,
        upscaling.images,
        upscaling.large_image,
        stiffness.stiffness,
        stiffness.large_cell,
        corner_points.grids,
        corner_points.grid_tensor,
        corner_points.judged,
        bounds.bounds,
        one_shot.cold,
        one_shot.paper,
        scaling.growth,
        scaling.cores,
        newton.newton,
        reuse.reuse,
        reduced.reduced,
        reduced.reduced_3d,
        local_solvers.local,
        libraries.libraries,
        accuracy.estimate,
        accuracy.contrast,
        accuracy.stress,
    )
}

ON_REQUEST = "taufactor", "large_image", "large_cell"  # Each takes as long as several others.
TUNERS = {name: partial(tuning.tune, name) for name in contests.BY_SUITE}
TUNERS |= {"stiffness": stiffness.tune, "newton": newton.tune}

listing = "\n".join(f"  {name:12}{suite.__doc__}" for name, suite in SUITES.items())
parser = argparse.ArgumentParser(
    description=__doc__, epilog=listing, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("suites", nargs="*", help=f"default: all but {', '.join(ON_REQUEST)}")
parser.add_argument(
    "--tune", action="store_true", help="search for the peers' settings, and write tuned.json"
)
arguments = parser.parse_args()
jobs = TUNERS if arguments.tune else SUITES
if contests.COMPLEX:  # The other suites' settings and tables are those of the real build.
    jobs = {"equations": jobs["equations"]}
names = arguments.suites or [name for name in jobs if name not in ON_REQUEST]
if unknown := set(names) - set(jobs):
    parser.error(f"no such suites: {', '.join(unknown)}; choose among {', '.join(jobs)}")
if not peers.HAS_HYPRE:
    print("BoomerAMG, the strongest peer, is left out: this PETSc has no hypre, and conda's has")
for name in names:
    start = perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        jobs[name](Path(folder))
    print(f"\n{name} took {perf_counter() - start:.0f} s\n", flush=True)
