"""A rank's layers of the cells to be solved, each as a *kind*: a row of a table of conductances."""

from collections.abc import Callable, Sequence
from functools import reduce

from mpi4py import MPI

import numpy as np

from edgems.io.arrays.layout import Grid, refuse_all_inactive
from edgems.kernels import voxels
from edgems.runtime.halo import Halo
from edgems.runtime.parallel import allreduce, positive_range, together
from edgems.upscaling import elasticity
from edgems.upscaling.cell_problem import CellProblem, Measures, Solid
from edgems.upscaling.voxels.axes import CutAxis
from edgems.upscaling.voxels.parts import find_groups

# It gets a field's name, a rank's first layer, and its cells, with components last.
type Viewer = Callable[[str, int, np.ndarray], None]

VOID, FACE = 0, 1  # the kinds of a cell that does not conduct, and of a border that conducts freely
GHOSTS = 2  # layers from below: a node's neighbours there depend on all the cells around them


class Lattice:
    """Arrays by cell are indexed [(z,) y, x], and have `GHOSTS` layers first. Collective.

    Attributes:
        axes: x first, with the last cut to those layers.
        kinds: With voids for borders.
        material: By kind and component: κ, or for a stiffness Young's modulus.
        poisson: By kind; zero for conduction.
        conductances: By kind and axis: κ times the face's area, over the cell's width. They are
            in a `unit` near the largest, lest their squares overflow.
        contrast: The largest of them over the least.
        volumes: Of the boxes, x fastest.
        periodic: The axes whose opposite sides are one.
        sealing: The axes along which some cell's κ is zero, though it conducts along another.
        passes: By kind and axis, whether κ is positive.
    """

    def __init__(
        self, comm: MPI.Comm, grid: Grid, axes: list[CutAxis], problem: CellProblem
    ) -> None:
        self.boundary, self._unlocked = problem.boundary, problem.unlocked
        self.periodic = problem.periodic_axes(len(axes))
        self.comm, self.dim, self.whole_axes, last = comm, len(axes), axes, axes[-1]
        start, stop = np.searchsorted(last.source, [grid.first, grid.first + len(grid.codes)])
        ghosts = np.arange(start - GHOSTS, start)
        self.layers = Halo(comm, int(stop - start), ghosts[ghosts >= 0])
        own, self.axes = (
            [*axes[:-1], last.only(layers)]
            for layers in (np.arange(start, stop), np.arange(start - GHOSTS, stop).clip(0))
        )
        self.volumes = reduce(np.multiply.outer, [axis.lengths for axis in axes[::-1]]).ravel()
        moments = self._find_kinds(grid, own)
        given = self.conductances
        least, most = positive_range(comm, given)
        self.unit, self.contrast = 2.0 ** int(np.frexp(most)[1]), most / least
        given /= self.unit
        self.passes = np.broadcast_to(self.material > 0, given.shape).copy()
        self.passes[FACE] = True
        seals = (self.passes.any(axis=1, keepdims=True) & ~self.passes).any(axis=0)
        self.sealing = tuple(np.flatnonzero(allreduce(comm, seals, MPI.LOR)).tolist())
        cells = self.kinds[GHOSTS:]
        passing = {axis: self.passes[:, axis][cells] for axis in self.sealing}
        self.groups = groups = find_groups(cells > 0, passing, own, self.layers, problem)
        if len(groups.box) == 1:
            refuse_all_inactive()
        self._sums = np.zeros((len(groups.box), moments.shape[1]))
        voxels.tally(self.kinds[GHOSTS:].ravel(), groups.of_cell.ravel(), moments, self._sums)
        self._sums = allreduce(comm, self._sums) / self.volumes[groups.box, None]
        self.groups = groups._replace(of_cell=self.with_ghosts(groups.of_cell))
        self.strides = np.cumprod([1, *self.kinds.shape[:0:-1]])

    def with_ghosts(self, own: np.ndarray) -> np.ndarray:
        """Those below the first layer are zero."""
        below = self.layers.ghost_rows(np.ascontiguousarray(own))
        return np.concatenate(
            [np.zeros((GHOSTS - len(below), *own.shape[1:]), own.dtype), below, own]
        )

    def _find_kinds(self, grid: Grid, own: list[CutAxis]) -> np.ndarray:
        """Returns each kind's volume times 1, κ, 1/κ, κ across and any `elasticity.moduli`."""
        cells = grid.codes.take(own[-1].source - grid.first, axis=0)
        for index, axis in enumerate(own[-2::-1], 1):
            cells = cells.take(axis.source, axis=index)
        if not (grid.in_phases and all(axis.even for axis in own)):
            values = self.with_ghosts(_rows(grid, cells))
            kinds = np.arange(2, values[..., 0].size + 2, dtype=np.int32).reshape(values.shape[:-1])
            kinds *= values[..., : self.dim].any(axis=-1)
            spans = np.meshgrid(*(axis.widths for axis in self.axes[::-1]), indexing="ij")
            phases = values.reshape(kinds.size, -1)
            widths = np.reshape(spans[::-1], (self.dim, -1)).T
        else:
            phases = _rows(grid, np.arange(len(grid.table)))
            kind = (2 + np.arange(len(phases))) * phases[:, : self.dim].any(axis=1)
            kinds = self.with_ghosts(kind.astype(np.uint8)[cells])
            widths = np.array([[axis.widths.max() for axis in self.whole_axes]])
            # Cubes must be exact, for the edges of no weight to be left out.
            widths = np.where(np.isclose(widths, widths[0, 0], 1e-14, 0), widths[0, 0], widths)
        for index, axis in enumerate(self.axes[::-1]):
            kinds[(slice(None),) * index + (axis.border != 0,)] = VOID
        material, poisson, volumes = (
            phases[:, :-2],
            phases[:, -1],
            widths.prod(axis=1, keepdims=True),
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = [np.ones((len(material), 1)), material, 1 / material, phases[:, -2:-1]]
            if grid.poisson is not None:
                columns.append(elasticity.moduli(material[:, 0], poisson, self.dim))
            tables = material, material * volumes / widths**2, np.hstack(columns) * volumes
        self.material, self.conductances, moments = (np.pad(x, ((2, 0), (0, 0))) for x in tables)
        self.kinds, self.material = kinds, self.material[:, : grid.table.shape[1]].copy()
        self.poisson = np.pad(poisson, (2, 0))
        return moments

    def stiffnesses(self) -> np.ndarray:
        """By kind: the conductances; and each λ, and then μ, times the volume over two widths.

        See `schemes.elastic`. In a condensed cell, the part of λ beyond 2μ acts only at the centre.
        """
        roots, (lam, mu) = np.sqrt(self.conductances), elasticity.lame(self.poisson)
        shapes = (roots[:, :, None] * roots[:, None]).reshape(len(roots), -1)
        capped = np.minimum(lam, 2 * mu)
        lambdas = (
            [lam, 2 * mu * capped / (capped + 2 * mu), capped] if self._unlocked else [lam] * 3
        )
        moduli = *lambdas[: self.dim], mu
        return np.hstack([self.conductances, *(x[:, None] * shapes for x in moduli)])

    def show(self, viewers: Sequence[Viewer], fields: dict[str, np.ndarray]) -> None:
        """Hand over arrays by cell, without their ghosts or their one box's border."""
        layers = np.flatnonzero(self.axes[-1].border[GHOSTS:] == 0) + GHOSTS
        for name, values in fields.items():
            inner = values[(slice(None), *[slice(1, -1)] * (self.dim - 1))][layers]
            with together(self.comm):  # a write may fail on one rank
                for viewer in viewers:
                    viewer(name, max(self.layers.start - 1, 0), inner)

    def leave_out(self, groups: np.ndarray) -> None:
        """Make voids of a mask of groups."""
        self.kinds *= (~groups)[self.groups.of_cell]

    def by_box(self, by_group: np.ndarray) -> np.ndarray:
        return np.bincount(self.groups.box, by_group, len(self.volumes))

    def measures(self) -> Measures:
        """For a lattice of one box."""
        reach = self.groups.reach
        dim, crossing = self.dim, reach.crossing
        filled, material, resistance, _, moduli = np.hsplit(self._sums, np.cumsum([1, dim, dim, 1]))
        sums = (
            filled.repeat(dim, axis=1),
            resistance,
            material,
            filled * crossing,
            material * crossing,
        )
        solid = Solid(moduli.sum(axis=0), reach.spans, self.groups.loose, filled[reach.loose].sum())
        return Measures(*np.sum(sums, axis=1))._replace(solid=solid if moduli.size else None)

    def means(self) -> np.ndarray:
        """Two rows by box: the share that conducts, and for a 2-D grid the mean κ across it."""
        return np.array([self.by_box(self._sums[:, i]) for i in (0, 1 + 2 * self.dim)])


def _rows(grid: Grid, codes: np.ndarray) -> np.ndarray:
    """κ along each axis and across a 2-D grid, and then Poisson's ratio."""
    material = np.broadcast_to(grid.table[codes], (*codes.shape, len(grid.lines)))
    across = material.mean(axis=-1) if grid.across is None else grid.across[codes]
    poisson = np.zeros(codes.shape) if grid.poisson is None else grid.poisson[codes]
    return np.concatenate([material, across[..., None], poisson[..., None]], axis=-1)
