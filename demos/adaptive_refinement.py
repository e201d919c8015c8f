"""Refining a mesh where the error bound is largest, around the corners of an inclusion.

Even refinement loses its order to the corners. Refining by the bound's shares wins it back.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh, plot
from matplotlib.figure import Figure

from demos.unit_box import OUT, file_in, generate, pressure_drop, say

CONTRAST = 1e3
MARKED = 0.5  # the share of the squared bound whose cells are refined


def refine(adaptively: bool, most: int) -> tuple[np.ndarray, mesh.Mesh]:
    """Rows of dofs, bound and a(u, u), up to about the ``most`` dofs; and the last mesh."""
    meshed, rows = generate("inclusion", 0.1, comm=MPI.COMM_SELF), []
    domain, kappa = meshed.mesh, np.where(meshed.cell_tags.values == 2, CONTRAST, 1.0)
    while True:
        problem = pressure_drop(domain, kappa)
        problem.solve(rtol=1e-5)
        rows.append([problem.fine_dofs, problem.error_bound(), np.real(problem.energy)])
        if problem.fine_dofs > most:
            return np.array(rows), domain
        shares = problem.bound_shares().x.array.real
        order = np.argsort(-shares).astype(np.int32)
        cells = (
            order[: np.searchsorted(np.cumsum(shares[order]), MARKED) + 1] if adaptively else order
        )
        domain.topology.create_connectivity(2, 1)
        edges = mesh.compute_incident_entities(domain.topology, cells, 2, 1)
        domain, parents, _ = mesh.refine(domain, edges, option=mesh.RefinementOption.parent_cell)
        kappa = kappa[parents[domain.topology.original_cell_index]]


def main(most: int = 20_000, out: Path = OUT) -> tuple[np.ndarray, np.ndarray]:
    """Each rank does it all. Returns the rows of even and of adaptive refinement."""
    (even, _), (adaptive, domain) = refine(False, most), refine(True, most)
    figure = Figure(figsize=(11, 5), layout="constrained")
    left, right = figure.subplots(1, 2)
    cells, _, x = plot.vtk_mesh(domain)
    left.triplot(*x.T[:2], cells.reshape(-1, 4)[:, 1:], linewidth=0.15, color="k")
    left.set(aspect=1, title="the last adaptive mesh")
    for name, rows in (("even", even), ("adaptive", adaptive)):
        right.loglog(*rows.T[:2], "o-", label=f"{name} refinement")
        say(f"{name}: the error is at most {rows[-1, 1]:.2%} with {rows[-1, 0]:,.0f} dofs")
    dofs = adaptive[[0, -1], 0]
    right.loglog(dofs, 0.8 * adaptive[-1, 1] * (dofs / dofs[1]) ** -0.5, "k:", label="first order")
    right.set(xlabel="dofs", ylabel="bound on the relative energy error")
    right.legend()
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(file_in(out, "adaptive_refinement.png"), dpi=110)
    return even, adaptive


if __name__ == "__main__":
    main()
