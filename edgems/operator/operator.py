"""The operator: the bilinear form and conditions, with their current values."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.operator import compat, forms
from edgems.operator.elements import Elements
from edgems.operator.factorisation import Cholesky
from edgems.operator.norm import EnergyNorm
from edgems.operator.nullspace import Constants
from edgems.runtime.parallel import together
from edgems.space import FineSpace, corners


class Operator:
    """a(u, v) with conditions. Vectors hold the owned dofs; every method is collective.

    The solvers ask it for all that they assume of the equation.

    Attributes:
        dtype: The scalar type.
        block_size: Dofs at each node.
        factorisation: How its matrices are checked, stored and factorised, and so its symmetry.
        nullspace: What diffusion does not feel, as of the last `settle`.
        norm: What errors are measured in.
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        form_compiler_options: dict[str, Any] | None,
        jit_options: dict[str, Any] | None,
    ) -> None:
        self.a, self.V = a, forms.space_of(a)
        self._compiler = form_compiler_options or {}
        self._jit = forms.fast_jit_options() | (jit_options or {})
        self.space = FineSpace(self.V)
        self.comm, self.halo = self.space.comm, self.space.halo
        self.dirichlet = np.zeros(self.halo.owned, dtype=bool)
        self.follow_conditions(bcs)
        self.elements = Elements(a, self.compile)
        self.dtype, self.block_size = self.elements.form.dtype, self.V.dofmap.index_map_bs
        self.factorisation = Cholesky()
        self.norm = EnergyNorm(self.elements, self.halo)

    def compile(self, form: ufl.Form) -> fem.Form:
        """Compile with the problem's options."""
        return self._compile(fem.form, form, {})

    def compile_unbound(self, form: ufl.Form) -> Any:
        """The same, for `dolfinx.fem.create_form` to bind to any mesh of the same cells."""
        return self._compile(
            partial(fem.compile_form, self.comm), form, {"scalar_type": self.dtype}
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

    def settle(self) -> None:
        """Find the `nullspace` for the current values, or refuse."""
        sums = self.elements.sums
        if sums is not None:
            dofs = self.space.dofmap.ravel()
            sums = self.halo.reduce(np.bincount(dofs, sums.ravel(), self.halo.size).astype(float))
        try:
            self.nullspace = Constants(self.space, self.dirichlet, sums, self._volumes)
        except InputError:
            self.check_cells()  # a bad coefficient is the better cause to name
            raise

    def check_cells(self) -> None:
        """Refuse element matrices that the `factorisation` cannot take."""
        with together(self.comm):
            for cells, matrices in self.elements.chunks():
                locate = partial(corners, self.space.x, self.space.dofmap, cells)
                self.factorisation.check(matrices, locate)

    def residual(self, load: np.ndarray, w: np.ndarray, level: np.ndarray) -> np.ndarray:
        """load − A (w + level), from differences of w and from a(1, v)."""
        residual = load - self.halo.reduce(self.elements.product(self.halo.gather(w)))
        sums = self.nullspace.sums
        return residual if sums is None else residual - sums * level - sums * w

    def boundary_values(self) -> np.ndarray:
        """The Dirichlet data, zero elsewhere. Where conditions overlap the last one wins."""
        values = np.zeros(self.halo.size, self.dtype)
        for bc in self.bcs:
            bc.set(values)
        if self.comm.allreduce(not np.isfinite(values).all(), op=MPI.LOR):
            raise InputError("a Dirichlet value is NaN or infinite: every value must be finite")
        return values[: self.halo.owned]

    def assemble(self, form: fem.Form | None) -> np.ndarray:
        """The vector of a linear form, or zero."""
        vector = np.zeros(self.halo.size, self.dtype)
        if form is not None:
            fem.assemble_vector(vector, form)
        return self.halo.reduce(vector)

    def _volumes(self) -> np.ndarray:
        return self.assemble(self._unit_load)

    @cached_property
    def _unit_load(self) -> fem.Form:
        return self.compile(ufl.TestFunction(self.V) * ufl.dx)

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
