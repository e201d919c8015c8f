"""Convection, Helmholtz and elasticity on the unit box. Coefficients are by cell."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import ds, dx, grad, inner

import edgems


class Posed(NamedTuple):
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    norm: ufl.Form
    V: fem.FunctionSpace
    kind: str  # "positive", "symmetric" or "nonsymmetric"


def box(cells: int, dim: int) -> mesh.Mesh:
    kind = mesh.CellType.quadrilateral if dim == 2 else mesh.CellType.hexahedron
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return create(MPI.COMM_WORLD, *[cells] * dim, kind)


def space(domain: mesh.Mesh, *element: Any) -> tuple[Any, ...]:
    V = fem.functionspace(domain, ("Lagrange", *(element or [1])))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def _cellwise(V: fem.FunctionSpace, values: Any, shape: tuple[int, ...] = ()) -> fem.Function:
    function = fem.Function(fem.functionspace(V.mesh, ("DG", 0, shape)))
    function.interpolate(values)
    return function


def walls(V: fem.FunctionSpace, dim: int) -> fem.DirichletBC:
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:dim] - 0.5).max(axis=0) > 0.5 - 1e-9)
    return fem.dirichletbc(default_scalar_type(0), dofs, V)


def convection(cells: int, epsilon: float, dim: int = 2) -> Posed:
    """−εΔu + b·∇u = 1 and u = 0, in a cellular flow of 8 × 8 vortices, with no stabilisation."""
    V, u, v = space(box(cells, dim))

    def flow(x: np.ndarray) -> np.ndarray:
        sin, cos = np.sin(8 * np.pi * x), np.cos(8 * np.pi * x)
        return np.array([sin[0] * cos[1], -cos[0] * sin[1], 0 * x[2]])[:dim]

    norm = fem.Constant(V.mesh, default_scalar_type(epsilon)) * inner(grad(u), grad(v)) * dx
    a = norm + inner(ufl.dot(_cellwise(V, flow, (dim,)), grad(u)), v) * dx
    return Posed(a, inner(1, v) * dx, [walls(V, dim)], norm, V, "nonsymmetric")


def helmholtz(cells: int, omega: float, channels: np.ndarray) -> Posed:
    """−Δu − k²u = f and ∂u/∂n = iku, with k = ω/c; c is 2 in the ``channels`` and 1 elsewhere."""
    V, u, v = space(box(cells, dim := channels.ndim))
    k = edgems.sample(omega / np.where(channels > channels.min(), 2.0, 1.0), V.mesh)
    centre = np.array([[0.4], [0.55], [0.5]])
    f = _cellwise(V, lambda x: np.abs(x - centre)[:dim].max(axis=0) < 1 / 32)
    diffusion, mass = inner(grad(u), grad(v)) * dx, k**2 * inner(u, v) * dx
    a = diffusion - mass - 1j * k * inner(u, v) * ds
    return Posed(a, inner(f, v) * dx, [], diffusion + mass, V, "symmetric")


def elasticity(E: fem.Function) -> Posed:
    """ν = 0.3, and plane strain in 2-D; clamped at x = 0, under the body force −e_y."""
    domain, nu = E.function_space.mesh, 0.3
    V, u, v = space(domain, 1, (dim := domain.geometry.dim,))
    mu, lam = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
    a = (
        2 * mu * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + lam * inner(ufl.div(u), ufl.div(v))
    ) * dx
    wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    clamp = fem.dirichletbc(np.zeros(dim, default_scalar_type), wall, V)
    return Posed(a, inner(-1, v[1]) * dx, [clamp], a, V, "positive")


def quadratic(cells: int, kappa: np.ndarray) -> Posed:
    """−∇·(κ∇u) = 1 and u = 0, at degree 2."""
    V, u, v = space(box(cells, dim := kappa.ndim), 2)
    a = edgems.sample(kappa, V.mesh) * inner(grad(u), grad(v)) * dx
    return Posed(a, inner(1, v) * dx, [walls(V, dim)], a, V, "positive")
