"""Functions for ParaView."""

from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

from dolfinx import fem, io

from edgems.compat import coordinate_map
from edgems.exceptions import InputError
from edgems.io.output.gathered import gather
from edgems.io.output.staging import check_target, staged
from edgems.runtime.parallel import on_root, together


def check_name(path: Path, source: str) -> None:
    """Refuse a file that `write` could not write, or that is the input."""
    check_target(path, (".xdmf", ".pvd", ".vtu", ".vtk"), source)
    if path.suffix.lower() == ".xdmf" and ":" in path.name:
        raise InputError(f"cannot write {path}: XDMF cannot refer to a name with ':' in it")


def write(path: Path, functions: list[fem.Function]) -> None:
    """.xdmf and .pvd are written in parallel; .vtu and .vtk gather on rank 0. Collective."""
    domain, suffix = functions[0].function_space.mesh, path.suffix.lower()
    functions = list(map(_real, functions))
    with staged(domain.comm, path) as target:
        if suffix in (".vtu", ".vtk"):
            grid = gather({function.name: function for function in functions})
            with together(domain.comm):
                if grid is not None:
                    grid.to_pyvista().save(target)
            return
        if (degree := coordinate_map(domain).degree) > 1:  # the writers want the mesh's degree
            functions = [_raised(f, degree) if f.ufl_element().degree else f for f in functions]
        if suffix == ".pvd":
            with io.VTKFile(domain.comm, target, "w") as file:
                file.write_function(functions)
            del file  # it writes once more as it goes, and would make its folder again
            return
        with io.XDMFFile(domain.comm, target, "w") as file:
            file.write_mesh(domain)
            for function in functions:
                file.write_function(function)
        on_root(domain.comm, lambda: _one_grid(target))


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
