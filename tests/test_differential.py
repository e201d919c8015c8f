"""Random forms, meshes and conditions: each answer is within its estimate, or says why not."""

from itertools import product

import pytest

from tests import multilevel_draws
from tests.draws import STRUCTURES, check, judge
from tests.helpers import CELLS

EVERY = list(product(CELLS, STRUCTURES, (False, True)))
SOME = [
    ("quadrilateral", "two phases", True),
    ("quadrilateral", "tensor", False),
    ("triangle", "product", True),
    ("hexahedron", "sum", False),
    ("tetrahedron", "plain", True),
]


@pytest.mark.parametrize("kind", SOME, ids=str)
def test_draws(kind, record_property):
    check([judge(seed, [kind]) for seed in range(10)], record_property)


def test_draws_in_the_multilevel_formulation(record_property):
    check([judge(seed, SOME, multilevel_draws.usual, 2) for seed in range(40)], record_property)


@pytest.mark.parametrize("formulation", ["multilevel", None])
def test_draws_that_strain_the_pieces(formulation, record_property):
    cells, seeds = (CELLS, range(24)) if formulation else (CELLS[2:], range(24, 30))
    check([multilevel_draws.judge(seed, cells, formulation) for seed in seeds], record_property)


def test_draws_on_which_slepc_may_break_down(record_property):
    check([judge(seed, EVERY) for seed in [2799, 3561]], record_property)


def test_draws_with_a_hopeless_shot_or_a_large_offset(record_property):
    check([judge(seed, EVERY) for seed in [1103, 2777, 2781, 3863]], record_property)


@pytest.mark.slow
@pytest.mark.parametrize("start", range(0, 4000, 500))
def test_thousands_of_draws(start, record_property):
    check([judge(seed, EVERY) for seed in range(start, start + 500)], record_property)


@pytest.mark.slow
def test_a_thousand_multilevel_draws(record_property):
    check([judge(seed, EVERY, multilevel_draws.usual, 2) for seed in range(600)], record_property)
    check([multilevel_draws.judge(seed, CELLS) for seed in range(400)], record_property)
