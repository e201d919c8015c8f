"""From a raster and the user's flags to κ on the grid that will be meshed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.io.arrays.coding import SAMPLE, Census, Coded, coded
from edgems.io.arrays.labels import Labels, style_of, suspect
from edgems.io.decoding import is_number, number
from edgems.io.output.view import PLAIN, View
from edgems.io.raster import Raster, marked
from edgems.io.request import Quantity, Request
from edgems.sampling import locate
from edgems.text import counted, option

ONE_MODULUS = "Young's modulus must be one number a cell"
_PHASES = 254  # so that a byte has two codes to spare, for a void and a border
_FLOOR = 1e-9  # of a cell's largest component, in place of a zero one


def refuse_all_inactive() -> None:
    raise InputError(
        f"every cell of this grid falls on an inactive one: ask for more {option('cells')}"
    )


class Slab(NamedTuple):
    """A rank's layers of a raster, from the ``first`` on, in memory. See `slab_axis`."""

    comm: MPI.Comm
    raster: Raster
    first: int = 0


@dataclass
class Grid:
    """κ on a box, or on a slab of it. Labels stay as small as the file has them.

    Attributes:
        lines: The grid lines of the whole box along each axis, x first.
        codes: Each cell's row in the tables, indexed [(z,) y, x], from the layer `first` on.
        table: κ by row and component; zero for the cells left out.
        labels: By row, if the cells have whole-numbered ones.
        across: By row, κ across a 2-D grid, if that is a component of its own.
        poisson: By row, Poisson's ratio, if the table is of Young's modulus.
        outside: By row, 1 for the cells that --outside names, which do not conduct; else 0.
        in_phases: Whether all ranks have one table, of at most `_PHASES` distinct rows.
        thickness: Of a 2-D grid, if the file has one.
        whole: Whether the file has a value for every cell.
        is_deck: Whether it is a simulator's, in which a κ of zero marks a cell as inactive.
        top: The depth of its first layer.
        view: How it is drawn.
        axes: The file's axis for each of its own.
        porosity: A deck's, indexed as the codes are, but never only a slab.
    """

    lines: list[np.ndarray]
    codes: np.ndarray
    table: np.ndarray
    notes: list[str]
    remarks: list[str]  # what the user may not have meant
    first: int = 0
    labels: np.ndarray | None = None
    across: np.ndarray | None = None
    poisson: np.ndarray | None = None
    outside: np.ndarray | None = None
    in_phases: bool = False
    thickness: float | None = None
    whole: bool = True
    is_deck: bool = False
    top: float = 0.0
    view: View = PLAIN
    axes: tuple[int, ...] = (0, 1, 2)
    porosity: np.ndarray | None = None

    @cached_property
    def material(self) -> np.ndarray:
        """Indexed [(z,) y, x, component]."""
        return self.table[self.codes]

    @property
    def conducts(self) -> np.ndarray:
        """A mask of the rows."""
        return self.table.any(axis=1)

    def only(self, kept: np.ndarray) -> "Grid":
        """With the other cells left out, in a last row."""
        void = np.min_scalar_type(len(self.table)).type(len(self.table))
        table = np.pad(self.table, ((0, 1), (0, 0)))
        grid = replace(self, codes=np.where(kept, self.codes, void), table=table)
        grid.across, grid.poisson = (
            x if x is None else np.append(x, 0) for x in (self.across, self.poisson)
        )
        return grid

    def merged(self, comm: MPI.Comm) -> "Grid":
        """With one row for each κ, if those are few, as in a thresholded image. Collective."""
        more = {
            n: x for n in ("across", "poisson", "outside") if (x := getattr(self, n)) is not None
        }
        rows = np.column_stack([self.table, *more.values()]) if more else self.table
        if comm.allreduce(len(np.unique(rows[:: len(rows) // SAMPLE + 1, 0])) > _PHASES):
            return self
        # NumPy sorts numbers far faster than rows.
        found, which = np.unique(rows, return_inverse=True, axis=0 if rows.shape[1] > 1 else None)
        parts = comm.allgather(found.reshape(-1, rows.shape[1])[: _PHASES + 1])
        phases, place = np.unique(np.concatenate(parts), return_inverse=True, axis=0)
        if len(phases) > _PHASES:
            return self
        place = place.ravel()[sum(map(len, parts[: comm.rank])) :]
        codes = place[which.ravel()].astype(np.uint8)[self.codes]
        table, others = np.hsplit(phases, [self.table.shape[1]])
        more = dict(zip(more, others.T, strict=True))
        return replace(self, codes=codes, table=table, labels=None, in_phases=True, **more)

    def counts(self, cells: tuple[int, ...] | None) -> tuple[int, ...]:
        """Of the cells along each axis: its own, or those of --cells."""
        dim = len(self.lines)
        if cells is not None and len(cells) not in (1, dim):
            raise InputError(f"{option('cells')} has {len(cells)} counts, and the field is {dim}-D")
        return tuple(len(x) - 1 for x in self.lines) if cells is None else (cells * dim)[:dim]

    def is_altered_by(self, cells: tuple[int, ...] | None) -> bool:
        """Whether --cells makes another medium of it, as it does unless it only cuts the cells."""
        pairs = zip(self.lines, self.counts(cells), strict=True)
        places = np.concatenate([(x - x[0]) / np.ptp(x) * n for x, n in pairs])
        return cells is not None and not np.allclose(places, np.rint(places), 0, 1e-6)

    def resampling(self, cells: tuple[int, ...] | None) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis, the lines that --cells asks for, and the cell at each new one's middle."""
        pairs = zip(self.lines, self.counts(cells), strict=True)
        lines = [x if cells is None else np.linspace(x[0], x[-1], n + 1) for x, n in pairs]
        return [
            (x, np.arange(len(x) - 1) if cells is None else locate(given, (x[1:] + x[:-1]) / 2))
            for x, given in zip(lines, self.lines, strict=True)
        ]


def block_ends(cells: tuple[int, ...], blocks: tuple[int, ...] = ()) -> list[np.ndarray]:
    """By axis, the first cell of each block, and then the count. Blocks are as even as can be."""
    counts = blocks or (1,) * len(cells)
    return [np.arange(m + 1) * n // m for n, m in zip(cells, counts, strict=True)]


def slab_axis(shape: tuple[int, ...], request: Request) -> int:
    """The index of a raster along which ranks share it: the slowest that its grid keeps."""
    return int(_flat_axis(shape, request) == 2)


def lay_out(where: str, raster: Raster, request: Request, slab: Slab | None = None) -> Grid:
    """Choose the box of a raster, give labels their κ, and check it. Collective with a ``slab``."""
    if request.facets is not None:
        raise InputError(
            f"{option('facets')} is for meshes, and {where} is an array: name its sides"
        )
    comm, part, first = slab or Slab(MPI.COMM_SELF, raster)
    notes, remarks = list(raster.notes), _on_geometry(raster, request)
    axes, cells = list(range(len(raster.shape))), coded(part, request.labelled)
    active = _active(raster, request, cells)
    if (flat := _flat_axis(raster.shape, request)) is not None:
        cells = cells._replace(codes=cells.codes.squeeze(2 - flat))
        axes.remove(flat)
        notes.append(f"layer {request.layer}" if request.layer else "taken as 2-D")
    material, third, shape = cells.values, None, [raster.shape[axis] for axis in axes]
    if material.shape[-1] == 3 and len(axes) == 2:
        third = np.nan_to_num(material[..., 3 - sum(axes)], nan=request.nan or 0.0)
        material, third = (
            material[..., axes],
            None if request.labelled else np.where(active, third, 0.0),
        )
    if material.shape[-1] not in (1, len(axes)):
        raise InputError(
            f"{where}: a 3-D field needs one or three components: use {option('variable')}"
        )
    if request.size is not None and len(request.size) != len(axes):
        raise InputError(
            f"{option('size')} has {len(request.size)} lengths, and the field is {len(axes)}-D"
        )
    size = request.size
    if not (size or raster.widths):
        size = tuple(n / max(shape) for n in shape)
        notes += ["no spacing, so the cells are cubes"] * bool(np.ptp(shape))
    lines = [_lines(raster, *pair) for pair in zip(axes, size or [0.0] * 3, strict=False)]
    grid = Grid(lines, cells.codes, material, notes, remarks, first)
    grid.across, grid.axes = third, tuple(axes)
    grid.porosity = None if raster.porosity is None else raster.porosity.reshape(shape[::-1])
    grid.thickness = float(raster.widths[flat][0]) if raster.widths and flat is not None else None
    if len(raster.shape) == 3 and flat in (None, 2):
        grid.top = raster.axes[0].datum or (0.0 if request.size else raster.origin[2])
    census = Census(comm, cells.counts)
    directions = [raster.directions[axis] for axis in axes]
    names = "".join("xyz"[axis] for axis in axes)
    downward = names.find(raster.downward or "none")
    grid.view = View(
        None if downward < 0 else downward,
        None if size else raster.axes[-1].unit,
        raster.downward == "z",
    )
    outside = _outside(where, part, request, cells, census)
    if request.outside is not None:
        grid.outside, active = 1.0 * outside, active | outside
        request = request.without(request.outside)
    missing = _give_material(where, part, request, grid, directions, active & ~outside, census)
    _check(where, grid, census, request.quantity)
    if not request.as_voxels:
        grid.table = without_zero_components(grid.table, notes, census)
    elif not census((grid.table != grid.table[:, :1]).any(axis=1)):
        grid.table = grid.table[:, :1]
    if inactive := census(~active):
        what = "inactive cell" if raster.kind == "kappa" else "missing cell"
        notes.append(f"{counted(inactive, what)} left out")
    if impermeable := census(~grid.conducts) - inactive - missing - census(outside):
        notes.append(f"{counted(impermeable, request.quantity.void)} left out")
    grid.whole, grid.is_deck = not (inactive or missing), raster.is_deck
    return grid


def _on_geometry(raster: Raster, request: Request) -> list[str]:
    """The remarks on it. --size takes the place of whatever the file says or we assume."""
    if not raster.not_a_box:
        return [] if request.size else list(raster.remarks)
    other = "an even box, which is another medium: its results may be far from the true grid's"
    if request.size is None:
        raise InputError(
            f"{raster.not_a_box}: the grid is not a box; mesh it, or give {option('size')} to lay "
            f"its values on {other}"
        )
    return [f"{raster.not_a_box}: {option('size')} lays the values on {other}"]


def _active(raster: Raster, request: Request, cells: Coded) -> np.ndarray:
    """The rows that are to get a κ. --kappa may name a NODATA value, or fill all such as NaN."""
    values, missing = cells.values, cells.missing
    if raster.nodata and missing.any():
        given = np.array([number(label) for label, _ in request.labels if is_number(label)])
        missing &= ~marked(values[..., 0], given[marked(given, raster.nodata)].tolist())
        if request.nan is not None:
            values[missing], missing[:] = np.nan, False
    return ~missing


def _outside(
    where: str, raster: Raster, request: Request, cells: Coded, census: Census
) -> np.ndarray:
    """A mask of the rows whose label --outside names."""
    if request.outside is None:
        return np.zeros(len(cells.values), bool)
    labels = Labels(cells.values[:, :1], census, request.quantity, style_of(raster))
    if not (named := labels.matching(request.outside)).any():
        raise InputError(
            f"{option('outside')} takes a label, circle or none, and {where} has no label "
            f"{request.outside!r}: its values are {labels}"
        )
    return named[np.searchsorted(labels.found, cells.values[:, 0])]


def _lines(raster: Raster, axis: int, length: float) -> np.ndarray:
    """A ``length`` of zero stands for the file's own."""
    widths = raster.widths[axis] if raster.widths else np.ones(raster.shape[axis])
    ends = np.concatenate([[0.0], np.cumsum(widths)])
    origin = 0.0 if length else raster.origin[axis]
    length, even = length or ends[-1], np.ptp(widths) == 0
    return origin + (np.linspace(0, length, len(ends)) if even else ends / ends[-1] * length)


def _give_material(
    where: str, raster: Raster, request: Request, grid: Grid, axes: list[int], active: np.ndarray,
    census: Census,
) -> int:  # fmt: skip
    """``axes`` are the file's. Returns how many cells of NaN are left out."""
    material = grid.table
    material[~active] = 0.0
    missing = np.isnan(material).any(axis=-1) & (request.nan is not None)
    if request.poisson is not None:
        if material.shape[1] > 1:
            raise InputError(f"{where} has a component for each axis: {ONE_MODULUS}")
        grid.poisson = np.full(len(material), request.poisson[0][1])
    if request.labelled:
        whole = np.nan_to_num(material[:, 0])
        if material.shape[-1] == 1 and ((np.abs(whole) < 2**31) & (whole == np.rint(whole))).all():
            grid.labels = whole.astype(np.int32)
        labels = Labels(material[active], census.of(active), request.quantity, style_of(raster))
        values = labels.material(where, request, axes, grid.remarks)
        if grid.poisson is not None:
            grid.poisson[active] = labels.poisson(where, request, values[:, 0], grid.remarks)
        grid.table = np.zeros((len(material), values.shape[1]))
        grid.table[active] = values
        if values.shape[1] > len(axes):
            grid.table, grid.across = grid.table[:, axes], grid.table[:, 3 - sum(axes)]
    else:
        given = active & ~missing
        grid.remarks += suspect(where, raster, material[given], census.of(given), request.quantity)
        material[missing] = request.nan or 0.0
    count = census(missing)
    if request.nan is not None:
        fate = f"given {request.quantity.symbol} = {request.nan:g}" if request.nan else "left out"
        grid.notes.append(f"{counted(count, 'NaN cell')} {fate}")
    return 0 if request.nan else count


def without_zero_components(
    material: np.ndarray, notes: list[str], census: Census | None = None
) -> np.ndarray:
    """TextRows of κ such that each has all its components or none. Equal components merge."""
    census = census or Census(MPI.COMM_SELF, np.ones(len(material), np.int64))
    largest = material.max(axis=-1, keepdims=True)
    blocked = (material == 0) & (largest > 0)
    if count := census(blocked.sum(axis=1)):
        material = np.where(blocked, _FLOOR * largest, material)
        notes.append(f"{count:,} zero components raised to {_FLOOR:g} of their cell's κ")
    return material if census((material != largest).any(axis=1)) else material[:, :1]


def _flat_axis(shape: tuple[int, ...], request: Request) -> int | None:
    """The axis of a 3-D field that is dropped, if any."""
    if len(shape) == 2:
        return None
    counts = [len(given or ()) for given in (request.size, request.cells)]
    dim = next((count for count in counts if count > 1), None)
    if request.layer is not None or (shape[2] == 1 and dim != 3):
        return 2
    return shape.index(1) if dim == 2 and 1 in shape else None


def _check(where: str, grid: Grid, census: Census, of: Quantity) -> None:
    for bad, what, more in (
        (np.isnan(grid.table), "NaN", f"; {option(of.option, {'nan': 0})} leaves those cells out"),
        (np.isinf(grid.table), "infinite", ""),
        (grid.table < 0, "negative", ", and not a logarithm"),
    ):
        if count := census(rows := bad.any(axis=1)):
            places = np.argwhere(rows[grid.codes])[:1] + 1
            places[:, 0] += grid.first
            cell = tuple(np.concatenate(census.comm.allgather(places))[0, ::-1].tolist())
            raise InputError(
                f"{where}: {of.symbol} is {what} in {count:,} cells, first in cell {cell} "
                f"(x first, from 1): it must be finite and positive{more}"
            )
    if not census(grid.table.any(axis=1)):
        raise InputError(f"{where}: every cell is inactive or has {of.symbol} = 0")
