"""A flow along each axis through a lattice, by one scheme or by both."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations
from operator import or_

import numpy as np

from edgems.runtime.parallel import together
from edgems.runtime.progress import stages
from edgems.upscaling.cell_problem import ROUNDING, CellProblem, Conduction, Found
from edgems.upscaling.voxels import schemes
from edgems.upscaling.voxels.fluxes import Fluxes
from edgems.upscaling.voxels.lattice import Lattice
from edgems.upscaling.voxels.network import Network, count_nodes
from edgems.upscaling.voxels.potentials import Potentials

type Viewer = Callable[[str, int, np.ndarray], None]  # gets a field's name, and `Lattice.shown`


def conduct(
    lattice: Lattice, problem: CellProblem, scheme: str, viewers: Sequence[Viewer] = ()
) -> Found:
    """The ``viewers`` get the two-point scheme's fields, whichever is asked for. Collective."""
    nodal, two_point = schemes.nodal(lattice.dim), schemes.two_point(lattice.dim)
    dofs = count_nodes(lattice, two_point if scheme == "two-point" else nodal)
    flowing = [lattice.groups.flowing(axis, problem.linear) for axis in problem.directions]
    if viewers:
        _show(lattice, viewers, {"kappa": lattice.kappa.astype(np.float32)[lattice.kinds]})
    lattice.leave_out(~np.any(flowing, axis=0))
    found = Found()
    if scheme != "nodal" or viewers:
        both = _solve(Network(lattice, two_point), problem, dofs, scheme == "both", viewers)
        found = Found(None, *both) if scheme != "nodal" else found
    if scheme != "two-point":
        found = found._replace(nodal=_solve(Network(lattice, nodal), problem, dofs)[0])
    return found


def _show(lattice: Lattice, viewers: Sequence[Viewer], fields: dict[str, np.ndarray]) -> None:
    for name, values in fields.items():
        with together(lattice.comm):  # a write may fail on one rank
            for viewer in viewers:
                viewer(name, *lattice.shown(values))


def _solve(
    network: Network, problem: CellProblem, dofs: int, bounded: bool = False,
    viewers: Sequence[Viewer] = (),
) -> tuple[Conduction, Conduction | None]:  # fmt: skip
    lattice, potentials, (linear, directions, rtol) = network.lattice, Potentials(network), problem
    fluxes = Fluxes(network, potentials) if bounded or viewers else None
    groups, dim, kept = lattice.groups, lattice.dim, {}
    energies, lower = np.zeros((2, dim, dim, len(groups.box)))
    iterations, estimate = [0] * dim, ROUNDING
    for axis in stages(directions, "nodal flows" if network.scheme.nodal else "two-point flows"):
        still = ~groups.flowing(axis, linear)[network.groups]
        potentials.hold(reduce(or_, map(network.on_sides, range(dim) if linear else [axis]), still))
        u = network.coordinates(axis)
        u[still] = 0.0
        if fluxes and bounded:
            found, lower[axis, axis] = fluxes.with_bounds(u, axis, rtol)
        else:
            found = potentials.solve(u, rtol)
        energies[axis, axis], error, iterations[axis] = found
        estimate = max(estimate, error)
        if fluxes and viewers:
            names = (f"{name}_{'xyz'[axis]}" for name in ("potential", "flux"))
            _show(lattice, viewers, dict(zip(names, fluxes.fields(u), strict=True)))
        if linear:
            kept[axis] = u
        del u
    for i, j in combinations(kept, 2):
        energies[i, j] = energies[j, i] = potentials.energies(kept[i], kept[j])

    def conduction(by_group: np.ndarray) -> Conduction:
        by_group = by_group * lattice.unit
        tensors = np.apply_along_axis(lattice.by_box, 2, by_group) / lattice.volumes
        crossing = np.einsum("aag,ga->a", by_group, groups.crossing) / lattice.volumes[0]
        return Conduction(np.moveaxis(tensors, 2, 0), crossing, estimate, iterations, dofs)

    return conduction(energies), conduction(lower) if bounded else None
