"""The arrays of a deck's cells, as its keywords fill and edit them."""

import re
from collections.abc import Callable

import numpy as np

from edgems.io.decoding import is_number, number
from edgems.io.eclipse.deck import Keyword
from edgems.io.eclipse.harmless import WITH_DATA
from edgems.text import option, times

type IndexBox = list[int]  # i1, i2, j1, j2, k1, k2, counted from 1

PERM = "PERMX", "PERMY", "PERMZ"
MULTIPLIERS = tuple(f"MULT{axis}{side}" for axis in "XYZ" for side in ("", "-"))
_BY_LAYER = "DX", "DY", "DZ", "TOPS"  # may be given for the top layers alone
_FROM_THE_TOP = (*PERM, "PORO")  # where not set, they repeat the top layer
_REGIONS = "MULTNUM", "FLUXNUM", "OPERNUM"
_ONES = ("ACTNUM", "NTG", "MULTPV", "MULTREGP", *MULTIPLIERS, *_REGIONS)  # where not set
ARRAYS = (*_FROM_THE_TOP, *_BY_LAYER, *_ONES, "PORV", "MINPVV")
IN_BOXES: dict[str, Callable[..., np.ndarray]] = {
    "EQUALS": lambda _, value: value, "COPY": lambda _, value: value, "ADD": np.add,
    "MULTIPLY": np.multiply, "MINVALUE": np.maximum, "MAXVALUE": np.minimum,
}  # fmt: skip
IN_REGIONS = {"EQUALREG": "EQUALS", "ADDREG": "ADD", "MULTIREG": "MULTIPLY"}


class DeckCells:
    """Arrays are indexed [k, j, i], and are NaN where nothing is set.

    Attributes:
        box: What BOX has chosen, if anything.
        setters: For each array, the keyword that first set it.
    """

    def __init__(self, shape: tuple[int, ...] | None) -> None:
        self.shape = shape
        self.arrays: dict[str, np.ndarray] = {}
        self.setters: dict[str, Keyword] = {}
        self.box: IndexBox | None = None

    def whole(self, keyword: Keyword) -> IndexBox:
        if self.shape is None:
            raise keyword.error(
                f"comes before any DIMENS or SPECGRID: give {option('shape', ('NX', 'NY', 'NZ'))}"
            )
        return [end for n in self.shape for end in (1, n)]

    def limits(
        self, keyword: Keyword, items: list[str | None], current: IndexBox | None
    ) -> IndexBox:
        """An omitted bound is the grid's edge. If all six are omitted, the box is ``current``."""
        if len(items) > 6:
            raise keyword.error("has too many items in a record: is a '/' missing?")
        whole = self.whole(keyword)
        pairs = zip([*items, *[None] * 6], whole if any(items) else current or whole, strict=False)
        box = [default if given is None else integer(keyword, given) for given, default in pairs]
        ends = whole[1::2]
        if not all(1 <= a <= b <= n for a, b, n in zip(box[::2], box[1::2], ends, strict=True)):
            raise keyword.error(f"has the box {box}, outside the grid of {times(ends)}")
        return box

    def view(self, keyword: Keyword, name: str, box: IndexBox | None = None) -> np.ndarray:
        whole = self.whole(keyword)
        if name not in self.arrays:
            self.arrays[name] = np.full(whole[::-2], 1.0 if name in _ONES else np.nan)
            self.setters[name] = keyword
        box = box or whole
        return self.arrays[name][tuple(slice(box[i] - 1, box[i + 1]) for i in (4, 2, 0))]

    def fill(self, keyword: Keyword) -> None:
        box = self.box or self.whole(keyword)
        nz, ny, nx = (view := self.view(keyword, keyword.name, box)).shape
        values = keyword.array(view.size)
        layers, odd = divmod(len(values), nx * ny)
        if odd or not (layers == nz or (keyword.name in _BY_LAYER and 0 < layers < nz)):
            raise keyword.error(
                f"has {len(values):,} values, but {times((nx, ny, nz))} cells need {view.size:,}"
            )
        values = values.reshape(layers, ny, nx)
        np.copyto(view[:layers], np.ma.getdata(values), where=~np.ma.getmaskarray(values))
        if keyword.name in _FROM_THE_TOP and box[4] == 1:
            columns = self.view(keyword, keyword.name, [*box[:4], *self.whole(keyword)[4:]])
            np.copyto(columns, columns[0].copy(), where=np.isnan(columns))

    def fill_axis(self, keyword: Keyword) -> None:
        """For DXV, DYV or DZV."""
        axis = "XYZ".index(keyword.name[1])
        count = self.whole(keyword)[2 * axis + 1]
        values = np.ma.filled(keyword.array(count), np.nan)
        if len(values) != count:
            raise keyword.error(f"has {len(values):,} values, but that axis has {count:,} cells")
        self.view(keyword, keyword.name[:2])[:] = values.reshape(-1, *[1] * axis)

    def operate(self, keyword: Keyword) -> None:
        """For a keyword of `IN_BOXES` or `IN_REGIONS`."""
        name, box = keyword.name, self.box
        for items in keyword.records():
            first, second = ((item or "").upper() for item in [*items, None][:2])
            if name in IN_BOXES:  # a record without a box takes the one before it
                box = self.limits(keyword, items[2:], box)
            if WITH_DATA.fullmatch(target := second if name == "COPY" else first):
                continue
            if target.startswith("TRAN"):
                raise keyword.not_in_a_medium(f"of {target} ")
            if target not in ARRAYS:
                raise keyword.not_applied(f"of {target} ")
            if name not in ("EQUALS", "EQUALREG") and first not in (*self.arrays, *_ONES):
                raise keyword.error(f"needs {first}, which has not been set or is not read")
            value = self.view(keyword, first, box) if name == "COPY" else real(keyword, second)
            view = self.view(keyword, target, box if name in IN_BOXES else None)
            where = name in IN_BOXES or self._region(keyword, *[*items, None, None][2:4])
            np.copyto(view, IN_BOXES[IN_REGIONS.get(name, name)](view, value), where=where)

    def multiply_pore_volumes(self, keyword: Keyword) -> None:
        """For MULTREGP."""
        for region, factor, kind in ([*items, None, None][:3] for items in keyword.records()):
            where = self._region(keyword, region, kind or "M")
            self.view(keyword, "MULTREGP")[where] = real(keyword, factor or "1")

    def _region(self, keyword: Keyword, region: str | None, kind: str | None) -> np.ndarray:
        """A mask of its cells. Which array of regions is the default depends on the simulator."""
        names = [n for n in _REGIONS if n in self.arrays and n[0] == (kind or n)[0].upper()]
        if len(names) != 1:
            raise keyword.error("needs regions: set MULTNUM or FLUXNUM, and end the record M or F")
        return self.arrays[names[0]] == integer(keyword, region)


def integer(keyword: Keyword, item: str | None) -> int:
    if item is None or not re.fullmatch(r"\+?[0-9]{1,18}", item):
        raise keyword.error(f"needs whole numbers, not {item!r}")
    return int(item)


def real(keyword: Keyword, item: str) -> float:
    if not is_number(item):
        raise keyword.error(f"needs a number, not {item!r}")
    return number(item)
