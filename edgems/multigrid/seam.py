"""Nodes of a graph that are one, as on opposite sides of a periodic box. All is collective."""

import numpy as np

from edgems.kernels import relaxation
from edgems.kernels.components import least_joined
from edgems.multigrid.graph import Edges, Graph, Links, delivered, joined
from edgems.runtime.halo import Halo


class Seam:
    """Of each set that the global ``pairs`` join, the first is the *master* and the rest *images*.

    Attributes:
        images: This rank's.
        masters: Their masters' global numbers.
    """

    def __init__(self, nodes: Halo, pairs: np.ndarray) -> None:
        names, links = np.unique(pairs, return_inverse=True)
        least = names[least_joined(len(names), links)]
        self._every, self._theirs = names[least != names], least[least != names]
        mine = nodes.owners(self._every) == nodes.comm.rank
        self.images, self.masters = self._every[mine] - nodes.start, self._theirs[mine]
        self._halo = Halo(nodes.comm, nodes.owned, self.masters)

    def spread(self, x: np.ndarray) -> None:
        """Give each image its master's row."""
        x[self.images] = self._halo.ghost_rows(x)

    def fold(self, r: np.ndarray) -> None:
        """Move each image's row onto its master's."""
        self._halo.combine(r, r[self.images])
        r[self.images] = 0.0

    def merged[G: Graph](self, graph: G) -> G:
        """A graph of stencils with each image's edges moved to its master, and the images fixed.

        A row keeps its other edges in their order, and those that it gains come last.
        """
        edges, halo, start = graph.edges, graph.halo, graph.halo.start
        imaged, near = np.zeros((2, halo.owned))
        imaged[self.images] = 1.0
        relaxation.add_flows(edges.pattern, np.ones(len(edges.strengths)), imaged, near)
        touched = np.flatnonzero((near != 0) | (imaged != 0))
        inner, cut = edges.listed(touched, start), graph.cut_links()
        leaving = inner.where(self._touch(inner))
        moved = joined([leaving, leaving.reversed(), cut.where(self._touch(cut))])
        moved = moved._replace(rows=self._master_of(moved.rows), ends=self._master_of(moved.ends))
        moved = delivered(halo, moved)
        within = halo.owners(moved.ends) == graph.comm.rank
        gained = moved.where(within & (moved.ends < start + moved.rows))
        rows = np.union1d(touched, gained.rows)
        kept, cut = (x.where(~self._touch(x)) for x in (edges.listed(rows, start), cut))
        kept, cut = (x._replace(rows=x.rows - start) for x in (kept, cut))
        own = joined([kept, gained])
        edges = _with_rows(edges, rows, own._replace(ends=own.ends - start))
        fixed = graph.fixed | (imaged != 0)
        return graph.rewired(
            graph.comm, edges, graph.leak, fixed, joined([cut, moved.where(~within)])
        )

    def _master_of(self, numbers: np.ndarray) -> np.ndarray:
        result, found = numbers.copy(), np.isin(numbers, self._every)
        result[found] = self._theirs[np.searchsorted(self._every, numbers[found])]
        return result

    def _touch(self, links: Links) -> np.ndarray:
        return np.isin(links.rows, self._every) | np.isin(links.ends, self._every)


def _with_rows(edges: Edges, rows: np.ndarray, links: Links) -> Edges:
    """With a new stencil for each of the ``rows``, of the ``links`` that it has."""
    if not len(rows):
        return edges
    links, count = links.where(np.argsort(links.rows, kind="stable")), len(edges.strengths)
    spans = np.column_stack([np.searchsorted(links.rows, rows, side) for side in ("left", "right")])
    repeats = edges.repeats.copy()
    repeats[rows, 0] = len(edges.starts) // 2 + np.arange(len(rows))
    repeats[rows, 1] = len(edges.ends) - count
    more = count + spans.ravel(), (links.ends - links.rows).astype(np.int32), *links[2:]
    return Edges(*map(np.concatenate, zip(edges[:4], more, strict=True)))._replace(repeats=repeats)
