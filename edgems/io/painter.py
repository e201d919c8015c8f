"""The process that draws a picture: ``python -m edgems.io.painter``, with its job on stdin."""

import gc
import math
import os
import pickle
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from matplotlib import get_data_path

from edgems.io.gathered import Gathered

_PANEL = 520  # pixels
_EYE = 1.0, 1.5, 1.1


def main() -> None:
    gc.disable()
    pyvista.vtk_verbosity("off")  # VTK complains of each display that it tries in vain
    rehearsal = pyvista.Plotter(off_screen=True, window_size=(8, 8))  # loads OpenGL meanwhile
    rehearsal.add_mesh(pyvista.Plane())
    rehearsal.screenshot()
    path, gathered, titles, log, coarse, dim = pickle.load(sys.stdin.buffer)
    _draw(path, Gathered.to_pyvista(gathered), titles, log, coarse, dim)
    os._exit(0)  # tearing VTK down takes as long as drawing


def _draw(
    path: Path, grid: Any, titles: list[str], log: Collection[str], coarse: Any, dim: int
) -> None:
    lower, upper = np.reshape(grid.bounds, (3, 2)).T
    flat = dim == 2 and bool(upper[2] - lower[2] <= 1e-12 * (upper - lower).max())
    # A thin reservoir is stretched until it can be seen.
    extent = np.where(upper > lower, upper - lower, 1.0)
    scale = np.maximum(extent / (upper - lower).max(), 0.3) / extent
    grid.points = (grid.points - lower) * scale
    columns = len(titles) if len(titles) <= 3 else math.ceil(len(titles) / 2)
    rows = math.ceil(len(titles) / columns)
    size = columns * _PANEL, rows * (_PANEL + 60)
    plotter = pyvista.Plotter(
        shape=(rows, columns), off_screen=True, window_size=size, border=False
    )
    plotter.render_window.SetMultiSamples(0)
    surface = None if dim == 3 else grid.extract_surface(algorithm="dataset_surface")
    for i, title in enumerate(titles):
        plotter.subplot(*divmod(i, columns))
        shown = _slices(grid, str(i), title in log) if surface is None else surface.copy(deep=False)
        _panel(plotter, shown, str(i), title, title in log)
        if i == 0 and coarse is not None and len(coarse) == (2 if flat else 3):
            lines = [(x - lower[a]) * scale[a] for a, x in enumerate(coarse)]
            boxes = pyvista.RectilinearGrid(*lines, *[[1e-3]] * flat)
            boxes = boxes if flat else boxes.slice_orthogonal(**_through(grid, "0", title in log))
            boxes = boxes if flat else boxes.combine().translate(0.003 * np.array(_EYE))
            plotter.add_mesh(boxes, style="wireframe", color="white", opacity=0.6, lighting=False)
        _aim(plotter, grid, flat)
    plotter.screenshot(path)
    plotter.close()


def _through(grid: Any, name: str, log: bool) -> dict[str, float]:
    """Where to slice: the middle, unless a local function would be missed there."""
    point = np.array(grid.center)
    if not log and name in grid.point_data and np.mean(grid[name] == 0) > 0.5:
        point = grid.points[np.abs(grid[name]).argmax()]
    point = point - 1e-4 * np.sign(point - 1e-3)  # off the faces, and inside
    return dict(zip("xyz", point, strict=True))


def _slices(grid: Any, name: str, log: bool) -> Any:
    return grid.slice_orthogonal(**_through(grid, name, log)).combine()


def _panel(plotter: Any, surface: Any, name: str, title: str, log: bool) -> None:
    values = surface[name] if surface.n_cells else np.zeros(1)
    low, high = float(values.min()), float(values.max())
    colours = "viridis" if log else "inferno"
    if log:
        low = float(values[values > 0].min(initial=high))
    elif min(-low, high) > 0.05 * max(-low, high):
        low, high, colours = -max(-low, high), max(-low, high), "RdBu_r"
    bar = {"title": " " * (int(name) + 1), "n_labels": 3, "fmt": "%.3g", "label_font_size": 15}
    bar |= {"position_x": 0.15, "position_y": 0.02, "width": 0.7, "height": 0.07}
    if surface.n_cells:
        plotter.add_mesh(
            surface, scalars=name, cmap=colours, clim=(low, high), log_scale=log and low > 0,
            lighting=False, scalar_bar_args=bar,
        )  # fmt: skip
    font = os.path.join(get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")  # has Greek letters
    # VTK would take $ for mathematics and | for a table.
    text = title.replace("$", "\\$").replace("|", "∣")
    plotter.add_text(text, position="upper_edge", font_size=10, font_file=font)


def _aim(plotter: Any, grid: Any, flat: bool) -> None:
    plotter.view_xy() if flat else plotter.view_vector(_EYE)
    plotter.enable_parallel_projection()
    plotter.camera.parallel_scale = 0.62 if flat else 0.56 * grid.length
    plotter.camera.SetWindowCenter(0, -0.04)


if __name__ == "__main__":
    main()
