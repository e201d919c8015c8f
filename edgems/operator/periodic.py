"""Which nodes on opposite sides of a mesh's box are one and the same.

Sides are matched facet by facet, so a cell with only a corner on a side is joined to nothing there.
Of each set of nodes that are one, the lowest is the *master*, and the others are its *images*.
"""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from edgems import rounding
from edgems.exceptions import InputError
from edgems.kernels.components import least_joined
from edgems.runtime.halo import Halo
from edgems.runtime.parallel import on_root
from edgems.sampling import file_box
from edgems.text import SIDES, describe

_NEAR = 3e-3  # of a facet's inner radius
_CURE = (
    "make the cell a box, and mesh opposite sides alike, "
    "in gmsh with `Periodic Curve` (2-D) or `Periodic Surface` (3-D) "
    "`{high} = {low} Translate {…};`, or with gmsh.model.mesh.setPeriodic"
)


class Images(NamedTuple):
    """By global number, ascending. An image lies its ``shifts`` periods from its master.

    ``facing`` has the pairs of facets, each numbered by its cell and then its place there.
    """

    nodes: np.ndarray
    masters: np.ndarray
    shifts: np.ndarray
    facing: np.ndarray


class _Side(NamedTuple):
    """Facets × their nodes, vertices first; or, once they are matched, pairs of each."""

    nodes: np.ndarray
    x: np.ndarray
    facets: np.ndarray


def periodic_axes(periodic: object, spanned: np.ndarray) -> np.ndarray:
    """A mask of the axes that a mesh spans, from a word such as "xy"."""
    names = "".join("xyz"[axis] for axis in spanned)
    asked = periodic.lower().replace(",", "") if isinstance(periodic, str) else "?"
    if set(asked) - set(names):
        raise InputError(f"periodic takes some of {names!r}, as one word, not {periodic!r}")
    return np.array([name in asked for name in names])


def find_images(
    V: fem.FunctionSpace, nodes: Halo, x: np.ndarray, box: np.ndarray, spanned: np.ndarray,
    wanted: np.ndarray,
) -> Images:  # fmt: skip
    """Across the ``wanted`` axes of the ``box``, for local nodes that lie at x. Collective.

    If cells of the file were left out of the mesh, a facet may face a void.
    """
    comm, domain, stated = nodes.comm, V.mesh, file_box(V.mesh)
    box = box if stated is None else stated
    cells = V.dofmap.list[: domain.topology.index_map(domain.topology.dim).size_local]
    first = domain.topology.index_map(domain.topology.dim).local_range[0]
    vertices, *_, facets, _ = basix.topology(domain.basix_cell())
    closures = np.array(V.ufl_element().basix_element.entity_closure_dofs[-2])
    near = rounding.on_sides(
        x, cells[:, : len(vertices)], box, lambda n: comm.allreduce(n, op=MPI.MAX)
    )

    def side(mask: np.ndarray) -> _Side:
        some = np.flatnonzero(mask[cells[:, : len(vertices)]].any(axis=1))
        cell, facet = np.nonzero(mask[cells[some][:, facets]].all(axis=2))
        local = cells[some[cell, None], closures[facet]]
        mine = nodes.to_global(local), x[local], (first + some[cell]) * len(facets) + facet
        return _Side(*map(np.concatenate, zip(*comm.gather(mine) or [mine], strict=True)))

    sides = {axis: [*map(side, near[axis])] for axis in np.flatnonzero(wanted).tolist()}

    def match() -> Images:
        pairs = [
            _facing(low, high, axis, spanned[axis], len(facets[0]), stated is not None)
            for axis, (low, high) in sides.items()
        ]
        return _images(_Side(*map(np.concatenate, zip(*pairs, strict=True))), box)

    return on_root(comm, match)


def _facing(low: _Side, high: _Side, axis: int, name: int, corners: int, voids: bool) -> _Side:
    """The pairs of nodes that face each other."""
    from scipy.spatial import KDTree  # slow to load

    names = SIDES[2 * name : 2 * name + 2]
    if not (len(low.x) and len(high.x)):
        if not voids:
            raise InputError(
                f"the mesh has no facet on {names[len(low.x) > 0]} of its bounding box, so it "
                f"cannot repeat along {'xyz'[name]}: cut a box out of the medium"
            )
        none = np.empty((0, 2), np.int64)
        return _Side(none, np.empty((0, 2, low.x.shape[2])), none)
    flat = [np.delete(side.x, axis, axis=2) for side in (low, high)]
    middles = [x[:, :corners].mean(axis=1) for x in flat]
    radii = [_inner_radii(x[:, :corners]) for x in flat]
    distance, nearest = KDTree(middles[0]).query(middles[1])
    gaps = np.linalg.norm(flat[1][:, :, None] - flat[0][nearest, None], axis=3)
    alike = gaps.min(axis=2).max(axis=1) <= _NEAR * radii[1]
    # Facets whose inner circles overlap face each other, and no void.
    overlap = distance < 0.99 * (radii[0][nearest] + radii[1])
    faults = [np.zeros(len(low.x), bool), ~alike & overlap]
    if not (voids or faults[1].any()):
        faults = [~np.isin(np.arange(len(low.x)), nearest[alike]), ~alike]
    for end, side in enumerate((low, high)):
        if faults[end].any():
            place = min(side.x[faults[end], :corners].mean(axis=1).tolist())
            raise InputError(
                f"the sides {names[0]} and {names[1]} do not match: the facet at {describe(place)} "
                f"on {names[end]} has none like it on {names[1 - end]}; {_CURE}"
            )
    theirs = nearest[alike, None], gaps[alike].argmin(axis=2)
    nodes, x = (np.stack([low[i][theirs], high[i][alike]], axis=2) for i in (0, 1))
    facets = np.column_stack([low.facets[nearest[alike]], high.facets[alike]])
    return _Side(nodes.reshape(-1, 2), x.reshape(-1, *x.shape[2:]), facets)


def _inner_radii(x: np.ndarray) -> np.ndarray:
    """From the middle of each facet to its rim, given its vertices in its plane."""
    if x.shape[1] == 2:
        return np.linalg.norm(x[:, 1] - x[:, 0], axis=1) / 2
    rim = x[:, [0, 1, 3, 2] if x.shape[1] == 4 else [0, 1, 2]] - x.mean(axis=1, keepdims=True)
    edges = np.roll(rim, 1, axis=1) - rim
    areas = np.abs(rim[..., 0] * edges[..., 1] - rim[..., 1] * edges[..., 0])
    return (areas / np.linalg.norm(edges, axis=2).clip(1e-300)).min(axis=1)


def _images(pairs: _Side, box: np.ndarray) -> Images:
    names, first, links = np.unique(pairs.nodes.ravel(), return_index=True, return_inverse=True)
    x = (pairs.x.reshape(-1, box.shape[1])[first] - box[0]) / (box[1] - box[0])
    upwards = np.argsort(x @ 2.0 ** np.arange(x.shape[1]))
    place = np.argsort(upwards)
    masters = upwards[least_joined(len(names), place[links])[place]]
    images = masters != np.arange(len(names))
    shifts = np.rint(x - x[masters]).astype(np.int8)
    return Images(names[images], names[masters[images]], shifts[images], pairs.facets)
