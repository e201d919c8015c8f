"""The process that draws a picture. Once stdin closes, its job is in the descriptor argv[1]."""

import gc
import io
import math
import os
import pickle
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

import matplotlib.colors
import numpy as np
import pyvista
from PIL import Image

from edgems.io.output.gathered import Gathered
from edgems.io.output.stage import FONT, add_axes, stage_for
from edgems.io.output.view import View

_PANEL = 520  # pixels
_ARROWS = 18  # across a panel
_EYE = np.array([1.0, 1.5, 1.1])


def main() -> None:
    gc.disable()
    # conda-forge's EGL does not look where conda-forge's Mesa lists its driver.
    folders = f"{sys.prefix}/share", "/etc", "/usr/share"
    if os.path.isdir(f"{folders[0]}/glvnd/egl_vendor.d"):
        drivers = ":".join(f"{folder}/glvnd/egl_vendor.d" for folder in folders)
        os.environ.setdefault("__EGL_VENDOR_LIBRARY_DIRS", drivers)
    pyvista.vtk_verbosity("off")  # VTK complains of each display that it tries in vain
    rehearsal = pyvista.Plotter(off_screen=True, window_size=(8, 8))  # loads OpenGL meanwhile
    rehearsal.add_mesh(pyvista.Plane())
    rehearsal.screenshot()
    sys.stdin.read()
    with open(int(sys.argv[1]), "rb") as job:
        _draw(*pickle.load(job))
    os._exit(0)  # tearing VTK down takes as long as drawing


