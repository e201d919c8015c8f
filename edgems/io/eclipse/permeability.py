"""Permeability, active cells and geometry from an Eclipse deck or include file.

opm and resdata read decks too, but both are GPL, and opm takes no bare include file.
"""

import math
from functools import cached_property

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_shape, pick
from edgems.io.corner_points.grid import CornerGrid, in_order
from edgems.io.corner_points.pinch import Pinch, bridged
from edgems.io.eclipse import cells, geometry
from edgems.io.eclipse.cells import PERM, DeckCells, integer, real
from edgems.io.eclipse.deck import Keyword, keywords
from edgems.io.eclipse.harmless import WITH_DATA
from edgems.io.eclipse.multipliers import Multipliers
from edgems.io.opening import File
from edgems.io.raster import Axis, Raster
from edgems.io.request import Request
from edgems.text import option, times

_LAST = "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE", "END"
_OTHER_GEOMETRY = (
    "ADDZCORN", "EQLZCORN", "GDFILE", "MIDS", "RADIAL", "DR", "DRV", "DTHETA", "DTHETAV", "INRAD",
)  # fmt: skip
_EXPORT = "export the finished grid as COORD and ZCORN"
_LINKS = "NNC", "EDITNNC", "EDITNNCR", "TRANX", "TRANY", "TRANZ"
# By the system of units: its length in metres, and its pore volume in cubic metres.
_UNITS = {"METRIC": (1, 1), "PVT-M": (1, 1), "FIELD": (0.3048, 0.1589873), "LAB": (0.01, 1e-6)}
_GRID_UNITS = {"METRES": 1.0, "FEET": 0.3048, "CM": 0.01}
_OTHER_EDITS = "OPERATE", "OPERATER", "COPYBOX", "COPYREG"  # allowed only on harmless arrays
_READ = {
    *cells.ARRAYS, *cells.IN_BOXES, *cells.IN_REGIONS, *geometry.KEYWORDS, *_LAST, *_UNITS, *_LINKS,
    *_OTHER_GEOMETRY, *_OTHER_EDITS, "DIMENS", "SPECGRID", "BOX", "ENDBOX", "GRID", "EDIT", "DXV",
    "DYV", "DZV", "GRIDUNIT", "MINPV", "MINPORV", "PINCH", "PINCHOUT", "FAULTS", "MULTFLT",
}  # fmt: skip


def read_deck(file: File, request: Request) -> Raster | CornerGrid:
    """A raster, if the cells form a box and nothing acts on their faces. z is depth."""
    if request.shape is not None:
        check_shape(option("shape"), request.shape)
    deck = _Deck(str(file.path), request)
    for keyword in keywords(file.text, _READ):
        if keyword.name in _LAST:
            break
        deck.read(keyword)
    return deck.medium()


