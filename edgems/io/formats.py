"""From a file to its reader, by content rather than by name."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from edgems import gallery
from edgems.exceptions import InputError
from edgems.io import unsupported
from edgems.io.array_checks import check_shape
from edgems.io.arrays import binary, esri, gslib, hdf5, netcdf, octave, table, vtk_image, vtkhdf
from edgems.io.arrays.images.folder import read_folder
from edgems.io.arrays.images.image import is_image, read_image
from edgems.io.arrays.interpret import as_stored, interpret, load_whole
from edgems.io.arrays.scans import metaimage, nifti, nrrd
from edgems.io.arrays.vtk_lattice import Lattice
from edgems.io.decoding import TextFile, decode, is_binary
from edgems.io.eclipse import permeability
from edgems.io.meshes import abaqus, by_library, dolfin_xml, facet_file, medit, msh, stored, xdmf
from edgems.io.meshes.listing import Listing
from edgems.io.meshes.mesh_file import MeshFile, no_cells
from edgems.io.opening import File, damage, open_hdf5
from edgems.io.raster import Raster
from edgems.io.request import Request

type Content = Raster | MeshFile | Listing

_SCANS = (
    (nifti.is_nifti, nifti.read_nifti),
    (nrrd.is_nrrd, nrrd.read_nrrd),
    (metaimage.is_metaimage, metaimage.read_metaimage),
)
_HDF5 = re.compile(rb"(?s)(|.{512}|.{1024}|.{2048})\x89HDF\r\n")


def read(path: Path, request: Request) -> Raster | MeshFile:
    """A coefficient file, cut to the part that is asked for, or a mesh file."""
    if request.shape is not None and not request.cuts:
        check_shape("--shape", request.shape)
    with opened(path, request) as content:
        if isinstance(content, Raster):
            with damage_to(path, content):
                return load_whole(str(path), content)
    return finished_mesh(path, content, request)


def damage_to(path: Path, raster: Raster) -> AbstractContextManager[None]:
    """Around the loading of its values."""
    return damage(path, raster.notes[0].partition(",")[0].removesuffix(" image"))


def from_gallery(name: str, request: Request) -> Raster:
    """For a name that is no file's."""
    field = name.lower().replace("-", "_")
    if field not in gallery.__all__:
        raise InputError(
            f"{name}: no such file, and no such gallery field ({', '.join(gallery.__all__)})"
        )
    request.refuse_variable(field, "a gallery field")
    for flag in ("shape", "dtype"):
        if getattr(request, flag) is not None:
            raise InputError(
                f"--{flag} is for a flat file: a gallery field's grid is set by --cells"
            )
    return interpret(name, Raster([getattr(gallery, field)()], ["gallery"], kind="kappa"), request)


def finished_mesh(path: Path, content: MeshFile | Listing, request: Request) -> MeshFile:
    """From what `opened` gave."""
    mesh = _mesh(path, content, request)
    if mesh.dim < 2:
        raise no_cells(path)
    if request.facets is not None:
        _add_facets(mesh, content, Path(request.facets))
    return mesh


@contextmanager
def opened(path: Path, request: Request) -> Iterator[Content]:
    """What a file holds. A raster is interpreted, and windows of it can be loaded meanwhile."""
    if path.is_dir():
        yield interpret(str(path), read_folder(path, as_stored(request)), request)
        return
    with File(path) as file:
        try:
            content = _content(file, as_stored(request))
        except InputError:
            unsupported.refuse_by_suffix(file)
            raise
        yield interpret(str(path), content, request) if isinstance(content, Raster) else content


def _mesh(path: Path, content: MeshFile | Listing, request: Request) -> MeshFile:
    if isinstance(content, Listing):
        return stored.from_listing(str(path), content, request)
    return content


def _add_facets(mesh: MeshFile, content: MeshFile | Listing, path: Path) -> None:
    groups_only = Request(kappa=(("0", 1.0),))
    with File(path) as file:
        if b"<dolfin" in file.head.replace(b"\0", b"") and isinstance(content, Listing):
            found: Content = dolfin_xml.read_facets(decode(path, file.data), content)
        else:
            found = _content(file, groups_only)
    if isinstance(found, Raster):
        raise InputError(f"--facets: {path} is an array, and not a mesh of facets")
    facet_file.add_groups(mesh, _mesh(path, found, groups_only), path)


