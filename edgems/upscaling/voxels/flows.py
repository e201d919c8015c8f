"""A flow along each axis through a lattice, by one scheme or by both."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from edgems.runtime.progress import stages
from edgems.upscaling.cell_problem import ROUNDING, CellProblem, Effective, Found
from edgems.upscaling.voxels import schemes
from edgems.upscaling.voxels.fluxes import Fluxes
from edgems.upscaling.voxels.lattice import Lattice, Viewer
from edgems.upscaling.voxels.network import Network, count_nodes
from edgems.upscaling.voxels.potentials import Potentials


def conduct(
    lattice: Lattice, problem: CellProblem, scheme: str, viewers: Sequence[Viewer] = ()
) -> Found:
    """The ``viewers`` get the two-point scheme's fields, whichever is asked for. Collective."""
    nodal, two_point = schemes.nodal(lattice.dim), schemes.two_point(lattice.dim)
    dofs = count_nodes(lattice, two_point if scheme == "two-point" else nodal)
    flowing = [lattice.groups.reach.driven(axis) for axis in problem.loadings]
    if viewers:
        lattice.show(viewers, {"kappa": lattice.material.astype(np.float32)[lattice.kinds]})
    lattice.leave_out(~np.any(flowing, axis=0))
    found = Found()
    if scheme != "nodal" or viewers:
        both = _solve(Network(lattice, two_point), problem, dofs, scheme == "both", viewers)
        found = Found(None, *both) if scheme != "nodal" else found
    if scheme != "two-point":
        found = found._replace(nodal=_solve(Network(lattice, nodal), problem, dofs)[0])
    return found


def _solve(
    network: Network, problem: CellProblem, dofs: int, bounded: bool = False,
    viewers: Sequence[Viewer] = (),
) -> tuple[Effective, Effective | None]:  # fmt: skip
    lattice, potentials, rtol = network.lattice, Potentials(network), problem.rtol
    fluxes = Fluxes(network, potentials) if bounded or viewers else None
    groups, dim, kept = lattice.groups, lattice.dim, {}
    energies, lower = np.zeros((2, dim, dim, len(groups.box)))
    iterations, estimate = [0] * dim, ROUNDING
    for axis in stages(
        problem.loadings, "nodal flows" if network.scheme.nodal else "two-point flows"
    ):
        u = potentials.start(problem, axis)
        if fluxes and bounded:
            found, lower[axis, axis] = fluxes.with_bounds(u, axis, rtol)
        else:
            found = potentials.solve(u, rtol)
        energies[axis, axis], error, iterations[axis] = found
        estimate = max(estimate, error)
        if fluxes and viewers:
            names = (f"{name}_{'xyz'[axis]}" for name in ("potential", "flux"))
            lattice.show(viewers, dict(zip(names, fluxes.fields(u), strict=True)))
        if problem.couples:
            kept[axis] = u
        del u
    for i, j in combinations(kept, 2):
        energies[i, j] = energies[j, i] = potentials.energies(kept[i], kept[j])

    def effective(by_group: np.ndarray) -> Effective:
        by_group = by_group * lattice.unit
        tensors = np.apply_along_axis(lattice.by_box, 2, by_group) / lattice.volumes
        crossing = np.einsum("aag,ga->a", by_group, groups.reach.crossing) / lattice.volumes[0]
        return Effective(np.moveaxis(tensors, 2, 0), crossing, estimate, iterations, dofs)

    return effective(energies), effective(lower) if bounded else None
