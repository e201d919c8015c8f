"""The differential test on other spaces."""

from itertools import product

from mpi4py import MPI

import pytest

from tests.draws import check
from tests.equations import system_draws
from tests.equations.element_draws import STRUCTURES, judge
from tests.helpers import CELLS, marked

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
MILD = list(product(CELLS[::-1], (1,), ("elastic", "anisotropic"), ("mild",)))
SYSTEMS = list(product(CELLS, (1,), system_draws.STRUCTURES))
SYSTEMS += list(product(CELLS[:2], (2,), system_draws.STRUCTURES))
SOME_SYSTEMS = [
    ("quadrilateral", 1, "network"),
    ("tetrahedron", 1, "exchange"),
    ("triangle", 1, "thermoelastic"),
    ("quadrilateral", 1, "piezoelectric"),
]


def verdicts(kinds, seeds):
    return [judge(seed, kinds, MPI.COMM_WORLD) for seed in seeds]


@pytest.mark.parametrize(
    "kind", marked(SOME_SYSTEMS + SOME, scalars=(SOME_SYSTEMS + SOME)[::4]), ids=str
)
def test_draws(kind, record_property):
    check(verdicts([kind], range(8)), record_property)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("size", marked([(1, 6), (8, 240)], slow=[(8, 240)]), ids=str)
def test_multilevel_elasticity(run_on, size, ranks, record_property):
    given = MILD[: size[0]], range(size[1])
    found = verdicts(*given) if ranks == 1 else run_on(ranks, verdicts, *given, timeout=1200)
    check(found, record_property)
    assert sum(verdict[-1].get("ran") == "multilevel" for verdict in found) >= size[1] / 2


def test_draws_on_three_ranks(run_on, record_property):
    check(run_on(3, verdicts, SOME + SOME_SYSTEMS, range(10)), record_property)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 500])
@pytest.mark.parametrize("kinds", [EVERY, SYSTEMS], ids=["elements", "systems"])
def test_a_thousand_draws(kinds, start, record_property):
    check(verdicts(kinds, range(start, start + 500)), record_property)


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [EVERY, SYSTEMS], ids=["elements", "systems"])
def test_every_kind_on_three_ranks(run_on, kinds, record_property):
    seeds = range(1000, 1000 + 2 * len(kinds))
    check(run_on(3, verdicts, kinds, seeds, timeout=1200), record_property)
