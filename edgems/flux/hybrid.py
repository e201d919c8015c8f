"""Flows that the two sides of each facet agree on, for a mesh that has slivers.

`balancing` weighs each facet by itself, and so cannot see a flow that runs along a sliver. The
balanced flows that are truly nearest to the cells' own differ from them by K λ, where K is a cell's
Crouzeix–Raviart stiffness, and λ has a value on each facet (Marini, 1985). That is a diffusion
problem of its own, with twelve times the unknowns.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from edgems.flux.boundary import Boundary
from edgems.flux.halves import Halves
from edgems.operator import Operator
from edgems.operator.fine_space import FineSpace
from edgems.operator.loads import Load
from edgems.operator.periodic import Images
from edgems.runtime import memory
from edgems.runtime.halo import Halo
from edgems.runtime.parallel import allreduce, firsts
from edgems.runtime.progress import Clock
from edgems.sampling import GridMesh
from edgems.solve import answer
from edgems.solve.block import MOST_STEPS, Goal
from edgems.solve.choice import Options
from edgems.solve.engine import Engine

_RTOL = 1e-5  # What is left goes to `balancing`, and the slivers magnify it.
_BYTES = 700  # for a tetrahedron, at the least
_SLIVERY = 20.0  # The mean of 1 / span is about 3 on a mesh that gmsh has optimised.


class _FacetSpace(FineSpace):
    """A dof on each facet. It repeats as the space of the ``halves`` does."""

    def __init__(self, halves: Halves) -> None:
        self._halves = halves
        super().__init__(fem.functionspace(halves.space.V.mesh, ("CR", 1)), halves.space.periodic)

    def _images(self, nodes: Halo, box: np.ndarray, wanted: np.ndarray) -> Images:
        facing, own = self._halves.space.facing, self._halves.halo
        mine = (facing >= own.start) & (facing < own.start + own.owned)
        dofs = self.dofmap.ravel()[facing[mine] - own.start]
        numbers, x = np.zeros(facing.shape, np.int64), np.zeros((*facing.shape, self.dim))
        numbers[mine], x[mine] = nodes.to_global(dofs), self.x[dofs]
        numbers, x = allreduce(self.comm, numbers), allreduce(self.comm, x)
        order = numbers[:, 1].argsort()
        shifts = np.rint((x[:, 1] - x[:, 0]) / (box[1] - box[0])).astype(np.int8)
        return Images(numbers[order, 1], numbers[order, 0], shifts[order], facing)


def pays(halves: Halves, kappa: np.ndarray, resistances: np.ndarray, volumes: np.ndarray) -> bool:
    """Whether `agreed` is worth its cost, for tetrahedra with κ as rows of nine. Collective.

    It is if some are slivers in the metric of κ, so that their four normals are nearly parallel.
    In a corner-point grid with none, it still narrows a bracket more cheaply than a finer cut does.
    """
    if isinstance(halves.space.V.mesh, GridMesh):
        return True
    # A span is the square of the largest volume that three of a cell's unit normals span.
    scaled = kappa.reshape(-1, 3, 3) * np.sort(resistances, axis=1)[:, None, 1:]
    spans = 27 * volumes * np.linalg.det(scaled)
    total, count = allreduce(halves.space.comm, [(1 / spans.clip(1e-30)).sum(), len(spans)])
    return bool(total > _SLIVERY * count)


def agreed(
    halves: Halves, own: np.ndarray, kappa: np.ndarray, resistances: np.ndarray,
    boundary: Boundary, sources: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """From the ``own`` flows of tetrahedra, and their κ as rows of nine. Collective."""
    memory.require(halves.space.comm, _BYTES * len(own), "the flux's solve", "use fewer cells")
    space = _FacetSpace(halves)
    V, cells = space.V, len(own)
    tensor = fem.Function(fem.functionspace(V.mesh, ("DG", 0, (3, 3))))
    tensor.x.array.reshape(-1, 9)[tensor.function_space.dofmap.list[:cells, 0]] = kappa
    tensor.x.scatter_forward()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(tensor * ufl.grad(u), ufl.grad(v)) * ufl.dx
    operator = Operator(a, [], None, None, space=space)
    flows = own + (sources - own.sum(axis=1))[:, None] / own.shape[1]
    surplus = flows.ravel().copy()
    surplus[halves.boundary] -= boundary.outflows
    load = np.bincount(V.dofmap.list[:cells].ravel(), surplus, space.unmerged.size).astype(float)
    # A Robin condition that resists less than its cell does is taken for a held side.
    nearly_held = halves.boundary[boundary.resistances < resistances.ravel()[halves.boundary]]
    held = _held(space, space.dofmap.ravel()[nearly_held])
    bcs = [fem.dirichletbc(default_scalar_type(0), held, V)]
    # A few slivers would send the default to the skeleton, for an estimate that is not needed here.
    options = Options("multilevel")
    loads = [Load(operator, space.unmerged.reduce(load), False)]
    [found], _ = answer.solve(
        Engine(operator, bcs, options, Clock()), loads, Goal(_RTOL, MOST_STEPS)
    )
    values = found.x.array.real[V.dofmap.list[:cells]]
    for some, matrices in operator.elements.chunks(scaled=False):
        flows[some] -= np.einsum("cfg,cg->cf", matrices, values[some] - values[some, :1])
    return flows


def _held(space: FineSpace, dofs: np.ndarray) -> np.ndarray:
    """V's dofs at which λ is zero: those given, and one in each connected part that has none."""
    halo, (count, parts) = space.halo, space.parts
    held = halo.reduce(np.bincount(dofs, minlength=halo.size) > 0, MPI.LOR)
    free = allreduce(space.comm, np.bincount(parts[held], minlength=count)) == 0
    held |= free[parts] & firsts(space.comm, parts, count, halo.start + np.arange(halo.owned))
    return np.sort(np.arange(halo.size, dtype=np.int32)[space.in_V][halo.gather(held)])
