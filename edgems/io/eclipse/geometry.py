"""A deck's cells in space: a box if they form one, and else pillars and depths."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.io.corner_points.grid import ROUNDING, CornerGrid, level_cells
from edgems.io.eclipse.cells import DeckCells
from edgems.io.eclipse.deck import Keyword

KEYWORDS = "COORD", "ZCORN", "DEPTHZ"
_WIDTHS = "DX", "DY", "DZ"
_ASKEW = np.radians(2)  # between I and x. Past it, PERMX would be notably wrong as κ along x
_STEPS = (
    "TOPS and DZ make level blocks, which conduct where they touch, as in OPM Flow. Eclipse joins "
    "each layer to itself instead: for dipping layers like that, give COORD and ZCORN, or DEPTHZ"
)


class DeckBox(NamedTuple):
    widths: list[np.ndarray]  # x first
    top: float | None
    z_sign: int = 1  # −1 if the file's z falls as k rises


class Geometry:
    """A deck's geometry. Its results are cached, so read all its keywords first.

    Attributes:
        lacking: What is missing of DX, DY and DZ, if the deck has some of them.
    """

    def __init__(self, path: str, cells: DeckCells) -> None:
        self._path, self._cells, self._given = path, cells, dict[str, np.ndarray]()
        self.lacking: str | None = None

    def read(self, keyword: Keyword) -> None:
        _, nx, _, ny, _, nz = self._cells.whole(keyword)
        shape = {"COORD": (ny + 1, nx + 1, 2, 3), "ZCORN": (nz, 2, ny, 2, nx, 2)}
        layout = shape.get(keyword.name, (ny + 1, nx + 1))
        values = np.ma.filled(keyword.array(count := int(np.prod(layout))), np.nan)
        if (found := np.isfinite(values).sum()) != count:
            raise keyword.error(f"has {found:,} finite values, but the grid needs {count:,}")
        self._given[keyword.name] = values.reshape(layout)

    @property
    def has_corners(self) -> bool:
        return "COORD" in self._given or "ZCORN" in self._given

    @property
    def is_stated(self) -> bool:
        return self.has_corners or self._widths is not None

    @cached_property
    def _widths(self) -> list[np.ndarray] | None:
        """DX, DY and DZ by cell. A layer that is left out repeats the one above."""
        arrays, shape, found = self._cells.arrays, self._cells.shape or (), []
        if not any(name in arrays for name in _WIDTHS):
            return None
        for name, count in zip(_WIDTHS, shape, strict=True):
            values = arrays.get(name, np.ones(shape[::-1]) if count == 1 else None)
            if values is None or np.isnan(values[0]).any():
                self.lacking = (
                    f"{self._path}: an incomplete geometry ({name} is not set everywhere)"
                )
                return None
            for k in range(1, len(values)):
                np.copyto(values[k], values[k - 1], where=np.isnan(values[k]))
            found.append(values)
        return found

    @cached_property
    def _widths_in_plan(self) -> list[np.ndarray]:
        """The widths along x and y."""
        found = []
        for axis, values in enumerate((self._widths or [])[:2]):
            slabs = np.moveaxis(values, 2 - axis, 0).reshape(values.shape[2 - axis], -1)
            fit = np.isclose(slabs, slabs[:, :1], 1e-6, 0) & (slabs > 0) & np.isfinite(slabs)
            if not fit.all():
                raise InputError(
                    f"{self._path}: {_WIDTHS[axis]} must be positive, and the same in all cells of "
                    f"one {'IJ'[axis]}, but is not at {'IJ'[axis]} = {fit.all(axis=1).argmin() + 1}"
                    ": such cells fill no space together, so give COORD and ZCORN"
                )
            found.append(slabs[:, 0])
        return found

    @cached_property
    def _tops(self) -> np.ndarray:
        """By cell. A cell that TOPS does not place lies on the one above."""
        assert self._widths
        thickness = self._widths[2]
        tops = self._cells.arrays.get("TOPS", np.zeros_like(thickness)).copy()
        if (tops == tops[0]).all():  # set with no box, and simulators then take the first layer's
            tops[1:] = np.nan
        if np.isnan(tops[0]).any():
            given = tops - (np.cumsum(thickness, axis=0) - thickness)
            known = given[~np.isnan(given)]
            if not len(known) or np.ptp(known) > ROUNDING * thickness.min():
                raise InputError(f"{self._path}: TOPS must be set in all of the top layer")
            tops[0] = known[0]
        for k in range(1, len(tops)):
            np.copyto(tops[k], tops[k - 1] + thickness[k - 1], where=np.isnan(tops[k]))
        if not np.isfinite(tops[-1] + thickness[-1]).all():
            raise InputError(f"{self._path}: TOPS and DZ must be finite")
        return tops

    @cached_property
    def box(self) -> DeckBox | None:
        """None if the cells form none, or the deck does not say."""
        if self.has_corners:
            return _box_of(*self.corners)
        if self._widths is None:
            return None
        thickness, tops = self._widths[2][:, :1, :1], self._given.get("DEPTHZ", self._tops[0])
        slack, top = ROUNDING * thickness.min(), self._tops[0, 0, 0]
        level = np.abs(self._tops - top - (np.cumsum(thickness, axis=0) - thickness)).max() < slack
        if not (
            level and np.ptp(tops) < slack and np.allclose(self._widths[2], thickness, 1e-6, 0)
        ):
            return None
        placed = "DEPTHZ" in self._given or "TOPS" in self._cells.arrays
        return DeckBox(
            [*self._widths_in_plan, thickness.ravel()], float(tops[0, 0]) if placed else None
        )

    @cached_property
    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """COORD as [j, i, end, axis], and the depths as in `CornerGrid`, given or implied."""
        if self.has_corners:
            if absent := {"COORD", "ZCORN"} - set(self._given):
                raise InputError(f"{self._path}: corner-point geometry needs {min(absent)} too")
            return self._given["COORD"], self._given["ZCORN"].transpose(0, 2, 4, 1, 3, 5).copy()
        assert self._widths
        thickness = self._widths[2]
        if "DEPTHZ" not in self._given:
            return level_cells(self._widths_in_plan, self._tops, self._tops + thickness)
        coord, depths = _from_zero(self._widths_in_plan, thickness)
        surface = np.lib.stride_tricks.sliding_window_view(self._given["DEPTHZ"], (2, 2))
        return coord, depths + surface[:, :, None]

    def grid(self, box: DeckBox | None) -> CornerGrid:
        """With no κ yet. A ``box`` lies as a deck's box always does, from the origin."""
        if box:
            thickness = box.widths[2][:, None, None] * np.ones((self._cells.shape or ())[::-1])
            coord, depths = _from_zero(box.widths[:2], thickness)
        else:
            coord, depths = self.corners
        sign = -1 if np.sum(np.sign(depths[:, :, :, 1] - depths[:, :, :, 0])) < 0 else 1
        pillars, notes = _pillars(coord * [1, 1, sign]), []
        xy = (pillars[:, :, 0] + pillars[:, :, 1] * sign * np.median(depths)) @ [1, 1j]
        angle = np.angle((xy[:, -1] - xy[:, 0]).sum())
        if abs(np.sin(angle)) > _ASKEW:
            turned = (pillars @ [1, 1j] - [xy[0, 0], 0]) * np.exp(-1j * angle) + [xy[0, 0], 0]
            pillars = np.stack([turned.real, turned.imag], axis=-1)
            notes.append(
                f"turned by {-np.degrees(angle):.4g}° about its first pillar, to put I on x"
            )
        nothing = np.zeros((*depths.shape[:3], 3)), np.broadcast_to(1.0, (3, 2, *depths.shape[:3]))
        grid = CornerGrid(self._path, pillars, sign * depths, *nothing, notes=notes, z_sign=sign)
        grid.coord = self.corners[0] if self.has_corners else coord
        grid.datum, grid.file_sign = (box.top or 0.0, box.z_sign) if box else (0.0, sign)
        stepped = not (box or self._given) and np.ptp(self._tops, axis=(1, 2)).any()
        grid.remarks += [_STEPS] * bool(stepped)
        return grid


