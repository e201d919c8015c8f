"""Each of many wells pumps in turn, and all the others record the drawdown, from one reduced model.

The steady drawdown is a solve in the space. What is missing from it at a time t is a sum over the
space's lowest modes, each of which fades as exp(−λt).
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from matplotlib.figure import Figure
from scipy.sparse.linalg import eigsh

import edgems
from demos.unit_box import OUT, diffusion, file_in, say, wells_at

MODES = 60


def main(cells: int = 256, count: int = 30, out: Path = OUT) -> tuple[np.ndarray, float]:
    """Returns the drawdowns, as times × wells × wells, and the error in the first well's."""
    field = edgems.gallery.lognormal(contrast=1e3)
    a, _, bcs, _, V = diffusion(field, cells)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    places = np.random.default_rng(0).uniform(0.15, 0.85, (count, 2))
    m, wells = u * v * ufl.dx, wells_at(V, places, 0.01)

    space = edgems.MultiscaleSpace(a, bcs, mass=m, modes=MODES)
    space.enrich(wells, rtol=1e-2)  # a well is too small for the default functions
    B = np.column_stack([space.project(well) for well in wells])
    values, modes = eigsh(space.project(a), MODES, space.project(m), sigma=0)

    times, at_wells = np.geomspace(6 / values[-1], 5 / values[0], 200), B.T @ modes
    fading = np.exp(-np.outer(times, values)) / values
    drawdowns = B.T @ space.solve(B) - (at_wells * fading[:, None]) @ at_wells.T

    # The check takes one well on the fine mesh.
    fine = edgems.evolve(a, m, bcs, times=times[::20], loads=[(1, wells[0])])
    heads = np.array([B.T @ space.coefficients(head) for head in fine])
    error = np.abs(heads - drawdowns[::20, 0])[:, 1:].max() / heads[:, 1:].max()
    say(f"{space}\n{count**2} curves; those from the first well are within {error:.1e} of evolve's")

    figure = Figure((12, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    shade = left.imshow(field, origin="lower", extent=(0, 1, 0, 1), norm="log")
    left.scatter(*places.T, c=["red"] + ["white"] * (count - 1), edgecolors="black")
    left.set_title("κ and the wells")
    middle.semilogx(times, drawdowns[:, 0, 1:], lw=1)
    middle.semilogx(times[::20], heads[:, 1:], "k.", ms=3)
    middle.set(title="from the red well; dots are evolve's", xlabel="time", ylabel="drawdown")
    pairs = right.imshow(drawdowns[-1], norm="log")
    right.set(title="every pair, at the end", xlabel="pumping well", ylabel="recording well")
    figure.colorbar(shade), figure.colorbar(pairs)
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(file_in(out, "pumping_test.png"))
    return drawdowns, error


if __name__ == "__main__":
    main()
