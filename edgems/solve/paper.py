"""ESMsFEM, WEMsFEM and MsFEM as published: Galerkin in span{χᵢ × local functions}."""

from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from edgems.decomposition import Decomposition, Overlay
from edgems.kernels import sparse
from edgems.local.forms import LocalForms
from edgems.local.meshed import MeshedNeighbourhood
from edgems.local.partition import partition_of_unity, weight
from edgems.local.submesh import local_matrix
from edgems.operator import Operator, cells
from edgems.runtime.parallel import together
from edgems.runtime.progress import Clock, track
from edgems.solve.coarse_solver import CoarseSolver
from edgems.solve.overlapping import OverlappingSpace
from edgems.solve.task import Task
from edgems.solve.two_level import OneShot, Settings, Shot, TwoLevel


class PaperFormulation(TwoLevel):
    """Solves A u = f on all fine dofs. The source enters the space only through vⁱ."""

    local_problem = MeshedNeighbourhood

    def algorithm(self, boxes: np.ndarray) -> OneShot:
        """Algorithms 1 and 2 of the paper, which differ only in the basis."""
        operator, decomposition, Q = self.operator, self.decomposition, self.coarse_space
        vertices = decomposition.vertices_touching(boxes)
        with self.clock("condensation"):
            self._assemble()
            chi = partition_of_unity(operator, decomposition, vertices)  # (4.1)
            kappa_tilde = weight(operator, decomposition, chi)  # (4.2)
        with self.clock("basis"):
            kappa = cells.kappa(operator) if self.basis._spectral else None
            groups = track(decomposition.disjoint_groups(vertices), "submeshes")
            for _, some in self._forms.neighbourhoods(groups, chi, kappa_tilde, kappa):
                with together(self.comm):
                    for omega in some:
                        v = self.local_functions(omega)  # Steklov modes, or 𝓛ᵢ⁻¹ of the wavelets
                        if self.basis._takes_neumann:
                            v = np.hstack([v, omega.neumann()[: omega.inner]])  # vⁱ
                        Q.add(omega, v)  # V_off = span{χᵢ vₖ, χᵢ vⁱ}
                        self.neighbourhoods[omega.vertex] = omega
        with self.clock("coarse"):
            Q.factorise(vertices)

        def one_shot(task: Task) -> Shot:
            u, from_guess = task.start(self.lift(task.values))
            if not from_guess:  # The paper has no Neumann data. It is lifted as u_D is.
                u += self.smooth(self._neumann_data(task), times_chi=True)[0]
            u += Q.correct(task.residual(u), sweeps=2)  # a(u, v) = (f, v) for all v in V_off
            return Shot(u)

        return one_shot

    def __init__(
        self, operator: Operator, overlay: Overlay, settings: Settings, clock: Clock
    ) -> None:
        decomposition = Decomposition(overlay, operator.nullspace.fixed, skeleton_only=False)
        super().__init__(operator, decomposition, settings, clock)
        dim, omegas = operator.space.dim, decomposition.omegas.values()
        inner = np.array([2.0 + omega.inner for omega in omegas])
        fill = 3.5 * np.log2(inner) if dim == 2 else 12 * inner ** (1 / 3)
        self._require_memory(inner @ (fill + self._width) + 4 * 3**dim * decomposition.halo.size)
        self._forms = LocalForms(operator, decomposition)
        options = settings.prefix, settings.petsc_options
        self._solver_for = partial(CoarseSolver, decomposition, operator.factorisation, *options)
        self.coarse_space = OverlappingSpace(decomposition, self._width, self._solver_for)
        self._robin = None  # a(1, v) on the boundary, which a level takes out of the data there
        if on_facets := operator.a.integrals_by_type("exterior_facet"):
            one = fem.Function(operator.V)
            one.x.array[:] = 1.0
            self._robin = operator.compile(ufl.action(ufl.Form(on_facets), one))

    def _assemble(self) -> None:
        self.operator.check_cells()
        self._matrix = local_matrix(self.operator.elements.form, self.operator.halo.size)
        self._matrix.data *= self.operator.scaling.rows[0]

    def _neumann_data(self, task: Task) -> np.ndarray:
        robin = self.operator.scaling.of_loads(self.operator.assemble(self._robin).real)
        data = -robin[:, None] * task.level
        return np.ascontiguousarray(data if task.boundary is None else data + task.boundary)

    def apply(self, x: np.ndarray) -> np.ndarray:
        halo, sums = self.operator.halo, self.operator.nullspace.sums
        product = halo.reduce(sparse.product(self._matrix, None, halo.gather(x)))
        return product if sums is None else product + sums[:, None] * x
