"""The skeleton formulation: the boxes' interiors and the load are taken exactly."""

from collections.abc import Iterable
from itertools import batched

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.kernels import lu
from edgems.kernels.dissection import Plans
from edgems.linalg.factor import Schur
from edgems.multiscale.bases.basis import recipe_of
from edgems.multiscale.clusters import BoxCouplings, Clusters
from edgems.multiscale.coarse.galerkin import Galerkin
from edgems.multiscale.decomposition import Decomposition
from edgems.multiscale.formulation import Condensed, Method, Shot, Task, Traits
from edgems.multiscale.local.condensation import Condensation
from edgems.multiscale.local.cross import Cross, Shared
from edgems.multiscale.local.facets import skeleton_facets
from edgems.multiscale.local.masses import exact_masses
from edgems.multiscale.space import OfflineSpace
from edgems.multiscale.two_level import TwoLevel
from edgems.operator import Operator
from edgems.runtime import workers
from edgems.runtime.memory import Pool, Room
from edgems.runtime.parallel import allreduce, together
from edgems.runtime.progress import Clock

_LARGE = 500_000  # dofs
# By dimension. In 2-D a fresh basis leaves hardly a sweep to make, so under LU it always pays.
_SLACK = {2: 0.03, 3: 0.1}


class SkeletonFormulation(TwoLevel[Cross]):
    """Solves S u = g, with S = Σ S_K, by Cholesky's factors or by LU."""

    adds_v_i = False

    def algorithm(self, boxes: np.ndarray) -> None:
        vertices = self.decomposition.vertices_touching(boxes)
        with self.clock("condensation"):
            self.condensation.update(boxes)  # S_K = A_bb − A_bi A_ii⁻¹ A_ib
        with self.clock("basis"):
            self._share(boxes)
            changed = [omega for i, omega in self.neighbourhoods.items() if vertices[i]]
            with together(self.comm), self.threads_for_basis():
                workers.mapped(self.local_steps, changed, "neighbourhoods")
        with self.clock("coarse"):
            self.Q.factorise(self.project_stiffness)  # Q = Φ (ΦᵀSΦ)⁻¹ Φᵀ

    def local_steps(self, omega: Cross) -> None:
        omega.factorise()
        v = self.local_functions(omega)  # Sᵢ vₖ = 0 on the cross, with traces on ∂ωᵢ
        self.add_to_space(omega, v)  # Φᵢ = χᵢ vₖ

    def one_shot(self, task: Task) -> Shot:
        u = np.repeat(self.lift(task.values), task.loads.shape[1], axis=1)
        g = task.residual(u) if task.warm_start(u) else task.loads
        u += self.smooth(g)[0]  # Σ χᵢ Sᵢ⁻¹ gᵢ
        return self.galerkin(task, u)  # Q (g − S u)

    @classmethod
    def objection(cls, operator: Operator, method: Method) -> str | None:
        assert method.basis is not None
        if recipe_of(method.basis, operator.space.dim, cls.adds_v_i).oversampling:
            return "oversampled MsFEM is nonconforming: use the formulation 'paper'"
        return None

    def __init__(self, operator: Operator, method: Method, clock: Clock) -> None:
        # To save time, an iteration in 3-D drops the rim's vertices and uses single precision.
        # Under LU every answer is refined on the fine mesh, so all its factors may be rounded.
        # That saves memory, but a small problem would lose more time by the further refinement.
        factors, definite = operator.kind.factorisation, operator.kind.definite
        dim, fixed = operator.space.dim, operator.nullspace.fixed
        lean, large = method.iterates and dim == 3, dim == 3 or operator.space.size > _LARGE
        refined = method.iterates and large and not definite
        self.slack = _SLACK[dim] * (method.iterates and (definite or dim == 3))
        assert method.overlay
        layout = Decomposition(method.overlay, fixed, skeleton_only=True, rim=not lean)
        super().__init__(operator, method, clock, layout)
        # A basis too small to hold the linear functions cannot mend a sharp partition's jumps.
        self.sharp = self.recipe.size is None or self.recipe.size > dim
        if not (self.sharp or definite):
            raise InputError(
                f"{self.basis} has too few functions for a form that is not real, symmetric "
                "and positive: use Hierarchical, Haar, or more modes"
            )
        self.condensation = Condensation(operator, layout, refined)
        own, pool = self.condensation.schur, Pool()
        foreign = {box: len(dofs) for box, dofs in layout.box_dofs.items() if box not in own}
        schur = own | {box: factors.schur(n, Room(pool)) for box, n in foreign.items()}
        vertex = layout.hats.largest(layout.t) if self.sharp else None
        sizes = None if definite else np.ones(layout.halo.size)
        self._shared = Shared(schur, {}, {}, vertex, sizes, pool, single=lean or refined)
        plans = Plans(leaf=2)
        for omega in layout.omegas.values():
            self.neighbourhoods[omega.vertex] = Cross(operator, layout, omega, plans, self._shared)
        crosses = self.neighbourhoods.values()
        if sizes is not None:  # no vertex can have more functions than dofs of its own
            most = max((np.count_nonzero(cross.chi) for cross in crosses), default=0)
            self._width = max(1, min(self._width, self.comm.allreduce(most, MPI.MAX)))
        numbers = sum(factors.factor_numbers(cross.plan, lean) for cross in crosses)
        numbers += sum(map(factors.schur_numbers, foreign.values())) + self.condensation.numbers()
        if self.sharp:  # Φ, and the boxes' parts of ΦᵀSΦ
            numbers += self._width * layout.halo.size + len(own) * (2**dim * self._width) ** 2
        else:
            numbers += self._width * layout.halo.size * 2**dim
        numbers += (
            2 * self.basis.needs_mass * sum(len(rows) ** 2 for rows in layout.box_dofs.values())
        )
        self._require_memory(numbers)
        self.space = OfflineSpace(layout, operator.dtype, self.condensation.extend)
        self.Q = Galerkin(self.space, factors, method.steering, self._width, self.sharp)

    def project_stiffness(self, boxes: np.ndarray) -> Iterable[np.ndarray]:
        """ΦᴴS_KΦ for this rank's boxes in a mask."""
        schur, project = (
            self.condensation.schur,
            self._project_sharp if self.sharp else self._project_hats,
        )
        wanted = [box for box in schur if boxes[box]]
        for some in batched(wanted, 64 * workers.count()):  # all the blocks would take much memory
            yield from workers.mapped(lambda box: project(box, schur[box]), some)

    def _project_hats(self, box: int, S: Schur) -> np.ndarray:
        products = np.zeros_like(functions := self.space.on_rows(box))
        S.apply(np.arange(len(functions), dtype=np.int32), functions, products)
        return functions.T @ products

    def _project_sharp(self, box: int, S: Schur) -> np.ndarray:
        """Each row has the functions of one corner alone, which spares most of the work."""
        corners, n = self.space.by_corner(box), len(self.decomposition.box_dofs[box])
        counts = np.array([values.shape[1] for _, values in corners])
        used = (np.arange(width := max(1, counts.max())) < counts[:, None]).ravel()
        functions, groups = np.zeros((n, width), self.space.dtype), np.zeros(n, np.int32)
        for corner, (places, values) in enumerate(corners):
            functions[places, : values.shape[1]], groups[places] = values, corner
        S.project(functions, groups, block := np.empty((len(used),) * 2, functions.dtype))
        return block if used.all() else block[used][:, used]

    def _share(self, boxes: np.ndarray) -> None:
        """Bring what the crosses need of the changed boxes to the ranks that hold them."""
        layout, shared, own = self.decomposition, self._shared, self.condensation.schur
        for box, values in layout.share({b: S.values for b, S in own.items() if boxes[b]}).items():
            if box not in own:
                shared.schur[box].blank(values.dtype)[:] = values
        if self.recipe.spectral:
            shared.facets.update(skeleton_facets(layout, self.operator, boxes))
        if self.basis.needs_mass:
            shared.masses.update(
                layout.share(exact_masses(self.operator, self.condensation, boxes))
            )
        if shared.sizes is not None:
            sizes = np.zeros_like(shared.sizes)
            for box, factor in self.condensation.factors.items():
                sizes[layout.box_dofs[box]] += factor.sizes[factor.plan.eliminated :]
            sizes = layout.halo.gather(layout.halo.reduce(sizes))
            shared.sizes[:] = np.where(sizes > 0, sizes, 1.0)

    def touch_up(self, changed: np.ndarray) -> Traits:
        """The neighbourhoods keep their factors and their functions."""
        boxes = self.decomposition.boxes.touched_by(changed)
        with self.clock("condensation"):
            self.condensation.update(boxes)
            self._share(boxes)
        with self.clock("coarse"):
            self.Q.factorise(self.project_stiffness, boxes)
        return self.finish(boxes, np.zeros(self.decomposition.numbering.vertices, bool))

    def finish(self, boxes: np.ndarray, vertices: np.ndarray) -> Traits:
        traits, sizes = super().finish(boxes, vertices), self._shared.sizes
        if sizes is None:
            with self.clock("coarse"):
                couplings = BoxCouplings(self.decomposition, self.condensation.schur)
                self._clusters = Clusters(couplings)
            # Rounding adds no energy to a scalar, as its row sums are exact.
            vectors = self.operator.block_size > 1
            return traits._replace(stiffness=self.condensation.stiffness() if vectors else None)
        least = min((f.least_pivot for f in self.condensation.factors.values()), default=np.inf)
        delicate = self.comm.allreduce(least, MPI.MIN) <= lu.SMALL
        return traits._replace(weights=sizes[: len(self.rows.dofs), None], delicate=delicate)

    def precondition(self, r: np.ndarray) -> np.ndarray:
        """GMRES needs no symmetry, so under LU it is a plain sweep."""
        if self._shared.sizes is None:
            return super().precondition(r)
        return self.coarse_step(r, self.smooth(r)[0])

    def apply(self, x: np.ndarray) -> np.ndarray:
        halo, dofs = self.decomposition.halo, self.decomposition.box_dofs
        view = halo.gather(x)
        result = np.zeros_like(view)
        # dgemm rounds the row sums, which would drown a weak mass or drain an island.
        gemm = x.shape[1] > 1 and self.operator.nullspace.sums is None and not self._high_contrast
        schur = self.condensation.schur
        for group in self.decomposition.boxes_apart:
            workers.mapped(lambda box: schur[box].apply(dofs[box], view, result, gemm), group)
        return halo.reduce(result)

    def condense(self, loads: np.ndarray) -> Condensed:
        loads, energy, expand = self.condensation.condense(loads)
        return Condensed(loads, allreduce(self.comm, energy), expand)

    def expand(self, u: np.ndarray) -> np.ndarray:
        return self.condensation.expand(u)
