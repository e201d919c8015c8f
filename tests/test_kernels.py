"""The compiled kernels, against dense LAPACK and dolfinx's assembly."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from edgems.kernels.dissection import Plans
from edgems.kernels.frontal import Cholesky, NotPositive
from edgems.kernels.fronts import Summands
from edgems.kernels.orthonormal import independent_columns, orthonormaliser
from edgems.kernels.packed import Triangle
from edgems.kernels.sweeps import backward, forward
from edgems.operator.operator import Operator
from edgems.runtime.memory import Room
from tests.helpers import CELLS, ROOT, box, diffusion, distort


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    count=st.integers(1, 150),
    width=st.integers(2, 9),
    leaf=st.integers(1, 40),
    columns=st.sampled_from([1, 2, 7, 16, 19]),
)
def test_frontal_solves_and_condenses_any_sum_of_elements(seed, count, width, leaf, columns):
    rng = np.random.default_rng(seed)
    raw = np.array([rng.choice(count + width, width, replace=False) for _ in range(count)])
    dofmap = np.unique(raw, return_inverse=True)[1].reshape(raw.shape).astype(np.int32)
    n, roots = dofmap.max() + 1, rng.normal(size=(count, width, width))
    matrices = roots @ roots.transpose(0, 2, 1) + np.eye(width)
    A = np.zeros((n, n))
    np.add.at(A, (dofmap[:, :, None], dofmap[:, None, :]), matrices)
    kept = rng.uniform(size=n) < 0.3
    plan = Plans(leaf).get(dofmap, kept, lambda: rng.integers(0, 5, (count, 2)))
    A, k = A[np.ix_(plan.order, plan.order)], plan.eliminated
    assert not kept[plan.order[:k]].any() and kept[plan.order[k:]].all()

    factor, triangle = Cholesky(plan), Triangle(n - k, Room())
    factor.factorise(Summands(matrices, A.sum(axis=1)), triangle.blank(A.dtype))
    schur = triangle.dense()
    assert np.allclose(schur, A[k:, k:] - A[k:, :k] @ np.linalg.solve(A[:k, :k], A[:k, k:]))
    assert np.allclose(triangle.values[: n - k], schur.sum(axis=1))
    y, dofs = rng.normal(size=(n - k, columns)), np.arange(n - k, dtype=np.int32)
    for gemm in (False, True):
        product = np.zeros_like(y)
        triangle.apply(dofs, y, product, gemm)
        assert np.allclose(product, schur @ y)
    b = rng.normal(size=(n, columns))
    x = b.copy()
    forward(plan.fronts, plan.indices, factor.panels, x)
    x[k:] = np.linalg.solve(schur, x[k:])
    backward(plan.fronts, plan.indices, factor.panels, x)
    assert np.allclose(A @ x, b)
    if k:
        with pytest.raises(NotPositive, match="pivot"):
            factor.factorise(Summands(-matrices))


def test_a_front_taller_than_the_blocks_of_its_elimination():
    rng, n = np.random.default_rng(0), 1450
    root = rng.normal(size=(n, n))
    A, dofmap = root @ root.T + n * np.eye(n), np.arange(n, dtype=np.int32)[None]
    plan = Plans(1).get(dofmap, dofmap[0] >= 430, lambda: np.zeros((1, 2)))
    triangle = Triangle(n - 430, Room())
    Cholesky(plan).factorise(Summands(A[None], A.sum(axis=1)), triangle.blank(A.dtype))
    expected = A[430:, 430:] - A[430:, :430] @ np.linalg.solve(A[:430, :430], A[:430, 430:])
    assert np.allclose(triangle.dense(), expected)


@given(seed=st.integers(0, 10**6), rows=st.integers(1, 30), rank=st.integers(1, 12))
def test_dependent_columns_are_dropped_and_the_span_kept(seed, rows, rank):
    rng = np.random.default_rng(seed)
    functions = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, 15))
    q = independent_columns(functions, 1e-10)
    assert q.shape[1] == min(rows, rank)
    assert np.allclose(q @ (q.T @ functions), functions)
    gram = q.T @ (10 ** rng.uniform(0, 6, (rows, 1)) * q)
    t = orthonormaliser(gram)
    assert np.allclose(t.T @ gram @ t, np.eye(len(gram)))


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("kind", ["affine", "nonlinear", "of x", "distorted"])
def test_element_matrices_sum_to_dolfinx_matrix(cell, kind):
    domain = box(3, cell)
    setup = diffusion(distort(domain) if kind == "distorted" else domain)
    u, v, dim = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V), domain.topology.dim
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    dx = ufl.dx(domain, subdomain_data=mesh.meshtags(domain, dim, cells, cells % 3))
    k = {"nonlinear": setup.kappa**2, "of x": setup.kappa + ufl.SpatialCoordinate(domain)[0]}
    a = k.get(kind, 2 * setup.kappa + 3) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    a += u * v * dx(1) + setup.kappa * u * v * ufl.ds
    elements = Operator(a, [], None, None).elements
    expected = fem.assemble_matrix(fem.form(a)).to_dense()
    found, dofs = np.zeros_like(expected), elements.dofmap
    np.add.at(found, (dofs[:, :, None], dofs[:, None, :]), elements.matrices(cells))
    assert np.abs(found - expected).max() < 1e-13 * np.abs(expected).max()


def test_the_cache_follows_a_kernel_in_another_file(tmp_path):
    """As after a `git pull`. The command's notice comes only when there is compiling to do."""
    shutil.copytree(ROOT / "edgems", tmp_path / "edgems", ignore=shutil.ignore_patterns("*.nb?"))
    code = (
        "import numpy as np; from edgems.cli.compiling import announced\n"
        "from edgems.kernels.rows import take\n"
        "with announced(print): print(take(np.full((1, 2), 3.0), np.array([0])).sum())"
    )

    def run():
        words = [sys.executable, "-c", code]
        done = subprocess.run(
            words, cwd=tmp_path, capture_output=True, encoding="utf-8", check=True
        )
        return "compiling" in done.stdout, float(done.stdout.split()[-1])

    assert [run(), run()] == [(True, 6.0), (False, 6.0)]
    callee = tmp_path / "edgems" / "kernels" / "vectors.py"
    callee.write_text(callee.read_text().replace("fmul(weight,", "fadd(weight,"))
    assert run() == (True, 8.0)


def test_kernels_run_with_no_folder_to_cache_them_in(tmp_path):
    (tmp_path / "file").touch()
    env = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    env |= {"NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache")}
    code = "from numpy import *; from edgems.kernels import rows; "
    code += "print(rows.take(eye(2), arange(1)))"
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | env, capture_output=True, encoding="utf-8"
    )
    assert done.stdout == "[[1. 0.]]\n"
    assert done.stderr.count("set NUMBA_CACHE_DIR") == 1
