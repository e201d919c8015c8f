"""Functions for ParaView."""

import errno
import traceback
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

from dolfinx import fem, io, mesh

from edgems.compat import cell_nodes, coordinate_map
from edgems.exceptions import InputError
from edgems.io.output.gathered import Gathered, gather
from edgems.io.output.staging import check_target, reserve, staged, write_bytes
from edgems.runtime.parallel import on_root, together

_HEADERS = 2**13  # bytes: more than HDF5 and the XML need beside each array


def check_name(path: Path) -> None:
    """Refuse a file that `write` could not write."""
    check_target(path, (".xdmf", ".pvd", ".vtu", ".vtk"))
    if path.suffix.lower() == ".xdmf" and ":" in path.name:
        raise InputError(f"cannot write {path}: XDMF cannot refer to a name with ':' in it")


def write(path: Path, functions: list[fem.Function]) -> None:
    """.xdmf and .pvd are written in parallel; .vtu and .vtk gather on rank 0. Collective."""
    domain, suffix = functions[0].function_space.mesh, path.suffix.lower()
    functions = list(map(_real, functions))
    if suffix in (".vtu", ".vtk"):
        grid = gather({function.name: function for function in functions})
        with together(domain.comm):
            if grid is not None:
                write_bytes(path, _encoded(grid, suffix))
        return
    if (degree := coordinate_map(domain).degree) > 1:  # the writers want the mesh's degree
        functions = [_raised(f, degree) if f.ufl_element().degree else f for f in functions]
    with staged(domain.comm, path) as target:
        (_write_pvd if suffix == ".pvd" else _write_xdmf)(target, domain, functions)


def _encoded(grid: Gathered, suffix: str) -> bytes:
    """The bytes that pyvista would save."""
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    legacy = suffix == ".vtk"
    writer: Any = vtkUnstructuredGridWriter() if legacy else vtkXMLUnstructuredGridWriter()
    writer.SetFileTypeToBinary() if legacy else writer.SetDataModeToBinary()
    writer.SetInputData(grid.to_pyvista())
    writer.WriteToOutputStringOn()
    if not writer.Write():
        raise OSError(f"VTK could not encode a {suffix} file")
    data = writer.GetOutputStdString() if legacy else writer.GetOutputString()
    return data.encode() if isinstance(data, str) else data  # VTK decodes what it can


def _write_pvd(path: Path, domain: mesh.Mesh, functions: list[fem.Function]) -> None:
    """dolfinx says nothing if a piece is cut short, so each must be seen to end."""
    with together(domain.comm):
        file = io.VTKFile(domain.comm, path, "w")
        try:
            file.write_function(functions)
        except BaseException as error:
            traceback.clear_frames(error.__traceback__)  # they hold the file too
            if isinstance(error, RuntimeError):
                raise OSError(str(error)) from None
            raise
        finally:
            del file  # It writes the .pvd as it goes. Later, that would make its folder again.

    def check() -> None:
        if sum(map(_ends_whole, path.parent.iterdir())) != domain.comm.size + 2:
            raise OSError(errno.ENOSPC, "the disk took only a part of it")

    on_root(domain.comm, check)


def _ends_whole(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 16))
        return file.read().rstrip().endswith(b"</VTKFile>")


def _write_xdmf(path: Path, domain: mesh.Mesh, functions: list[fem.Function]) -> None:
    """HDF5 aborts a process whose disk fills, so the room is tried first."""
    nodes, cells = domain.geometry.index_map(), domain.topology.index_map(domain.topology.dim)
    numbers = 3 * nodes.size_global + cell_nodes(domain).shape[1] * cells.size_global
    for V in (function.function_space for function in functions):
        width = max(3 ** len(V.value_shape), V.dofmap.bs)  # dolfinx pads vectors and tensors to 3-D
        numbers += width * V.dofmap.index_map.size_global

    def try_room() -> None:
        with path.open("wb") as file:
            reserve(file, 8 * numbers + _HEADERS * (2 + len(functions)))
        path.unlink()

    on_root(domain.comm, try_room)
    try:
        with io.XDMFFile(domain.comm, path, "w") as file:
            file.write_mesh(domain)
            for function in functions:
                file.write_function(function)
        on_root(domain.comm, lambda: _one_grid(path))
    except (RuntimeError, ElementTree.ParseError) as error:
        raise OSError(f"dolfinx did not finish it ({error})") from None


def _real(function: fem.Function) -> fem.Function:
    """The complex build would write two arrays, under other names."""
    if function.dtype == float:
        return function
    real = fem.Function(function.function_space, name=function.name, dtype=float)
    real.x.array[:] = function.x.array.real
    return real


def _raised(linear: fem.Function, degree: int) -> fem.Function:
    space = fem.functionspace(linear.function_space.mesh, ("Lagrange", degree))
    function = fem.Function(space, name=linear.name, dtype=linear.dtype)
    function.interpolate(linear)
    return function


def _one_grid(path: Path) -> None:
    """Put all on the mesh's own grid. dolfinx gives each Function one that VTK's reader dies on."""
    tree = ElementTree.parse(path)
    domain = tree.getroot()[0]
    grid, *series = domain
    for other in series:
        grid.extend(other.findall(".//Attribute"))
        domain.remove(other)
    ElementTree.SubElement(grid, "Time", Value="0")  # pyvista wants one
    ElementTree.indent(tree)
    tree.write(path, xml_declaration=True, encoding="utf-8")
