"""ESMsFEM (algorithm 1 of the paper)."""

from dataclasses import dataclass

import numpy as np

from edgems.checks import whole_number
from edgems.exceptions import InputError
from edgems.multiscale.bases.basis import Basis, Recipe
from edgems.multiscale.local.neighbourhood import Neighbourhood

_SPARE = 4  # modes past the cut: they give Λ, and complete a multiple eigenvalue


@dataclass(frozen=True)
class Steklov(Basis):
    """The lowest modes of −∇·(κ∇v) = 0 in ω, κ ∂v/∂n = λ w v on ∂ω.

    Args:
        modes: Functions a neighbourhood, the paper's N_b. In the paper formulation these are
            N_b − 1 modes and vⁱ; in the skeleton formulation, N_b modes.
        weighted: Whether w = κ or w = 1. By default κ in the skeleton formulation and 1, as
            published, in the paper formulation.

    >>> Steklov(modes=8)
    Steklov(modes=8, weighted=None)
    """

    modes: int = 10
    weighted: bool | None = None

    def __post_init__(self) -> None:
        whole_number("the number of modes", self.modes, 1, 2000)
        if self.weighted not in (None, True, False):
            raise InputError(f"weighted must be True, False or None, not {self.weighted!r}")

    def _recipe(self, dim: int, neumann: bool) -> Recipe:
        if self.modes <= neumann:
            raise InputError(
                "in the paper formulation the number of modes counts vⁱ too: ask for at least 2"
            )
        return Recipe(self.modes, gap=lambda local: self._modes(local)[0].min(initial=np.inf))

    def functions(self, local: Neighbourhood) -> np.ndarray:
        return local.extend(self._modes(local)[1])

    def _modes(self, local: Neighbourhood) -> tuple[np.ndarray, np.ndarray]:
        """The first few eigenvalues that are left out, and the traces that are kept."""
        count = self.modes - local.adds_v_i
        values, traces = local.steklov(count + _SPARE, self.weighted)
        if count < len(values):
            _break_tie(values, traces, count, local.boundary)
        return values[count:], traces[:, :count]


def _break_tie(values: np.ndarray, traces: np.ndarray, cut: int, points: np.ndarray) -> None:
    """Order the modes of a multiple eigenvalue at the cut by a fixed, lopsided weight.

    Otherwise rounding, and so the number of ranks, would choose among them.
    """
    tied = np.flatnonzero(np.abs(values - values[cut]) <= 1e-7 * abs(values[cut]))
    if len(tied) > 1 and tied[0] < cut:
        modes = traces[:, tied]
        weight = np.exp(points @ np.array([1.0, 1.7, 2.9])[: points.shape[1]])
        traces[:, tied] = modes @ np.linalg.eigh(modes.T @ (weight[:, None] * modes))[1]
