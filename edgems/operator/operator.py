"""The operator: the bilinear form and conditions, with their current values."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.kernels import rows
from edgems.operator import compat, forms
from edgems.operator.blocked import BlockedElements
from edgems.operator.elements import Elements
from edgems.operator.factorisation import (
    LU,
    Cholesky,
    NotDefinite,
    refuse_negative,
    refuse_negative_stiffness,
)
from edgems.operator.hinges import Bodies
from edgems.operator.norm import EnergyNorm, GivenNorm, MagnitudeNorm, Norm
from edgems.operator.nullspace import Constants
from edgems.operator.rigid import RigidMotions
from edgems.operator.scaling import find_scaling, unscaled
from edgems.runtime.parallel import allreduce
from edgems.space import FineSpace


class Operator:
    """a(u, v) with conditions. Vectors hold the owned dofs; every method is collective.

    The solvers ask it for all that they assume of the equation.

    Attributes:
        scalar: The scalar type of its Functions.
        scaling: Its fields and their units, as of the last `follow_scaling`. All matrices and
            vectors inside the package are scaled so.
        block_size: Dofs at each node.
        factorisation: How its matrices are checked, stored and factorised. It is Cholesky
            or, after `generalise`, LU.
        nullspace: What diffusion does not feel, as of the last `settle`.
        norm: What errors are measured in, as of the last `settle`.
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        form_compiler_options: dict[str, Any] | None,
        jit_options: dict[str, Any] | None,
        norm: ufl.Form | None = None,
    ) -> None:
        self.a, self.V = a, forms.space_of(a)
        self._compiler = form_compiler_options or {}
        self._jit = forms.fast_jit_options() | (jit_options or {})
        self.space = FineSpace(self.V)
        self.comm, self.halo = self.space.comm, self.space.halo
        self.dirichlet = np.zeros(self.halo.owned, dtype=bool)
        self.follow_conditions(bcs)
        self.elements = self.elements_of(a)
        self.scalar = np.dtype(self.elements.form.dtype)
        self.block_size = self.V.dofmap.index_map_bs
        self.scaling = unscaled(self.block_size)
        self._bodies: Bodies | None = None
        self.factorisation: Any = Cholesky()
        self._check_sign = refuse_negative if self.block_size == 1 else refuse_negative_stiffness
        self.energy = EnergyNorm(self.elements, self.halo)
        self._given_norm = None
        if norm is not None:
            forms.check_norm(norm, self.V)
            self._given_norm = GivenNorm(self.elements_of(norm), self.halo)
        self.norm: Norm = self._given_norm or self.energy

    @property
    def dtype(self) -> np.dtype:
        """That of the solvers, which take a complex load on a real, positive form in two parts."""
        return np.dtype(float) if self.factorisation.definite else self.scalar

    def elements_of(self, form: ufl.Form) -> Elements:
        """The element matrices of a bilinear form on V."""
        if self.space.block_size == 1:
            return Elements(form, self.compile)
        return BlockedElements(form, self.compile, self.space.x)

    def compile(self, form: ufl.Form) -> fem.Form:
        """Compile with the problem's options."""
        return self._compile(fem.form, form, {})

    def compile_unbound(self, form: ufl.Form) -> Any:
        """The same, for `dolfinx.fem.create_form` to bind to any mesh of the same cells."""
        return self._compile(
            partial(fem.compile_form, self.comm), form, {"scalar_type": self.scalar.type}
        )

    def _compile(self, compiler: Callable[..., Any], form: ufl.Form, more: dict[str, Any]) -> Any:
        try:
            return compiler(
                form, form_compiler_options=self._compiler | more, jit_options=self._jit
            )
        except OSError as error:
            raise InputError(
                f"dolfinx cannot keep its compiled forms ({error}): set XDG_CACHE_HOME to a "
                "folder that you can write to"
            ) from error

    def check_conditions(self, bcs: Sequence[fem.DirichletBC]) -> None:
        """Refuse anything but conditions on this space. Not collective."""
        for bc in bcs:
            if not (isinstance(bc, fem.DirichletBC) and compat.constrains(bc, self.V)):
                raise InputError("bcs must be a list of dolfinx DirichletBC on the space of a")

    def follow_conditions(self, bcs: Sequence[fem.DirichletBC]) -> bool:
        """Take these conditions; return whether they hold other dofs than the last, here."""
        self.check_conditions(bcs)
        self.bcs, before, self.dirichlet = list(bcs), self.dirichlet, np.zeros_like(self.dirichlet)
        for bc in self.bcs:
            self.dirichlet[self.dofs_of(bc)] = True
        return not np.array_equal(before, self.dirichlet)

    @staticmethod
    def dofs_of(bc: fem.DirichletBC) -> np.ndarray:
        """The owned dofs of a condition. Not collective."""
        dofs, owned = bc.dof_indices()
        return dofs[:owned]

    def follow_mesh(self) -> None:
        """Make a new `space` if the mesh has moved."""
        if self.space.moved():
            self.space = FineSpace(self.V)
        for norm in filter(None, (self.energy, self._given_norm)):
            norm.elements.x = self.space.x

    def follow_scaling(self, afresh: bool) -> bool:
        """Find the `scaling` for the current values; return whether the matrices have changed."""
        before, self.scaling = self.scaling, find_scaling(self.space, self.elements)
        if self.scaling.matches(before) and not afresh:
            return False
        self.elements.rescale(self.scaling.rows, self.scaling.columns)
        if self._given_norm is not None:
            self._given_norm.elements.rescale(self.scaling.columns, self.scaling.columns)
        return True

    def settle(self) -> None:
        """Find the `nullspace` for the current values, or refuse."""
        sums, kind = self.elements.sums, self.factorisation
        if kind.definite:  # a few cells mostly tell, before any work is spent
            self.check_cells(self.space.sample)
            if not self.scaling.reciprocal:
                raise NotDefinite("the fields of a do not act on each other alike")
        if sums is not None:
            assembled = np.zeros((self.halo.size, 1), sums.dtype)
            rows.add(assembled, self.space.dofmap.ravel(), sums.reshape(-1, 1))
            sums = self.halo.reduce(assembled)[:, 0]
            sums = np.ascontiguousarray(sums.real) if kind.definite else sums
        try:
            self.nullspace = self._nullspace(sums)
        except InputError:
            self.check_cells()  # a bad coefficient is the better cause to name
            raise
        if self.nullspace.floating and not (kind.definite or self.elements.plain):
            self.check_cells()
            if self.block_size > 1:
                raise InputError(
                    "a is singular: a constant or a rigid motion may be added to some field, as to "
                    "an enclosed pressure or a body with no support. In a system that is not "
                    "symmetric and positive, hold each by a Dirichlet condition, if at one dof only"
                )
            raise InputError(
                "a is singular: with convection and no Dirichlet, Robin or reaction term, any "
                "constant may be added to the solution. Add one of them"
            )
        if self._given_norm is None:
            self.norm = self.energy if kind.definite else self._magnitudes()

    def _magnitudes(self) -> MagnitudeNorm:
        sums, fields = self.nullspace.sums, self.scaling.fields
        if sums is not None and fields.number > 1:  # a field is weighed by its own terms alone
            assert isinstance(self.elements, BlockedElements)
            ones = np.resize(fields.members, (self.halo.size, fields.number))
            sums = self.halo.reduce(ones * self.elements.product(ones, slopes_too=False)).sum(
                axis=1
            )
        return MagnitudeNorm(self.elements, self.space, sums)

    def _nullspace(self, sums: np.ndarray | None) -> Constants | RigidMotions:
        if isinstance(self.elements, BlockedElements):
            space, fields = self.space, self.scaling.fields
            rigid = RigidMotions(space, fields, self.dirichlet, sums, self.elements, self._weighed)
            if fields.displacement is not None:
                if self._bodies is None or self._bodies.space is not space:
                    self._bodies = Bodies(space)
                self._bodies.refuse_mechanism(rigid.fixed, self.elements, fields.displacement)
            return rigid
        ones = np.ones(self.halo.owned)
        volumes, definite = partial(self._weighed, ones), self.factorisation.definite
        return Constants(self.space, self.dirichlet, sums, volumes, definite)

    def require_simple(self) -> None:
        """Refuse a space that the paper's local problems are not made for."""
        if not self.space.simple:
            what = "vector-valued" if self.block_size > 1 else f"of degree {self.space.degree}"
            raise InputError(
                f"the paper's local problems need scalar elements of degree 1, and these are "
                f"{what}: use the skeleton formulation, which is the default"
            )

    def check_cells(self, cells: np.ndarray | None = None) -> None:
        """Refuse element matrices that the `factorisation` cannot take."""
        self.space.inspect(self.elements.chunks(cells=cells), self.factorisation.check)

    def generalise(self) -> None:
        """Turn to LU."""
        self.factorisation = LU(self._check_sign if self.elements.plain else None)

    def specialise(self) -> bool:
        """Turn back to Cholesky if the values have come to allow it; return whether they have."""
        if self.factorisation.definite or not self.scaling.reciprocal:
            return False
        try:
            for cells in (self.space.sample, None):
                self.space.inspect(self.elements.chunks(cells=cells), Cholesky.check)
        except InputError:
            return False
        self.factorisation = Cholesky()
        return True

    def refuse_mistakes(self, cause: NotDefinite) -> None:
        """Refuse a form that is not definite only because κ is negative somewhere."""
        if cause.negative and not self._may_be_waves():
            chunks = self.elements.chunks(diffusion=True)
            self.space.inspect((c for c in chunks if c[1].dtype.kind != "c"), self._check_sign)

    def _may_be_waves(self) -> bool:
        """Whether a mass term is negative or complex anywhere, or opposes κ in most cells."""
        elements, space = self.elements, self.space
        if elements.sums is None:
            return False
        masses = np.einsum("ck->c", elements.sums)
        kappas = elements.energies(space.x, diffusion=True, cells=space.sample).sum(axis=1)
        opposed = (kappas < 0) & (masses[space.sample].real > 0)
        counts = (masses != np.abs(masses)).sum(), 2 * opposed.sum() - len(opposed)
        return bool((allreduce(self.comm, counts) > 0).any())

    def follow_norm(self) -> None:
        """Read the current values in the user's norm, if there is one, or refuse them."""
        if self._given_norm is not None:
            self._given_norm.follow(self.space)

    def residual(self, load: np.ndarray, w: np.ndarray, level: np.ndarray) -> np.ndarray:
        """load − A (w + level), for dofs × columns, from differences of w and from a(1, v)."""
        product = self.halo.reduce(self.elements.product(self.halo.gather(w)))
        residual, sums = np.subtract(load, product, out=product), self.nullspace.sums
        if sums is not None and self.block_size == 1:  # else the product is whole
            if self.factorisation.definite:  # else there is no level
                residual -= sums[:, None] * level
            residual -= sums[:, None] * w
        return residual

    def boundary_values(self) -> np.ndarray:
        """The Dirichlet data, zero elsewhere. Where conditions overlap the last one wins."""
        values = np.zeros(self.halo.size, self.scalar)
        for bc in self.bcs:
            bc.set(values)
        if self.comm.allreduce(not np.isfinite(values).all(), op=MPI.LOR):
            raise InputError("a Dirichlet value is NaN or infinite: every value must be finite")
        return self.scaling.to_solver(values[: self.halo.owned])

    def assemble(self, form: fem.Form | None) -> np.ndarray:
        """The vector of a linear form, or zero."""
        vector = np.zeros(self.halo.size, self.scalar)
        if form is not None:
            fem.assemble_vector(vector, form)
        return self.halo.reduce(vector)

    def _weighed(self, values: np.ndarray) -> np.ndarray:
        """The mass matrix, for L² in the user's units, times real, owned values."""
        function, form = self._mass_form
        self.function(self.scaling.to_user(values.copy()), function)
        return self.scaling.to_user(self.assemble(form).real)

    @cached_property
    def _mass_form(self) -> tuple[fem.Function, fem.Form]:
        function = fem.Function(self.V)
        return function, self.compile(ufl.inner(function, ufl.TestFunction(self.V)) * ufl.dx)

    @cached_property
    def cell_space(self) -> fem.FunctionSpace:
        """Piecewise constants."""
        return fem.functionspace(self.V.mesh, ("DG", 0))

    def function(self, values: np.ndarray, into: fem.Function | None = None) -> fem.Function:
        """A Function in V with these owned values."""
        u = fem.Function(self.V, name="u") if into is None else into
        u.x.array[: self.halo.owned] = values
        u.x.scatter_forward()
        return u
