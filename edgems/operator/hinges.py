"""Refusing a mechanism: parts of an elastic body that meet only at nodes, and can turn there.

Cells that share facets form bodies, which can move without strain only rigidly. Bodies are pinned
together at the nodes that they share. That leaves a small system in their rigid motions, and the
structure is a mechanism exactly if that system is singular.
"""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from edgems.exceptions import InputError
from edgems.kernels import bodies, rows
from edgems.kernels.components import flatten
from edgems.operator.blocked import BlockedElements
from edgems.operator.fine_space import FineSpace
from edgems.operator.rigid import motions
from edgems.runtime.parallel import on_root
from edgems.text import describe

_FREE = 1e-14  # an eigenvalue of that system, with its diagonal scaled to one


class Bodies:
    """This rank's bodies. Those cut by the ranks' borders are pinned along the cut. Collective."""

    def __init__(self, space: FineSpace) -> None:
        self.space, parent = space, np.arange(len(space.dofmap), dtype=np.int32)
        bodies.join_across_facets(space.vertices, space.halo.size, space.dim, parent)
        firsts, body = np.unique(flatten(parent), return_inverse=True)
        self._counts = space.comm.allgather(len(firsts))
        self._possible = sum(self._counts) > 1
        if not self._possible:
            return
        self._body_of_dof = np.full(space.halo.size, -1)
        self._body_of_dof[space.dofmap] = body[:, None]
        x, cells = space.x[space.vertices[:, 0]], np.bincount(body)
        self._centres = np.zeros((len(firsts), space.dim))
        rows.add(self._centres, body, x / cells[body, None])
        # Each (body, dof) pair at a node that another body, or another rank, has too.
        here = 1 * (self._body_of_dof >= 0)
        shared = space.halo.gather(space.halo.reduce(here)) > 1
        shared[space.dofmap[self._body_of_dof[space.dofmap] != body[:, None]]] = True
        cell, corner = np.nonzero(shared[space.dofmap])
        keys = np.unique(body[cell] * space.halo.size + space.dofmap[cell, corner])
        self._joints = np.divmod(keys, space.halo.size)

    def refuse_mechanism(self, fixed: np.ndarray, elements: BlockedElements, first: int) -> None:
        """``fixed`` masks the owned dofs that are held. The displacement starts at ``first``."""
        if not self._possible or self._loose_joint(fixed, first) is None:
            return
        halo, comm = self.space.halo, self.space.comm
        sprung = halo.reduce(elements.springs(np.ones((halo.size, 1)), transposed=True))[:, 0] > 0
        point = self._loose_joint(fixed | sprung, first)
        if point is not None and comm.allreduce(elements.ignores_rotations(first), MPI.LAND):
            where = "a node" if self.space.dim == 2 else "a node or along an edge"
            raise InputError(
                f"the body is a mechanism: parts that meet only at {where} are free to turn, as at "
                f"the hinge at {describe(point)}. Join them along a facet, support each part, or "
                "leave the loose one out of the mesh"
            )

    def _motions(self, body: np.ndarray, dofs: np.ndarray, first: int) -> np.ndarray:
        """Dofs × the rigid motions of their bodies. Other fields do not move."""
        space = self.space
        offsets = (space.x[dofs] - self._centres[body]) / (space.upper - space.lower).max()
        axis = dofs % space.block_size - first
        return motions(offsets, axis % space.dim, space.dim) * (axis // space.dim == 0)[:, None]

    def _loose_joint(self, held: np.ndarray, first: int) -> np.ndarray | None:
        """Where a motion that nothing holds turns one body most against another, if any does."""
        space, (body, dofs) = self.space, self._joints
        supports = np.flatnonzero(space.halo.gather(held) & (self._body_of_dof >= 0))
        modes = self._motions(self._body_of_dof[supports], supports, first)
        p = modes.shape[1]
        grams = np.zeros((len(self._centres), p * p))
        products = (modes[:, :, None] * modes[:, None]).reshape(len(modes), p * p)
        rows.add(grams, self._body_of_dof[supports], products)
        numbers = space.halo.to_global(dofs), body + sum(self._counts[: space.comm.rank])
        joints = *numbers, self._motions(body, dofs, first), space.x[dofs]
        every = space.comm.gather((grams.reshape(-1, p, p), *joints)) or []
        return on_root(space.comm, lambda: _loosest(*map(np.concatenate, zip(*every, strict=True))))


def _loosest(
    supports: np.ndarray, dofs: np.ndarray, body: np.ndarray, modes: np.ndarray, x: np.ndarray
) -> np.ndarray | None:
    """Inverse iteration on the squared gaps at the joints, plus those at the ``supports``."""
    from scipy.sparse.linalg import splu  # slow to load

    (count, p, _), order = supports.shape, np.argsort(dofs, kind="stable")
    pairs = np.flatnonzero(np.diff(dofs[order]) == 0)
    one, other = order[pairs], order[pairs + 1]
    if not len(pairs):
        return None
    columns, starts = body[:, None] * p + np.arange(p), np.arange(len(body) + 1) * p
    moved = sparse.csr_array((modes.ravel(), columns.ravel(), starts), (len(body), count * p))
    gaps, own = moved[one] - moved[other], np.arange(count + 1)
    matrix = gaps.T @ gaps + sparse.bsr_array((supports, own[:-1], own))
    scale = sparse.diags_array(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0) ** -0.5)
    matrix, motion = scale @ matrix @ scale, np.cos(np.arange(count * p) ** 2.0)
    solve = splu((matrix + _FREE * sparse.eye_array(count * p)).tocsc()).solve
    for _ in range(4):
        motion = solve(motion)
        motion /= np.linalg.norm(motion)
    if motion @ matrix @ motion > _FREE:
        return None
    turns = (scale @ motion).reshape(count, p)[:, x.shape[1] :]
    bends = np.abs(turns[body[one]] - turns[body[other]]).sum(axis=1)
    # If all turn together, the body lacks a support, which is no hinge's fault.
    return x[one[bends.argmax()]] if bends.max() > 1e-4 * np.abs(scale @ motion).max() else None
