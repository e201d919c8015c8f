"""The differential test on other spaces. Run as a module, it prints the outcomes of some seeds."""

import json
import sys
from itertools import product

from mpi4py import MPI

import pytest

from tests.draws import Verdict, check
from tests.equations import system_draws
from tests.equations.element_draws import STRUCTURES, judge
from tests.helpers import CELLS, COMPLEX, mpiexec

EVERY = [
    (cell, degree, structure)
    for cell, degree, structure in product(CELLS, (1, 2, 3), STRUCTURES)
    if (degree > 1 or structure not in STRUCTURES[:2])
    and (degree < 3 or cell in CELLS[:2] or structure in STRUCTURES[:2])
]
SOME = [
    ("quadrilateral", 1, "elastic"),
    ("triangle", 2, "anisotropic"),
    ("tetrahedron", 2, "diffusion"),
    ("quadrilateral", 3, "transport"),
    ("triangle", 1, "vibration"),
    ("tetrahedron", 1, "species"),
]
SYSTEMS = list(product(CELLS, (1,), system_draws.STRUCTURES))
SYSTEMS += list(product(CELLS[:2], (2,), system_draws.STRUCTURES))
SOME_SYSTEMS = [
    ("quadrilateral", 1, "network"),
    ("tetrahedron", 1, "exchange"),
    ("triangle", 1, "thermoelastic"),
    ("quadrilateral", 1, "piezoelectric"),
]


def on_three_ranks(kinds, start, end):
    words = "-m", "mpi4py", "-m", "tests.equations.test_element_draws", kinds, start, end
    done = mpiexec(3, *words, timeout=300 + 3 * (end - start))
    assert done.returncode == 0, done.stderr[-3000:]
    return [Verdict(*verdict) for verdict in json.loads(done.stdout)]


@pytest.mark.parametrize("kind", (SOME_SYSTEMS + SOME)[:: 4 if COMPLEX else 1], ids=str)
def test_draws(kind, record_property):
    check([judge(seed, [kind]) for seed in range(15)], record_property, 0.3)


@pytest.mark.skipif(COMPLEX, reason="the real build has run them")
@pytest.mark.parametrize("kinds", ["SOME", "SOME_SYSTEMS"])
def test_draws_on_three_ranks(kinds, record_property):
    check(on_three_ranks(kinds, 0, 12), record_property, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 500])
@pytest.mark.parametrize("kinds", [EVERY, SYSTEMS], ids=["elements", "systems"])
def test_a_thousand_draws(kinds, start, record_property):
    check([judge(seed, kinds) for seed in range(start, start + 500)], record_property, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("kinds", ["EVERY", "SYSTEMS"])
def test_every_kind_on_three_ranks(kinds, record_property):
    check(on_three_ranks(kinds, 1000, 1000 + 2 * len(globals()[kinds])), record_property, 0.3)


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[2:]))
    verdicts = [judge(seed, globals()[sys.argv[1]], MPI.COMM_WORLD) for seed in seeds]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(verdicts, default=str))
