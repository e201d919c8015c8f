"""The partition of unity χ and the weight κ̃ (equations 4.1 and 4.2 of the paper)."""

import numpy as np

from edgems.coarse.condensation import Condensation
from edgems.coarse.cover import Cover
from edgems.fine import cells
from edgems.fine.problem import FineProblem


def partition_of_unity(cover: Cover, condensation: Condensation) -> np.ndarray:
    """−∇·(κ∇χᵢ) = 0 in each coarse cell, with χᵢ the hat on its boundary. Collective.

    Returns owned dofs × 2^d: a column holds the χᵢ of every other vertex, which do not overlap.
    """
    hats = cover.boxes.overlay.hats_by_parity(cover.t[: cover.halo.owned])
    chi = condensation.expand(hats[condensation.skeleton_dofs])
    # With a reaction term the extensions fall short of one; the hats make up the rest. A
    # shortfall of rounding is scaled away instead, so that a χ that is zero stays zero.
    shortfall = 1 - chi.sum(axis=1, keepdims=True)
    chi += hats * np.where(np.abs(shortfall) > 1e-7, shortfall, 0.0)
    return chi / chi.sum(axis=1, keepdims=True)


def weight(fine: FineProblem, chi: np.ndarray) -> np.ndarray:
    """κ̃ / H² = κ Σ |∇χᵢ|², as a mean over each owned cell. Collective.

    Only κ̃ / ∫κ̃ is ever used, so the factor H² is left out.
    """
    return fine.elements.energies(fine.halo.gather(chi)).sum(axis=1) / cells.volumes(fine)