def _draw(
    path: Path,
    mesh: Gathered,
    titles: list[str],
    log: Collection[str],
    flows: Collection[str],
    coarse: Any,
    dim: int,
    view: View,
) -> None:
    stage = stage_for(mesh.x, dim, view)
    order, size, scale, lower = stage.order, stage.size, stage.scale, stage.box[0]
    flat, section = stage.flat, stage.flat and dim == 3
    if section:
        coarse = coarse and [coarse[axis] for axis in order[:2]]
        turned = {
            name: (nodal, x[:, order] if x.shape[1] == 3 else x)
            for name, (nodal, x) in mesh.data.items()
        }
        mesh = mesh._replace(x=mesh.x[:, order], data=turned)
    warps = {
        name: _warp(values, scale)
        for name, (nodal, values) in mesh.data.items()
        if nodal and values.shape[1] == (2 if flat and not section else 3)
    }
    vectors = {name: values for name, (nodal, values) in mesh.data.items() if not nodal}
    data = {name: (nodal, _magnitude(values)) for name, (nodal, values) in mesh.data.items()}
    mesh = mesh._replace(x=(mesh.x - lower) * scale, data=data)
    images = _images(mesh, size) if flat and not (warps or section) else None
    grid: Any = None if images else mesh.to_pyvista()
    if grid is not None:
        grid.point_data.update({f"warp {name}": steps for name, (steps, _) in warps.items()})
    whole = dim == 2 or section or view.from_outside
    if grid is not None and whole:
        grid = grid.extract_surface(algorithm="dataset_surface")
    columns = len(titles) if len(titles) <= 3 else math.ceil(len(titles) / 2)
    rows = math.ceil(len(titles) / columns)
    window = columns * _PANEL, rows * (_PANEL + 60)
    plotter = pyvista.Plotter(
        shape=(rows, columns), off_screen=True, window_size=window, border=False
    )
    plotter.render_window.SetMultiSamples(0)
    for i, (title, (name, (nodal, values))) in enumerate(
        zip(titles, mesh.data.items(), strict=True)
    ):
        plotter.subplot(*divmod(i, columns))
        if view.from_outside and not nodal:  # a barrier's film is too thin to be given any colours
            areas = grid.compute_cell_sizes()["Area"]
            values = grid[name][areas > 1e-2 * areas.mean(), None]
        style, where = _style(values, title in log, i), size / 2
        if view.from_outside and not section:
            style |= {"lighting": True, "ambient": 0.45, "diffuse": 0.6}
        if title in flows and style["log_scale"]:  # stagnant corners would take all the colours
            least = np.quantile(values[values > 0], 0.02)
            style["clim"] = max(least, 1e-6 * values.max()), style["clim"][1]
        if nodal and np.mean(values == 0) > 0.5:  # a local function: slice through its peak
            high = mesh.x[np.abs(values[:, 0]) >= 0.99 * np.abs(values).max()]
            where = high[np.abs(high - np.median(high, axis=0)).sum(axis=1).argmin()]
        cuts = dict(zip("xyz", where - 1e-4 * np.sign(where - 1e-3), strict=True))  # off the faces
        if name in warps:
            surface = grid.extract_surface(algorithm="dataset_surface")
            plotter.add_mesh(surface.warp_by_vector(f"warp {name}"), scalars=name, **style)
            title += f", warped × {warps[name][1]:.2g}"
        elif images:
            _add_image(plotter, images[name], size, style)
        else:
            shown = grid.copy(deep=False) if whole else grid.slice_orthogonal(**cuts).combine()
            if shown.n_cells:
                plotter.add_mesh(shown, scalars=name, **style)
            if not whole:
                _add_backing(plotter, size, list(cuts.values()))
        if title in flows and flat and name in vectors and vectors[name].shape[1] > 1:
            _add_arrows(plotter, mesh, vectors[name][:, :2] * scale[:2])
        if i == 0 and coarse is not None and len(coarse) == (2 if flat else 3):
            lines = [np.sort((x - lower[axis]) * scale[axis]) for axis, x in enumerate(coarse)]
            boxes = pyvista.RectilinearGrid(*lines, *[[0.0]] * flat)
            boxes = boxes if flat else boxes.slice_orthogonal(**cuts).combine()
            boxes = boxes.cast_to_unstructured_grid().translate(
                [0, 0, 0.01] if flat else _EYE / 100
            )
            plotter.add_mesh(boxes, style="wireframe", color="white", opacity=0.6, lighting=False)
        # VTK would take $ for mathematics and | for a table.
        text = title.replace("$", "\\$").replace("|", "∣")
        plotter.add_text(text, position="upper_edge", font_size=10, font_file=FONT)
        plotter.view_xy() if flat else plotter.view_vector(_EYE)
        plotter.enable_parallel_projection()
        plotter.camera.parallel_scale = (
            0.62 + 0.2 * bool(stage.labels) if flat else 0.68 * np.linalg.norm(size)
        )
        plotter.camera.SetWindowCenter(0, -0.04)
        add_axes(plotter, stage)
    kind = Image.registered_extensions()[path.suffix.lower()]
    Image.fromarray(plotter.screenshot()).save(stream := io.BytesIO(), kind)
    path.write_bytes(stream.getvalue())  # given a file, Pillow says nothing of a short write


def _add_backing(plotter: Any, size: np.ndarray, cuts: list[float]) -> None:
    """A pale sheet behind each slice. It shows the voids, and hides what lies beyond them."""
    for axis, grey in enumerate(("#c9c9c9", "#dedede", "#f0f0f0")):
        lines = [[cuts[i] - 2e-3] if i == axis else [0.0, size[i]] for i in range(3)]
        sheet = pyvista.RectilinearGrid(*lines).cast_to_unstructured_grid()
        plotter.add_mesh(sheet, color=grey, lighting=False, show_edges=True, edge_color="grey")


