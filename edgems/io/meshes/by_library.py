"""Files that pyvista or meshlane reads for us, in a process of its own."""

import html
import os
import pickle
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from edgems.exceptions import InputError
from edgems.io import inputs
from edgems.io.array_checks import check_unpacking
from edgems.io.arrays.vtk_image import read_lattice
from edgems.io.helper import command
from edgems.io.meshes.listing import Listing, StructuredPoints
from edgems.io.opening import File
from edgems.io.raster import Raster
from edgems.io.request import Request

_XML = {
    "ImageData": ".vti", "RectilinearGrid": ".vtr", "StructuredGrid": ".vts", "PolyData": ".vtp",
    "UnstructuredGrid": ".vtu", "PImageData": ".pvti", "PRectilinearGrid": ".pvtr",
    "PUnstructuredGrid": ".pvtu", "vtkMultiBlockDataSet": ".vtm", "Collection": ".pvd",
}  # fmt: skip
_OF_PIECES = re.compile(rb"""<VTKFile[^>]*?\stype\s*=\s*["'](P[A-Z]|Collection|vtk)""")
BY_SUFFIX = {
    ".node": "tetgen", ".ele": "tetgen", ".meshb": "medit", ".avs": "avsucd", ".f3grid": "flac3d",
    ".tec": "tecplot", ".ugrid": "ugrid",
}  # fmt: skip
# By meshlane's name for a format, or the suffix by which pyvista knows it.
_TITLES = {
    "tetgen": "TetGen", "medit": "Medit", "avsucd": "AVS UCD", "flac3d": "FLAC3D", "med": "MED",
    "tecplot": "Tecplot", "ugrid": "UGRID", "netgen": "Netgen", ".exo": "Exodus",
}  # fmt: skip
_EXTENT = re.compile(r"""WholeExtent\s*=\s*["']([-\d\s]*)|^DIMENSIONS((?:[ \t]+\d+){3})""", re.M)


def read_vtk(file: File, request: Request) -> Raster | Listing:
    raw = re.search(rb"""(?mi)^BINARY\s|encoding\s*=\s*["']raw""", file.head)
    head, data = file.head.decode("latin-1") if raw else file.start, None
    kind = re.search(r"""<VTKFile[^>]*?\stype\s*=\s*["'](\w+)""", head)
    if (suffix := _XML.get(kind[1]) if kind else ".vtk") is None:
        raise InputError(f"{file.path}: this kind of VTK file is not read: save it as .vtu or .vti")
    if extent := _EXTENT.search(head):
        ends = [int(n) for n in (extent[1] or extent[2] or "").split()]
        counts = [max(b - a, 1) for a, b in zip(ends[::2], ends[1::2], strict=False)]
        check_unpacking(file.path, tuple(ends if extent[2] else counts), 8, request)
    elif stated := re.findall(r"""NumberOf(?:Cells|Points)\s*=\s*["']\s*(\d+)""", head):
        check_unpacking(file.path, (max(1, *map(int, stated)),), 8, request)
    # VTK knows only UTF-8. And it misses a last array that is cut short, unless something follows.
    if not raw and (suffix == ".vtk" or file.head != head.encode()):
        text = re.sub(r"^\s*(<\?xml[^>]*>)?", "", file.text.text)
        data = (text + "\nFIELD end 0\n" * (suffix == ".vtk")).encode()
    if inputs.any_guarded():
        _note_pieces(file.path, set())
    return read_by(file, suffix, request, None if _OF_PIECES.search(file.head) else data)


def _note_pieces(path: Path, seen: set[Path]) -> None:
    """The files that a collection, or a parallel file, has VTK open."""
    with File(path) as file:
        if not _OF_PIECES.search(file.head):
            return
        stated = re.findall(rb"""\s(?:file|Source)\s*=\s*(["'])(.*?)\1""", file.data)
    for _, name in stated:
        piece = path.parent / html.unescape(os.fsdecode(name))
        if piece.is_file() and piece.resolve() not in seen:
            seen.add(piece.resolve())
            _note_pieces(piece, seen)


def read_by_suffix(file: File, request: Request) -> Listing:
    return read_by(file, BY_SUFFIX[file.suffix], request)


def read_exodus(file: File, request: Request) -> Listing:
    return read_by(file, ".exo", request)


def read_tecplot(file: File, request: Request) -> Listing:
    return read_by(file, "tecplot", request)


def read_netgen(file: File, request: Request) -> Listing:
    return read_by(file, "netgen", request, file.text.text.encode())


def read_by(file: File, kind: str, request: Request, data: bytes | None = None) -> Any:
    """``kind`` is as in `_TITLES`. The ``data`` stand in for the file's."""
    path, title = file.on_disk(data), _TITLES.get(kind, f"VTK {kind}")
    patience = None if kind.startswith(".") else 60 + path.stat().st_size / 1e5
    with tempfile.TemporaryDirectory(prefix="edgems-") as folder:
        target = Path(folder, "result")
        words = kind, str(path), request.variable or "", str(target)
        job = command("edgems.io.meshes.library_process", *words)
        try:
            done = subprocess.run(**job, stdin=subprocess.DEVNULL, timeout=patience)
            said = done.stdout.decode(errors="replace").strip()
        except subprocess.TimeoutExpired:
            said = "Error: its reader does not come to an end"
        # VTK only logs its errors, and goes on with what it has.
        logged = re.search(r"(?:ERR\|.*?\): |Error reading|Unsupported).*", said)
        if logged or not target.exists():
            cause = logged[0].split("): ", 1)[-1] if logged else said.rpartition("\n")[2]
            cause = re.sub(r"\x1b\[\d*m", "", cause)[:200] or "its reader crashed"
            raise InputError(f"{file.path}: {_failure(kind, title, cause)}")
        found = pickle.loads(target.read_bytes())
    if isinstance(found, str):
        raise InputError(f"{file.path}: {found}")
    if isinstance(found, StructuredPoints):
        return read_lattice(file.path, title, found, request)
    found.note = title + found.note
    return found


def _failure(kind: str, title: str, cause: str) -> str:
    """VTK reads all of its own formats. A library may fail on a sound file of any other."""
    if kind not in _TITLES:
        return f"a truncated or damaged {title} file ({cause})"
    return (
        f"this {title} file cannot be read ({cause}): unless it is truncated, it may use a part of "
        "the format that is not read, so save it as .vtu or as gmsh's .msh"
    )