def _from_zero(widths: list[np.ndarray], thickness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`level_cells` that lie on each other, from a depth of zero."""
    tops = np.cumsum(thickness, 0) - thickness
    return level_cells(widths, tops, tops + thickness)


def _pillars(coord: np.ndarray) -> np.ndarray:
    """As in `CornerGrid`. A pillar whose two points have one depth is upright."""
    first, step = coord[:, :, 0], coord[:, :, 1] - coord[:, :, 0]
    slopes = step[..., :2] / np.where(step[..., 2:] == 0, np.inf, step[..., 2:])
    return np.stack([first[..., :2] - slopes * first[..., 2:], slopes], axis=2)


def _box_of(coord: np.ndarray, depths: np.ndarray) -> DeckBox | None:
    """It may be turned in the plane, or mirrored."""
    places = (coord[..., :2] - coord[0, 0, 0, :2]) @ [1, 1j]
    places = places * np.exp(-1j * np.angle(places[0, -1, 0]))  # so that I runs along x
    layers = depths[:, 0, 0, :, 0, 0]
    lines = [places[0, :, 0].real, places[:, 0, 0].imag, np.append(layers[:, 0], layers[-1, 1])]
    widths = [np.diff(x) * np.sign(x[-1] - x[0]) for x in lines]
    off = np.abs(places - (lines[0] + 1j * lines[1][:, None])[..., None]).max()
    level = np.column_stack([lines[2][:-1], lines[2][1:]])[:, None, None, :, None, None]
    upright = off < ROUNDING * min(w.min() for w in widths[:2])
    if upright and np.abs(depths - level).max() < ROUNDING * widths[2].min():
        return DeckBox(widths, float(layers[0, 0]), 1 if layers[-1, 1] > layers[0, 0] else -1)
    return None
