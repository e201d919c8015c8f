"""Arrays of cell values, on a mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type, fem, mesh
from numpy.typing import ArrayLike

from edgems.checks import real_array
from edgems.exceptions import InputError
from edgems.runtime.parallel import allreduce


def sample(values: ArrayLike, domain: mesh.Mesh) -> fem.Function:
    """An array as a piecewise constant Function on a mesh. Collective.

    The array, indexed ``[y, x]`` or ``[z, y, x]``, is stretched over the mesh's bounding box.
    Each cell takes the value at its midpoint.

    >>> square = mesh.create_unit_square(MPI.COMM_SELF, 2, 1, mesh.CellType.quadrilateral)
    >>> sorted(sample([[1, 5]], square).x.array.tolist())
    [1.0, 5.0]
    """
    if not isinstance(domain, mesh.Mesh):
        raise InputError(f"sample needs a dolfinx Mesh, not a {type(domain).__name__}")
    array = real_array("the values", values, np.dtype(default_scalar_type).kind == "c")
    dim = domain.topology.dim
    if array.ndim != dim or not array.size:
        raise InputError(f"a {dim}-D mesh needs an array of {dim} axes, not of shape {array.shape}")
    x = domain.geometry.x
    lower = allreduce(domain.comm, x.min(axis=0, initial=np.inf), MPI.MIN)
    upper = allreduce(domain.comm, x.max(axis=0, initial=-np.inf), MPI.MAX)
    function = fem.Function(fem.functionspace(domain, ("DG", 0)), name="kappa")
    midpoints = function.function_space.tabulate_dof_coordinates()
    index = [
        locate(np.linspace(lower[axis], upper[axis], n + 1), midpoints[:, axis])
        for axis, n in enumerate(array.shape[::-1])
    ]
    function.x.array[:] = array[tuple(index[::-1])]
    return function


def locate(lines: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The interval that holds each x. One on a line goes above it, however it was rounded."""
    return np.searchsorted(lines[1:-1], x + 1e-10 * (lines[-1] - lines[0]))
