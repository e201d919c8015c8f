"""κ from the heads in 36 wells, under a flow along x and one along y, by adjoint gradients.

log κ is sought as a sum of cosines, whose weights fall with their frequency.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import minimize

import edgems
from demos.unit_box import OUT, diffusion, file_in, integral, say, wells_at

WAVES, NOISE = 12, 1e-3  # along each axis; of a head


class Survey:
    """The heads, and their misfit, for some weights of the cosines."""

    def __init__(self, cells: int) -> None:
        a, _, _, self.kappa, V = diffusion(np.ones((1, 1)), cells)
        self.u, self.z, Q = fem.Function(V), fem.Function(V), self.kappa.function_space
        k, (x, y) = np.indices((WAVES, WAVES)).reshape(2, -1, 1), Q.tabulate_dof_coordinates().T[:2]
        self.cosines = np.cos(np.pi * k[0] * x) * np.cos(np.pi * k[1] * y) / (2 + (k**2).sum(0) / 4)
        self.cosines[0] = 0  # heads alone cannot tell the level of κ
        self.wells = wells_at(V, (np.indices((6, 6)).reshape(2, -1).T + 0.5) / 6, 0.03)
        self.readings = [fem.form(ufl.action(well, self.u)) for well in self.wells]
        self.problems = []
        for axis in (0, 1):
            ends = (
                fem.locate_dofs_geometrical(V, lambda p, i=axis, at=at: np.isclose(p[i], at))
                for at in (0, 1)
            )
            bcs = [fem.dirichletbc(1.0 - at, dofs, V) for at, dofs in enumerate(ends)]
            nothing = ufl.ZeroBaseForm((ufl.TestFunction(V),))
            self.problems += [edgems.MultiscaleProblem(a, nothing, bcs, u=self.u)]
        self.misses = [fem.Constant(V.mesh, 0.0) for _ in self.wells]
        self.dJ = sum(miss * well for miss, well in zip(self.misses, self.wells, strict=True))
        # The derivative of −a(u, z) in each cell's log κ.
        flows = self.kappa * ufl.inner(ufl.grad(self.u), ufl.grad(self.z))
        self.by_cell = fem.form(-flows * ufl.TestFunction(Q) * ufl.dx)

    def heads(self, weights: np.ndarray, problem: edgems.MultiscaleProblem) -> np.ndarray:
        self.kappa.x.array[:] = np.exp(weights @ self.cosines)
        problem.solve()
        return np.array([integral(reading) for reading in self.readings])

    def misfit(self, weights: np.ndarray, measured: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient. Weights are expected to be of the order of 1."""
        J, gradient = weights @ weights / 2, weights.copy()
        for problem, wanted in zip(self.problems, measured, strict=True):
            misses = (self.heads(weights, problem) - wanted) / NOISE
            for constant, miss in zip(self.misses, misses, strict=True):
                constant.value = miss / NOISE
            self.z.x.array[:] = problem.solve_adjoint(self.dJ).x.array
            own = self.cosines @ fem.assemble_vector(self.by_cell).array
            J, gradient = J + misses @ misses / 2, gradient + MPI.COMM_WORLD.allreduce(own)
        return J, gradient


def main(cells: int = 96, steps: int = 150, out: Path = OUT) -> float:
    """Returns the relative error of log κ."""
    survey, rng = Survey(cells), np.random.default_rng(3)
    truth = 2 * rng.normal(size=WAVES**2)
    measured = np.array([survey.heads(truth, problem) for problem in survey.problems])
    panels = {"the true κ": survey.kappa.copy(), "the head, along y": survey.u.copy()}
    measured += NOISE * rng.normal(size=measured.shape)

    options = {"maxiter": steps, "maxcor": 50}
    found = minimize(survey.misfit, 0 * truth, measured, "L-BFGS-B", True, options=options)

    true, recovered = ufl.ln(panels["the true κ"]), ufl.ln(survey.kappa)
    squares = [integral(fem.form(x**2 * ufl.dx)) for x in (true - recovered, true)]
    say(f"after {found.nfev} gradients, log κ is {(error := np.divide(*squares) ** 0.5):.0%} off")
    panels["κ from 72 heads"] = survey.kappa
    edgems.plot.save(file_in(out, "recover_kappa.png"), panels, log=list(panels)[::2])
    return error


if __name__ == "__main__":
    main()
