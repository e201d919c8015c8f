"""A reservoir's cells, each between four straight pillars."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from edgems.exceptions import InputError

ROUNDING = 1e-3  # of a cell's size: how far the numbers in a file may miss each other
_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5


@dataclass
class CornerGrid:
    """Arrays by cell are indexed [k, j, i], and their corners likewise after that.

    Attributes:
        pillars: [j, i], and then x and y at depth 0, and their slopes.
        depths: Of the corners. They rise with k.
        kappa: Along x, y and z. It is zero in the inactive cells.
        multipliers: By axis, by the cell's low and high face, and then by cell.
        pores: The pore volumes, if they are known.
        notes: How the file was read.
        remarks: What the user may not have meant.
        z_sign: z over the depth. It is −1 if the file's z falls as k rises.
        first: The file's i, j and k of the first cell, from 1.
        coord: The file's own pillars, which may lie elsewhere, as [j, i, end, axis].
        datum: The file's z where the depth is 0.
        file_sign: The file's z over the depth. It differs from `z_sign` in a box that was moved.
        unit: Its GRIDUNIT, if any.
    """

    where: str
    pillars: np.ndarray
    depths: np.ndarray
    kappa: np.ndarray
    multipliers: np.ndarray
    pores: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    z_sign: int = 1
    first: tuple[int, ...] = (1, 1, 1)
    coord: np.ndarray | None = None
    datum: float = 0.0
    file_sign: int = 1
    unit: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        """i first."""
        return self.depths.shape[2::-1]

    @cached_property
    def collapsed(self) -> np.ndarray:
        """A mask of the cells that are pinched out at all four pillars."""
        return (self.depths[:, :, :, 1] == self.depths[:, :, :, 0]).all(axis=(3, 4))

    @cached_property
    def conducts(self) -> np.ndarray:
        return self.kappa.any(axis=3) & ~self.collapsed

    @cached_property
    def volumes(self) -> np.ndarray:
        return np.abs(signed_volumes(self.pillars, self.depths))

    @cached_property
    def widths(self) -> np.ndarray:
        """By cell and axis, between the middles of opposite faces: in plan, or in depth."""
        steps = self._steps
        return np.stack([*np.hypot(steps[:2, ..., 0], steps[:2, ..., 1]), steps[2, ..., 2]], axis=3)

    @cached_property
    def _steps(self) -> np.ndarray:
        """By axis and cell, from the middle of the low face to that of the high."""
        found = np.empty((3, *self.depths.shape[:3], 3))
        for k, layer in enumerate(self.depths):  # one at a time fits in the cache
            x = corners(self.pillars, layer[None])[0]
            found[:, k] = [np.diff(x, axis=4 - axis).mean(axis=(2, 3, 4)) for axis in range(3)]
        return found

    def dips(self) -> np.ndarray:
        """By cell: the slopes of its middle surface, as dz/dx and dz/dy."""
        normals = np.cross(*self._steps[:2])
        upright = np.where(normals[..., 2:] == 0, np.inf, normals[..., 2:])
        return -self.z_sign * normals[..., :2] / upright

    def touching(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """A mask of the pairs of flat cells in a column that have no void between them."""
        depths = self.depths.reshape(-1, 2, 4)
        return (depths[upper, 1] == depths[lower, 0]).all(axis=1)

    def ijk(self, cells: np.ndarray) -> np.ndarray:
        """The file's indices, for the flat numbers of some cells."""
        return np.stack(np.unravel_index(cells, self.shape[::-1])[::-1], axis=-1) + self.first

    def refuse(self, cells: np.ndarray, what: str, cure: str) -> None:
        """Raise an InputError that names the first of these flat ``cells``, if there are any."""
        if len(cells := np.unique(cells)):
            others = f", and so are {len(cells) - 1:,} more" * (len(cells) > 1)
            place = tuple(self.ijk(cells[0]).tolist())
            raise InputError(f"{self.where}: the cell {place} is {what}{others}: {cure}")

    def cropped(self, ranges: list[slice]) -> "CornerGrid":
        """``ranges`` has i first."""
        i, j, k = ranges
        around = slice(j.start, j.stop + 1), slice(i.start, i.stop + 1)
        return replace(
            self,
            pillars=self.pillars[around],
            coord=None if self.coord is None else self.coord[around],
            depths=self.depths[k, j, i],
            kappa=self.kappa[k, j, i],
            multipliers=self.multipliers[:, :, k, j, i],
            pores=None if self.pores is None else self.pores[k, j, i],
            first=tuple(n + part.start for n, part in zip(self.first, ranges, strict=True)),
        )

    def outline(self, ends: np.ndarray) -> np.ndarray:
        """The depths of one cell for each column and run of layers, given the layers' ``ends``.

        A cell with no thickness does not count, as its depths may be meaningless.
        """
        layers, solid = np.arange(len(self.depths))[:, None, None], self.widths[..., 2] > 0
        first = np.minimum.reduceat(np.where(solid, layers, ends[-1]), ends[:-1])
        first = np.minimum(first, ends[1:, None, None] - 1)
        last = np.maximum(np.maximum.reduceat(layers * solid, ends[:-1]), first)
        j, i = np.indices(solid.shape[1:])
        return np.stack([self.depths[first, j, i, 0], self.depths[last, j, i, 1]], axis=3)

    def box(self) -> np.ndarray | None:
        """The lower and the upper corner of its outline, if that is a box along the axes."""
        top, bottom = np.moveaxis(self.outline(np.array([0, len(self.depths)])), 3, 0)
        ends = np.array([top.min(), bottom.max()])
        x = self.pillars[:, :, :1] + self.pillars[:, :, 1:] * ends[:, None]
        sides = [(x[:, 0, :, 0], x[:, -1, :, 0]), (x[0, :, :, 1], x[-1, :, :, 1]), (top, bottom)]
        box = np.array([[low.flat[0], high.flat[0]] for low, high in sides])
        uneven = np.array([max(map(np.ptp, pair)) for pair in sides])
        if not (uneven < 1e-12 * np.abs(box).max(axis=1)).all():
            return None
        return np.sort(box.T * [1, 1, self.z_sign], axis=0)


