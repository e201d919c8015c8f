"""The same wavelets in both formulations; the estimate; and iterating to the fine solution."""

from pathlib import Path

import edgems
from demos.unit_box import OUT, diffusion, file_in, say


def main(cells: int = 512, out: Path = OUT) -> float:
    """Returns how many times more accurate the skeleton formulation is."""
    a, L, bcs, kappa, _ = diffusion(edgems.gallery.lognormal(), cells)
    errors = {}
    for formulation in ("paper", "skeleton"):
        problem = edgems.MultiscaleProblem(a, L, bcs, formulation=formulation)
        u = problem.solve()
        errors[formulation] = problem.errors().energy
        say(f"{formulation}: error {errors[formulation]:.1e}, estimated {problem.estimate:.1e}")
    panels = {"κ and the coarse grid": kappa, "solution": u}
    panels["share of the estimated error"] = problem.error_shares()
    picture = file_in(out, "skeleton_and_estimate.png")
    edgems.plot.save(picture, panels, log=["κ and the coarse grid"], coarse=problem.coarse)
    problem.solve(rtol=1e-10)
    say(f"with rtol=1e-10: error {problem.errors().energy:.1e}")
    return errors["paper"] / errors["skeleton"]


if __name__ == "__main__":
    main()
