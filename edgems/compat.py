"""Every use of dolfinx's internals, and every difference between its releases."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh

if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 10):
    raise ImportError(
        f"edgems needs dolfinx 0.10 or later, and this environment has {dolfinx.__version__}"
    )

NODE_ORDERS = {"gmsh": cpp.io.perm_gmsh, "vtk": cpp.io.perm_vtk}


class Integral(NamedTuple):
    """One compiled integral of a form."""

    kind: fem.IntegralType
    number: int
    address: int
    entities: np.ndarray  # rows of (cell,) or (cell, local facet)
    coefficients: np.ndarray  # those of the form that it reads


def cell_nodes(domain: mesh.Mesh) -> np.ndarray:
    """Each cell's rows of ``geometry.x``. dolfinx 0.10 has one dofmap, and 0.11 has a list."""
    geometry = domain.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def coordinate_map(domain: mesh.Mesh) -> fem.CoordinateElement:
    """The map from the reference cell. dolfinx 0.10 has one, and 0.11 has a list."""
    geometry = domain.geometry
    return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap


def integrals(form: fem.Form) -> Iterator[Integral]:
    """The cell and exterior-facet integrals, numbered as dolfinx numbers them."""
    ufcx, ffi = form.ufcx_form, form.module.ffi
    for kind, columns in ((fem.IntegralType.cell, 1), (fem.IntegralType.exterior_facet, 2)):
        first, last = (ufcx.form_integral_offsets[kind.value + end] for end in (0, 1))
        for i in range(last - first):
            integral = ufcx.form_integrals[first + i]
            read = [c for c in range(ufcx.num_coefficients) if integral.enabled_coefficients[c]]
            kernel = getattr(integral, f"tabulate_tensor_{np.dtype(form.dtype).name}")
            yield Integral(
                kind,
                i,
                int(ffi.cast("uintptr_t", kernel)),
                form._cpp_object.domains(kind, i).reshape(-1, columns),
                np.array(read, dtype=np.int8),
            )


def entries_of(form: fem.Form, constant: fem.Constant) -> np.ndarray:
    """A mask of the form's packed constants that are this one's."""
    every = form._cpp_object.constants
    return np.concatenate([np.full(c.value.size, c is constant._cpp_object) for c in every])


def constrains(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Whether a condition is on V, or on a subspace of it."""
    # `bc.function_space` is the C++ space up to dolfinx 0.11, and a Python wrapper after it.
    return V._cpp_object.contains(bc._cpp_object.function_space)


def mesh_as_given(comm: MPI.Comm, cells: np.ndarray, domain: ufl.Mesh, x: np.ndarray) -> mesh.Mesh:
    """On one rank, from straight cells that use every point, in the order given.

    `create_mesh` builds the dual graph to reorder them, which takes as long as a solve.
    """
    shape = domain.ufl_coordinate_element().basix_element
    element = fem.coordinate_element(shape)
    cells = np.ascontiguousarray(cells, dtype=np.int32)
    points, numbers = cpp.common.IndexMap(comm, len(x)), np.arange(len(cells), dtype=np.int64)
    topology = cpp.mesh.Topology(
        mesh.to_type(shape.cell_type.name),
        points,
        cpp.common.IndexMap(comm, len(cells)),
        cpp.graph.AdjacencyList_int32(cells),
        numbers,
    )
    # `mesh.create_geometry` fails in dolfinx 0.10, where it does not unwrap the element.
    indices = np.arange(len(x), dtype=np.int64)
    geometry = cpp.mesh.Geometry_float64(points, cells, element._cpp_object, x, indices)
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), domain)


def on_mesh[M: mesh.Mesh](kind: type[M], function: fem.Function) -> fem.Function:
    """The same Function, with its mesh as an instance of a subclass. Nothing is copied."""
    V = function.function_space
    domain = kind(V.mesh._cpp_object, V.mesh.ufl_domain())
    space = fem.FunctionSpace(domain, V.ufl_element(), V._cpp_object)
    return fem.Function(space, function.x, name=function.name)


def restrict(
    form: fem.Form, V: fem.FunctionSpace, cell_map: mesh.EntityMap, inside: np.ndarray
) -> fem.Form:
    """The same kernels and coefficients, with test and trial functions in V, on a submesh.

    That has the cells ``inside``. The measures stay the parent's, so subdomains keep their tags,
    and the form's ds stays off the submesh's inner boundary.
    """
    terms, whole = defaultdict(list), form._cpp_object
    for kind, number, address, entities, coefficients in integrals(form):
        kept = entities[inside[entities[:, 0]]].ravel()
        terms[kind].append((number, address, kept, coefficients))
    spaces, data = [V._cpp_object] * form.rank, (whole.coefficients, whole.constants)
    maps = [cell_map._cpp_object]
    return fem.Form(type(whole)(spaces, dict(terms), *data, False, maps, whole.mesh))
