"""ESMsFEM, WEMsFEM and MsFEM as published: Galerkin in span{χᵢ × local functions}."""

from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from edgems.decomposition import Decomposition, Overlay
from edgems.formulations.clusters import Clusters, FineCouplings
from edgems.formulations.coarse.overlapping import OverlappingSpace
from edgems.formulations.coarse.space import choose_solver
from edgems.formulations.formulation import Settings, Shot, Task, Traits
from edgems.formulations.two_level import TwoLevel
from edgems.kernels import sparse
from edgems.linalg.factor import CHOLESKY
from edgems.local.forms import LocalForms
from edgems.local.meshed import MeshedNeighbourhood
from edgems.local.partition import partition_of_unity, weight
from edgems.local.submesh import local_matrix
from edgems.operator import Operator, cells
from edgems.runtime.parallel import together
from edgems.runtime.progress import Clock, track


class PaperFormulation(TwoLevel[MeshedNeighbourhood]):
    """Solves A u = f on all fine dofs. The source enters the space only through vⁱ."""

    def algorithm(self, boxes: np.ndarray) -> None:
        """Algorithms 1 and 2 of the paper, which differ only in the basis."""
        operator, decomposition, Q = self.operator, self.decomposition, self.coarse_space
        vertices = decomposition.vertices_touching(boxes)
        with self.clock("condensation"):
            self._matrix = local_matrix(operator.elements.form, operator.halo.size)
            self._matrix.data *= operator.scaling.rows[0]
            chi = partition_of_unity(operator, decomposition, vertices)  # (4.1)
            kappa_tilde = weight(operator, decomposition, chi)  # (4.2)
        with self.clock("basis"):
            kappa = cells.kappa(operator) if self.recipe.spectral else None
            Q.forget(vertices)
            groups = track(decomposition.disjoint_groups(vertices), "submeshes")
            for _, some in self._forms.neighbourhoods(groups, chi, kappa_tilde, kappa):
                with together(self.comm):
                    for omega in some:
                        v = self.local_functions(omega)  # Steklov modes, or 𝓛ᵢ⁻¹ of the wavelets
                        if self.recipe.takes_neumann:
                            v = np.hstack([v, omega.neumann()[: omega.inner]])  # vⁱ
                        Q.add(omega, v)  # V_off = span{χᵢ vₖ, χᵢ vⁱ}
                        self.neighbourhoods[omega.vertex] = omega
        with self.clock("coarse"):
            Q.factorise(vertices)

    def one_shot(self, task: Task) -> Shot:
        u = np.repeat(self.lift(task.values), task.loads.shape[1], axis=1)
        if not task.warm_start(u):  # The paper has no Neumann data. It is lifted as u_D is.
            u += self.smooth(self._neumann_data(task))[0]
        return self.galerkin(task, u)  # a(u, v) = (f, v) on V_off

    def __init__(
        self, operator: Operator, overlay: Overlay, settings: Settings, clock: Clock
    ) -> None:
        operator.kind.require_definite("leave formulation out")
        decomposition = Decomposition(overlay, operator.nullspace.fixed, skeleton_only=False)
        super().__init__(operator, decomposition, settings, clock, has_neumann=True)
        dim, omegas = operator.space.dim, decomposition.omegas.values()
        inner = np.array([2.0 + omega.inner for omega in omegas])
        fill = 3.5 * np.log2(inner) if dim == 2 else 12 * inner ** (1 / 3)
        self._require_memory(inner @ (fill + self._width) + 4 * 3**dim * decomposition.halo.size)
        self._forms, self._matrix = LocalForms(operator, decomposition), csr_array((0, 0))
        self._solver_for = partial(choose_solver, decomposition, CHOLESKY, settings, False)
        self.coarse_space = OverlappingSpace(decomposition, self._width, self._solver_for)
        self._robin = None  # a(1, v) on the boundary, which an offset takes out of the data there
        if on_facets := operator.a.integrals_by_type("exterior_facet"):
            one = fem.Function(operator.V)
            one.x.array[:] = 1.0
            self._robin = operator.compile(ufl.action(ufl.Form(on_facets), one))

    def update(self, changed: np.ndarray) -> Traits:
        traits, nullspace = super().update(changed), self.operator.nullspace
        with self.clock("coarse"):
            given = self._matrix, nullspace.sums, nullspace.fixed, self.operator.halo
            self._clusters = Clusters(FineCouplings(*given))
        return traits

    def _neumann_data(self, task: Task) -> np.ndarray:
        data = np.zeros_like(task.loads) if task.boundary is None else task.boundary
        if self._robin is not None:
            robin = self.operator.scaling.of_loads(self.operator.assemble(self._robin).real)
            data = data - robin[:, None] * task.offset
        return np.ascontiguousarray(data)

    def apply(self, x: np.ndarray) -> np.ndarray:
        halo, sums = self.operator.halo, self.operator.nullspace.sums
        # The row sums are known on the owned rows only, so they are added after the ranks' parts.
        product = halo.reduce(sparse.product(self._matrix, None, halo.gather(x)))
        return product if sums is None else product + sums[:, None] * x
