"""κ as a Function of any shape, and the flow that it carries."""

from typing import Any

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem, mesh

from edgems.exceptions import InputError


def times_kappa(kappa: Any, vector: Any) -> Any:
    """For a scalar κ, the diagonal of a tensor, or all of it."""
    return ufl.elem_mult(kappa, vector) if len(kappa.ufl_shape) == 1 else kappa * vector


def check_kappa_shape(kappa: Any, dim: int) -> None:
    if kappa.ufl_shape not in ((), (dim,), (dim, dim)):
        raise InputError(
            f"κ must be a scalar, a diagonal of {dim} entries or a {dim} × {dim} tensor, not of "
            f"shape {kappa.ufl_shape}"
        )


def darcy_velocity(kappa: Any, u: fem.Function) -> fem.Function:
    """−κ∇u, as its mean over each cell. Collective.

    Its mean over the domain is as accurate as the energy, but it is not conservative cell by cell.

    Args:
        kappa: A number, Function or UFL expression: a scalar, a tensor's diagonal, or a tensor.
        u: The pressure.
    """
    if not isinstance(u, fem.Function) or u.ufl_shape:
        raise InputError("darcy_velocity takes κ, and then the pressure as a scalar Function")
    domain = u.function_space.mesh
    try:
        kappa = ufl.as_ufl(kappa)
    except ValueError:
        raise InputError("κ must be a number, Function or UFL expression: see sample") from None
    if any(other != domain.ufl_domain() for other in ufl.domain.extract_domains(kappa)):
        raise InputError("κ and u must be on one mesh")
    check_kappa_shape(kappa, domain.geometry.dim)
    return cell_means(-times_kappa(kappa, ufl.grad(u)), domain, "velocity")


def cell_means(expression: Any, domain: mesh.Mesh, name: str = "mean") -> fem.Function:
    """Of a vector or a matrix. Collective."""
    W = fem.functionspace(domain, ("DG", 0, expression.ufl_shape))
    means, w = fem.Function(W, name=name), ufl.TestFunction(W)
    totals, volumes = (
        fem.assemble_vector(fem.form(ufl.inner(integrand, w) * ufl.dx)).array
        for integrand in (expression, ufl.as_tensor(np.ones(expression.ufl_shape).tolist()))
    )
    np.divide(totals, volumes, out=means.x.array, where=volumes != 0)
    means.x.scatter_forward()
    return means
