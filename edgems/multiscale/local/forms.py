"""The UFL forms of the paper's local problems, on the submesh of ω.

With a the user's form there, and ds the measure of ∂ω:

    Dirichlet   a(u, v) = 0, with u given on ∂ω
    Neumann     a(u, v) = source(v) / source(1) − flux(v) / flux(1)
    Steklov     a(u, v) = λ mass(u, v)
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import product

import numpy as np
import ufl
from dolfinx import fem

from edgems.kernels.sparse import sparse_plans
from edgems.multiscale.decomposition import Decomposition
from edgems.multiscale.local.meshed import MeshedNeighbourhood
from edgems.multiscale.local.submesh import Submesh, join
from edgems.operator import Operator
from edgems.operator.matrix import local_matrix
from edgems.runtime import workers
from edgems.runtime.parallel import together

_TRACE = 1  # the tag of ∂ω, less its Neumann and Robin parts


def objection_to_forms(operator: Operator, cure: str) -> str | None:
    """Why the operator has no such local problems. The ``cure`` is for one that is not definite."""
    space, needs = operator.space, "the paper's local problems need"
    other = "use the skeleton formulation, which is the default"
    if space.period.any():
        return f"periodic sides are not supported by the paper's local problems: {other}"
    if not space.simple:
        return f"{needs} scalar elements of degree 1, and these are {space.description}: {other}"
    cause = operator.kind.objection
    return cause and f"{cause}: {needs} a real, symmetric, positive form; {cure}"


class LocalForms:
    """They are compiled once, and bound to each submesh. Collective.

    With ``inside``, the masses on ∂ω are followed by those within ω.
    """

    def __init__(
        self, operator: Operator, decomposition: Decomposition, inside: bool = False
    ) -> None:
        self._operator, self._decomposition, self._plans = operator, decomposition, sparse_plans()
        u, v = ufl.TrialFunction(operator.V), ufl.TestFunction(operator.V)
        w = self._w = ufl.Coefficient(operator.cell_space)
        dx, ds = ufl.dx, ufl.ds(_TRACE)
        self._source = operator.compile_unbound(ufl.inner(w, v) * dx)  # w is κ̃
        self._flux = operator.compile_unbound(ufl.conj(v) * ds)
        masses = (
            ufl.inner(w * u, v) * measure for measure in (ds, dx)[: 1 + inside]
        )  # w is 1 or κ
        self._masses = [*map(operator.compile_unbound, masses)]

    def neighbourhoods(
        self,
        groups: Iterable[np.ndarray],
        chi: np.ndarray,
        kappa_tilde: np.ndarray,
        kappa: np.ndarray | None,
    ) -> Iterator[tuple[Submesh, list[MeshedNeighbourhood]]]:
        """For each group of vertices whose ω share no dof, a submesh and this rank's ω on it.

        They can solve Steklov problems if they are given ``kappa``, for the weighted mass.
        """
        operator, decomposition = self._operator, self._decomposition
        numbering, chi = decomposition.numbering, decomposition.halo.gather(chi)
        weights = [np.ones_like(kappa_tilde), kappa] if kappa is not None else []
        for vertices in groups:
            vertex_of_box = np.full(numbering.boxes + 1, -1)
            vertex_of_box[numbering.boxes_around(vertices)] = vertices[:, None]
            submesh = Submesh(operator, vertex_of_box[decomposition.overlay.box])
            pieces = self._assemble(submesh, kappa_tilde, weights)
            with together(operator.comm):
                mine = workers.mapped(partial(self._neighbourhood, chi, pieces), pieces)
            yield submesh, mine

    def _neighbourhood(
        self, chi: np.ndarray, pieces: dict[int, list], vertex: int
    ) -> MeshedNeighbourhood:
        """It takes its pieces out of ``pieces``, so that their memory is freed."""
        layout, omega = self._decomposition, self._decomposition.omegas[vertex]
        joined = join(pieces.pop(vertex), layout.halo.to_global(omega.dofs))
        parity = layout.numbering.colours(layout.numbering.vertex_index(vertex), 2)
        own = omega, chi[omega.dofs[: omega.inner], parity], *joined
        return MeshedNeighbourhood(self._operator, layout, *own, self._plans)

    def _assemble(
        self, submesh: Submesh, kappa_tilde: np.ndarray, weights: list[np.ndarray]
    ) -> dict[int, list]:
        V, size, w = submesh.V, len(submesh.patch), submesh.on_cells(kappa_tilde)
        facets = submesh.facets(self._decomposition.on_boundary(submesh.parent_dof, submesh.patch))
        tags = {fem.IntegralType.exterior_facet: [(_TRACE, facets)]}
        bind = partial(fem.create_form, msh=submesh.mesh, subdomains=tags, constant_map={})
        loads = [bind(f, [V], coefficient_map={self._w: w}) for f in (self._source, self._flux)]
        matrices = [submesh.stiffness()]
        for mass, values in product(self._masses, weights):
            weight = {self._w: submesh.on_cells(values, w.function_space)}
            matrices.append(local_matrix(bind(mass, [V, V], coefficient_map=weight), size))
        vectors = [fem.assemble_vector(load).array.real for load in loads]
        return submesh.pieces(self._decomposition.vertex_owner, matrices, vectors)
