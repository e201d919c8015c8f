"""Random forms, meshes and conditions: each answer is within its estimate, or says why not."""

from collections import Counter
from itertools import product

import pytest

from tests.draws import STRUCTURES, judge
from tests.helpers import CELLS

EVERY = list(product(CELLS, STRUCTURES, (False, True)))
SOME = [
    ("quadrilateral", "two phases", True),
    ("quadrilateral", "tensor", False),
    ("triangle", "product", True),
    ("hexahedron", "sum", False),
    ("tetrahedron", "plain", True),
]


def check(seeds, kinds):
    verdicts = [judge(seed, kinds) for seed in seeds]
    fair = "agrees", "beyond LU", "warned", "refused"
    assert [verdict for verdict in verdicts if verdict.outcome not in fair] == []
    assert Counter(verdict.outcome for verdict in verdicts)["agrees"] > 0.75 * len(verdicts)


@pytest.mark.parametrize("kind", SOME, ids=str)
def test_draws(kind):
    check(range(15), [kind])


def test_draws_on_which_slepc_may_break_down():
    check([2799, 3561], EVERY)


@pytest.mark.slow
@pytest.mark.parametrize("start", range(0, 4000, 500))
def test_thousands_of_draws(start):
    check(range(start, start + 500), EVERY)
