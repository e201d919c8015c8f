"""How fast the solutions of an indefinite form oscillate."""

import numpy as np

from edgems.operator.operator import Operator


def wavenumbers(operator: Operator) -> np.ndarray:
    """√(−c / κⱼⱼ) by axis j, as nine tenths of a sample of cells stay below it. Collective.

    c is the coefficient of u v. Where it does not oppose κ the wavenumber is zero.
    """
    space, elements, squares = operator.space, operator.elements, []
    step = space.block_size
    if elements.sums is None or not elements.has_mass:
        return np.zeros(space.dim)
    for cells, diffusion in elements.chunks(diffusion=True, cells=space.sample):
        x, found = space.x[space.dofmap[cells, ::step]], []
        x -= x[:, :1]
        for c in range(step):  # the slowest wave of any component
            kappa = np.einsum("caj,cab,cbj->cj", x, diffusion[:, c::step, c::step], x)
            with np.errstate(all="ignore"):
                found.append((-elements.sums[cells, c::step].sum(axis=1)[:, None] / kappa).real)
        squares.append(np.max(found, axis=0))
    own = np.concatenate([np.empty((0, space.dim)), *squares])
    every = np.concatenate(operator.comm.allgather(own[np.isfinite(own).all(axis=1)]))
    if not len(every):
        return np.zeros(space.dim)
    return np.sqrt(np.quantile(every, 0.9, axis=0, method="lower").clip(min=0))
