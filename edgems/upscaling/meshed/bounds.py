"""Lower bounds on a mesh's true tensor: Kᵢᵢ ≥ ⟨q·∇uᵢ⟩² / ⟨q·κ⁻¹q⟩, for a flux q that balances."""

import numpy as np

from edgems.flux.boundary import held_halves
from edgems.flux.equilibrium import Equilibrium
from edgems.flux.halves import Halves
from edgems.flux.terms import Terms
from edgems.linalg.krylov import ratio
from edgems.runtime.parallel import allreduce
from edgems.text import option
from edgems.upscaling.cell_problem import Effective
from edgems.upscaling.meshed.response import Response


def lower_bounds(response: Response, harmonic: np.ndarray) -> Effective:
    """As a diagonal, given Wiener's. Each connected part has a bound of its own. Collective."""
    space, sides = response.operator.space, response.sides
    halves, parts = Halves(space), sides.part[space.vertices[:, 0]]
    by_part, loadings = np.zeros(sides.reach.crossing.shape), list(response.fields)
    for axis, u in response.fields.items():
        held = sides.open_halves(halves, axis)
        terms = Terms(response.operator, halves, None, u)
        bound = Equilibrium(halves, terms, u.x.array.real[space.in_V], held).bound
        bound.refuse_if_folded(f", or give {option('scheme', 'nodal')}")
        sums = [np.bincount(parts, x, len(by_part)) for x in (bound.work, bound.dissipation)]
        work, dissipation = allreduce(space.comm, np.array(sums, float))
        by_part[:, axis] = work * ratio(work, dissipation) / sides.volumes[sides.block]
    # An even flux balances too, unless the mesh has a crack. At corner contacts it is the better.
    if not space.comm.allreduce(not held_halves(halves, sides.every()).all()):
        by_part[0, loadings] = np.maximum(by_part[0], harmonic)[loadings]
    crossing = (by_part * sides.reach.crossing).sum(axis=0)
    by_block = np.zeros((len(sides.volumes), space.dim))
    np.add.at(by_block, sides.block, by_part)
    tensors = by_block[:, None] * np.eye(space.dim)
    return response.effective._replace(tensors=tensors, crossing=crossing)
