"""The differential test on other spaces. Run as a module, it prints the outcomes of some seeds."""

import json
import sys
from collections import Counter
from itertools import product

from mpi4py import MPI

import pytest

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
FAIR = "agrees", "beyond LU", "warned", "refused", "hopeless, and says so"


def check(outcomes):
    assert {seed: outcome for seed, outcome in outcomes if outcome not in FAIR} == {}
    assert Counter(outcome for _, outcome in outcomes)["agrees"] > 0.7 * len(outcomes)


def on_three_ranks(kinds, start, end):
    words = "-m", "mpi4py", "-m", "tests.equations.test_element_draws", kinds, start, end
    done = mpiexec(3, *words, timeout=300 + 3 * (end - start))
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout)


@pytest.mark.parametrize("kind", SOME[: 1 if COMPLEX else None], ids=str)
def test_draws(kind):
    check([(seed, judge(seed, [kind]).outcome) for seed in range(15)])


@pytest.mark.skipif(COMPLEX, reason="the real build has run them")
def test_draws_on_three_ranks():
    check(on_three_ranks("SOME", 0, 12))


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 500])
def test_a_thousand_draws(start):
    check([(seed, judge(seed, EVERY).outcome) for seed in range(start, start + 500)])


@pytest.mark.slow
def test_every_kind_on_three_ranks():
    check(on_three_ranks("EVERY", 1000, 1000 + 2 * len(EVERY)))


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[2:]))
    verdicts = [judge(seed, globals()[sys.argv[1]], MPI.COMM_WORLD) for seed in seeds]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps([(verdict.about["seed"], verdict.outcome) for verdict in verdicts]))
