"""Permeability and box geometry from an Eclipse deck or include file.

opm and resdata read decks too, but both are GPL (docs/input-files.md).
"""

import re
from contextlib import suppress

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_shape, pick
from edgems.io.decoding import TextFile, is_number, number
from edgems.io.eclipse.deck import Keyword, keywords
from edgems.io.eclipse.spacing import NotABox, corner_counts, corner_spacing, spacing, top
from edgems.io.raster import Axis, Raster
from edgems.io.request import Request
from edgems.text import counted, times

type Box = list[int]  # i1, i2, j1, j2, k1, k2, counted from 1

_PERM = "PERMX", "PERMY", "PERMZ"
_BY_LAYER = "DX", "DY", "DZ", "TOPS"  # may be given for the top layers alone
_FROM_THE_TOP = (*_PERM, "PORO")  # where not set, they repeat the top layer
_MULTIPLIERS = tuple(f"MULT{axis}{side}" for axis in "XYZ" for side in ("", "-"))
_ONES = ("ACTNUM", "NTG", *_MULTIPLIERS)  # where not set
_ARRAYS = (*_FROM_THE_TOP, *_BY_LAYER, *_ONES)
_OPERATIONS = "EQUALS", "COPY", "MULTIPLY", "ADD"
_LAST = "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE", "END"
_GEOMETRY = {
    **dict.fromkeys(("ADDZCORN", "EQLZCORN", "GDFILE"), "corner-point geometry"),
    **dict.fromkeys(("FAULTS",), "faults"),
    **dict.fromkeys(("RADIAL", "DR", "DRV"), "radial geometry"),
    **dict.fromkeys(("MIDS",), "cell depths"),
}
_CHANGES_KAPPA = re.compile(
    r"PERM\w*|MULT([XYZR]|THT)-?|MULTFLT|MULTREGT|TRAN([XYZR]|THT)|(EDIT)?NNCR?|CARFIN|RADFIN4?"
    r"|IMPORT|DUALP(ORO|ERM)"
)
_TARGET = re.compile(
    r"""^[\s'"]*(PERM[XYZ]|ACTNUM|NTG|D[XYZ]|TRAN[XYZ]|MULT[XYZ])\b""", re.M | re.I
)
# These edit arrays by rules that we do not follow.
_EDITS = (
    "OPERATE", "OPERATER", "COPYBOX", "COPYREG", "EQUALREG", "ADDREG", "MULTIREG", "MINVALUE",
    "MAXVALUE",
)  # fmt: skip
_KNOWN = {
    *_ARRAYS, *_OPERATIONS, *_GEOMETRY, *_EDITS, "DIMENS", "SPECGRID", "BOX", "DXV", "DYV", "DZV",
    *_LAST, "ENDBOX", "DEPTHZ", "GRID", "EDIT", "MINPV", "MINPORV", "MINPVV", "RPTGRID", "COORD",
    "ZCORN",
}  # fmt: skip
_SIGN = re.compile(
    r"^[ \t]*(PERM[XYZ]|DIMENS|SPECGRID|RUNSPEC|INCLUDE|EQUALS)([ \t].*|--.*)?$",
    re.M | re.I,
)


def is_deck(source: TextFile) -> bool:
    """A column headed PERMX has no closing slash."""
    sign = _SIGN.search(source.text)
    named = source.path.suffix.lower() in (".data", ".grdecl", ".inc")
    return sign is not None and (named or "/" in source.text[sign.start() :])


def read_deck(source: TextFile, request: Request) -> Raster:
    """The first layer of the deck lies at z = 0, so z is depth."""
    if request.shape is not None:
        check_shape("--shape", request.shape)
    deck = _Deck(request)
    for keyword in keywords(source, lambda name: name in _KNOWN or _CHANGES_KAPPA.fullmatch(name)):
        if keyword.name in _LAST:
            break
        deck.read(keyword)
    return deck.raster(str(source.path), request)


