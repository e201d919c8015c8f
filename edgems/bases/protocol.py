"""What a basis may ask of a neighbourhood ω, and what a formulation asks of a basis."""

from abc import ABC, abstractmethod
from typing import ClassVar, Protocol

import numpy as np


class LocalProblem(Protocol):
    """The user's operator on ω. Functions are columns of values at the dofs inside ω."""

    inner: int
    """The number of dofs inside ω."""
    boundary: np.ndarray
    """The dofs on ∂ω (dofs × axes), with ω mapped to the unit box."""
    anchored: bool
    """Whether the vertex lies on the Dirichlet boundary, where its functions must vanish."""
    eigenvalue: float | None
    """Set by a spectral basis: the first eigenvalue that it leaves out."""
    load_functions: int
    """How many columns `loads` gives."""
    weights_mass: bool
    """The formulation's default for the Steklov problem."""

    def extend(self, traces: np.ndarray) -> np.ndarray:
        """The κ-harmonic functions with these values at `boundary`."""

    def loads(self) -> np.ndarray:
        """The formulation's stand-ins for the load: vⁱ in the paper's, none in ours."""

    def steklov(self, count: int, weighted: bool) -> tuple[np.ndarray, np.ndarray]:
        """Up to ``count`` lowest Steklov eigenvalues, and their mass-orthonormal traces."""


class Basis(ABC):
    """A recipe for the functions of a neighbourhood, before they are multiplied by χ."""

    _spectral: ClassVar[bool] = False  # whether it calls `LocalProblem.steklov`

    @property
    def _oversampling(self) -> float:
        """Above zero, the functions jump between coarse cells."""
        return 0.0

    @abstractmethod
    def _size(self, dim: int, load_functions: int) -> int:
        """The most functions of a neighbourhood. Refuses a size that makes no sense."""

    @abstractmethod
    def _functions(self, local: LocalProblem) -> np.ndarray:
        """The functions. They may be dependent."""
