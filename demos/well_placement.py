"""Where does a well need the least pressure? One set-up, and a block of loads."""

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem

import edgems
from demos.unit_box import OUT, diffusion, file_in, integral, say, wells_at


def main(cells: int = 256, sites: int = 12, out: Path = OUT) -> np.ndarray:
    """Returns the mean pressure in a well of unit rate, for each of sites × sites places."""
    a, L, bcs, kappa, V = diffusion(edgems.gallery.lognormal(contrast=1e4), cells)
    places = 0.2 + 0.6 * (np.indices((sites, sites)).reshape(2, -1).T[:, ::-1] + 0.5) / sites
    wells = wells_at(V, places, 0.02)

    problem = edgems.MultiscaleProblem(a, L, bcs)
    pressures = problem.solve_many(wells)
    needed = np.array([integral(fem.form(form)) for form in map(ufl.action, wells, pressures)])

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
