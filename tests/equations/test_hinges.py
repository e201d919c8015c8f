"""Parts that meet at a node or an edge: a mechanism is refused, and a stiff frame is solved."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import pytest
from dolfinx import mesh
from ufl import as_vector, div, dx, grad, inner

import edgems
from tests.equations.truth import constant, distance, elastic, holding, lu, matrix, space
from tests.helpers import box

CORNER = [[1, 0], [0, 1]]
ARCH = [[1, 0, 0, 0, 1], [0, 1, 0, 1, 0], [0, 0, 1, 0, 0]]  # four hinges
ZIGZAG = [[1, 0, 0, 1], [0, 1, 1, 0]]  # two hinges, between two held blocks
EDGE = [[[1, 0], [0, 1]]]


def blocks(pattern, cell="quadrilateral", each=6, degree=1, ends=1, stress=elastic):
    """Unit blocks where the pattern is 1, under their weight, clamped at one end or both."""
    shape = np.shape(pattern)[::-1]
    whole = box(each * np.array(shape), cell, np.array(shape))
    owned = whole.topology.index_map(len(shape)).size_local
    cells = np.flatnonzero(edgems.sample(pattern, whole).x.array[:owned]).astype(np.int32)
    V, u, v = space(mesh.create_submesh(whole, len(shape), cells)[0], degree, len(shape))
    held = lambda x: np.isclose(x[0], 0) | (np.isclose(x[0], shape[0]) & (ends == 2))  # noqa: E731
    bcs = [holding(V, held, lambda x: 0 * x[: len(shape)])]
    return stress(2e11, 0.3, u, v) * dx, inner(-1, v[1]) * dx, bcs


def refuse_mechanisms():
    for posed, where in [
        (blocks(CORNER, each=16), r"\(1, 1\)"),
        (blocks(CORNER, "triangle", degree=2), r"\(1, 1\)"),
        (blocks(ARCH, ends=2), r"\([1-4], [12]\)"),
        (blocks(EDGE, "tetrahedron", 3), r"\(1, 1, "),
    ]:
        a, L, bcs = posed
        for load in (L, constant(a.arguments()[0].ufl_function_space(), 0) * L):
            with pytest.raises(edgems.InputError, match=f"mechanism.*hinge at {where}"):
                edgems.MultiscaleProblem(a, load, bcs).solve()
    frame = edgems.MultiscaleProblem(*blocks(ZIGZAG, ends=2))
    frame.solve()
    assert frame.outflows()[0] == pytest.approx([0, -4], abs=1e-6)


def test_mechanisms_are_refused():
    refuse_mechanisms()


@pytest.mark.scalars
def test_a_mechanism_is_named_in_a_system_too():
    V, U, W = space(blocks(CORNER)[0].arguments()[0].ufl_function_space().mesh, 1, 3)
    u, v = (as_vector([w[1], w[2]]) for w in (U, W))
    a = elastic(2e11, 0.3, u, v) - inner(4e6 * U[0], div(v)) + inner(grad(U[0]), grad(W[0]))
    bcs = [holding(V, lambda x: np.isclose(x[0], 0), lambda x: 0 * x)]
    with pytest.raises(edgems.InputError, match=r"mechanism.*hinge at \(1, 1\)"):
        edgems.MultiscaleProblem(a * dx, inner(1, W[0]) * dx, bcs).solve()


def test_mechanisms_are_refused_on_three_ranks(run_on):
    run_on(3, refuse_mechanisms)


@pytest.mark.parametrize(
    "options",
    [
        {"pattern": ZIGZAG, "ends": 2},
        {"pattern": CORNER, "stress": lambda E, nu, u, v: elastic(E, nu, u, v) + E * inner(u, v)},
        {
            "pattern": CORNER,
            "stress": lambda E, nu, u, v: elastic(1, nu, u, v) + inner(grad(u), grad(v)),
        },
    ],
    ids=["a frame", "on springs", "rotations are felt"],
)
def test_hinged_parts_that_cannot_turn_are_solved(options):
    a, L, bcs = blocks(**options)
    assert distance(matrix(a), edgems.MultiscaleProblem(a, L, bcs).solve(), lu(a, L, bcs)[0]) < 1e-5
