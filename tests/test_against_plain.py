"""Both formulations against their plain statement, on gallery fields. It needs no outside data."""

import pytest
from dolfinx import fem

import edgems
from edgems import gallery
from tests import plain
from tests.helpers import FORMULATIONS, box, diffusion, direct, distance, rough

pytestmark = pytest.mark.brief

BASES = edgems.Hierarchical(1), edgems.Haar(1), edgems.Steklov(6)


def compare(setup, coarse, basis, formulation):
    expected = fem.Function(setup.V)
    expected.x.array[:] = plain.solve(setup, coarse, basis, formulation)
    u = setup.problem(coarse=coarse, basis=basis, formulation=formulation).solve()
    error = distance(setup.a, expected, direct(setup))
    assert error > 1e-5  # so that being near the fine solution is not enough
    assert distance(setup.a, u, expected) < 1e-3 * error


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("basis", BASES, ids=str)
def test_a_small_lognormal_field(basis, formulation):
    compare(diffusion(box(24), gallery.lognormal(24, contrast=1e4)), 3, basis, formulation)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("basis", [*BASES, edgems.Hierarchical(0)], ids=str)
@pytest.mark.parametrize(
    ("field", "n", "cell", "coarse"),
    [
        (gallery.channels_2d, 96, "quadrilateral", 6),
        (gallery.lognormal, 75, "triangle", 5),
        (gallery.channels_3d, 15, "hexahedron", 3),
    ],
)
def test_gallery_fields(field, n, cell, coarse, basis, formulation):
    # A little noise parts the multiple eigenvalues of uniform neighbourhoods.
    values = field(n) * (1 + 0.5 * rough(field(n).ndim, 2.0, n))
    compare(diffusion(box(n, cell), values), coarse, basis, formulation)