class _Deck:
    def __init__(self, path: str, request: Request) -> None:
        self._path, self._request = path, request
        self._cells = DeckCells(request.shape and (*request.shape, 1)[:3])
        self._geometry = geometry.Geometry(path, self._cells)
        self._multipliers = Multipliers(self._cells)
        self._units, self._grid_unit = _UNITS["METRIC"], ""
        self._pinch: tuple[Keyword, list[str]] | None = None  # with its five items

    def read(self, keyword: Keyword) -> None:
        name, grid = keyword.name, self._cells
        if name in ("DIMENS", "SPECGRID"):
            self._dimensions(keyword)
        elif name == "MULTREGP":
            grid.multiply_pore_volumes(keyword)
        elif name in cells.ARRAYS:
            grid.fill(keyword)
        elif name in ("DXV", "DYV", "DZV"):
            grid.fill_axis(keyword)
        elif name in (*cells.IN_BOXES, *cells.IN_REGIONS):
            grid.operate(keyword)
        elif name in ("BOX", "ENDBOX", "GRID", "EDIT"):
            grid.box = grid.limits(keyword, keyword.record(), grid.box) if name == "BOX" else None
            if name == "EDIT":  # its multipliers act on GRID's result, so that is settled now
                self._multipliers.end_section()
                grid.view(keyword, "PORV")[:] = self._pore_volumes()
                for done in ("MULTPV", "MULTREGP"):
                    grid.arrays.pop(done, None)
        elif name in geometry.KEYWORDS:
            self._geometry.read(keyword)
        elif name == "FAULTS":
            self._multipliers.read_faults(keyword)
        elif name == "MULTFLT":
            self._multipliers.read_factors(keyword)
        elif name in _OTHER_GEOMETRY:
            raise keyword.error(f"shapes the grid in a way that edgems does not read: {_EXPORT}")
        elif name in _LINKS:
            if name.startswith("TRAN") or keyword.record():
                raise keyword.not_in_a_medium()
        elif name in _UNITS:
            self._units = _UNITS[name]
        elif name == "GRIDUNIT":
            first = ([*keyword.record(), ""][0] or "M")[0].upper()
            self._grid_unit = next((unit for unit in _GRID_UNITS if unit[0] == first), "")
        elif name in ("MINPV", "MINPORV"):
            grid.view(keyword, "MINPVV")[:] = real(keyword, [*keyword.record(), ""][0] or "1e-6")
        elif name in ("PINCH", "PINCHOUT"):
            self._pinch = keyword, _pinch_items(keyword)
        else:
            for items in keyword.records():
                if not WITH_DATA.fullmatch(str([*items, None][name == "COPYREG"]).upper()):
                    raise keyword.not_applied()

    def _dimensions(self, keyword: Keyword) -> None:
        items, request, before = keyword.record(), self._request, self._cells.shape
        shape = tuple(integer(keyword, item) for item in [*items, None, None, None][:3])
        # A cell takes 80 bytes to read, or 140 to upscale. Too large a deck is refused unread.
        each = 140 if request.as_voxels and not (request.cuts or request.cells) else 80
        check_shape(keyword.where, shape, each)
        if before not in (None, shape):
            raise keyword.error(f"gives {times(shape)}, against {times(before or ())} before")
        if items[4:5] == ["T"]:
            raise keyword.error(f"gives a radial grid, which edgems does not read: {_EXPORT}")
        self._cells.shape = shape

    @cached_property
    def _corner_grid(self) -> CornerGrid:
        """Of a deck that states no geometry, the box is the one that an array would have."""
        shape, size = self._cells.shape or (), self._request.size
        check_shape(self._path, shape, 900)
        if self._geometry.is_stated:
            if size:
                raise InputError(
                    f"{self._path} is meshed as it lies, as it is no box or has barriers: leave "
                    f"{option('size')} out"
                )
            return self._geometry.grid(self._geometry.box)
        if len(size or ()) == 2 or (self._geometry.lacking and not size):
            cause = self._geometry.lacking or f"{self._path} has barriers, and so is 3-D"
            raise InputError(f"{cause}: give {option('size', ('LX', 'LY', 'LZ'))}")
        lengths = size or [n / max(shape) for n in shape]
        widths = [np.full(n, length / n) for n, length in zip(shape, lengths, strict=True)]
        return self._geometry.grid(geometry.DeckBox(widths, None))

    def _bulk(self) -> np.ndarray | float:
        """The cells' volumes, in the cube of the grid's unit."""
        if box := self._geometry.box:
            return math.prod(np.ix_(*box.widths[::-1]))
        return self._corner_grid.volumes if self._geometry.is_stated else np.nan

    def _volume_unit(self) -> float:
        """The cube of the grid's unit, in the deck's unit of pore volume."""
        length, unit = self._units
        return _GRID_UNITS.get(self._grid_unit, length) ** 3 / unit

    def _pore_volumes(self) -> np.ndarray:
        """In the deck's unit. One that is not known is NaN, unless a factor of it is zero."""
        arrays, bulk = self._cells.arrays, self._bulk() * self._volume_unit()
        if "PORO" in arrays:  # a cell that lacks it takes that of the top layer
            np.copyto(arrays["PORO"], arrays["PORO"][0].copy(), where=np.isnan(arrays["PORO"]))
        own = _product(arrays.get("PORO", np.nan), arrays.get("NTG", 1.0), bulk)
        given = arrays.get("PORV", np.nan)
        multipliers = arrays.get("MULTPV", 1.0), arrays.get("MULTREGP", 1.0)
        return _product(np.where(np.isnan(given), own, given), *multipliers)

    def _active(self, volumes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the active cells, and of those that only MINPV has removed.

        As in a simulator, a cell with no pore volume, or less than MINPV, is inactive.
        """
        arrays = self._cells.arrays
        listed = np.broadcast_to(arrays.get("ACTNUM", 1) != 0, arrays["PERMX"].shape)
        least = np.nan_to_num(arrays.get("MINPVV", 0.0))
        if (np.isnan(volumes) & listed & (least > 1e-6)).any():  # 1e-6 is the default
            raise self._cells.setters["MINPVV"].error(
                "needs the pore volumes: give PORO and the geometry, or take it out"
            )
        removed = listed & (volumes < least)
        return listed & (arrays.get("NTG", 1) != 0) & ~(volumes <= 0) & ~removed, removed

    def _components(self, active: np.ndarray, notes: list[str]) -> list[np.ndarray]:
        arrays, path, request = self._cells.arrays, self._path, self._request
        notes += [f"{name} = PERMX" for name in PERM if name not in arrays]
        components = [arrays.get(name, arrays["PERMX"]) for name in PERM]
        needed = dict(zip(PERM, components, strict=True))
        if "PORO" in arrays:  # simulators differ on whether a cell without it is active
            needed["PORO"] = np.fmax(arrays["PORO"], arrays.get("PORV", np.nan))
        for name, values in needed.items():
            if len(unset := np.argwhere(np.isnan(values) & active)):
                cell = tuple((unset[0, ::-1] + 1).tolist())
                raise InputError(f"{path}: {name} is NaN or never set in the active cell {cell}")
        if "NTG" in arrays:
            components[:2] = [component * arrays["NTG"] for component in components[:2]]
            notes.append("kx and ky times NTG")
        if request.variable is not None:
            chosen = pick(path, list(PERM), request)
            components = [components[PERM.index(name)] for name in chosen]
            notes.append(f"variable {', '.join(chosen)}")
        return components

    def _pinching(self, removed: np.ndarray) -> Pinch | None:
        """Simulators join the layers of a grid of blocks whatever lies between their TOPS."""
        if self._pinch is None:
            return None if self._geometry.has_corners else Pinch()
        keyword, (thinnest, gap, widest, own, multiplier) = self._pinch
        arrays, sizes = self._cells.arrays, (real(keyword, thinnest), real(keyword, widest))
        kz = arrays.get("PERMZ", arrays["PERMX"]) if own == "ALL" else np.inf
        return Pinch(*sizes, removed & (gap == "GAP"), kz, multiplier == "ALL")

    def medium(self) -> Raster | CornerGrid:
        if "PERMX" not in self._cells.arrays:
            raise InputError(f"{self._path}: the deck has no PERMX before PROPS or its end")
        box, notes, volumes = self._geometry.box, ["Eclipse deck"], self._pore_volumes()
        active, removed = self._active(volumes)
        components, pinch = self._components(active, notes), self._pinching(removed)
        multipliers = self._multipliers.product(self._path, active)
        volumes = np.where(active, volumes / self._volume_unit(), 0.0)
        pores = None if np.isnan(volumes).any() else volumes
        plain = multipliers is None and (box or not self._geometry.is_stated)
        thickness = box.widths[2][:, None, None] if box else np.inf
        if plain and not (pinch and pinch.bridges_any(active, thickness)):
            axes = tuple(map(Axis, "zyx"))
            if box:
                x, y, z = box.widths
                axes = Axis("z", z, datum=box.top), Axis("y", y), Axis("x", x)
            masked = [k if active.all() else np.ma.masked_array(k, ~active) for k in components]
            raster = Raster(masked, notes, axes, "kappa", downward="z", is_deck=True)
            raster.not_a_box = self._geometry.lacking
            raster.porosity = None if pores is None or not box else pores / self._bulk()
            return raster
        if len(components) == 2:
            raise InputError(f"{self._path}: {option('variable')} takes one component, or three")
        grid = self._corner_grid
        # A cell of no width has no pore volume, so `active` has dropped it without a word.
        flat = (grid.volumes == 0) & ~grid.collapsed & (self._cells.arrays.get("ACTNUM", 1) != 0)
        grid.refuse(np.flatnonzero(flat), "of no width, as its pillars meet", "make it inactive")
        grid.kappa[active] = np.stack(components, axis=3)[active]
        grid.multipliers = grid.multipliers if multipliers is None else multipliers
        grid.pores, grid.notes, grid.unit = pores, notes + grid.notes, self._grid_unit
        grid = in_order(grid, active)
        measured = self._geometry.is_stated or self._request.size
        return bridged(grid, active, pinch) if pinch and measured else grid


def _pinch_items(keyword: Keyword) -> list[str]:
    given = keyword.record() if keyword.name == "PINCH" else []
    choices = [["0.001"], ["GAP", "NOGAP"], ["1e20"], ["TOPBOT", "ALL"], ["TOP", "ALL"]]
    items = [
        (x or known[0]).upper() for x, known in zip([*given, *[""] * 5], choices, strict=False)
    ]
    for item, known in zip(items, choices, strict=True):
        if item not in known and known[1:]:
            raise keyword.error(f"has {item!r} where it takes {' or '.join(known)}")
    return items


def _product(*factors: np.ndarray | float) -> np.ndarray:
    """Zero where any factor is, even if another is NaN."""
    return np.where(sum(factor == 0 for factor in factors), 0.0, math.prod(factors))