def _content(file: File, request: Request) -> Content:
    head, path = file.head, file.path
    if request.dtype is not None and not _has_header(head):
        return binary.read_raw(file, request)
    if request.dtype is not None:
        raise InputError(f"{path} has a header that states its type: leave --dtype out")
    if head.startswith(b"\x93NUMPY"):
        return binary.read_npy(file, request)
    if head.startswith(b"PK\x03\x04"):
        return binary.read_npz(file, request)
    if re.match(rb"MATLAB \d\.\d MAT-file", head) or (file.suffix == ".mat" and 0 in head[:4]):
        return binary.read_mat(file, request)
    if is_image(head):
        return read_image(file, request)
    for is_scan, read_scan in _SCANS:
        if is_scan(head):
            return read_scan(file, request)
    if msh.is_binary_msh(head):
        return msh.read_msh(path, file.take(), request)
    if by_library.vtk_suffix(start := head.decode("latin-1")) and by_library.reads_as_it_is(start):
        return _vtk(file, start, request)
    if head.startswith(b"CDF") and b"num_el_blk" in head:
        return by_library.read_by(file, ".exo", "Exodus", file.on_disk())
    if netcdf.is_classic(head):
        return netcdf.read_netcdf(file, request)
    unsupported.refuse_by_content(file)
    if _HDF5.match(head):
        return _hdf5(file, request)
    if file.suffix in by_library.BY_SUFFIX:
        return by_library.read_by_suffix(file)
    if is_binary(head) or (file.suffix == ".raw" and not re.search(rb"\d\s+\d", head)):
        return binary.read_raw(file, request)
    return _text(file, decode(path, file.take()), request)


def _vtk(file: File, head: str, request: Request, text: str | None = None) -> Content:
    found = by_library.read_vtk(file, head, request, text)
    if isinstance(found, Lattice):
        return vtk_image.read_lattice(file.path, found, request)
    return found


def _has_header(head: bytes) -> bool:
    return (
        head.startswith((b"\x93NUMPY", b"\x89HDF", b"MATLAB"))
        or is_image(head)
        or netcdf.is_classic(head)
        or any(is_scan(head) for is_scan, _ in _SCANS)
    )


def _hdf5(file: File, request: Request) -> Content:
    with damage(file.path, "HDF5"):
        root = file.enter_context(open_hdf5(file.on_disk()))
        for key, kind, title in (
            ("ENS_MAA", "med", "MED"),
            ("connect1", ".exo", "Exodus"),
            ("VTKHDF/Points", ".vtkhdf", "VTKHDF"),
        ):
            if key in root:
                return by_library.read_by(file, kind, title, file.on_disk())
        if vtkhdf.is_grid(root):
            return vtkhdf.read_grid(file.path, root["VTKHDF"], request)
        if request.variable is None and file.path.with_suffix(".xdmf").exists():
            raise InputError(
                f"{file.path} holds the data of {file.path.with_suffix('.xdmf')}: give that file, "
                "or name a dataset with --variable"
            )
        if not hdf5.is_netcdf(root):
            return hdf5.read_datasets(file, root, request)
        root.close()
    return netcdf.read_netcdf(file, request)


def _text(file: File, source: TextFile, request: Request) -> Content:
    start = source.text[:4096]
    for is_scan, read_scan in _SCANS:
        if is_scan(start.encode()):  # a detached header that an editor has saved in its own way
            return read_scan(file.holding(source.text.encode()), request)
    if "$MeshFormat" in start or file.suffix == ".msh":
        return msh.read_msh(file.path, source.text.encode(), request)
    if "<Xdmf" in start:
        return xdmf.read_xdmf(source, request)
    if by_library.vtk_suffix(start):
        return _vtk(file, start, request, source.text)
    if dolfin_xml.is_dolfin(source):
        return dolfin_xml.read_dolfin(source)
    if medit.is_medit(source):
        return medit.read_medit(source)
    if re.search(r"^mesh3d\s+dimension", start, re.M):
        return by_library.read_by(
            file, "netgen", "Netgen", file.on_disk(source.text.encode(), ".vol")
        )
    if abaqus.is_abaqus(source):
        return abaqus.read_abaqus(source)
    if re.match(r"\s*<[?!\w]", start):
        raise InputError(f"{file.path}: XML, but not XDMF, VTK or DOLFIN's: save it as one of them")
    if octave.is_octave(source):
        return octave.read_octave(source, request)
    if esri.is_esri(source):
        return esri.read_esri(source, request)
    if file.suffix == ".gslib" or gslib.is_gslib(source):
        return gslib.read_gslib(source, request)
    if permeability.is_deck(source):
        return permeability.read_deck(source, request)
    return table.read_table(source, request)