def level_cells(
    widths: list[np.ndarray], tops: np.ndarray, bottoms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `coord` and `depths` of level cells, on a lattice of these widths along x and y."""
    x, y = np.meshgrid(*(np.cumsum([0, *some]) for some in widths))
    depths = np.stack([tops, bottoms], axis=3)
    ends = [np.stack([x, y, np.full_like(x, z)], axis=2) for z in (depths.min(), depths.max())]
    return np.stack(ends, axis=2), depths[..., None, None] * np.ones((2, 2))


def level_grid(widths: list[np.ndarray]) -> CornerGrid:
    """A box of cells with these widths, x first, and no κ."""
    shape = [len(some) for some in widths[::-1]]
    z = np.cumsum([0, *widths[2]])[:, None, None] * np.ones(shape[1:])
    coord, depths = level_cells(widths[:2], z[:-1], z[1:])
    upright = coord[..., :2] * [[1], [0]]
    return CornerGrid("", upright, depths, np.zeros((*shape, 3)), np.ones((3, 2, *shape)))


def lerp(low: np.ndarray, high: np.ndarray, share: np.ndarray) -> np.ndarray:
    """It is exact at both ends, and where they are equal, so that neighbours agree."""
    return np.where(share == 1, high, low + share * (high - low))


def on_pillars(pillars: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The points at these depths."""
    xy = pillars[..., 0, :] + pillars[..., 1, :] * depths[..., None]
    return np.concatenate([xy, depths[..., None]], axis=-1)


def corners(pillars: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Each cell's eight points."""
    around = np.lib.stride_tricks.sliding_window_view(pillars, (2, 2), axis=(0, 1))
    return on_pillars(around.transpose(0, 1, 4, 5, 2, 3)[:, :, None], depths)


def signed_volumes(pillars: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Of the trilinear cells. Two Gauss points along each index are exact."""
    weights, total = (
        np.kron(*[np.column_stack([1 - _GAUSS, _GAUSS])] * 2),
        np.zeros(depths.shape[:3]),
    )
    for layer, volumes in zip(depths, total, strict=True):  # one at a time fits in the cache
        x = corners(pillars, layer[None])[0].transpose(2, 3, 4, 5, 0, 1).copy()
        # The derivative along each index, at the points of the other two.
        edges = (np.diff(x, axis=axis) for axis in range(3))
        k, j, i = ((weights @ some.reshape(4, -1)).reshape(some.shape) for some in edges)
        volumes[:] = (np.cross(i, j, axis=3) * k).sum(axis=(0, 1, 2, 3)) / 8
    return total


def nearest_above(mask: np.ndarray) -> np.ndarray:
    """For each cell, the k of the nearest in the ``mask`` that lies above it, or −1."""
    layers = np.where(mask, np.arange(len(mask))[:, None, None], -1)
    return np.maximum.accumulate(np.concatenate([np.full_like(layers[:1], -1), layers[:-1]]))


def stacked(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat numbers of each pair of the ``mask``'s cells that follow each other in a column."""
    above = nearest_above(mask).ravel()
    lower = np.flatnonzero(mask.ravel() & (above >= 0))
    return above[lower] * mask[0].size + lower % mask[0].size, lower


def in_order(grid: CornerGrid, active: np.ndarray) -> CornerGrid:
    """With what rounding left between the depths closed up. Refuses cells that are inside out."""
    depths = grid.depths.reshape(-1, 2, 4).copy()
    thickness = depths[:, 1] - depths[:, 0]
    largest = thickness.max(axis=1)
    if not (solid := active.ravel() & (largest > 0)).any():
        raise InputError(f"{grid.where}: every cell is inactive, or has no thickness")
    slack, cure = ROUNDING * np.median(largest[solid]), "mend its depths, or make it inactive"
    wrong = active.ravel() & (thickness.min(axis=1) < -slack)
    grid.refuse(np.flatnonzero(wrong), "inside out, with its bottom above its top", cure)
    upper, lower = stacked(solid.reshape(active.shape))
    gaps = depths[lower, 0] - depths[upper, 1]
    grid.refuse(lower[gaps.min(axis=1) < -slack], "partly inside the cell above it", cure)
    near = np.abs(gaps) <= np.minimum(slack, 0.1 * largest[lower, None])
    # A gap that an inactive cell fills is no rounding.
    near &= (gaps < 0) | (depths[lower - active[0].size, 1] != depths[lower, 0])
    depths[lower, 0] = np.where(near, depths[upper, 1], depths[lower, 0])
    # The depths of inactive cells are often meaningless, so they may push no others down.
    columns = np.where(solid[:, None, None], depths, -np.inf).reshape(len(active), -1, 2, 4)
    ordered = np.maximum.accumulate(columns.swapaxes(1, 2).reshape(2 * len(active), -1, 4))
    ordered = ordered.reshape(len(active), 2, -1, 4).swapaxes(1, 2).reshape(depths.shape)
    depths[solid] = ordered[solid]
    return replace(
        grid, depths=_seated(depths.reshape(grid.depths.shape), solid.reshape(active.shape))
    )


def _seated(depths: np.ndarray, solid: np.ndarray) -> np.ndarray:
    """With the cells that are not ``solid`` kept between those that are.

    Some programs write zeros for an inactive cell. It then lies as the nearest in its layer does.
    """
    low, high, corner = depths[solid].min(), depths[solid].max(), (3, 4, 5)
    far = (np.abs(depths - (low + high) / 2) > 1.5 * (high - low)).any(axis=corner)
    flat = (depths[:, :, :, 1:] <= depths[:, :, :, :1]).all(axis=corner)
    if (unplaced := far & (flat | (depths == 0).any(axis=corner))).any():
        from scipy.ndimage import distance_transform_edt  # slow to load

        depths = depths[*distance_transform_edt(unplaced, (1e6, 1, 1), False, True)]
    solid = solid[..., None, None, None]
    above = np.maximum.accumulate(np.where(solid, depths[:, :, :, 1:], -np.inf))
    below = np.minimum.accumulate(np.where(solid, depths[:, :, :, :1], np.inf)[::-1])[::-1]
    return np.where(solid, depths, np.maximum.accumulate(depths.clip(above, below), axis=3))
