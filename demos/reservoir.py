"""A faulted, channelled reservoir: from its deck to a pressure, a tracer and a coarse deck.

The model is made here. Its beds arch over an anticline, on leaning pillars, and the top ones are
eroded in the east. One fault runs aslant and dies out. The other is straight, and nearly seals.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl import dS, ds, dx, inner, jump

import edgems
from demos.unit_box import OUT, file_in, say

SIZE, TOP = np.array([2400.0, 1600.0, 60.0]), 2000.0  # metres
STEPS, VOLUMES = 100, 1.5  # time steps, and the pore volumes that pass meanwhile


def write_deck(path: Path, shape: tuple[int, int, int], seal: float = 0.02) -> np.ndarray:
    """Returns the porosity, indexed [k, j, i]."""
    nx, ny, nz = shape
    k, lower, j, north, i, east = np.ix_(*(range(n) for count in shape[::-1] for n in (count, 2)))
    x, y, bed = (i + east) / nx, (j + north) / ny, (k + lower) / nz
    eroded = np.maximum(bed, 0.8 * (x - 0.6) + 0.05 * np.sin(7 * y))
    depths = TOP + SIZE[2] * eroded + 60 * (x - 0.45) ** 2 + 50 * (y - 0.5) ** 2
    depths = depths + (i / nx > 0.2 + 0.25 * j / ny) * 30 * (0.9 - y).clip(0)
    depths = depths - (i >= (fault := 3 * nx // 4)) * (12 + 8 * y)
    x, y, z = np.meshgrid(np.linspace(0, 1, nx + 1), np.linspace(0, 1, ny + 1), [0.0, 100.0])
    lean = 0.3 * np.sin(np.pi * x) * (1 + 0.3 * y)
    pillars = np.stack([SIZE[0] * x + lean * z, SIZE[1] * y, TOP + z], axis=-1)

    z, y, x = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape[::-1]), indexing="ij")
    random, sand = np.random.default_rng(3), np.zeros(x.shape, bool)
    for middle, level, phase in zip(
        np.linspace(0.12, 0.88, 9), *random.random((2, 9)), strict=True
    ):
        across = (y - middle - 0.1 * np.sin(9 * x + 6 * phase)) / 0.07
        sand |= across**2 + ((z - level) / 0.25) ** 2 < 1
    kx = np.where(sand, 800.0, 15.0) * random.lognormal(0, 0.3, x.shape)
    porosity = np.where(sand, 0.26, 0.12)
    arrays = {"COORD": pillars, "ZCORN": depths, "PORO": porosity}
    with path.open("w") as file:
        file.write(f"GRID\nSPECGRID\n{nx} {ny} {nz} 1 F /\n")
        for name, values in (arrays | {"PERMX": kx, "PERMY": kx, "PERMZ": kx / 10}).items():
            file.write(f"{name}\n")
            np.savetxt(file, values.reshape(-1, 1 if name.startswith("P") else 2), "%.3f")
            file.write("/\n")
        file.write(
            f"FAULTS\nEAST {fault} {fault} 1 {ny} 1 {nz} X /\n/\nMULTFLT\nEAST {seal} /\n/\n"
        )
    return porosity


def main(
    shape: tuple[int, int, int] = (36, 24, 10), out: Path = OUT
) -> tuple[float, np.ndarray, Any]:
    """Run it on one rank. Returns κ from the flux, the breakthrough curve, and the upscaling."""
    porosity = write_deck(deck := file_in(out, "reservoir.grdecl"), shape)
    say(medium := edgems.read(deck, comm=MPI.COMM_SELF))
    V, W = (fem.functionspace(medium.mesh, element) for element in (("Lagrange", 1), ("DG", 0)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ends = [fem.locate_dofs_topological(V, 2, medium.facets(side)) for side in ("imax", "imin")]
    bcs = [fem.dirichletbc(default_scalar_type(p), dofs, V) for p, dofs in enumerate(ends)]
    a = inner(ufl.diag(medium.kappa) * ufl.grad(u), ufl.grad(v)) * dx
    problem = edgems.MultiscaleProblem(a, ufl.ZeroBaseForm((v,)), bcs)
    pressure, flux = problem.solve(), problem.flux()

    flow = ufl.real(ufl.dot(flux, ufl.FacetNormal(medium.mesh)))
    leaving, entering = (abs(flow) + flow) / 2, (abs(flow) - flow) / 2
    c, w = ufl.TrialFunction(W), ufl.TestFunction(W)
    A = fem.assemble_matrix(
        fem.form(inner(jump(leaving * c), jump(w)) * dS + inner(leaving * c, w) * ds)
    )
    volumes, inflow, outflow = (
        fem.assemble_vector(fem.form(form)).array.real.copy()
        for form in (ufl.conj(w) * dx, inner(entering, w) * ds, inner(leaving, w) * ds)
    )
    kappa = inflow.sum() * SIZE[0] ** 2 / volumes.sum()
    pores = volumes * porosity[*(medium.ijk - 1).T[::-1]]
    dt = VOLUMES / STEPS * pores.sum() / inflow.sum()
    step = splu((sparse.diags_array(pores) + dt * A.to_scipy().real).tocsc()).solve
    tracer, arrival, curve = np.zeros(len(pores)), fem.Function(W), np.zeros(STEPS + 1)
    for n in range(1, STEPS + 1):
        tracer = step(pores * tracer + dt * inflow)
        arrival.x.array[:] += (1 - tracer) * VOLUMES / STEPS
        curve[n] = outflow @ tracer / inflow.sum()

    blocks, coarse = [n // 3 for n in shape], file_in(out, "reservoir_coarse.grdecl")
    say(result := edgems.upscale(deck, blocks=blocks, output=coarse, refine=1, comm=MPI.COMM_SELF))
    mean_flux = fem.Function(medium.kappa.function_space, name="flux")
    mean_flux.interpolate(flux)
    fine = {"kx, mD": medium.kappa.sub(0).collapse(), "pressure": pressure, "flux": mean_flux}
    fine["arrival, in pore volumes"] = arrival
    written = {
        "kx of the coarse deck": edgems.read(coarse, variable="PERMX", comm=MPI.COMM_SELF).kappa
    }

    figure = Figure(figsize=(15, 11), layout="constrained")
    places = figure.subplot_mosaic("AAB\nAAC")
    for place, panels, log in (("A", fine, ["kx, mD", "flux"]), ("B", written, list(written))):
        places[place].imshow(edgems.plot.image(panels, log=log))
        places[place].axis("off")
    places["C"].plot(np.linspace(0, VOLUMES, STEPS + 1), curve)
    places["C"].set(xlabel="pore volumes", ylabel="tracer at the outlet", title="breakthrough")
    figure.savefig(file_in(out, "reservoir.png"), dpi=100)
    return kappa, curve, result


if __name__ == "__main__":
    main()
