"""The norm that errors are measured in."""

import numpy as np

from edgems.operator.elements import Elements
from edgems.runtime.halo import Halo
from edgems.runtime.parallel import allreduce


class EnergyNorm:
    """‖u‖² = m(u, u), for the form m of these ``elements``. Collective."""

    def __init__(self, elements: Elements, halo: Halo) -> None:
        self._elements, self._halo = elements, halo

    def squared(self, values: np.ndarray, diffusion: bool = False) -> np.ndarray:
        """By column, for local values as `Elements.energies` takes them."""
        return allreduce(self._halo.comm, self._elements.energies(values, diffusion).sum(axis=0))

    def scale(self, w: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """What squared errors are relative to, for solutions w + level of that energy.

        It is m(u, u), but at most four times its part from diffusion. A penalty, or a large
        ambient value, would else make any error look small.
        """
        diffusion = self.squared(self._halo.gather(w), diffusion=True)
        return np.where(diffusion > 0, np.minimum(energy, 4 * diffusion), energy)
