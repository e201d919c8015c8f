"""Where does a well need the least pressure? One set-up, and a block of loads."""

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem

import edgems
from demos.unit_box import OUT, diffusion, file_in, integral, say


def main(cells: int = 256, sites: int = 12, out: Path = OUT) -> np.ndarray:
    """Returns the mean pressure in a well of unit rate, for each of sites × sites places."""
    a, L, bcs, kappa, V = diffusion(edgems.gallery.lognormal(contrast=1e4), cells)
    x, radius = ufl.SpatialCoordinate(V.mesh), 0.02
    places = 0.2 + 0.6 * (np.indices((sites, sites)).reshape(2, -1).T[:, ::-1] + 0.5) / sites
    offsets = [
        x - fem.Constant(V.mesh, place.copy()) for place in places
    ]  # one compiled form serves all
    wells = [ufl.exp(-ufl.dot(d, d) / radius**2) / (np.pi * radius**2) for d in offsets]
    dx = ufl.dx(degree=3)

    problem = edgems.MultiscaleProblem(a, L, bcs)
    pressures = problem.solve_many([well * ufl.TestFunction(V) * dx for well in wells])
    needed = np.array(
        [integral(fem.form(w * p * dx)) for w, p in zip(wells, pressures, strict=True)]
    )

    best = needed.argmin()
    say(problem)
    say(f"best of {len(wells)} places: {places[best].round(3)}, with pressure {needed[best]:.5g}")
    margin = round(sites / 3)
    scan = np.pad(needed.reshape(sites, sites), margin, constant_values=needed.max())
    panels = {"κ": kappa, "pressure needed (margin not scanned)": edgems.sample(scan, V.mesh)}
    panels["the best well"] = pressures[best]
    edgems.plot.save(file_in(out, "well_placement.png"), panels, log=list(panels)[:2])
    return needed


if __name__ == "__main__":
    main()
