"""Monte Carlo over an uncertain inclusion. Each sample rebuilds only the coarse cells near it."""

from pathlib import Path

import numpy as np

import edgems
from demos.unit_box import OUT, diffusion, file_in, say


def draw(rng: np.random.Generator, x: np.ndarray, background: np.ndarray) -> np.ndarray:
    """κ at the points x, with a disc of random place, radius and conductivity."""
    *centre, radius, exponent = rng.uniform([0.46, 0.46, 0.03, -3], [0.54, 0.54, 0.08, 5])
    return np.where(np.linalg.norm(x[:, :2] - centre, axis=1) < radius, 10**exponent, background)


def main(cells: int = 256, samples: int = 100, out: Path = OUT) -> np.ndarray:
    """Returns each sample's mean of u, which for f = 1 is its energy."""
    a, L, bcs, kappa, _ = diffusion(edgems.gallery.channels_2d(), cells)
    x, background = kappa.function_space.tabulate_dof_coordinates(), kappa.x.array.copy()
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=16)
    rng, means, total, squares = np.random.default_rng(0), [], 0.0, 0.0
    for _ in range(samples):
        kappa.x.array[:] = draw(rng, x, background)
        u = problem.solve()
        means.append(problem.energy)
        total, squares = total + u.x.array, squares + u.x.array**2

    say(problem)
    say(f"mean of u: {np.mean(means):.6f} ± {np.std(means) / np.sqrt(samples):.1e}")
    mean, deviation = u.copy(), u.copy()
    mean.x.array[:] = total / samples
    deviation.x.array[:] = np.sqrt(np.maximum(squares / samples - mean.x.array**2, 0))
    panels = {"κ, last sample": kappa, "mean of u": mean, "standard deviation": deviation}
    picture = file_in(out, "monte_carlo_inclusion.png")
    edgems.plot.save(picture, panels, log=["κ, last sample"], coarse=problem.coarse)
    return np.array(means)


if __name__ == "__main__":
    main()
