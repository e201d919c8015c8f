"""From a file to its reader, by content rather than by name."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from edgems import gallery
from edgems.exceptions import InputError
from edgems.io import unsupported
from edgems.io.array_checks import check_shape
from edgems.io.arrays.interpret import as_stored, interpret, load_whole
from edgems.io.arrays.text import esri, gslib
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.requested import as_requested
from edgems.io.meshes import by_library, facet_file, stored
from edgems.io.meshes.listing import Listing
from edgems.io.meshes.mesh_file import MeshFile, no_cells
from edgems.io.opening import File, damage
from edgems.io.raster import Raster
from edgems.io.request import Request
from edgems.text import option

# A reader takes a `File` and a `Request`. It is named here, and not imported, so that only the
# library of the format at hand is loaded. These patterns match the first bytes of a file.
IMAGES = {
    rb"II[*+]\0|MM\0[*+]": "arrays.images.tiff:read_tiff",
    rb"\x89PNG|BM.{4}\0{4}|GIF8[79]a": "arrays.images.pictures:read_picture",
    rb"P[1-6]((\s|#[^\r\n]*+)++\d+){2}\s": "arrays.images.netpbm:read_netpbm",
}
_BY_BYTES = IMAGES | {
    rb"\x93NUMPY": "arrays.binary:read_npy",
    rb"PK\x03\x04": "arrays.binary:read_npz",
    rb"MATLAB \d\.\d MAT-file": "arrays.binary:read_mat",
    rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}n[+i]1\0|....n[+i]2\0": "arrays.scans.nifti:read_nifti",
    rb"NRRD000\d\s*?\n": "arrays.scans.nrrd:read_nrrd",
    rb"(?=.{0,8192}\bNDims\s*=).*\bElementDataFile\s*=": "arrays.scans.metaimage:read_metaimage",
    rb".{128}DICM": "arrays.scans.dicom:read_dicom",
    rb"(.{0,4096}\n)?\s*\$MeshFormat\s+\S+\s+1\s": "meshes.msh:read_msh",
    rb"\s*# vtk DataFile|.{0,4096}<VTKFile": "meshes.by_library:read_vtk",
    rb"CDF.*num_el_blk": "meshes.by_library:read_exodus",
    rb"CDF[\x01\x02\x05]": "arrays.netcdf:read_netcdf",
    rb"(|.{512}|.{1024}|.{2048})\x89HDF\r\n": "arrays.hdf5:read_hdf5",
}
# These are sought in the lines at the start of a text, in any case.
_BY_TEXT = {
    r"\ANRRD000\d": "arrays.scans.nrrd:read_nrrd",
    r"^ElementDataFile\s*=": "arrays.scans.metaimage:read_metaimage",
    r"\$MeshFormat": "meshes.msh:read_msh",
    r"\A\s*# vtk DataFile|<VTKFile": "meshes.by_library:read_vtk",
    r"<Xdmf": "meshes.xdmf:read_xdmf",
    r"<dolfin": "meshes.dolfin_xml:read_dolfin",
    r"^\s*MeshVersionFormatted\s": "meshes.medit:read_medit",
    r"^mesh3d\s+dimension": "meshes.by_library:read_netgen",
    r'^[ \t"]*\*[ \t]*(head\w*|node|elem\w*|part|incl\w*)[ \t"]*(,|$)': "meshes.abaqus:read_abaqus",
    r"^ *(BEGIN +BULK|CEND *$)|(^GRID[ ,*]+\d.*\n(\*.*\n)?){3}": "meshes.nastran:read_nastran",
    r"^\s*VARIABLES\s*=[\s\S]*^\s*ZONE\b": "meshes.by_library:read_tecplot",
    r"^\s*NDIME\s*=": "meshes.su2:read_su2",
    r"^[ \t]*[#%] name: \S+\s*[#%] type: ": "arrays.text.octave:read_octave",
}
_BY_SUFFIX = {
    **dict.fromkeys(by_library.BY_SUFFIX, "meshes.by_library:read_by_suffix"),
    **dict.fromkeys((".bdf", ".nas", ".fem"), "meshes.nastran:read_nastran"),
    ".su2": "meshes.su2:read_su2",
}
_DECK = re.compile(
    r"^[ \t]*(PERM[XYZ]|DIMENS|SPECGRID|RUNSPEC|INCLUDE|EQUALS)([ \t].*|--.*)?$", re.M | re.I
)

type Content = Raster | MeshFile | CornerGrid


def read(path: Path, request: Request) -> Content:
    """A coefficient file, cut to the part that is asked for, or a mesh file."""
    if request.shape is not None and not request.cuts:
        check_shape(option("shape"), request.shape)
    with opened(path, request) as content:
        if isinstance(content, Raster):
            with damage_to(path, content):
                return load_whole(str(path), content)
        return content


def damage_to(path: Path, raster: Raster) -> AbstractContextManager[None]:
    """Around the loading of its values."""
    return damage(path, raster.notes[0].partition(",")[0].removesuffix(" image"))


def _from_gallery(name: str, request: Request) -> Raster:
    """For a name that is no file's."""
    field = name.lower().replace("-", "_")
    if field not in gallery.__all__:
        raise InputError(
            f"{name}: no such file, and no such gallery field ({', '.join(gallery.__all__)})"
        )
    request.refuse_variable(field, "a gallery field")
    if flag := "shape" if request.shape else request.dtype and "dtype":
        raise InputError(
            f"{option(flag)} is for a flat file: a gallery field's grid is set by {option('cells')}"
        )
    return Raster([getattr(gallery, field)()], ["gallery"], kind="kappa")