def _add_arrows(plotter: Any, mesh: Gathered, velocities: np.ndarray) -> None:
    """The direction of the flow in the cell nearest to each point of a lattice."""
    centres = mesh.x[mesh.cells].mean(axis=1)
    places = centres[:, :2] * _ARROWS
    order = np.abs(places % 1 - 0.5).sum(axis=1).argsort()
    chosen = order[np.unique(places[order].astype(int) @ [1, _ARROWS + 1], return_index=True)[1]]
    speeds = np.linalg.norm(velocities[chosen], axis=1, keepdims=True)
    moving = speeds[:, 0] > 1e-9 * speeds.max()
    steps = np.pad(velocities[chosen][moving] / speeds[moving], ((0, 0), (0, 1))) * 0.7 / _ARROWS
    if moving.any():
        tails = pyvista.PolyData(centres[chosen][moving] - steps / 2 + [0, 0, 0.01])
        tails["step"] = steps
        arrow = pyvista.Arrow(tip_length=0.45, tip_radius=0.17, shaft_radius=0.04)
        glyphs = tails.glyph(orient="step", scale="step", geom=arrow)
        plotter.add_mesh(glyphs, color="white", lighting=False)


def _magnitude(values: np.ndarray) -> np.ndarray:
    return values if values.shape[1] == 1 else np.linalg.norm(values, axis=1, keepdims=True)


def _warp(displacements: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, float]:
    """In the picture's units, magnified until the largest is 5 % of it, and by how much."""
    steps = np.pad(displacements, ((0, 0), (0, 3 - displacements.shape[1]))) * scale
    largest = np.linalg.norm(steps, axis=1).max()
    factor = float(f"{0.05 / largest:.2g}") if 0 < largest < np.inf else 1.0
    return factor * steps, factor


def _style(values: np.ndarray, log: bool, panel: int) -> dict[str, Any]:
    low, high = float(values.min()), float(values.max())
    log, colours = log and high > 0, "inferno"
    if log:
        low, colours = float(values[values > 0].min()), "viridis"
    elif min(-low, high) > 0.05 * max(-low, high):
        low, high, colours = -max(-low, high), max(-low, high), "RdBu_r"
    # pyvista shares a bar among panels unless their titles differ.
    bar = {"title": " " * (panel + 1), "n_labels": 3, "fmt": "%.3g", "label_font_size": 15}
    bar |= {"position_x": 0.15, "position_y": 0.02, "width": 0.7, "height": 0.07}
    style = {"cmap": colours, "clim": (low, high), "log_scale": log}
    return style | {"lighting": False, "scalar_bar_args": bar}


def _images(mesh: Gathered, size: np.ndarray) -> dict[str, np.ndarray] | None:
    """The values as pixels, for a large even grid. A texture draws ten times faster than cells."""
    if mesh.cells.shape[1] != 4 or len(mesh.cells) < 40_000:
        return None
    step = np.ptp(mesh.x[mesh.cells[0], :2], axis=0)
    index = np.rint(mesh.x[:, :2] / step).astype(np.int64)
    nx, ny = np.rint(size[:2] / step).astype(np.int64)
    if nx * ny != len(mesh.cells) or np.abs(index * step - mesh.x[:, :2]).max() > 1e-9:
        return None
    corner = np.minimum(index[mesh.cells[:, 0]], index[mesh.cells[:, 2]])
    images = {}
    for name, (nodal, values) in mesh.data.items():
        images[name] = np.zeros((ny + nodal, nx + nodal))
        images[name][tuple((index if nodal else corner).T[::-1])] = values[:, 0]
    return images


def _add_image(plotter: Any, image: np.ndarray, size: np.ndarray, style: dict[str, Any]) -> None:
    skip = math.ceil(max(image.shape) / 2048)
    norm = matplotlib.colors.LogNorm if style["log_scale"] else matplotlib.colors.Normalize
    shades = norm(style["clim"][0], style["clim"][1], clip=True)(image[::skip, ::skip][::-1])
    pixels = matplotlib.colormaps[style["cmap"]](shades, bytes=True)[..., :3]
    plane = pyvista.Plane(
        center=size / 2, i_size=size[0], j_size=size[1], i_resolution=1, j_resolution=1
    )
    plotter.add_mesh(plane, texture=pyvista.Texture(np.ascontiguousarray(pixels)), lighting=False)
    plotter.add_mesh(plane.copy(), scalars=np.resize(style["clim"], 4), **style).visibility = False


if __name__ == "__main__":
    main()
