"""Run the benchmarks and print their tables. Set EDGEMS_DATA for SPE10; else the gallery serves."""

import argparse
import tempfile
from pathlib import Path

from benchmarks import (
    accuracy,
    boomer,
    bounds,
    libraries,
    local_solvers,
    one_shot,
    reuse,
    scaling,
    stiffness,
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
        upscaling.images,
        stiffness.stiffness,
        stiffness.large_cell,
        bounds.bounds,
        one_shot.cold,
        one_shot.paper,
        scaling.growth,
        reuse.reuse,
        local_solvers.local,
        libraries.libraries,
        accuracy.estimate,
        accuracy.contrast,
        accuracy.stress,
    )
}

listing = "\n".join(f"  {name:12}{suite.__doc__}" for name, suite in SUITES.items())
parser = argparse.ArgumentParser(
    description=__doc__, epilog=listing, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("suites", nargs="*", help="default: all")
names = parser.parse_args().suites or list(SUITES)
if unknown := set(names) - set(SUITES):
    parser.error(f"unknown suites: {', '.join(unknown)}")
if not boomer.AVAILABLE:
    print("BoomerAMG, the strongest peer in 3-D, is left out: install libhypre-dev")
for name in names:
    with tempfile.TemporaryDirectory() as folder:
        SUITES[name](Path(folder))
