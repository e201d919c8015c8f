"""The classical multiscale finite element method, the paper's baseline."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from edgems.bases.protocol import Basis, LocalProblem
from edgems.exceptions import InputError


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

    @property
    def _oversampling(self) -> float:
        return self.oversampling

    def _size(self, dim: int, load_functions: int) -> int:
        return 1

    def _functions(self, local: LocalProblem) -> np.ndarray:
        return np.ones((local.inner, 0 if local.anchored else 1))
