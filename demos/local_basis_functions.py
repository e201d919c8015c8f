"""What one neighbourhood adds to the coarse space: χ, a wavelet's extension, a Steklov mode."""

from pathlib import Path

import ufl
from dolfinx import fem

import edgems
from demos.unit_box import OUT, diffusion, file_in, integral, say


def main(cells: int = 256, out: Path = OUT) -> list[float]:
    """Returns the functions' energies, which are 1."""
    a, L, bcs, kappa, _ = diffusion(edgems.gallery.channels_2d(), cells)
    panels, energies = {"κ": kappa}, []
    for title, basis in {
        "MsFEM: χ": edgems.MsFEM(),
        "WEMsFEM: χ × an extended hat": edgems.Hierarchical(level=1),
        "ESMsFEM: χ × a Steklov mode": edgems.Steklov(modes=5),
    }.items():
        problem = edgems.MultiscaleProblem(a, L, bcs, coarse=4, basis=basis, formulation="paper")
        problem.solve()
        # Functions are numbered vertex by vertex, so the middle one is the middle vertex's.
        phi = panels[title] = problem.basis_function(problem.coarse_dofs // 2)
        energies.append(integral(fem.form(ufl.action(ufl.action(a, phi), phi))))
        say(f"{basis}: {problem.coarse_dofs} functions, error {problem.errors().energy:.1%}")
    picture = file_in(out, "local_basis_functions.png")
    edgems.plot.save(picture, panels, log=["κ"], coarse=problem.coarse)
    return energies


if __name__ == "__main__":
    main()