@contextmanager
def opened(path: Path, request: Request) -> Iterator[Content]:
    """What a file, a folder or a gallery field holds. Windows of a raster are loaded within."""
    if not path.exists():
        yield interpret(str(path), _from_gallery(str(path), request), request)
        return
    if path.is_dir():
        raster = run("arrays.images.folder:read_folder", path, as_stored(request))
        yield interpret(str(path), raster, request)
        return
    with File(path) as file:
        try:
            content = _content(file, as_stored(request))
        except InputError:
            unsupported.refuse_by_suffix(file)
            raise
        if isinstance(content, Raster):
            yield interpret(str(path), content, request)
            return
    if isinstance(content, CornerGrid):
        yield as_requested(content, request)
        return
    mesh = stored.from_listing(str(path), content, request)
    if mesh.dim < 2:
        raise no_cells(path)
    if request.facets is not None:
        _add_facets(mesh, content, Path(request.facets))
    yield mesh


def _add_facets(mesh: MeshFile, content: Listing, path: Path) -> None:
    groups_only = Request(kappa=(("0", 1.0),))
    with File(path) as file:
        if "<dolfin" in file.start:
            found = run("meshes.dolfin_xml:read_facets", file.text, content)
        else:
            found = _content(file, groups_only)
    if not isinstance(found, Listing):
        raise InputError(f"{option('facets')}: {path} is an array, and not a mesh of facets")
    facet_file.add_groups(mesh, stored.from_listing(str(path), found, groups_only), path)


def by_bytes(file: File, readers: dict[bytes, str] = _BY_BYTES) -> str | None:
    return next((name for mark, name in readers.items() if re.match(mark, file.head, re.S)), None)


def _content(file: File, request: Request) -> Raster | Listing | CornerGrid:
    reader = by_bytes(file)
    if request.dtype is not None and reader:
        raise InputError(
            f"{file.path} has a header that states its type: leave {option('dtype')} out"
        )
    if reader in IMAGES.values():
        request.refuse_variable(file.path, "an image")
    reader = "arrays.binary:read_raw" if request.dtype else reader or _reader(file)
    return run(reader, file, request)


def run(reader: str, *arguments: object) -> Any:
    return resolve_name(f"edgems.io.{reader}")(*arguments)


def _reader(file: File) -> str:
    """For a file that its first bytes do not give away."""
    unsupported.refuse_by_content(file)
    if file.suffix in _BY_SUFFIX:
        return _BY_SUFFIX[file.suffix]
    if file.suffix == ".mat" and 0 in file.head[:4]:  # version 4 has no mark
        return "arrays.binary:read_mat"
    if not file.is_text or (file.suffix == ".raw" and not re.search(r"\d\s+\d", file.start)):
        return "arrays.binary:read_raw"
    for pattern, reader in _BY_TEXT.items():
        if re.search(pattern, file.start, re.M | re.I):
            return reader
    if file.suffix == ".msh":
        return "meshes.msh:read_msh"
    if re.match(r"\s*<[?!\w]", file.start):
        raise InputError(f"{file.path}: XML, but not XDMF, VTK or DOLFIN's: save it as one of them")
    if esri.is_esri(file.start):
        return "arrays.text.esri:read_esri"
    if file.suffix == ".gslib" or gslib.is_gslib(file.text):
        return "arrays.text.gslib:read_gslib"
    # A table's column may be headed PERMX, but only a deck closes its data with a slash.
    text, named = file.text.text, file.suffix in (".data", ".grdecl", ".inc")
    if (keyword := _DECK.search(text)) and (named or "/" in text[keyword.start() :]):
        return "eclipse.permeability:read_deck"
    return "arrays.text.table:read_table"
