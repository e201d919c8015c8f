"""Seeded model fields: arrays indexed [y, x] or [z, y, x], for `edgems.sample`.

A seed fixes a field as a function on the unit box; ``cells`` only sets the resolution.
"""

from numbers import Real

import numpy as np

from edgems.checks import whole_number
from edgems.exceptions import InputError

__all__ = ["channels_2d", "channels_3d", "lognormal", "periodic", "pores_3d"]


def _axes(cells: int, dim: int, contrast: float) -> list[np.ndarray]:
    """Cell midpoints, x first, shaped to broadcast."""
    cells = whole_number("cells", cells, 1, 16384 if dim == 2 else 640)
    if not (isinstance(contrast, Real) and 0 < contrast < np.inf):
        raise InputError(f"the contrast must be positive and finite, not {contrast!r}")
    midpoints = (np.arange(cells) + 0.5) / cells
    return list(np.meshgrid(*[midpoints] * dim, indexing="ij", sparse=True))[::-1]


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("the seed", seed, 0, 2**64 - 1))


def channels_2d(cells: int = 512, *, contrast: float = 1e4, seed: int = 0) -> np.ndarray:
    """Winding channels and round inclusions of κ = ``contrast``, in κ = 1.

    >>> np.unique(channels_2d(64))
    array([1.e+00, 1.e+04])
    """
    (x, y), rng = _axes(cells, 2, contrast), _generator(seed)
    inside = np.zeros((cells, cells), dtype=bool)
    for along, across, count in ((x, y, 6), (y, x, 2)):
        for level in (np.arange(count) + rng.uniform(0.35, 0.65, count)) / count:
            start, end, waves, phase = rng.uniform([0.04, 0.7, 1, 0], [0.25, 0.96, 2.5, 1])
            centre = level + 0.025 * np.sin(2 * np.pi * (waves * along + phase))
            inside |= (np.abs(across - centre) < 0.005) & (along > start) & (along < end)
    for cx, cy, radius in rng.uniform([0.05, 0.05, 0.006], [0.95, 0.95, 0.015], (60, 3)):
        inside |= (x - cx) ** 2 + (y - cy) ** 2 < radius**2
    return np.where(inside, contrast, 1.0)


def channels_3d(cells: int = 64, *, contrast: float = 1e4, seed: int = 0) -> np.ndarray:
    """Winding tubes along each axis and round inclusions of κ = ``contrast``, in κ = 1."""
    axes, rng = _axes(cells, 3, contrast), _generator(seed)
    inside = np.zeros((cells,) * 3, dtype=bool)
    for tube in range(15):
        along, *across = axes[tube % 3 :] + axes[: tube % 3]
        offsets = [
            axis - level - 0.03 * np.sin(2 * np.pi * (along + phase))
            for axis, level, phase in zip(across, *rng.uniform(0.12, 0.88, (2, 2)), strict=True)
        ]
        inside |= (np.hypot(*offsets) < 0.028) & (np.abs(along - 0.5) < 0.42)
    for *centre, radius in rng.uniform([0.1] * 3 + [0.025], [0.9] * 3 + [0.05], (50, 4)):
        inside |= sum((axis - c) ** 2 for axis, c in zip(axes, centre, strict=True)) < radius**2
    return np.where(inside, contrast, 1.0)


def pores_3d(cells: int = 100, *, porosity: float = 0.3, seed: int = 0) -> np.ndarray:
    """A rock of overlapping round grains of radius 1/20: κ = 1 in its pores, and 0 in the solid.

    ``porosity`` is the expected share of the pores.
    """
    axes, rng, radius = _axes(cells, 3, 1.0), _generator(seed), 0.05
    if not (isinstance(porosity, Real) and 0.01 <= float(porosity) < 1):
        raise InputError(f"the porosity must be at least 0.01 and below 1, not {porosity!r}")
    count = round(-np.log(porosity) * (1 + 2 * radius) ** 3 / (4 / 3 * np.pi * radius**3))
    pores, x = np.ones((cells,) * 3), axes[0].ravel()
    for centre in rng.uniform(-radius, 1 + radius, (count, 3)):
        near = [slice(*np.searchsorted(x, [c - radius, c + radius])) for c in centre]
        dz, dy, dx = np.ix_(*((x[some] - c) ** 2 for some, c in zip(near, centre, strict=True)))
        pores[tuple(near)] *= dz + dy + dx >= radius**2
    return pores


def lognormal(cells: int = 512, *, contrast: float = 1e6, seed: int = 0) -> np.ndarray:
    """exp of a Gaussian field of correlation length about 1/50, from 1 to ``contrast``."""
    (x, y), rng = _axes(cells, 2, contrast), _generator(seed)
    kx, ky = rng.normal(0, 50, (2, 600))
    waves = np.exp(1j * (y * ky + rng.uniform(0, 2 * np.pi, 600))) @ np.exp(1j * kx[:, None] * x)
    return contrast ** ((waves.real - waves.real.min()) / (np.ptp(waves.real) or 1.0))


def periodic(cells: int = 512, *, contrast: float = 1e4, periods: int = 20) -> np.ndarray:
    """A square lattice of discs of κ = ``contrast``, in κ = 1."""
    periods = whole_number("periods", periods, 1, 10**4)
    x, y = (axis * periods % 1 - 0.5 for axis in _axes(cells, 2, contrast))
    return np.where(x**2 + y**2 < 0.3**2, contrast, 1.0)
