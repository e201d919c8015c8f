"""ESMsFEM, WEMsFEM and MsFEM as published: Galerkin in span{χᵢ × local functions}."""

from collections.abc import Iterator
from contextlib import AbstractContextManager

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from edgems.linalg.factor import CHOLESKY
from edgems.multiscale.bases.basis import recipe_of
from edgems.multiscale.clusters import Clusters, FineCouplings
from edgems.multiscale.coarse.galerkin import Galerkin
from edgems.multiscale.decomposition import Decomposition
from edgems.multiscale.formulation import Method, Shot, Task, Traits
from edgems.multiscale.local.forms import LocalForms, objection_to_forms
from edgems.multiscale.local.meshed import MeshedNeighbourhood
from edgems.multiscale.local.partition import partition_of_unity, weight
from edgems.multiscale.space import OfflineSpace
from edgems.multiscale.two_level import TwoLevel
from edgems.operator import Operator, cells
from edgems.operator.matrix import local_matrix, summed_product
from edgems.runtime import workers
from edgems.runtime.parallel import together
from edgems.runtime.progress import Clock, track


class PaperFormulation(TwoLevel[MeshedNeighbourhood]):
    """Solves A u = f on all fine dofs. The source enters the space only through vⁱ."""

    adds_v_i = True

    def algorithm(self, boxes: np.ndarray) -> None:
        """Algorithm 1 (ESMsFEM) and Algorithm 2 (WEMsFEM), which differ only in the basis.

        For Algorithm 1, `bases/steklov.py` gives the Steklov modes vₖ of step 1. For Algorithm 2,
        `bases/edge.py` gives the wavelets vₖ on ∂ωᵢ of step 1, and their 𝓛ᵢ⁻¹(vₖ) of step 2.
        """
        operator, decomposition = self.operator, self.decomposition
        vertices = decomposition.vertices_touching(boxes)
        with self.clock("condensation"):
            self._matrix = local_matrix(operator.elements.form, operator.halo.size)
            self._matrix.data *= operator.scaling.rows[0]
            chi = partition_of_unity(operator, decomposition, vertices)  # χᵢ, (4.1)
            kappa_tilde = weight(operator, decomposition, chi)  # κ̃, (4.2)
        with self.clock("basis"):
            kappa = cells.kappa(operator) if self.recipe.spectral else None
            groups = track(decomposition.disjoint_groups(vertices), "submeshes")
            for _, some in self._forms.neighbourhoods(groups, chi, kappa_tilde, kappa):
                self.neighbourhoods.update((omega.vertex, omega) for omega in some)
                with together(self.comm), self.threads_for_basis():
                    workers.mapped(self.local_steps, some)
        with self.clock("coarse"):
            self.Q.factorise(self.project_stiffness)

    def local_steps(self, omega: MeshedNeighbourhood) -> None:
        v = self.local_functions(omega)  # vₖ, or 𝓛ᵢ⁻¹(vₖ)
        if self.recipe.takes_neumann:  # vⁱ: step 2 of Algorithm 1, used by both
            v = np.hstack([v, omega.neumann()[: omega.inner]])
        self.add_to_space(omega, v)  # step 3: V_off = span{χᵢ vₖ, χᵢ vⁱ}

    def threads_for_basis(self) -> AbstractContextManager[None]:
        """SLEPc, which finds the Steklov modes, is not safe in threads."""
        return workers.hired(1) if self.recipe.spectral else super().threads_for_basis()

    def one_shot(self, task: Task) -> Shot:
        u = np.repeat(self.lift(task.values), task.loads.shape[1], axis=1)
        if not task.warm_start(u):  # The paper has no Neumann data. It is lifted as u_D is.
            u += self.smooth(self._neumann_data(task))[0]
        return self.galerkin(task, u)  # step 4: a(u_ms, v) = (f, v) for all v in V_off

    @classmethod
    def objection(cls, operator: Operator, method: Method) -> str | None:
        assert method.basis is not None
        recipe_of(method.basis, operator.space.dim, cls.adds_v_i)  # refuses too few modes
        return objection_to_forms(operator, "leave formulation out")

    def __init__(self, operator: Operator, method: Method, clock: Clock) -> None:
        assert method.overlay
        decomposition = Decomposition(method.overlay, operator.nullspace.fixed, skeleton_only=False)
        super().__init__(operator, method, clock, decomposition)
        dim, omegas = operator.space.dim, decomposition.omegas.values()
        inner = np.array([2.0 + omega.inner for omega in omegas])
        fill = 3.5 * np.log2(inner) if dim == 2 else 12 * inner ** (1 / 3)
        self._require_memory(inner @ (fill + self._width) + 4 * 3**dim * decomposition.halo.size)
        self._forms = LocalForms(operator, decomposition, self.basis.needs_mass)
        self._matrix = csr_array((0, 0))
        self.space = OfflineSpace(decomposition, operator.dtype, lambda box, values: values)
        self.Q = Galerkin(self.space, CHOLESKY, method.steering, self._width, independent=False)
        self._robin = None  # a(1, v) on the boundary, which an offset takes out of the data there
        if on_facets := operator.a.integrals_by_type("exterior_facet"):
            one = fem.Function(operator.V)
            one.x.array[:] = 1.0
            self._robin = operator.compile(ufl.action(ufl.Form(on_facets), one))

    def project_stiffness(self, boxes: np.ndarray) -> Iterator[np.ndarray]:
        blocks = self.space.project(self.operator.elements, boxes)
        return ((block + block.T).real / 2 for block in blocks)

    def finish(self, boxes: np.ndarray, vertices: np.ndarray) -> Traits:
        traits, nullspace = super().finish(boxes, vertices), self.operator.nullspace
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
        return summed_product(self._matrix, self.operator, x)
