"""Random convection and wave problems: the estimate is 0.5 to 3 times the error, or says why."""

from collections import Counter
from itertools import product

import pytest

from tests.equations.draws import STRUCTURES, judge
from tests.helpers import CELLS

EVERY = list(product(CELLS, STRUCTURES))
SOME = [
    ("quadrilateral", "waves"),
    ("triangle", "SUPG"),
    ("quadrilateral", "conservative"),
    ("tetrahedron", "convection"),
    ("triangle", "skew"),
]


def check(seeds, kinds):
    verdicts = [judge(seed, kinds) for seed in seeds]
    fair = "agrees", "beyond LU", "warned", "refused", "hopeless, and says so"
    assert [verdict for verdict in verdicts if verdict.outcome not in fair] == []
    assert Counter(verdict.outcome for verdict in verdicts)["agrees"] > 0.75 * len(verdicts)


@pytest.mark.parametrize("kind", SOME, ids=str)
def test_draws(kind):
    check(range(20), [kind])


@pytest.mark.slow
@pytest.mark.parametrize("start", range(0, 2000, 500))
def test_thousands_of_draws(start):
    check(range(start, start + 500), EVERY)
