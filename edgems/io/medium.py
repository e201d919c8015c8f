"""The command's readers, for Python."""

import os
from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from numpy.typing import DTypeLike

from edgems.compat import cell_nodes
from edgems.exceptions import InputError
from edgems.io import options
from edgems.io.corner_points.meshed import on_side
from edgems.io.meshes import groups
from edgems.io.meshes.facets import Facets
from edgems.io.places import named_place
from edgems.io.pores import Holding
from edgems.io.request import Request
from edgems.io.to_mesh import Loaded, load
from edgems.runtime.calls import public_call
from edgems.sampling import GridMesh, locate
from edgems.text import table


class Medium:
    """What `read` returns. Printing it says how the file was read.

    Attributes:
        mesh: The cells that conduct: those of κ = 0 are left out.
        kappa: A Function, constant in each cell unless the file has it at nodes. For a diagonal
            tensor it is a vector, and goes into a form as ``ufl.diag(medium.kappa)``.
        cell_tags: MeshTags of a mesh's groups or of an image's labels, or None.
        facet_tags: MeshTags of a mesh's facet groups, or None.
        ijk: For each local cell, a row with the i, j and k of the file's cell, from 1. None for a
            mesh file.
    """

    def __init__(self, loaded: Loaded, request: Request) -> None:
        self.kappa: fem.Function = loaded.material
        self.mesh: mesh.Mesh = loaded.material.function_space.mesh
        self._outline, dim = loaded.outline, self.mesh.topology.dim
        self._summary = loaded.summary + [("note", remark) for remark in self._outline.remarks]
        self._facets = Facets(self.mesh, self._outline.copies, self._outline.first_copy)
        self.cell_tags: mesh.MeshTags | None = None
        if loaded.tags is not None:
            cells = np.arange(len(loaded.tags), dtype=np.int32)
            self.cell_tags = mesh.meshtags(self.mesh, dim, cells, loaded.tags)
        self.facet_tags: mesh.MeshTags | None = self._facets.tags(self._outline.groups)
        self.ijk: np.ndarray | None = self.mesh.ijk if isinstance(self.mesh, GridMesh) else None
        if self._outline.lines:
            self.ijk = _indices(self.mesh, self._outline.lines, request)

    def facets(self, name: str | int) -> np.ndarray:
        """This rank's facets in a group, on a side such as ``"xmin"``, or on the ``"boundary"``.

        They are what ``dolfinx.fem.locate_dofs_topological`` takes. Collective.
        """
        dim, box = self.mesh.topology.dim, self._outline.box
        lower = [group for group in self._outline.groups if group.dim < dim]
        if found := groups.find(lower, dim, str(name)):
            return self._facets.of_groups(found)
        others = f", or a group of facets: {groups.listed(lower)}" * bool(self._outline.groups)
        side = named_place(str(name), box.shape[1], others).side
        if isinstance(self.mesh, GridMesh):
            return self._facets.of_cells(on_side(self.mesh.sides, side))
        return self._facets.outside(box, side)

    def __repr__(self) -> str:
        return table(self._summary)


def _indices(domain: mesh.Mesh, lines: dict[int, np.ndarray], request: Request) -> np.ndarray:
    i, j, k = ((start or 0) + 1 for start, _ in [*(request.crop or ()), *[(0, 0)] * 3][:3])
    ends = cell_nodes(domain)[:, [0, -1]]
    found = np.tile(np.array([i, j, request.layer or k], np.int32), (len(ends), 1))
    for column, (axis, x) in enumerate(lines.items()):
        found[:, axis] += locate(x, domain.geometry.x[ends, column].mean(axis=1))
    return found


@public_call()
def read(
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    size: Sequence[float] | None = None,
    layer: int | None = None,
    variable: str | None = None,
    kappa: Mapping[str | float, float | Sequence[float]] | None = None,
    cells: int | Sequence[int] | None = None,
    crop: Sequence[tuple[int | None, int | None]] | None = None,
    axes: str | None = None,
    dtype: DTypeLike | None = None,
    facets: str | os.PathLike[str] | None = None,
    connected_to: Sequence[str | int] = (),
    comm: MPI.Comm | None = None,
) -> Medium:
    """Read any file that the command reads, or a gallery field. Collective; rank 0 reads.

    The arguments are the command's flags of the same names, with x first.

    Args:
        path: The file, or a folder of slices.
        shape: The grid of a flat file.
        size: The box.
        layer: One layer of a 3-D array, counted from 1.
        variable: The array, dataset or column.
        kappa: κ by label or group, as in ``{255: 1, 0: 0}``, ``{"0..127": 0, "128..": 1}``,
            ``{"rock": 1, "fractures": 1e4}`` or ``{"nan": 0}``. A tensor's diagonal is
            given as in ``{3: (10, 1, 1)}``.
        cells: The fine grid, if it is not the file's.
        crop: A (start, end) for each axis, in cells from 0, with the end left out.
        axes: Which axis each index of an array is; by default ``"zyx"``.
        dtype: The type of raw voxels.
        facets: A file of facet groups.
        connected_to: Sides or groups. Parts of the medium that touch none are left out, as a
            problem with conditions there has no solution on them.
        comm: The ranks that share the mesh; by default all.

    >>> read("periodic", cells=4, size=(2, 1), comm=MPI.COMM_SELF).facets("xmin").size
    4
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError("read takes the name of a file: for an array, use edgems.sample")
    names = connected_to if isinstance(connected_to, list | tuple) else [connected_to]
    holding = Holding(dict.fromkeys(map(str, names), 0.0), False) if names else None
    request = options.checked(shape, variable, kappa, size, layer, cells, crop, axes, dtype, facets)
    comm = MPI.COMM_WORLD if comm is None else comm
    return Medium(load(comm, os.fspath(path), request, holding), request)
