"""How far diffusion reaches along each axis."""

import numpy as np

from edgems.operator.elements import Elements
from edgems.operator.fine_space import FineSpace
from edgems.runtime.parallel import allreduce


def reach(space: FineSpace, elements: Elements) -> np.ndarray:
    """√κⱼⱼ by axis j, up to a factor, as a geometric mean over a sample of cells. Collective.

    A box is square to the operator if its sides are in these proportions.
    """
    energies = np.abs(elements.energies(space.x, diffusion=True, cells=space.sample))
    energies = energies[((energies > 0) & (energies < np.inf)).all(axis=1)]
    *logs, count = allreduce(space.comm, [*np.log(energies).sum(axis=0), len(energies)])
    # Rounded, so that an isotropic κ gives ones.
    return np.exp(np.round((np.array(logs) - np.mean(logs)) / (2 * max(count, 1)), 3))
