"""ESMsFEM (algorithm 1 of the paper)."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from edgems.checks import whole_number
from edgems.exceptions import InputError
from edgems.multiscale.bases.basis import Basis, Recipe
from edgems.multiscale.local.neighbourhood import Neighbourhood

_FIRST, _MOST = 12, 2000  # modes: those that a search below Λ starts with, and the limit
_SPARE = 4  # modes past the cut: they give Λ, and complete a multiple eigenvalue


@dataclass(frozen=True, repr=False)
class Steklov(Basis):
    """The lowest modes of −∇·(κ∇v) = 0 in ω, κ ∂v/∂n = λ w v on ∂ω.

    Args:
        modes: Functions a neighbourhood, the paper's N_b; by default 10. In the paper formulation
            these are N_b − 1 modes and vⁱ; in the skeleton formulation, N_b modes.
        weighted: Whether w = κ or w = 1. By default κ in the skeleton formulation and 1, as
            published, in the paper formulation.
        below: Each neighbourhood keeps its modes with λ below this, the paper's Λ, and so has its
            own number of them. ``modes`` is then an upper limit, if it is given. λ has the
            units of κ / (w × length), so choose it beside a problem's ``spectral_gap``.

    >>> Steklov(modes=8)
    Steklov(modes=8, weighted=None)
    """

    modes: int | None = None
    weighted: bool | None = None
    below: float | None = None

    def __post_init__(self) -> None:
        if self.modes is None and self.below is None:
            object.__setattr__(self, "modes", 10)
        if self.modes is not None:
            whole_number("the number of modes", self.modes, 1, _MOST)
        if self.weighted not in (None, True, False):
            raise InputError(f"weighted must be True, False or None, not {self.weighted!r}")
        if self.below is not None and not (
            isinstance(self.below, Real) and 0 < self.below < np.inf
        ):
            raise InputError(f"below must be a positive, finite eigenvalue, not {self.below!r}")

    def __repr__(self) -> str:
        below = "" if self.below is None else f", below={self.below}"
        return f"Steklov(modes={self.modes}, weighted={self.weighted}{below})"

    def _recipe(self, dim: int, neumann: bool) -> Recipe:
        if self.modes is not None and self.modes <= neumann:
            raise InputError(
                "in the paper formulation the number of modes counts vⁱ too: ask for at least 2"
            )
        size = self.modes if self.below is None else None
        return Recipe(size, gap=lambda local: self._modes(local)[0].min(initial=np.inf))

    def functions(self, local: Neighbourhood) -> np.ndarray:
        return local.extend(self._modes(local)[1])

    def _modes(self, local: Neighbourhood) -> tuple[np.ndarray, np.ndarray]:
        """The first few eigenvalues that are left out, and the traces that are kept."""
        most = (self.modes or _MOST) - local.adds_v_i
        count = most if self.below is None else min(_FIRST, most)
        values, traces = local.steklov(count + _SPARE, self.weighted)
        while count < min(most, len(values)) and values[count] < self.below:
            count = min(2 * count, most)
            values, traces = local.steklov(count + _SPARE, self.weighted)
        count = min(count, int((values < (self.below or np.inf)).sum()))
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
