"""The LU kernel against LAPACK."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgems.kernels import lu
from edgems.kernels.dissection import Plans
from edgems.kernels.fronts import Summands
from tests.helpers import COMPLEX

pytestmark = pytest.mark.scalars


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    symmetric=st.booleans(),
    imaginary=st.sampled_from([0, 1j] if COMPLEX else [0]),
    k=st.sampled_from([3, 8, 150]),
    lean=st.booleans(),
    columns=st.sampled_from([1, 2, 5]),
)
def test_schur_complement_and_sweeps(seed, symmetric, imaginary, k, lean, columns):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 12)
    dofmap = np.array([rng.permutation(3 * k)[:k] for _ in range(count)])
    dofmap = np.unique(dofmap, return_inverse=True)[1].reshape(count, k).astype(np.int32)
    n, matrices = dofmap.max() + 1, rng.normal(size=(count, k, k))
    matrices = matrices + imaginary * rng.normal(size=matrices.shape)
    matrices += symmetric * matrices.transpose(0, 2, 1)
    matrices += 6 * k * np.eye(k) * rng.choice([-1, 1], n)[dofmap][:, None]
    plan = Plans(leaf=2).get(
        dofmap, rng.uniform(size=n) < 0.3, lambda: rng.uniform(size=(count, 2))
    )
    A = np.zeros((n, n), matrices.dtype)
    np.add.at(A, (dofmap[:, :, None], dofmap[:, None, :]), matrices)
    i, b = plan.order[: plan.eliminated], plan.order[plan.eliminated :]
    factor, schur = lu.LU(plan, single=lean), np.empty((len(b), len(b)), A.dtype)
    factor.factorise(Summands(matrices), schur)
    factor.keep()
    response = np.linalg.solve(A[np.ix_(i, i)], A[np.ix_(i, b)])
    assert schur == pytest.approx(A[np.ix_(b, b)] - A[np.ix_(b, i)] @ response, abs=1e-9)
    truth = rng.normal(size=(n, columns)) * (1 + 2j if COMPLEX else 1)
    loads, x = np.asfortranarray(A @ truth), np.empty_like(truth)
    factor.condense(plan.order, loads, x, None)
    loads[b] = np.linalg.solve(schur, loads[b])
    factor.expand(plan.order, loads, x)
    assert loads == pytest.approx(truth, abs=1e-5 if lean else 1e-9)


def test_a_zero_pivot_is_raised_and_reported():
    plan = Plans(leaf=2).get(np.array([[0, 1]], "i4"), np.zeros(2, bool), lambda: np.zeros((1, 2)))
    factor = lu.LU(plan)
    factor.factorise(Summands(np.array([[[0.0, 1.0], [2.0, 0.0]]])))
    assert factor.least_pivot == 0
    assert factor.solve(np.array([[3.0], [4.0]]))[:, 0] == pytest.approx([2, 3], rel=1e-6)