class _Deck:
    def __init__(self, request: Request) -> None:
        self._shape = request.shape and (*request.shape, 1)[:3]
        # Bytes a cell: for reading, or the least for upscaling, which had best be refused first.
        self._each = 140 if request.as_voxels and not (request.cuts or request.cells) else 80
        self._arrays: dict[str, np.ndarray] = {}  # NaN where nothing is set
        self._corners: dict[str, np.ndarray] = {}
        self._box: Box | None = None
        self._not_a_box: str | None = None
        self._refusals: dict[str, InputError] = {}  # for each multiplier, unless it ends up as 1
        self._notes: list[str] = []
        self._top: float | None = None  # from DEPTHZ

    def read(self, keyword: Keyword) -> None:
        name = keyword.name
        if name in ("DIMENS", "SPECGRID"):
            self._dimensions(keyword)
        elif name in _ARRAYS:
            self._fill(keyword)
        elif name in ("DXV", "DYV", "DZV"):
            self._fill_axis(keyword)
        elif name == "BOX":
            self._box = self._limits(keyword, keyword.record(), self._box or self._whole(keyword))
        elif name in ("ENDBOX", "GRID", "EDIT"):
            self._box = None
        elif name == "DEPTHZ":
            _, nx, _, ny, _, _ = self._whole(keyword)
            depths = np.ma.filled(keyword.array((nx + 1) * (ny + 1)), np.nan)
            self._top = float(depths[0]) if len(depths) and np.isfinite(depths[0]) else None
            if len(np.unique(depths)) != 1:
                self._not_a_box = self._not_a_box or f"{keyword.where}: an uneven top (DEPTHZ)"
        elif name in ("COORD", "ZCORN"):
            self._corners[name] = np.empty(0)
            with suppress(InputError):  # --size needs none of it
                count = corner_counts(tuple(self._whole(keyword)[1::2]))[name]
                self._corners[name] = np.ma.filled(keyword.array(count), np.nan)
        elif name in ("MINPV", "MINPORV", "MINPVV"):
            self._notes.append(f"{name} not applied")
        elif name in _OPERATIONS:
            box = self._box or self._whole(keyword)
            for items in keyword.records():  # a record without a box takes the one before it
                box = self._limits(keyword, items[2:], box)
                self._operate(keyword, items, box)
        elif name in _GEOMETRY:
            self._not_a_box = self._not_a_box or f"{keyword.where}: {_GEOMETRY[name]} ({name})"
        elif name.startswith("RPT") and name != "RPTRUNSP":
            keyword.record()  # a list of names, which may look like keywords
        elif name in _EDITS:
            for items in keyword.records():
                if _TARGET.match([*items, None][name == "COPYREG"] or ""):
                    raise _not_understood(keyword)
        elif _CHANGES_KAPPA.fullmatch(name) or _TARGET.match(keyword.passed_over()):
            raise _not_understood(keyword)

    def _dimensions(self, keyword: Keyword) -> None:
        items = keyword.record()
        shape = tuple(_integer(keyword, item) for item in [*items, None, None, None][:3])
        check_shape(keyword.where, shape, self._each)
        if self._shape not in (None, shape):
            raise keyword.error(f"gives {times(shape)}, against {times(self._shape or ())} before")
        if items[4:5] == ["T"]:
            self._not_a_box = f"{keyword.where}: radial geometry"
        self._shape = shape

    def _whole(self, keyword: Keyword) -> Box:
        if self._shape is None:
            raise keyword.error("comes before any DIMENS or SPECGRID: give --shape NX,NY,NZ")
        return [end for n in self._shape for end in (1, n)]

    def _limits(self, keyword: Keyword, items: list[str | None], current: Box) -> Box:
        """A bound left out is the grid's. Only with all six left out does ``current`` hold."""
        if len(items) > 6:
            raise keyword.error("has too many items in a record: is a '/' missing?")
        given = [*items, *[None] * 6][:6]
        default = self._whole(keyword) if any(given) else current
        box = [
            d if g is None else _integer(keyword, g) for g, d in zip(given, default, strict=True)
        ]
        ends = self._whole(keyword)[1::2]
        if not all(1 <= a <= b <= n for a, b, n in zip(box[::2], box[1::2], ends, strict=True)):
            raise keyword.error(f"has the box {box}, outside the grid of {times(tuple(ends))}")
        return box

    def _view(self, name: str, box: Box) -> np.ndarray:
        assert self._shape is not None
        if name not in self._arrays:
            self._arrays[name] = np.full(self._shape[::-1], 1.0 if name in _ONES else np.nan)
        return self._arrays[name][_slices(box)]

    def _fill(self, keyword: Keyword) -> None:
        box = self._box or self._whole(keyword)
        nz, ny, nx = (part.stop - part.start for part in _slices(box))
        values = keyword.array(nx * ny * nz)
        layers, odd = divmod(len(values), nx * ny)
        if odd or not (layers == nz or (keyword.name in _BY_LAYER and 0 < layers < nz)):
            raise keyword.error(
                f"has {len(values):,} values, but {times((nx, ny, nz))} cells need {nx * ny * nz:,}"
            )
        values = values.reshape(layers, ny, nx)
        view = self._view(keyword.name, box)[:layers]
        np.copyto(view, np.ma.getdata(values), where=~np.ma.getmaskarray(values))
        if keyword.name in _MULTIPLIERS:
            self._refusals.setdefault(keyword.name, _not_understood(keyword))
        elif keyword.name in _FROM_THE_TOP and box[4] == 1:
            columns = self._view(keyword.name, [*box[:4], *self._whole(keyword)[4:]])
            np.copyto(columns, columns[0].copy(), where=np.isnan(columns))

    def _fill_axis(self, keyword: Keyword) -> None:
        whole, axis = self._whole(keyword), "XYZ".index(keyword.name[1])
        count = whole[2 * axis + 1]
        values = np.ma.filled(keyword.array(count), np.nan)
        if len(values) != count:
            raise keyword.error(f"has {len(values):,} values, but that axis has {count:,} cells")
        self._view(keyword.name[:2], whole)[:] = values.reshape(-1, *[1] * axis)

    def _operate(self, keyword: Keyword, items: list[str | None], box: Box) -> None:
        first, second = ((item or "").upper() for item in [*items, None][:2])
        target = second if keyword.name == "COPY" else first
        if target not in _ARRAYS:
            if _CHANGES_KAPPA.fullmatch(target):
                raise _not_understood(keyword, f"of {target} ")
            return
        if keyword.name != "EQUALS" and first not in (*self._arrays, *_ONES):
            raise keyword.error(f"needs {first}, which has not been set or is not read")
        if target in _MULTIPLIERS:
            self._refusals.setdefault(target, _not_understood(keyword, f"of {target} "))
        view = self._view(target, box)
        if keyword.name == "COPY":
            view[:] = self._view(first, box)
            return
        if not is_number(second):
            raise keyword.error(f"needs a number after {first}, not {second!r}")
        value = number(second)
        view[:] = {"EQUALS": value, "ADD": view + value, "MULTIPLY": view * value}[keyword.name]

    def raster(self, path: str, request: Request) -> Raster:
        arrays = self._arrays
        if "PERMX" not in arrays:
            raise InputError(f"{path}: the deck has no PERMX before PROPS or its end")
        notes = ["Eclipse deck", *(f"{name} = PERMX" for name in _PERM if name not in arrays)]
        components = [arrays.get(name, arrays["PERMX"]) for name in _PERM]
        emptying = [arrays[name] != 0 for name in ("ACTNUM", "NTG") if name in arrays]
        active = np.logical_and.reduce(emptying) if emptying else None
        for name, refusal in self._refusals.items():
            if (arrays[name] != 1).any():
                raise refusal
        for name, values in zip(_PERM, components, strict=True):
            if len(unset := np.argwhere(np.isnan(values) & (True if active is None else active))):
                cell = tuple((unset[0, ::-1] + 1).tolist())
                raise InputError(f"{path}: {name} is NaN or never set in the active cell {cell}")
        if "NTG" in arrays:
            components[:2] = [component * arrays["NTG"] for component in components[:2]]
            notes.append("kx and ky times NTG")
        notes += self._notes
        if "PORO" in arrays and (solid := (arrays["PORO"] == 0).sum()):
            notes.append(f"{counted(solid, 'cell')} of zero PORO not deactivated")
        if request.variable is not None:
            chosen = pick(path, list(_PERM), request)
            components = [components[_PERM.index(name)] for name in chosen]
            notes.append(f"variable {', '.join(chosen)}")
        if active is not None:
            components = [np.ma.masked_array(k, ~active) for k in components]
        axes, not_a_box = tuple(map(Axis, "zyx")), self._not_a_box
        try:
            axes = axes if not_a_box else self._axes(notes) or axes
        except NotABox as reason:
            not_a_box = f"{path}: {reason}"
        return Raster(components, notes, axes, "kappa", not_a_box=not_a_box)

    def _axes(self, notes: list[str]) -> tuple[Axis, ...]:
        """None if the deck has no geometry."""
        if self._corners:
            x, y, z = corner_spacing(self._corners, self._arrays["PERMX"].shape[::-1])
            depth: float | None = float(self._corners["ZCORN"][0])
            notes.append("corner points of a box")
        elif widths := spacing(self._arrays):
            x, y, z = widths
            depth = top(self._arrays, z) if self._top is None else self._top
        else:
            return ()
        return Axis("z", z, datum=depth), Axis("y", y), Axis("x", x)


def _slices(box: Box) -> tuple[slice, ...]:
    return tuple(slice(box[i] - 1, box[i + 1]) for i in (4, 2, 0))


def _integer(keyword: Keyword, item: str | None) -> int:
    if item is None or not re.fullmatch(r"\+?[0-9]{1,18}", item):
        raise keyword.error(f"needs whole numbers, not {item!r}")
    return int(item)


def _not_understood(keyword: Keyword, detail: str = "") -> InputError:
    return keyword.error(
        f"{detail}would change κ or the grid, and edgems does not apply it: fold it into "
        "PERMX, PERMY and PERMZ, or take it out"
    )
