"""Arrays of cell values, on a mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type, fem, mesh
from numpy.typing import ArrayLike

from edgems.checks import real_array
from edgems.compat import on_mesh
from edgems.exceptions import InputError
from edgems.runtime.parallel import allreduce


class BoxedMesh(mesh.Mesh):
    """A mesh that knows the box of the file that it was read from, cells left out included."""

    shares: np.ndarray | None  # that box's corners, in units of the mesh's own bounding box


class GridMesh(BoxedMesh):
    """The mesh of a corner-point grid, or of its blocks. It has a box only if the grid fills one.

    Attributes:
        ijk: By local cell, the indices of the grid's cell.
        block: By local cell.
        sides: By local cell and facet, as in `Tetrahedra`.
    """

    ijk: np.ndarray
    block: np.ndarray
    sides: np.ndarray
    lengths_as_read: np.ndarray
    volumes_as_read: np.ndarray
    extent_as_read: np.ndarray

    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """As `blocks.sizes`, scaled as the mesh has been since it was read. Collective."""
        scale = np.ptp(bounding_box(self), axis=0) / self.extent_as_read
        return self.lengths_as_read * scale, self.volumes_as_read * scale.prod()


def sample(values: ArrayLike, domain: mesh.Mesh) -> fem.Function:
    """An array as a piecewise constant Function on a mesh. Collective.

    The array, indexed ``[y, x]`` or ``[z, y, x]``, is stretched over the mesh's bounding box, or
    over the file's box if the mesh is from `read`. Each cell takes the value at its midpoint.
    One more axis, last, holds a vector or a tensor's diagonal, x first; two more hold a full
    tensor. The Function has that shape, so a diagonal goes into a form as ``ufl.diag(kappa)``.

    >>> square = mesh.create_unit_square(MPI.COMM_SELF, 2, 1, mesh.CellType.quadrilateral)
    >>> sorted(sample([[1, 5]], square).x.array.tolist())
    [1.0, 5.0]
    """
    if not isinstance(domain, mesh.Mesh):
        raise InputError(f"sample needs a dolfinx Mesh, not a {type(domain).__name__}")
    array = real_array("the values", values, np.dtype(default_scalar_type).kind == "c")
    dim = domain.topology.dim
    shape, gdim = array.shape[dim:], domain.geometry.dim
    if array.ndim < dim or shape not in ((), (gdim,), (gdim, gdim)) or not array.size:
        raise InputError(
            f"a {dim}-D mesh needs an array of {dim} axes, and for a tensor one or two more of "
            f"length {gdim}, not of shape {array.shape}"
        )
    lower, upper = bounding_box(domain) if (box := file_box(domain)) is None else box
    function = fem.Function(fem.functionspace(domain, ("DG", 0, shape)), name="kappa")
    midpoints = function.function_space.tabulate_dof_coordinates()
    index = [
        locate(np.linspace(lower[axis], upper[axis], n + 1), midpoints[:, axis])
        for axis, n in enumerate(array.shape[dim - 1 :: -1])
    ]
    function.x.array[:] = array[tuple(index[::-1])].ravel()
    return function


def bounding_box(domain: mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Its lower and upper corners, with three coordinates each. Collective."""
    x = domain.geometry.x
    lower = allreduce(domain.comm, x.min(axis=0, initial=np.inf), MPI.MIN)
    return lower, allreduce(domain.comm, x.max(axis=0, initial=-np.inf), MPI.MAX)


def with_file_box(
    kappa: fem.Function, box: np.ndarray | None, kind: type[BoxedMesh] = BoxedMesh
) -> fem.Function:
    """κ on such a mesh of the same cells, given the box's two corners. Collective."""
    boxed = on_mesh(kind, kappa)
    boxed.function_space.mesh.shares = None
    if box is not None:
        lower, upper = _spanned(kappa.function_space.mesh, box.shape[1])
        boxed.function_space.mesh.shares = (box - lower) / (upper - lower)
    return boxed


def file_box(domain: mesh.Mesh) -> np.ndarray | None:
    """Those corners, if any, moved and scaled as the mesh has been since. Collective."""
    if not isinstance(domain, BoxedMesh) or domain.shares is None:
        return None
    lower, upper = _spanned(domain, domain.shares.shape[1])
    return lower * (1 - domain.shares) + upper * domain.shares


def _spanned(domain: mesh.Mesh, dim: int) -> np.ndarray:
    box = np.array(bounding_box(domain))
    return box[:, np.sort(np.argsort(box[0] - box[1])[:dim])]


def locate(lines: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The interval that holds each x. One on a line goes above it, however it was rounded."""
    return np.searchsorted(lines[1:-1], x + 1e-10 * (lines[-1] - lines[0]))


def index_fields(kappa: fem.Function) -> list[fem.Function]:
    """For a file of results: the i, j and k of each cell, if κ lies on a `GridMesh`."""
    if not isinstance(domain := kappa.function_space.mesh, GridMesh):
        return []
    indices = fem.Function(fem.functionspace(domain, ("DG", 0, (3,))), name="ijk")
    indices.x.array.reshape(-1, 3)[indices.function_space.dofmap.list[:, 0]] = domain.ijk
    return [indices]
