"""The operator: the bilinear form and conditions, with their current values."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from edgems import compat
from edgems.exceptions import InputError
from edgems.operator import forms
from edgems.operator.anisotropy import reach
from edgems.operator.blocked import BlockedElements
from edgems.operator.elements import Elements
from edgems.operator.fine_space import FineSpace
from edgems.operator.hinges import Bodies
from edgems.operator.kind import Kind, find_kind
from edgems.operator.norm import EnergyNorm, GivenNorm, MagnitudeNorm, Norm
from edgems.operator.nullspace import Constants
from edgems.operator.rigid import RigidMotions
from edgems.operator.scaling import find_scaling, unscaled

AGREES = 1e-7  # of the largest Dirichlet value: two that differ by less are one
_FLOATING = (
    "a is singular: with convection and no Dirichlet, Robin or reaction term, any constant may be "
    "added to the solution. Add one of them"
)
_FLOATING_SYSTEM = (
    "a is singular: a constant or a rigid motion may be added to some field, as to an enclosed "
    "pressure or a body with no support. In a system that is not symmetric and positive, hold each "
    "by a Dirichlet condition, if at one dof only"
)


def listed(bcs: Any) -> list[fem.DirichletBC]:
    """A list of conditions stays the same list, so that the user's changes to it are followed."""
    if isinstance(bcs, list):
        return bcs
    return list(bcs) if isinstance(bcs, Iterable) else [] if bcs is None else [bcs]


