"""WEMsFEM (algorithm 2 of the paper): κ-harmonic extensions of wavelets on ∂ω."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from edgems.checks import whole_number
from edgems.multiscale.bases.basis import Basis, Recipe
from edgems.multiscale.local.neighbourhood import Neighbourhood

# Some thousands of traces a neighbourhood: far past where the fine solution is reached.
_MOST_LEVELS = {2: 10, 3: 5}


@dataclass(frozen=True)
class EdgeWavelets(Basis):
    """A basis given by its traces."""

    level: int = 2

    def __post_init__(self) -> None:
        whole_number("the level", self.level, 0, _MOST_LEVELS[2])

    @abstractmethod
    def _count(self, dim: int) -> int:
        """The number of traces."""

    @abstractmethod
    def _traces(self, points: np.ndarray) -> np.ndarray:
        """The traces at points on the boundary of the unit box."""

    def _recipe(self, dim: int, neumann: bool) -> Recipe:
        whole_number(f"in {dim}-D the level", self.level, 0, _MOST_LEVELS[dim])
        return Recipe(self._count(dim) + neumann, spectral=False)

    def functions(self, local: Neighbourhood) -> np.ndarray:
        points = local.boundary
        if len(points) * self._count(points.shape[1]) > 200_000:  # too large to keep
            return local.extend(self._traces(points))
        return local.extend(_shared_traces(self, points.tobytes(), points.shape[1]))


@lru_cache(maxsize=32)
def _shared_traces(basis: EdgeWavelets, points: bytes, dim: int) -> np.ndarray:
    return basis._traces(np.frombuffer(points).reshape(-1, dim))
