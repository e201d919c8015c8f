"""A deck's multipliers of transmissibility: MULTX and its like, and FAULTS with MULTFLT."""

import re
from collections import defaultdict
from fnmatch import fnmatchcase

import numpy as np

from edgems.exceptions import InputError
from edgems.io.eclipse.cells import MULTIPLIERS, DeckCells, real
from edgems.io.eclipse.deck import Keyword

type _Face = tuple[int, int, tuple[slice, ...]]  # an axis, an end, and some cells


class Multipliers:
    """Within a section the last value holds. Those of EDIT multiply those of GRID."""

    def __init__(self, cells: DeckCells) -> None:
        self._cells, self._faults = cells, defaultdict[str, list[_Face]](list)
        self._factors: dict[str, float] = {}  # of this section, by fault
        self._settled: list[tuple[_Face, np.ndarray | float]] = []

    def read_faults(self, keyword: Keyword) -> None:
        for name, *items in keyword.records():
            face = re.fullmatch(r"([XYZIJK])([+-]?)", str(items[6]).upper()) if items[6:] else None
            if not (name and face) or items[7:]:
                raise keyword.error(
                    "needs a name, a box of six numbers, and a face such as X or Y-"
                )
            axis, box = "XYZIJK".index(face[1]) % 3, self._cells.limits(keyword, items[:6], None)
            if box[2 * axis] != box[2 * axis + 1]:
                raise keyword.error(f"has the face {face[0]}, whose box must be one cell thick")
            cells = tuple(slice(box[i] - 1, box[i + 1]) for i in (4, 2, 0))
            self._faults[name].append((axis, int(face[2] != "-"), cells))

    def read_factors(self, keyword: Keyword) -> None:
        """For MULTFLT."""
        for pattern, factor, *_ in ([*items, None] for items in keyword.records()):
            # Simulators keep eight characters of a name.
            names = [x for x in self._faults if fnmatchcase(x, str(pattern))]
            if not (names := names or [x for x in self._faults if x[:8] == str(pattern)[:8]]):
                raise keyword.error(f"names {pattern!r}, which no FAULTS before it has: define it")
            if not 0 <= (value := real(keyword, factor or "1")) <= 1:
                raise keyword.error(f"must lie between 0 and 1, as a barrier's does, not {factor}")
            self._factors |= dict.fromkeys(names, value)

    def end_section(self) -> None:
        for number, name in enumerate(MULTIPLIERS):
            if name in self._cells.arrays:
                face = number // 2, 1 - number % 2, (slice(None),) * 3
                self._settled.append((face, self._cells.arrays.pop(name)))
        for name, factor in self._factors.items():
            self._settled += [(face, factor) for face in self._faults[name]]
        self._factors = {}

    def product(self, path: str, active: np.ndarray) -> np.ndarray | None:
        """As in `CornerGrid`; or None if no face between two cells has any."""
        self.end_section()
        if all(np.all(factor == 1) for _, factor in self._settled):
            return None
        found = np.ones((3, 2, *active.shape))
        for (axis, end, cells), factor in self._settled:
            found[axis, end][cells] *= factor
        for axis, end in np.ndindex(3, 2):  # the grid's own sides have no neighbour
            np.moveaxis(found[axis, end], 2 - axis, 0)[-end] = 1.0
        if len(wrong := np.argwhere(~((found >= 0) & (found <= 1)) & active)):
            axis, end, *cell = wrong[0].tolist()
            raise InputError(
                f"{path}: {MULTIPLIERS[2 * axis + 1 - end]} is {found[*wrong[0]]:g} in the cell "
                f"{tuple(n + 1 for n in cell[::-1])}: it must lie between 0 and 1, as a barrier's "
                "does. A larger one belongs in PERMX, PERMY and PERMZ"
            )
        return found.clip(0, 1) if ((found != 1) & active).any() else None
