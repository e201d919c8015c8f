"""Permeability, active cells and box geometry from an Eclipse deck or include file.

opm and resdata read decks too, but both are GPL, and opm takes no bare include file.
"""

import math
from contextlib import suppress

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_shape, pick
from edgems.io.eclipse import cells
from edgems.io.eclipse.cells import MULTIPLIERS, PERM, DeckCells, integer, real
from edgems.io.eclipse.deck import Keyword, keywords
from edgems.io.eclipse.harmless import WITH_DATA
from edgems.io.eclipse.spacing import NotABox, corner_counts, corner_spacing, spacing, top
from edgems.io.opening import File
from edgems.io.raster import Axis, Raster
from edgems.io.request import Request
from edgems.text import option, times

_LAST = "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE", "END"
_NO_BOX = {
    **dict.fromkeys(("ADDZCORN", "EQLZCORN", "GDFILE"), "corner-point geometry"),
    **dict.fromkeys(("RADIAL", "DR", "DRV", "DTHETA", "DTHETAV", "INRAD"), "radial geometry"),
    "FAULTS": "faults", "MIDS": "cell depths",
}  # fmt: skip
# By the system of units: its length in metres, and its pore volume in cubic metres.
_UNITS = {"METRIC": (1, 1), "PVT-M": (1, 1), "FIELD": (0.3048, 0.1589873), "LAB": (0.01, 1e-6)}
_GRID_UNITS = {"M": 1.0, "F": 0.3048, "C": 0.01}
_OTHER_EDITS = "OPERATE", "OPERATER", "COPYBOX", "COPYREG"  # allowed only on harmless arrays
_READ = {
    *cells.ARRAYS, *cells.IN_BOXES, *cells.IN_REGIONS, *_LAST, *_NO_BOX, *_UNITS, *_OTHER_EDITS,
    "DIMENS", "SPECGRID", "BOX", "ENDBOX", "GRID", "EDIT", "DXV", "DYV", "DZV", "DEPTHZ", "COORD",
    "ZCORN", "GRIDUNIT", "MINPV", "MINPORV", "PINCH", "PINCHOUT",
}  # fmt: skip


def read_deck(file: File, request: Request) -> Raster:
    """The first layer of the deck lies at z = 0, so z is depth."""
    if request.shape is not None:
        check_shape(option("shape"), request.shape)
    deck = _Deck(str(file.path), request)
    for keyword in keywords(file.text, _READ):
        if keyword.name in _LAST:
            break
        deck.read(keyword)
    return deck.raster()


