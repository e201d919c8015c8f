"""The edge multiscale methods on a grid, by sparse LU. It shares no code with edgems."""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from tests.reference import grid


class System(NamedTuple):
    A: sparse.csr_array
    f: np.ndarray
    norm: sparse.csr_array
    fixed: np.ndarray
    at: np.ndarray  # dofs × axes, in fine cells
    components: int

    def fine(self):
        large = self.at.shape[1] == 3 and len(self.f) > 10**5
        return grid.completed(self.A, ~self.fixed, 0.0, self.f[:, None], large)[:, 0]

    def size(self, u):
        return abs(np.vdot(u, self.norm @ u)) ** 0.5


def system(equation, kappa, parameter=None):
    """As README.md states them."""
    dim, n, h = kappa.ndim, len(kappa), 1 / len(kappa)
    at, x = np.indices((n + 1,) * dim).reshape(dim, -1).T, (np.indices(kappa.shape) + 0.5) * h
    ones, rim, K = np.ones_like(kappa), (at % n == 0).any(axis=1), grid.stiffness(dim, h)
    unit = grid.spread(ones) * (h / 2) ** dim
    if equation == "diffusion":
        return System(A := grid.assemble(kappa, K), unit, A, rim, at, 1)
    if equation == "elasticity":
        A, at = grid.assemble(kappa, grid.stiffness(dim, h, 0.3)), np.repeat(at, dim, axis=0)
        return System(A, np.kron(unit, -np.eye(dim)[1]), A, at[:, 0] == 0, at, dim)
    if equation == "convection":
        sin, cos, slope = np.sin(8 * np.pi * x), np.cos(8 * np.pi * x), [[-0.5, 0.5]] * 2
        A = norm = grid.assemble(parameter * ones, K)
        A = A + grid.assemble(sin[0] * cos[1], np.kron(slope, grid.mass(1, h)))
        A = A - grid.assemble(cos[0] * sin[1], np.kron(grid.mass(1, h), slope))
        return System(A, unit, norm, rim, at, 1)
    k = parameter / np.where(kappa > 1, 2, 1)
    K, M = grid.assemble(ones, K), grid.assemble(k**2, grid.mass(dim, h))
    f = grid.spread(1.0 * (np.maximum(abs(x[0] - 0.4), abs(x[1] - 0.55)) < 1 / 32)) * h**2 / 4
    return System(K - M - 1j * grid.boundary_mass(k, h), f, K + M, rim & False, at, 1)


def traces(family, level, s):
    """Nodal hats or indicators, which span what the wavelets do. s is ω as the unit box."""
    n, dim = 2**level, s.shape[1]
    if family == "Hierarchical":
        nodes = [node for node in product(range(n + 1), repeat=dim) if {0, n} & set(node)]
        return np.array([(1 - np.abs(n * s - node)).clip(0).prod(axis=1) for node in nodes]).T
    pieces = []
    for axis, end, piece in product(range(dim), (0, 1), product(range(n), repeat=dim - 1)):
        inside = np.abs(n * np.delete(s, axis, axis=1) - piece - 0.5) < 0.5 + 1e-9
        pieces.append(inside.all(axis=1) & np.isclose(s[:, axis], end))
    return np.transpose(pieces) / np.sum(pieces, axis=0).clip(1)[:, None]