class Operator:
    """a(u, v) with conditions. Vectors hold the owned dofs; every method is collective.

    `follow` reads the user's values. The last five attributes are as of its last call.

    Attributes:
        scalar: The scalar type of its Functions.
        block_size: Dofs at each node.
        scaling: Its fields and their units. All matrices and vectors in the package are so scaled.
        kind: Whether it is real, symmetric and positive.
        nullspace: What the second-order terms do not feel.
        norm: What errors are measured in.
        reach: How far diffusion reaches along each axis, up to a factor.
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        form_compiler_options: dict[str, Any] | None,
        jit_options: dict[str, Any] | None,
        norm: ufl.Form | None = None,
        periodic: str | None = None,
        space: FineSpace | None = None,
    ) -> None:
        """A form of the package's own may come with its ``space``, and is then not checked."""
        self.a, self.V = a, space.V if space else forms.space_of(a)
        self._compiler = form_compiler_options or {}
        self._jit = forms.fast_jit_options() | (jit_options or {})
        self.space = space or FineSpace(self.V, periodic)
        self.comm, self.halo = self.space.comm, self.space.halo
        self.bcs, self.dirichlet = list(bcs), np.zeros(self.halo.owned, dtype=bool)
        self._follow_conditions(bcs)
        self.elements = self.elements_of(a)
        self.scalar = np.dtype(self.elements.form.dtype)
        self.block_size = self.V.dofmap.index_map_bs
        self.scaling = unscaled(self.block_size)
        self._bodies: Bodies | None = None
        self.kind = Kind(None)
        self._nullspace: Constants | RigidMotions | None = None
        self.reach = reach(self.space, self.elements)
        self.energy = EnergyNorm(self.elements, self.halo)
        self._given_norm = None
        if norm is not None:
            forms.check_bilinear(norm, "norm", self.V)
            self._given_norm = GivenNorm(self.elements_of(norm), self.halo)
        self.norm: Norm = self._given_norm or self.energy

    @property
    def dtype(self) -> np.dtype:
        """That of the solvers, which take a complex load on a real, positive form in two parts."""
        return np.dtype(float) if self.kind.definite else self.scalar

    @property
    def convects_a_scalar(self) -> bool:
        return self.kind.convects and self.block_size == 1

    @property
    def nullspace(self) -> Constants | RigidMotions:
        assert self._nullspace, "call follow first"
        return self._nullspace

    def elements_of(self, form: ufl.Form) -> Elements:
        """The element matrices of a bilinear form on V."""
        kind = Elements if self.space.block_size == 1 else BlockedElements
        return kind(form, self.compile, self.space)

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

    def values_of(self, u: fem.Function, name: str) -> np.ndarray:
        """The owned values of a user's Function, as a new array."""
        if getattr(u, "function_space", None) != self.V:
            raise InputError(f"{name} must be a Function in the space of a")
        values = u.x.array[self.space.in_V][: self.halo.owned].copy()
        if self.comm.allreduce(not np.isfinite(values).all(), op=MPI.LOR):
            raise InputError(f"{name} holds NaN or infinity: every value must be finite")
        return values

    def _follow_conditions(self, bcs: Sequence[fem.DirichletBC]) -> bool:
        """Take these conditions; return whether they hold other dofs than the last, here."""
        self.check_conditions(bcs)
        self.bcs, before, self.dirichlet = list(bcs), self.dirichlet, np.zeros_like(self.dirichlet)
        for bc in self.bcs:
            self.dirichlet[self.dofs_of(bc)] = True
        return not np.array_equal(before, self.dirichlet)

    def dofs_of(self, bc: fem.DirichletBC) -> np.ndarray:
        """The owned dofs of a condition. One on an image holds its master."""
        (dofs, owned), space = bc.dof_indices(), self.space
        if space.halo is space.unmerged:
            return dofs[:owned]
        return np.flatnonzero(space.from_V(np.bincount(dofs[:owned], None, space.unmerged.owned)))

    def mask_of(self, bc: fem.DirichletBC) -> np.ndarray:
        """Those dofs, as a mask of the local ones."""
        return self.halo.gather(np.bincount(self.dofs_of(bc), None, self.halo.owned) > 0)

    def follow(self, bcs: Sequence[fem.DirichletBC], afresh: bool) -> np.ndarray | None:
        """Read the current values, or refuse them. With ``afresh``, nothing older is trusted.

        Returns a mask of the owned cells whose matrices have changed, or None if nothing has.
        """
        if self.space.moved():
            self.space, afresh = self._moved_space(), True
        for norm in filter(None, (self.energy, self._given_norm)):
            norm.elements.x = self.space.x
        space, elements, moved = self.space, self.elements, self._follow_conditions(bcs)
        elements.refresh(changed := np.full(elements.count, afresh))
        if not self.comm.allreduce(afresh or moved or changed.any(), op=MPI.LOR):
            return None
        self.scaling = scaling = find_scaling(space, elements)
        if elements.rescale(scaling.rows, scaling.columns):
            elements.refresh(changed := np.ones_like(changed))
        self.kind = find_kind(space, elements, scaling.reciprocal, changed, self.kind)
        self._nullspace, self.reach = self._find_nullspace(), reach(space, elements)
        if self.nullspace.floating and not (self.kind.definite or elements.plain):
            raise InputError(_FLOATING_SYSTEM if self.block_size > 1 else _FLOATING)
        if self._given_norm is None:
            self.norm = self.energy if self.kind.definite else self._magnitudes()
        return changed

    def _moved_space(self) -> FineSpace:
        old, new = self.space, FineSpace(self.V, self.space.periodic)
        same = np.array_equal(old.halo.ghosts, new.halo.ghosts)
        if self.comm.allreduce(not (same and np.array_equal(old.dofmap, new.dofmap))):
            raise InputError(
                "the mesh has moved so that other nodes face each other: make a new problem"
            )
        return new

    def _magnitudes(self) -> MagnitudeNorm:
        sums, fields = self.nullspace.sums, self.scaling.fields
        if sums is not None and fields.number > 1:  # a field is weighed by its own terms alone
            assert isinstance(self.elements, BlockedElements)
            ones = fields.at_dofs(np.eye(fields.number), self.halo.size)
            own = ones * self.elements.product(ones, slopes_too=False)
            sums = self.halo.reduce(own).sum(axis=1)
        return MagnitudeNorm(self.elements, self.space, sums)

    def _find_nullspace(self) -> Constants | RigidMotions:
        space, elements, fields = self.space, self.elements, self.scaling.fields
        if (sums := elements.row_sums(self.halo.size)) is not None:
            sums = self.halo.reduce(sums)
            sums = np.ascontiguousarray(sums.real) if self.kind.definite else sums
        given = space, self.dirichlet, sums, self.kind.definite
        if not isinstance(elements, BlockedElements):
            return Constants(*given, lambda: self._weighed(np.ones(self.halo.owned)))
        rigid = RigidMotions(*given, fields, elements, self._weighed)
        if fields.displacement is not None:
            if self._bodies is None or self._bodies.space is not space:
                self._bodies = Bodies(space)
            self._bodies.refuse_mechanism(rigid.fixed, elements, fields.displacement)
        return rigid

    def follow_norm(self) -> None:
        """Read the current values in the user's norm, if there is one, or refuse them."""
        if self._given_norm is not None:
            self._given_norm.follow(self.space, self.scaling.columns)

    def residual(
        self, load: np.ndarray, w: np.ndarray, offset: np.ndarray | None = None
    ) -> np.ndarray:
        """load − A (w + offset), for dofs × columns, from differences of w and from a(1, v)."""
        product = self.halo.reduce(self.elements.product(self.halo.gather(w)))
        residual, sums = np.subtract(load, product, out=product), self.nullspace.sums
        if sums is not None and self.block_size == 1:  # a vector's product has these terms already
            if offset is not None and self.nullspace.positive_sums is not None:
                residual -= sums[:, None] * offset
            residual -= sums[:, None] * w
        return residual

    def boundary_values(self) -> np.ndarray:
        """The Dirichlet data, zero elsewhere. Where conditions overlap the last one wins."""
        values = np.zeros(self.halo.size, self.scalar)
        for bc in self.bcs:
            bc.set(values)
        if self.comm.allreduce(not np.isfinite(values).all(), op=MPI.LOR):
            raise InputError("a Dirichlet value is NaN or infinite: every value must be finite")
        values = values[: self.space.unmerged.owned]
        return self.scaling.to_solver(self._agreed(values) if self.space.period.any() else values)

    def _agreed(self, values: np.ndarray) -> np.ndarray:
        """The one value that the conditions give each master and its images."""
        space, held = self.space, np.zeros(len(values))
        for dofs, owned in (bc.dof_indices() for bc in self.bcs):
            held[dofs[:owned]] = 1.0
        mean = space.from_V(values) / space.from_V(held).clip(1)
        off = np.abs(self.function(mean).x.array[: len(values)] - values) * held
        largest = self.comm.allreduce(np.abs(values).max(initial=0.0), op=MPI.MAX)
        wrong = np.flatnonzero(space.from_V(off) > AGREES * largest)
        if place := space.first_place(wrong):
            raise InputError(
                f"the conditions give the node at {place} one value, and its "
                "periodic image another: make their data periodic, or let fewer axes repeat"
            )
        return mean

    def assemble(self, form: fem.Form | None) -> np.ndarray:
        """The vector of a linear form, or zero, at V's owned dofs."""
        vector = np.zeros(self.halo.size, self.scalar)
        if form is not None:
            fem.assemble_vector(vector, form)
        return self.space.unmerged.reduce(vector)

    def _weighed(self, values: np.ndarray) -> np.ndarray:
        """The mass matrix, for L² in the user's units, times real, owned values."""
        function, form = self._mass_form
        self.function(self.scaling.to_user(values.copy()), function)
        return self.scaling.to_user(self.space.from_V(self.assemble(form).real))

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
        u.x.array[self.space.in_V] = self.halo.gather(np.ascontiguousarray(values))
        return u