class _Deck:
    def __init__(self, path: str, request: Request) -> None:
        self._path, self._request = path, request
        self._cells = DeckCells(request.shape and (*request.shape, 1)[:3])
        self._corners: dict[str, np.ndarray] = {}
        self._not_a_box: str | None = None
        self._top: float | None = None  # from DEPTHZ
        self._units, self._grid_unit = _UNITS["METRIC"], 0.0
        self._pinch: tuple[Keyword, float, bool] | None = None  # its thickness, and whether GAP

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
                self._refuse_multipliers()
                grid.view(keyword, "PORV")[:] = self._pore_volumes()
                for done in ("MULTPV", "MULTREGP"):
                    grid.arrays.pop(done, None)
        elif name == "DEPTHZ":
            _, nx, _, ny, _, _ = grid.whole(keyword)
            depths = np.ma.filled(keyword.array((nx + 1) * (ny + 1)), np.nan)
            self._top = float(depths[0]) if len(depths) and np.isfinite(depths[0]) else None
            if len(np.unique(depths)) != 1:
                self._not_a_box = self._not_a_box or f"{keyword.where}: an uneven top (DEPTHZ)"
        elif name in ("COORD", "ZCORN"):
            self._corners[name] = np.empty(0)
            with suppress(InputError):  # --size needs none of it
                count = corner_counts(tuple(grid.whole(keyword)[1::2]))[name]
                self._corners[name] = np.ma.filled(keyword.array(count), np.nan)
        elif name in _NO_BOX:
            self._not_a_box = self._not_a_box or f"{keyword.where}: {_NO_BOX[name]} ({name})"
            if name == "FAULTS":
                list(keyword.records())
        elif name in _UNITS:
            self._units = _UNITS[name]
        elif name == "GRIDUNIT":
            self._grid_unit = _GRID_UNITS.get(([*keyword.record(), ""][0] or "M")[0].upper(), 0.0)
        elif name in ("MINPV", "MINPORV"):
            grid.view(keyword, "MINPVV")[:] = real(keyword, [*keyword.record(), ""][0] or "1e-6")
        elif name in ("PINCH", "PINCHOUT"):
            thickness, gap = [*(keyword.record() if name == "PINCH" else ()), None, None][:2]
            self._pinch = keyword, real(keyword, thickness or "0.001"), str(gap).upper() != "NOGAP"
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
            self._not_a_box = f"{keyword.where}: radial geometry"
        self._cells.shape = shape

    def _refuse_multipliers(self) -> None:
        for name in MULTIPLIERS:
            if np.any(self._cells.arrays.get(name, 1) != 1):
                keyword = self._cells.setters[name]
                raise keyword.not_applied(f"of {name} " * (keyword.name != name))

    def _axes(self) -> tuple[Axis, ...]:
        """With no widths if the deck has no geometry, or one that is no box."""
        arrays, corners, shape = self._cells.arrays, self._corners, self._cells.shape or ()
        try:
            widths = corner_spacing(corners, shape) if corners else spacing(arrays, shape)
        except NotABox as reason:
            self._not_a_box = self._not_a_box or f"{self._path}: {reason}"
        if self._not_a_box or not widths:
            return tuple(map(Axis, "zyx"))
        depth = float(self._corners["ZCORN"][0]) if self._corners else top(arrays, widths[2])
        datum = depth if self._top is None else self._top
        return Axis("z", widths[2], datum=datum), Axis("y", widths[1]), Axis("x", widths[0])

    def _pore_volumes(self) -> np.ndarray:
        """In the deck's unit. One that is not known is NaN, unless a factor of it is zero."""
        arrays, (length, unit) = self._cells.arrays, self._units
        widths = np.ix_(*([np.nan] if a.widths is None else a.widths for a in self._axes()))
        bulk = math.prod(widths) * (self._grid_unit or length) ** 3 / unit
        if "PORO" in arrays:  # a cell that lacks it takes that of the top layer
            np.copyto(arrays["PORO"], arrays["PORO"][0].copy(), where=np.isnan(arrays["PORO"]))
        own = _product(arrays.get("PORO", np.nan), arrays.get("NTG", 1.0), bulk)
        given = arrays.get("PORV", np.nan)
        multipliers = arrays.get("MULTPV", 1.0), arrays.get("MULTREGP", 1.0)
        return _product(np.where(np.isnan(given), own, given), *multipliers)

    def _active(self, thicknesses: np.ndarray | None) -> np.ndarray:
        """As in a simulator, a cell with no pore volume, or less than MINPV, is inactive."""
        arrays, volumes = self._cells.arrays, self._pore_volumes()
        listed = np.broadcast_to(arrays.get("ACTNUM", 1) != 0, arrays["PERMX"].shape)
        least = np.nan_to_num(arrays.get("MINPVV", 0.0))
        if (np.isnan(volumes) & listed & (least > 1e-6)).any():  # 1e-6 is the default
            raise self._cells.setters["MINPVV"].error(
                "needs the pore volumes: give PORO and the geometry of a box, or take it out"
            )
        active = listed & (arrays.get("NTG", 1) != 0) & ~(volumes <= 0) & ~(volumes < least)
        if self._pinch:
            keyword, thickest, gap = self._pinch
            thin = thicknesses is not None and (thicknesses <= thickest)[:, None, None]
            bridged = ~active & (thin | (listed & (volumes < least) & gap))
            between = np.maximum.accumulate(active) & np.maximum.accumulate(active[::-1])[::-1]
            if len(found := np.argwhere(bridged & between)):
                cell = tuple((found[0, ::-1] + 1).tolist())
                raise keyword.not_applied(f"across the inactive cell {cell} ")
        return active

    def raster(self) -> Raster:
        arrays, path, request = self._cells.arrays, self._path, self._request
        if "PERMX" not in arrays:
            raise InputError(f"{path}: the deck has no PERMX before PROPS or its end")
        self._refuse_multipliers()
        notes = ["Eclipse deck", *(f"{name} = PERMX" for name in PERM if name not in arrays)]
        components, axes = [arrays.get(name, arrays["PERMX"]) for name in PERM], self._axes()
        active = self._active(axes[0].widths)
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
        masked = [k if active.all() else np.ma.masked_array(k, ~active) for k in components]
        return Raster(masked, notes, axes, "kappa", not_a_box=self._not_a_box, downward="z")


def _product(*factors: np.ndarray | float) -> np.ndarray:
    """Zero where any factor is, even if another is NaN."""
    return np.where(sum(factor == 0 for factor in factors), 0.0, math.prod(factors))
