"""A picture of a grid's medium and fields, as plain slices through its middle."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.io.output.staging import write_figure
from edgems.io.output.view import LOG_SCALE, View
from edgems.runtime.parallel import together

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOLID, _STILL = "white", "#a0a6ad"  # cells that do not conduct, and those that nothing drives

type Chart = Callable[[list[Axes]], None]  # fills a last row of panels


class Panel(NamedTuple):
    field: str
    title: str
    colours: str


class PanelRow(NamedTuple):
    """Panels of one slice along an axis: the medium, and then fields that are zero if ``idle``."""

    direction: int
    panels: list[Panel]
    idle: str


class Slices:
    """Keeps, of the fields that it is shown, the slices that its ``rows`` need."""

    def __init__(self, lines: list[np.ndarray], rows: list[PanelRow], view: View) -> None:
        self._lines, self._rows, self._view = lines, rows, view
        self._strips: list[tuple[tuple[str, int], int, np.ndarray]] = []

    def _across(self, direction: int) -> tuple[int, int]:
        """In 3-D, the axis that a flow's slice cuts, and the layer."""
        axis = 2 if direction == 0 else 0 if direction == 1 else 1
        thin = [a for a, lines in enumerate(self._lines) if len(lines) == 2]
        axis = thin[0] if len(thin) == 1 else axis  # a model one cell thick is a section
        return axis, (len(self._lines[axis]) - 1) // 2

    def __call__(self, name: str, first: int, values: np.ndarray) -> None:
        """The layers of a field from the ``first`` on, with components last. Not collective."""
        for direction, panels, _ in self._rows:
            if name not in (panel.field for panel in panels):
                continue
            strip = values
            if len(self._lines) == 3:
                axis, layer = self._across(direction)
                if axis == 2 and not first <= layer < first + len(values):
                    continue
                strip = values.take(layer - first * (axis == 2), axis=2 - axis)
            if name == panels[0].field:
                strip = strip[..., direction % strip.shape[-1]]
            else:
                strip = np.linalg.norm(strip.astype(float), axis=-1)
            self._strips.append(((name, direction), first, strip))

    def draw(self, comm: MPI.Comm, path: Path, chart: Chart | None) -> None:
        """Collective."""
        parts = comm.gather(self._strips) or []
        strips = sorted((strip for some in parts for strip in some), key=lambda strip: strip[:2])
        with together(comm):
            if comm.rank == 0:
                keys = {key for key, _, _ in strips}
                images = {k: np.concatenate([s[2] for s in strips if s[0] == k]) for k in keys}
                self._save(path, images, chart)

    def _save(
        self, path: Path, images: dict[tuple[str, int], np.ndarray], chart: Chart | None
    ) -> None:
        from matplotlib.figure import Figure

        shape = len(self._rows) + bool(chart), len(self._rows[0].panels)
        figure = Figure(figsize=(14 / 3 * shape[1], 4.1 * shape[0]), layout="constrained")
        rows = figure.subplots(*shape, squeeze=False)
        for (direction, panels, idle), row in zip(self._rows, rows, strict=False):
            shown, where = [0, 1], ""
            if len(self._lines) == 3:
                axis, layer = self._across(direction)
                shown = [other for other in range(3) if other != axis]
                where = f" at {'xyz'[axis]} = {self._lines[axis][layer : layer + 2].mean():.4g}"
            medium, *fields = (images[panel.field, direction] for panel in panels)
            void, still = medium == 0, ~np.any(fields, axis=0)
            notes = [where + "; white where it is 0" * bool(void.any()), *[""] * len(fields)]
            notes[-1] = f"; {idle} are grey" * bool((still & ~void).any())
            masked = [
                np.ma.masked_array(medium, void),
                *(np.ma.masked_array(x, still) for x in fields),
            ]
            for axes, panel, values, note in zip(row, panels, masked, notes, strict=True):
                self._paint(axes, shown, void, values, panel.colours)
                axes.set_title(panel.title + note, fontsize=11)
        if chart:
            chart(list(rows[-1]))
        write_figure(path, figure, dpi=100)

    def _paint(
        self, panel: "Axes", shown: list[int], void: np.ndarray, values: np.ndarray, colours: str
    ) -> None:
        from matplotlib.colors import ListedColormap, LogNorm, Normalize

        x, y = (self._lines[axis] for axis in shown)
        panel.pcolorfast(x, y, 1 * void, cmap=ListedColormap([_STILL, _SOLID]), vmin=0, vmax=1)
        if len(seen := np.ma.compressed(values)):
            low, high = np.quantile(seen, [0.02, 0.998] if colours == "magma" else [0, 1])
            high = high if high - low > 1e-5 * abs(high) else low  # the rest is the solver's noise
            norm = Normalize(low, high if high > low else 2 * high or 1.0)
            if {"cividis": LOG_SCALE * low, "magma": 30 * np.median(seen)}.get(
                colours, high
            ) < high:
                norm = LogNorm(low := max(low, 1e-12 * high), high)
                values = np.ma.maximum(values, low)
            image = panel.pcolorfast(x, y, values, cmap=colours, norm=norm)
            panel.figure.colorbar(image, ax=panel, shrink=0.85, ticks=None if low < high else [low])
        self._view.frame(panel, shown, x, y)
