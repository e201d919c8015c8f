"""The multigrid on plain graphs, against SciPy."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg, spsolve

from edgems.exceptions import Singular
from edgems.multigrid.balance import Balance
from edgems.multigrid.graph import Edges, Graph
from edgems.multigrid.level import Level


def network(seed, nodes, contrast):
    """A chain with random short cuts, held at a few nodes. Returns its Graph and its matrix."""
    rng = np.random.default_rng(seed)
    rows = np.r_[1:nodes, rng.integers(1, nodes, 2 * nodes)]
    ends = (rows - np.r_[np.ones(nodes - 1, int), rng.choice([2, 30, 31], 2 * nodes)]).clip(0)
    order = rng.permutation(nodes) if seed % 2 else np.arange(nodes)
    pairs = np.sort([order[rows], order[ends]], axis=0)[::-1]
    W = sparse.csr_array((contrast ** rng.uniform(size=len(rows)), tuple(pairs)), (nodes, nodes))
    leak, fixed = 0.01 * (rng.uniform(size=nodes) < 0.01), np.zeros(nodes, bool)
    fixed[rng.integers(nodes, size=3)] = True
    edges = Edges(W.indptr.astype(np.int64), W.indices.astype(np.int32), W.data, W.data)
    A = sparse.diags_array(leak + (W + W.T).sum(axis=0)) - W - W.T
    return Graph(MPI.COMM_SELF, edges, leak, fixed), A.tocsr()


networks = st.builds(
    network, st.integers(0, 999), st.integers(5, 6000), st.sampled_from([1.0, 1e3, 1e6])
)


@settings(max_examples=25)
@given(networks)
def test_pieces_are_connected_and_their_graph_is_galerkins(drawn):
    graph, A = drawn
    level, rng = Level(graph), np.random.default_rng(0)
    x, parent = rng.normal(size=graph.nodes), level.pieces.parent
    assert np.allclose(graph.product(x), A @ x, rtol=0, atol=1e-12 * A.max())
    assert not parent[graph.fixed].any()
    i, j = A.nonzero()
    inner = (parent[i] == parent[j]) | (parent[i] + parent[j] == 0)
    within = sparse.coo_array((np.ones(inner.sum()), (i[inner], j[inner])), A.shape)
    parts = connected_components(within)[1]
    assert len(np.unique(parts[parent > 0])) == level.pieces.graph.free <= 0.7 * graph.nodes
    y = rng.normal(size=level.pieces.graph.nodes)
    expected = np.bincount(parent, A @ y[parent], len(y))
    assert np.allclose(level.pieces.graph.product(y), expected, rtol=0, atol=1e-11 * A.max())


@settings(max_examples=25)
@given(networks)
def test_the_linear_cycle_is_symmetric_and_preconditions_scipys_cg(drawn):
    graph, A = drawn
    level, free = Level(graph), ~graph.fixed
    level.hold()
    r, s = np.random.default_rng(1).normal(size=(2, graph.nodes)) * free
    Br, Bs, both = (level.solve(x[:, None], linear=True)[:, 0] for x in (r, s, r + 2 * s))
    assert not Br[graph.fixed].any()
    assert np.allclose(both, Br + 2 * Bs, rtol=0, atol=1e-7 * np.abs([Br, Bs]).max())
    assert abs(s @ Br - r @ Bs) < 1e-7 * np.sqrt((r @ Br) * (s @ Bs))

    def cycle(x):
        whole = np.zeros(graph.nodes)
        whole[free] = x
        return level.solve(whole[:, None], linear=True)[free, 0]

    A = A[free][:, free]
    x = cg(A, r[free], rtol=1e-14, maxiter=80, M=LinearOperator(A.shape, cycle))[0]
    error = x - (truth := spsolve(A.tocsc(), r[free]))
    assert error @ A @ error < 1e-10 * (truth @ A @ truth)


@settings(max_examples=25)
@given(networks)
def test_mended_flows_balance_at_every_free_node(drawn):
    graph, _ = drawn
    left, (rows, ends, *_) = np.random.default_rng(2).normal(size=graph.nodes), graph.links()
    (flows, _), drained = Balance(graph).carry(left.copy())
    out = np.bincount(rows, flows, graph.nodes) - np.bincount(ends, flows, graph.nodes)
    assert np.abs(out + graph.leak * drained - left)[~graph.fixed].max(initial=0) < 1e-11


def test_a_graph_that_nothing_holds_is_refused():
    graph, _ = network(0, 50, 1.0)
    loose = Graph(graph.comm, graph.edges, 0 * graph.leak, np.zeros(50, bool))
    with pytest.raises(Singular, match="singular to working precision"):
        Level(loose).hold()