class Omega:
    """The neighbourhood of a coarse vertex, with coarse cells ``width`` fine cells wide."""

    def __init__(self, posed, vertex, width):
        n, centre = posed.at.max(), width * np.array(vertex)
        low, high = (centre - width).clip(0), (centre + width).clip(max=n)
        self.cells, self.posed = tuple(map(slice, low, high)), posed
        numbers = np.arange(len(posed.f)).reshape(*[n + 1] * len(vertex), -1)
        self.dofs = numbers[tuple(map(slice, low, high + 1))].ravel()
        at, self.fixed = posed.at[self.dofs], posed.fixed[self.dofs]
        self.s, self.A = (at - low) / (high - low), posed.A[self.dofs][:, self.dofs]
        self.hat = (1 - abs(at - centre) / width).prod(axis=1)
        self.nearest = (np.rint(at / width) == vertex).all(axis=1)
        self.held = self.fixed & self.fixed[self.hat == 1].any()
        self.inner = ~((abs(at - centre) == width) & (at % n != 0)).any(axis=1) & ~self.fixed
        self.in_boxes = ~((at % width == 0) & (at % n != 0)).any(axis=1) & ~self.fixed

    def extensions(self, family, level):
        size = self.posed.components
        copies = np.kron(traces(family.title(), level, self.s[::size]), np.eye(size))
        return grid.completed(self.A, self.inner, copies * ~self.held[:, None])


