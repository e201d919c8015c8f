"""The basis and the coarse grid, where the user names none."""

import numpy as np

from edgems.bases import Hierarchical
from edgems.bases.basis import Basis
from edgems.decomposition.grid import CoarseGrid
from edgems.exceptions import InputError

DEFAULT_RTOL = 1e-3  # with no basis named, in the skeleton formulation
MOST_LEVEL = {2: 6, 3: 3}  # the traces then outnumber a vertex's own dofs, and the solve is direct

_RADIANS = 3.0  # kH for each piece of a trace along a side; past it the sweeps soon stagnate


def default_level(dim: int) -> int:
    """For one shot. Level 2 in 3-D has a coarse solve dearer than the fine one."""
    return 2 if dim == 2 else 1


def choose_basis(basis: Basis | None, dim: int, iterates: bool) -> Basis:
    """The user's basis, or the default. In 3-D, sweeps cost less than any level above 0."""
    if basis is None:
        return Hierarchical(0 if iterates and dim == 3 else default_level(dim))
    if not isinstance(basis, Basis):
        raise InputError(
            f"unknown basis {basis!r}: use edgems.Hierarchical(level), Haar(level), "
            "Steklov(modes), MsFEM(oversampling), or an instance of your own edgems.Basis"
        )
    return basis


def level_for_waves(k: np.ndarray, grid: CoarseGrid, least: int, movable: bool) -> int:
    """The lowest whose traces resolve these wavenumbers, if need be on smaller boxes."""
    radians = max(kj * np.diff(x).mean() for kj, x in zip(k, grid.lines, strict=True))
    pieces = radians * (0.65 if movable else 1.0) / _RADIANS
    return int(np.clip(np.ceil(np.log2(max(pieces, 1.0))), least, MOST_LEVEL[len(k)]))


def counts_for_waves(k: np.ndarray, grid: CoarseGrid, basis: Basis) -> tuple[int, ...]:
    """Boxes as wide as the basis allows, in place of the default ``grid`` if that is near it.

    The coarse solve grows as the cube of the functions across the domain, so none is spared.
    """
    dim, usual = len(k), np.array(grid.shape)
    size = basis._size(dim, neumann=False)
    if size is None:
        return grid.shape
    pieces = max(1.0, size / 2**dim) ** (1 / (dim - 1))
    counts = np.ceil(k * [np.ptp(x) for x in grid.lines] / (_RADIANS * pieces))
    counts = np.where(counts > 0.8 * usual, np.minimum(counts, 2 * usual), usual)
    return tuple(counts.astype(int).tolist())
