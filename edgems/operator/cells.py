"""Quantities with one value for each owned fine cell. Every function is collective."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from edgems.operator.operator import Operator


def assemble(operator: Operator, form: fem.Form) -> np.ndarray:
    """A linear form on `Operator.cell_space`."""
    dofs = operator.cell_space.dofmap.list[: operator.elements.count, 0]
    return fem.assemble_vector(form).array.real[dofs]


def volumes(operator: Operator) -> np.ndarray:
    q = ufl.conj(ufl.TestFunction(operator.cell_space))
    return assemble(operator, operator.compile(q * ufl.dx))


def kappa(operator: Operator) -> np.ndarray:
    """κ, read off the form: Σⱼ a(xⱼ, xⱼ) / (d · volume).

    That is the cell's mean of a scalar |κ|, or of a tensor's eigenvalues.
    """
    dim = operator.V.mesh.topology.dim
    energies = np.abs(operator.elements.energies(operator.space.x, diffusion=True)).sum(axis=1)
    if not operator.comm.allreduce(energies.any(), op=MPI.LOR):  # no diffusion, so no weight
        return np.ones_like(energies)
    return energies / (dim * volumes(operator))


def function(operator: Operator, values: np.ndarray, name: str) -> fem.Function:
    """The values as a piecewise constant Function."""
    result = fem.Function(operator.cell_space, name=name)
    result.x.array[operator.cell_space.dofmap.list[: len(values), 0]] = values
    result.x.scatter_forward()
    return result