def _omegas(posed, coarse):
    vertices = product(range(coarse + 1), repeat=posed.at.shape[1])
    return [Omega(posed, vertex, posed.at.max() // coarse) for vertex in vertices]


def _galerkin(posed, omegas, blocks):
    """The map r → Φ (ΦᴴAΦ)⁻¹ Φᴴ r. The functions are dependent, so the matrix is shifted."""
    columns = []
    for omega, block in zip(omegas, blocks, strict=True):
        used = np.flatnonzero(block.any(axis=1))
        if used.size:
            dofs, block = omega.dofs[used], scipy.linalg.orth(block[used], 1e-10)
            values, vectors = np.linalg.eigh(block.conj().T @ (posed.norm[dofs][:, dofs] @ block))
            some, shape = (
                sparse.coo_array(block @ vectors / values**0.5),
                (len(posed.f), len(values)),
            )
            columns.append(sparse.csc_array((some.data, (dofs[some.row], some.col)), shape))
    Phi = sparse.hstack(columns, "csc")
    matrix = Phi.conj().T @ (posed.A @ Phi)
    solve = grid.factorised(matrix + 1e-13 * sparse.eye_array(Phi.shape[1]))

    def correction(r):
        c = solve(b := (Phi.T @ r.conj()).conj())
        for _ in range(3):
            c += solve(b - matrix @ c)
        return Phi @ c

    return correction


def paper(posed, kappa, coarse, basis, size):
    """WEMsFEM, ESMsFEM or MsFEM for diffusion: the solution."""
    omegas, h, chis = _omegas(posed, coarse), 1 / len(kappa), []
    K, weight = grid.stiffness(kappa.ndim, h), np.zeros_like(kappa)
    for omega in omegas:
        chis.append(grid.completed(omega.A, omega.in_boxes, omega.hat[:, None]))
        on_cells, k = chis[-1][grid.nodes(kappa[omega.cells].shape), 0], kappa[omega.cells]
        weight[omega.cells] += k * np.sum(on_cells @ K * on_cells, axis=1).reshape(k.shape)

    def functions(omega):
        if basis == "msfem":
            return np.full((len(omega.dofs), 1), 1.0 - omega.held.any())
        k, free = kappa[omega.cells], ~omega.held
        A, M = grid.assemble(k, K), grid.boundary_mass(np.ones_like(k), h)
        source, flux = grid.spread(weight[omega.cells]), M.sum(axis=1) * free
        load = source / source.sum() - flux / flux.sum()
        pinned = free if omega.held.any() else np.arange(len(free)) > 0
        neumann = grid.completed(A, pinned, 0.0, load[:, None])
        if basis != "steklov":
            return np.hstack([omega.extensions(basis, size), neumann])
        E = grid.completed(A, omega.inner, np.eye(len(free))[:, free & ~omega.inner])
        modes = scipy.linalg.eigh(E.T @ (A @ E), E.T @ (M @ E))[1]
        return np.hstack([E @ modes[:, : size - 1], neumann])

    blocks = (functions(o) * chi * ~o.fixed[:, None] for o, chi in zip(omegas, chis, strict=True))
    return _galerkin(posed, omegas, blocks)(posed.f)


def skeleton(posed, coarse, basis, size):
    """One sweep of the skeleton formulation, as a map from a load to a solution."""
    omegas = _omegas(posed, coarse)
    chis = [o.nearest & ~o.fixed & ~o.in_boxes for o in omegas]
    blocks = (
        grid.completed(o.A, o.in_boxes, o.extensions(basis, size) * chi[:, None])
        for o, chi in zip(omegas, chis, strict=True)
    )
    correction, in_boxes = _galerkin(posed, omegas, blocks), np.zeros(len(posed.f), bool)
    for omega in omegas:
        in_boxes[omega.dofs] = omega.in_boxes

    def sweep(r):
        u = np.zeros(len(r), posed.A.dtype)
        for o, chi in zip(omegas, chis, strict=True):
            u[o.dofs] += chi * grid.completed(o.A, o.inner, 0.0, r[o.dofs, None])[:, 0]
        u = grid.completed(posed.A, in_boxes, u[:, None], r[:, None])[:, 0]
        return u + correction(r - posed.A @ u)

    return sweep


def errors_by_sweep(posed, sweep, u_h, goal=1e-8):
    """After one shot, and after each further sweep. Each step makes the next correction least."""
    u, steps, images = sweep(posed.f), [], []
    z, errors = sweep(posed.f - posed.A @ u), [posed.size(u - u_h) / posed.size(u_h)]
    while errors[-1] > goal and len(errors) < 60:
        steps.append(z)
        images.append(sweep(posed.A @ z))
        weights = np.linalg.lstsq(np.transpose(images), steps[0])[0]
        z = steps[0] - weights @ np.array(images)
        errors.append(posed.size(u + weights @ np.array(steps) - u_h) / posed.size(u_h))
    return errors


def oversampled(kappa, coarse, reach):
    """MsFEM with local problems that reach past each coarse cell, by so many of its widths.

    The solution jumps between coarse cells, so it comes as fine cells × their corners.
    """
    n, dim, width = len(kappa), kappa.ndim, len(kappa) // coarse
    K, corners = grid.stiffness(dim, 1 / n), grid.corners(dim)
    vertices, functions = grid.nodes((coarse,) * dim), np.empty((*kappa.shape, 2**dim, 2**dim))
    for low in width * np.indices((coarse,) * dim).reshape(dim, -1).T:
        start, end = (low - int(reach * width)).clip(0), low + width + int(reach * width)
        k = kappa[tuple(map(slice, start, end))]
        s = np.indices(np.add(k.shape, 1)).reshape(dim, -1).T / k.shape
        hats = np.where(corners, s[:, None], 1 - s[:, None]).prod(axis=2)
        wide = grid.completed(grid.assemble(k, K), ((s > 0) & (s < 1)).all(axis=1), hats)
        at_corners = np.ravel_multi_index((low - start + width * corners).T, np.add(k.shape, 1))
        nodal = (wide @ np.linalg.inv(wide[at_corners]))[grid.nodes(k.shape)]
        own = tuple(map(slice, low - start, low - start + width))
        functions[tuple(map(slice, low, low + width))] = nodal.reshape(*k.shape, 2**dim, -1)[own]
    functions = functions.reshape(kappa.size, 2**dim, 2**dim)
    box = np.ravel_multi_index(np.indices(kappa.shape).reshape(dim, -1) // width, (coarse,) * dim)
    A, b = np.zeros(((coarse + 1) ** dim,) * 2), np.zeros((coarse + 1) ** dim)
    blocks = kappa.reshape(-1, 1, 1) * (functions.mT @ K @ functions)
    np.add.at(A, (vertices[box, :, None], vertices[box, None, :]), blocks)
    np.add.at(b, vertices[box], functions.sum(axis=1) / (2 * n) ** dim)
    free = (np.indices((coarse + 1,) * dim).reshape(dim, -1) % coarse > 0).all(axis=0)
    weights = grid.completed(sparse.csr_array(A), free, 0.0, b[:, None])
    return (functions @ weights[vertices[box]])[..., 0]
