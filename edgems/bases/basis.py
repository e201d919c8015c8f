"""What a formulation asks of a basis."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from edgems.checks import finite_columns
from edgems.local.neighbourhood import Neighbourhood


class Basis(ABC):
    """A recipe for the functions of a neighbourhood ω. To make your own, write `functions`."""

    @abstractmethod
    def functions(self, local: Neighbourhood) -> np.ndarray:
        """The functions of ω, as columns like those of ``local.extend``.

        They may be dependent, and their number may differ from one ω to the next. edgems
        multiplies them by χ; the paper formulation adds vⁱ. This is not collective.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    # By the rest, the package's own bases save work or say more.
    _spectral: ClassVar[bool] = True  # whether `functions` may call `steklov`
    _takes_neumann: ClassVar[bool] = True
    _linear: ClassVar[bool] = False  # whether its traces span the linear functions

    def __init_subclass__(cls) -> None:
        if "functions" in vars(cls):
            cls._spectral = vars(cls).get("_spectral", True)
            cls._linear = vars(cls).get("_linear", False)

    @property
    def _oversampling(self) -> float:
        """Above zero, the functions jump between coarse cells."""
        return 0.0

    def _size(self, dim: int, neumann: bool) -> int | None:
        """The most functions of ω, with vⁱ if it is added. Refuses a size that makes no sense."""
        return None

    def _gap(self, local: Neighbourhood) -> float:
        """The first Steklov eigenvalue that is left out."""
        return np.inf

    def _checked(self, local: Neighbourhood) -> np.ndarray:
        name = f"the functions of {type(self).__name__}"
        rows = local.inner, "row of local.extend(...)"
        return finite_columns(name, self.functions(local), *rows, local.dtype.kind == "c")
