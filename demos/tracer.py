"""A tracer carried through a channelled field, by upwinding on the flux that conserves mass.

Each implicit step mixes a cell's concentration with those upstream of it. The weights sum to one
only if the flux balances, so only then does the concentration stay between 0 and 1.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl import dS, ds, dx, inner, jump

import edgems
from demos.unit_box import OUT, file_in, pressure_drop, say

STEPS, VOLUMES = 300, 1.5  # time steps, and the pore volumes that pass meanwhile


def main(cells: int = 256, out: Path = OUT) -> tuple[float, float, float, np.ndarray]:
    """Each rank does it all. Returns the mass lost, the extremes, and the breakthrough curve."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells, mesh.CellType.quadrilateral)
    kappa = edgems.sample(edgems.gallery.channels_2d(), domain)
    problem = pressure_drop(domain, kappa.x.array)
    problem.solve()
    flow = ufl.real(ufl.dot(problem.flux(), ufl.FacetNormal(domain)))
    leaving, entering = (abs(flow) + flow) / 2, (abs(flow) - flow) / 2
    c, w = ufl.TrialFunction(kappa.function_space), ufl.TestFunction(kappa.function_space)
    carried = inner(jump(leaving * c), jump(w)) * dS + inner(leaving * c, w) * ds
    A = fem.assemble_matrix(fem.form(carried)).to_scipy().real
    volumes, inflow, outflow = (
        fem.assemble_vector(fem.form(form)).array.real.copy()
        for form in (ufl.conj(w) * dx, inner(entering, w) * ds, inner(leaving, w) * ds)
    )
    dt = VOLUMES / STEPS / inflow.sum()
    step = splu((sparse.diags_array(volumes) + dt * A).tocsc()).solve
    history = [np.zeros(len(volumes))]
    for _ in range(STEPS):
        history.append(step(volumes * history[-1] + dt * inflow))
    curve = np.array([outflow @ c for c in history]) / inflow.sum()
    lost = abs(volumes @ history[-1] - VOLUMES * (1 - curve[1:].mean())) / VOLUMES
    least, most = min(map(np.min, history)), max(map(np.max, history))
    say(f"mass lost: {lost:.0e} of that put in; concentration from {least:.3g} to {most:.15g}")

    figure = Figure(figsize=(15, 4), layout="constrained")
    *maps, last = figure.subplots(1, 4)
    x = kappa.function_space.tabulate_dof_coordinates()
    order = np.lexsort((x.T[:2] * cells).astype(int))
    panels = {"log₁₀ κ": np.log10(kappa.x.array.real)}
    panels |= {f"tracer after {VOLUMES * n / STEPS:g} pore volumes": history[n] for n in (40, 140)}
    for axes, (title, values) in zip(maps, panels.items(), strict=True):
        image = axes.imshow(
            values[order].reshape(cells, cells), origin="lower", extent=(0, 1, 0, 1)
        )
        figure.colorbar(image, shrink=0.8)
        axes.set_title(title)
    last.plot(np.linspace(0, VOLUMES, STEPS + 1), curve)
    last.set(xlabel="pore volumes", ylabel="concentration at the outlet", title="breakthrough")
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(file_in(out, "tracer.png"), dpi=100)
    return lost, least, most, curve


if __name__ == "__main__":
    main()
