"""Random convection and wave problems: the estimate is 0.5 to 3 times the error, or says why."""

from itertools import product

import pytest

from tests.draws import check
from tests.equations.draws import STRUCTURES, judge
from tests.helpers import CELLS, marked

EVERY = list(product(CELLS, STRUCTURES))
SOME = [
    ("quadrilateral", "waves"),
    ("triangle", "SUPG"),
    ("quadrilateral", "conservative"),
    ("tetrahedron", "convection"),
    ("triangle", "skew"),
]


@pytest.mark.parametrize("kind", marked(SOME, scalars=SOME[:2]), ids=str)
def test_draws(kind, record_property):
    check([judge(seed, [kind]) for seed in range(12)], record_property)


@pytest.mark.slow
@pytest.mark.parametrize("start", range(0, 2000, 500))
def test_thousands_of_draws(start, record_property):
    check([judge(seed, EVERY) for seed in range(start, start + 500)], record_property)
