"""The classical multiscale finite element method, the paper's baseline."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from edgems.exceptions import InputError
from edgems.multiscale.bases.basis import Basis, Recipe
from edgems.multiscale.local.neighbourhood import Neighbourhood


@dataclass(frozen=True)
class MsFEM(Basis):
    """One function a vertex: χ itself (Hou and Wu, 1997).

    Args:
        oversampling: How far the local problems reach past a coarse cell, in units of H. The
            paper's K + n/2 and K + n are 0.5 and 1. Above 0 the method is nonconforming; it then
            needs the paper formulation and a full rectangular grid.

    >>> MsFEM(oversampling=0.5)
    MsFEM(oversampling=0.5)
    """

    oversampling: float = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.oversampling, Real) and 0 <= float(self.oversampling) <= 4):
            raise InputError(
                "oversampling is a number of coarse cells from 0 to 4 (0.5 for K + n/2, 1 for "
                f"K + n), not {self.oversampling!r}"
            )

    def _recipe(self, dim: int, neumann: bool) -> Recipe:
        return Recipe(1, spectral=False, takes_neumann=False, oversampling=self.oversampling)

    def functions(self, local: Neighbourhood) -> np.ndarray:
        if local.block_size > 1:  # a support may hold some components only
            return local.split(np.ones((local.inner, 1)), local.inner_dofs)
        return np.ones((local.inner, 0 if local.omega.anchored else 1))
