"""Files that pyvista or meshio reads for us, in a process of its own."""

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
from edgems.io.arrays.vtk_lattice import Lattice
from edgems.io.decoding import decode
from edgems.io.helper import command
from edgems.io.meshes.listing import Listing
from edgems.io.meshes.nastran import read_nastran
from edgems.io.meshes.su2 import read_su2
from edgems.io.opening import File
from edgems.io.request import Request

_XML = {
    "ImageData": ".vti", "RectilinearGrid": ".vtr", "StructuredGrid": ".vts", "PolyData": ".vtp",
    "UnstructuredGrid": ".vtu", "PImageData": ".pvti", "PRectilinearGrid": ".pvtr",
    "PUnstructuredGrid": ".pvtu", "vtkMultiBlockDataSet": ".vtm", "Collection": ".pvd",
}  # fmt: skip
_OF_PIECES = re.compile(rb"""<VTKFile[^>]*?\stype\s*=\s*["'](P[A-Z]|Collection|vtk)""")
# Formats that are known by their suffixes: our readers, then meshio's name and ours.
_OURS = {**dict.fromkeys((".bdf", ".nas", ".fem"), read_nastran), ".su2": read_su2}
_MESHIO = {
    **dict.fromkeys((".node", ".ele"), ("tetgen", "TetGen")),
    ".meshb": ("medit", "Medit"), ".avs": ("avsucd", "AVS UCD"), ".f3grid": ("flac3d", "FLAC3D"),
    ".tec": ("tecplot", "Tecplot"), ".ugrid": ("ugrid", "UGRID"),
}  # fmt: skip
BY_SUFFIX = {*_OURS, *_MESHIO}
_EXTENT = re.compile(r"""WholeExtent\s*=\s*["']([-\d\s]*)|^DIMENSIONS((?:[ \t]+\d+){3})""", re.M)


def vtk_suffix(head: str) -> str | None:
    """That of the VTK format that begins so."""
    if re.match(r"\s*# vtk DataFile", head, re.I):
        return ".vtk"
    kind = re.search(r"""<VTKFile[^>]*?\stype\s*=\s*["'](\w+)""", head[:4096])
    return kind and _XML.get(kind[1])


def reads_as_it_is(head: str) -> bool:
    """Else it is text, with an encoding or line ends that VTK does not know."""
    if re.search(r"""^BINARY\s|encoding\s*=\s*["']raw""", head, re.M | re.I):
        return True
    return not re.search("\r[^\n]|\ufffd.", head.encode("latin-1").decode(errors="replace"))


def read_vtk(file: File, head: str, request: Request, text: str | None = None) -> Lattice | Listing:
    """The ``text`` is for a file in an encoding that VTK does not know."""
    suffix, shape = str(vtk_suffix(head)), None
    if extent := _EXTENT.search(head):
        ends = [int(n) for n in (extent[1] or extent[2] or "").split()]
        pairs = zip(ends[::2], ends[1::2], strict=False)
        shape = tuple(ends if extent[2] else [max(b - a, 1) for a, b in pairs])
    elif counts := re.findall(r"""NumberOf(?:Cells|Points)\s*=\s*["']\s*(\d+)""", head):
        shape = (max(1, *map(int, counts)),)
    if shape:
        check_unpacking(file.path, shape, 8, request)
    data = text and re.sub(r"^\s*(<\?xml[^>]*>)?", "", text).encode()
    if suffix == ".vtk" and re.search(r"^\s*ASCII\s", head[:1000], re.M | re.I):
        # VTK misses a last array that is cut short, unless something follows it.
        data = (data or file.data) + b"\nFIELD end 0\n"
    if inputs.any_guarded():
        _note_pieces(file.path, set())
    return read_by(file, suffix, f"VTK {suffix}", file.on_disk(data or None))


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


def read_by_suffix(file: File) -> Listing:
    if file.suffix in _OURS:
        return _OURS[file.suffix](decode(file.path, file.take()))
    return read_by(file, *_MESHIO[file.suffix], file.on_disk())


def read_by(file: File, kind: str, title: str, path: Path) -> Any:
    """``kind`` is meshio's name of the format, or a suffix that pyvista knows."""
    patience = None if kind.startswith(".") else 60 + path.stat().st_size / 1e5
    with tempfile.TemporaryDirectory(prefix="edgems-") as folder:
        target = Path(folder, "result")
        job = command("edgems.io.meshes.library_process", kind, str(path), str(target))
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
    if isinstance(found, Listing):
        found.note = title + found.note
    return found


def _failure(kind: str, title: str, cause: str) -> str:
    """VTK reads all of its own formats. A library may fail on a sound file of any other."""
    if kind.startswith(".") and kind != ".exo":
        return f"a truncated or damaged {title} file ({cause})"
    return (
        f"{'VTK' if kind == '.exo' else 'meshio'} cannot read this {title} file ({cause}): unless "
        "it is truncated, it may use a part of the format that is not read, so save it as .vtu or "
        "as gmsh's .msh"
    )
