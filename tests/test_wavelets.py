import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import edgems
from edgems.wavelets import haar, hierarchical

X = (np.arange(4096) + 0.5) / 4096


@pytest.mark.parametrize("level", range(6))
def test_haar_is_orthonormal(level):
    values = haar(level, X)
    assert np.allclose(values.T @ values / len(X), np.eye(2**level))


def test_hierarchical_is_orthogonal_in_energy():
    slopes = np.diff(hierarchical(4, np.linspace(0, 1, 65))[:, 1:], axis=0)
    gram = slopes.T @ slopes
    assert np.allclose(gram, np.diag(np.diag(gram)))
    assert np.diag(gram).min() > 0


@pytest.mark.parametrize("family", [haar, hierarchical])
@given(level=st.integers(0, 6), x=st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_levels_are_nested(family, level, x):
    coarse = family(level, x)
    assert np.array_equal(family(level + 1, x)[:, : coarse.shape[1]], coarse)


@pytest.mark.parametrize(("family", "order"), [(haar, 1), (hierarchical, 2)])
def test_approximation_rate(family, order):
    f = np.exp(X) * np.sin(3 * X)
    errors = [np.linalg.lstsq(family(level, X), f)[1][0] ** 0.5 for level in (4, 5)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize(
    ("basis", "dim", "count"),
    [
        (edgems.Haar(2), 2, 16),
        (edgems.Haar(1), 3, 24),
        (edgems.Hierarchical(2), 2, 16),
        (edgems.Hierarchical(1), 3, 26),
    ],
)
def test_traces_are_independent_and_span_the_constant(basis, dim, count):
    points = np.indices((13,) * dim).reshape(dim, -1).T / 12
    traces = basis._traces(points[((points == 0) | (points == 1)).any(axis=1)])
    assert traces.shape[1] == np.linalg.matrix_rank(traces) == count
    assert np.allclose(traces @ np.linalg.lstsq(traces, np.ones(len(traces)))[0], 1)
