"""Pictures, drawn by pyvista with no screen."""

import os
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from dolfinx import fem

from edgems.exceptions import InputError
from edgems.io import inputs
from edgems.io.output.canvas import Canvas
from edgems.multiscale.decomposition.grid import CoarseGrid
from edgems.operator.forms import unsupported
from edgems.runtime.parallel import on_root

if TYPE_CHECKING:
    from PIL.Image import Image

__all__ = ["image", "save"]


def save(
    path: str | os.PathLike[str],
    panels: Mapping[str, fem.Function],
    *,
    log: Collection[str] = (),
    coarse: CoarseGrid | None = None,
) -> None:
    """Draw Functions side by side into a PNG or JPEG file; in 3-D, as three slices.

    Voids in those are pale. Collective: the Functions are gathered on rank 0.

    Args:
        path: The file.
        panels: Continuous Lagrange or piecewise constant Functions on one mesh, by title. Of
            complex ones the real part is drawn, and of vectors the magnitude. A continuous one
            with a component for each axis is a displacement, and warps its mesh. One
            from `darcy_velocity` gets arrows in 2-D.
        log: The titles of those to draw on a log scale.
        coarse: A grid to draw over the first panel.
    """
    comm, logged = _checked(panels, log, coarse)
    on_root(comm, lambda: inputs.refuse_if_read(Path(path)))
    Canvas(comm, Path(path)).draw(panels, logged, coarse)


def image(
    panels: Mapping[str, fem.Function],
    *,
    log: Collection[str] = (),
    coarse: CoarseGrid | None = None,
) -> "Image | None":
    """The picture of `save` as a Pillow image, on rank 0. Collective.

    A notebook shows it as a cell's value. In a script, call its ``show()``.
    """
    from PIL import Image

    comm, logged = _checked(panels, log, coarse)
    with tempfile.TemporaryDirectory(prefix="edgems-") as folder:
        path = Path(comm.bcast(folder), "picture.png")
        Canvas(comm, path).draw(panels, logged, coarse)
        if comm.rank != 0:
            return None
        with Image.open(path) as picture:
            return picture.copy()


def _checked(panels: Any, log: Any, coarse: Any) -> tuple[MPI.Comm, list[str]]:
    if not (isinstance(panels, Mapping) and all(isinstance(title, str) for title in panels)):
        raise InputError('panels must map titles to Functions, as in {"solution": uh}')
    logged = [log] if isinstance(log, str) or not isinstance(log, Collection) else list(log)
    if not all(title in panels for title in logged):
        raise InputError(f"log must list titles among {list(panels)}, not {log!r}")
    if coarse is not None and not isinstance(coarse, CoarseGrid):
        raise InputError(f"coarse must be a CoarseGrid, such as problem.coarse, not {coarse!r}")
    spaces: list[Any] = [getattr(function, "function_space", None) for function in panels.values()]
    if not spaces or not all(_drawable(V) and V.mesh is spaces[0].mesh for V in spaces):
        raise InputError(
            "panels must be Functions on one mesh, piecewise constant or continuous Lagrange: "
            "interpolate others"
        )
    return spaces[0].mesh.comm, logged


def _drawable(V: Any) -> bool:
    if V is None:
        return False
    element = V.ufl_element()
    constant = not element.is_mixed and element.discontinuous and element.degree == 0
    return constant or not unsupported(element)
