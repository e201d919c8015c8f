"""The fine problem: the forms and conditions, with their current values."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.fine import forms, positivity
from edgems.fine.elements import Elements
from edgems.fine.nullspace import Constants
from edgems.fine.space import FineSpace, corners
from edgems.runtime.parallel import allreduce, together


class FineProblem:
    """a(u, v) = L(v) with conditions. Vectors hold the owned dofs; every method is collective."""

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

    def compile(self, form: ufl.Form) -> fem.Form:
        """Compile with the problem's options."""
        try:
            return fem.form(form, form_compiler_options=dict(self._compiler), jit_options=self._jit)
        except OSError as error:
            raise InputError(
                f"dolfinx cannot keep its compiled forms ({error}): set XDG_CACHE_HOME to a "
                "folder that you can write to"
            ) from error

    def check_conditions(self, bcs: Sequence[fem.DirichletBC]) -> None:
        """Refuse anything but conditions on this space. Not collective."""
        for bc in bcs:
            if not (
                isinstance(bc, fem.DirichletBC) and self.V._cpp_object.contains(bc.function_space)
            ):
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

    def settle_constants(self) -> None:
        """Set `fixed` so that the solution is unique, or refuse.

        A connected problem that nothing holds is `floating`: one of its dofs is then fixed at
        zero, and `normalise` takes the mean off afterwards.
        """
        sums = self.elements.sums
        if sums is not None:
            dofs = self.space.dofmap.ravel()
            sums = self.halo.reduce(np.bincount(dofs, sums.ravel(), self.halo.size).astype(float))
        try:
            self.constants = Constants(self.space, self.dirichlet, sums)
        except InputError:
            self.check_cells()  # a bad coefficient is the better cause to name
            raise
        self.floating = self.constants.pinned is not None
        self.fixed = self.dirichlet if self.constants.pinned is None else self.constants.pinned

    def check_cells(self) -> None:
        """Refuse element matrices that are not symmetric and positive."""
        with together(self.comm):
            for cells, matrices in self.elements.chunks():
                positivity.check(matrices, partial(corners, self.space.x, self.space.dofmap, cells))

    def residual(self, load: np.ndarray, w: np.ndarray, level: np.ndarray) -> np.ndarray:
        """load − A (w + level), from differences of w and from a(1, v)."""
        residual = load - self.halo.reduce(self.elements.product(self.halo.gather(w)))
        sums = self.constants.sums
        return residual if sums is None else residual - sums * level - sums * w

    def scale(self, w: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """What squared errors are relative to, for solutions w + level of that energy.

        It is a(u, u), but at most four times its part from diffusion. A penalty, or a large
        ambient value, would else make any error look small.
        """
        diffusion = self.elements.energies(self.halo.gather(w), diffusion=True).sum(axis=0)
        diffusion = allreduce(self.comm, diffusion)
        return np.where(diffusion > 0, np.minimum(energy, 4 * diffusion), energy)

    def boundary_values(self) -> np.ndarray:
        """The Dirichlet data, zero elsewhere. Where conditions overlap the last one wins."""
        values = np.zeros(self.halo.size)
        for bc in self.bcs:
            bc.set(values)
        if self.comm.allreduce(not np.isfinite(values).all(), op=MPI.LOR):
            raise InputError("a Dirichlet value is NaN or infinite: every value must be finite")
        return values[: self.halo.owned]

    def assemble(self, form: fem.Form | None) -> np.ndarray:
        """The vector of a linear form, or zero."""
        vector = np.zeros(self.halo.size)
        if form is not None:
            fem.assemble_vector(vector, form)
        return self.halo.reduce(vector)

    def check_loads(self, loads: np.ndarray) -> None:
        """Refuse loads (dofs × columns) that have no solution; balance the rest exactly."""
        net = allreduce(self.comm, loads.sum(axis=0))
        if not np.isfinite(net).all():
            raise InputError("the load is NaN or infinite: every coefficient of L must be finite")
        if self.floating:
            gross = allreduce(self.comm, np.abs(loads).sum(axis=0))
            if (np.abs(net) > 1e-6 * gross).any():
                raise InputError(
                    "the load of this pure Neumann problem is unbalanced: sources and boundary "
                    f"fluxes sum to {net[np.abs(net).argmax()]:.6g}, not 0; subtract the mean "
                    "source, or add a Dirichlet condition"
                )
            loads -= np.outer(self._mean_weights(), net)

    def normalise(self, solutions: np.ndarray) -> None:
        """Give the solutions (dofs × columns) of a floating problem zero mean."""
        if self.floating:
            solutions -= allreduce(self.comm, self._mean_weights() @ solutions)

    def _mean_weights(self) -> np.ndarray:
        weights = self.assemble(self._unit_load)
        return weights / self.comm.allreduce(weights.sum())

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
