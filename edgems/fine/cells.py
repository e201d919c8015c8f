"""Quantities with one value for each owned fine cell. Every function is collective."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from edgems.fine.problem import FineProblem


def volumes(fine: FineProblem) -> np.ndarray:
    Q = fine.cell_space
    values = fem.assemble_vector(fine.compile(ufl.TestFunction(Q) * ufl.dx)).array
    return values[Q.dofmap.list[: fine.elements.count, 0]]


def kappa(fine: FineProblem) -> np.ndarray:
    """κ, read off the form: Σⱼ a(xⱼ, xⱼ) / (d · volume).

    That is the cell's mean of a scalar κ, or of a tensor's eigenvalues.
    """
    dim = fine.V.mesh.topology.dim
    energies = fine.elements.energies(fine.space.x, diffusion=True).sum(axis=1)
    if not fine.comm.allreduce(energies.any(), op=MPI.LOR):  # no diffusion, so no weight
        return np.ones_like(energies)
    return energies / (dim * volumes(fine))


def function(fine: FineProblem, values: np.ndarray, name: str) -> fem.Function:
    """The values as a piecewise constant Function."""
    result = fem.Function(fine.cell_space, name=name)
    result.x.array[fine.cell_space.dofmap.list[: len(values), 0]] = values
    result.x.scatter_forward()
    return result
