"""What a formulation asks of a basis."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edgems.checks import finite_columns
from edgems.multiscale.local.neighbourhood import Neighbourhood


class Recipe(NamedTuple):
    """What is known of a basis before its functions are built."""

    size: int | None = None  # the most functions of ω, with vⁱ if that is added
    spectral: bool = True  # whether `functions` may call `steklov`
    linear: bool = False  # whether its traces span the linear functions
    takes_neumann: bool = True
    oversampling: float = 0.0
    gap: Callable[[Neighbourhood], float] = lambda local: np.inf  # the first eigenvalue left out


class Basis(ABC):
    """A recipe for the functions of a neighbourhood ω. To make your own, write `functions`.

    Attributes:
        needs_mass: Set it to True in a class that calls ``local.mass()``, which is costly to build.
    """

    needs_mass = False

    @abstractmethod
    def functions(self, local: Neighbourhood) -> np.ndarray:
        """The functions of ω, as columns like those of ``local.extend`` or ``local.stiffness()``.

        They may be dependent, and their number may differ from one ω to the next. edgems
        multiplies them by χ; the paper formulation adds vⁱ. This is not collective.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _recipe(self, dim: int, neumann: bool) -> Recipe:
        """The package's own bases say more than the default. Read it through `recipe_of`."""
        return Recipe()


def recipe_of(basis: Basis, dim: int, neumann: bool) -> Recipe:
    """``neumann`` says whether the formulation adds vⁱ. Refuses a size that makes no sense."""
    recipe = basis._recipe(dim, neumann)
    if is_our_own(basis):
        return recipe
    return recipe._replace(spectral=True, linear=False)  # a user's subclass may do anything


def is_our_own(basis: Basis) -> bool:
    return str(type(basis).functions.__module__).startswith("edgems.")


def pieces_a_side(traces: float, dim: int) -> float:
    """About how finely so many traces cut each side of ω."""
    return max(1.0, traces / 2**dim) ** (1 / (dim - 1))


def checked_functions(basis: Basis, local: Neighbourhood) -> np.ndarray:
    name, rows = f"the functions of {type(basis).__name__}", "row of local.extend(...)"
    functions = basis.functions(local)
    if isinstance(functions, np.ndarray) and functions.shape[:1] == (local.free.sum(),):
        functions = functions[: local.inner]  # χ is zero on ∂ω
    return finite_columns(name, functions, local.inner, rows, local.dtype.kind == "c")
