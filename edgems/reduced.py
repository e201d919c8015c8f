"""The multiscale space as a public reduced model."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import batched
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from edgems.checks import check_rtol, checked_threads, real_array, warn_if_short, whole_number
from edgems.exceptions import InputError
from edgems.kernels.scalars import narrowed
from edgems.linalg.factor import CHOLESKY
from edgems.linalg.krylov import by_parts, ratio
from edgems.multiscale.bases import Basis
from edgems.multiscale.coarse.frontal_solver import FrontalSolver
from edgems.multiscale.coarse.petsc_solver import CoarseMatrix
from edgems.multiscale.decomposition.grid import CoarseGrid
from edgems.multiscale.decomposition.lines import Coarse
from edgems.multiscale.reduced.enrichment import add_errors
from edgems.multiscale.skeleton import SkeletonFormulation
from edgems.operator import Operator, loads, matrix
from edgems.operator.elements import Elements
from edgems.operator.operator import listed
from edgems.runtime import workers
from edgems.runtime.calls import public_call, public_method
from edgems.runtime.parallel import allreduce, dot, on_root
from edgems.solve import reduction, refinement
from edgems.solve.block import MOST_STEPS, Goal, Loads
from edgems.solve.choice import Options, is_oversampled
from edgems.solve.refinement import ROUGH_GOAL
from edgems.text import table, times

_UNBALANCED = 1e-12  # the energy of the response to a net load, over the solution's
_EXACTLY = 1e-10  # the tolerance for what is to be in the space as it is
_FLAT = 1e-14  # of a solution's energy: below this, its part from diffusion is mere rounding
_POOR_LIFT = 1e-4
_ROUNDS = 8  # of enrichment; one mostly does


class MultiscaleSpace:
    """A few thousand functions that stand in for the fine space of a symmetric, positive form.

    It is built once, for the values that ``a`` has now. After that a solve costs the same on any
    fine mesh. It is made for smooth loads and for the lowest modes; `estimate` tells how it serves
    any other load, and `enrich` mends that. The constructor and all methods are collective.
    Coefficients and projections are whole on every rank; of those that you pass, rank 0's count.

    Args:
        a: As in `MultiscaleProblem`, but real, symmetric and positive.
        bcs: Dirichlet conditions. Their values may change later, but not their dofs. If nothing
            holds the solution, the last functions are its free motions.
        mass: The form m of the eigenproblem a u = λ m u, and of `coefficients`. By default ∫ u·v.
        modes: How many of its lowest modes the space is to hold. It grows with them.
        coarse: As in `MultiscaleProblem`. By default about 12 × 12 cells in 2-D, on any mesh.
        basis: The edge functions; by default `Hierarchical`, at level 2 in 2-D and 1 in 3-D.
        formulation: ``"skeleton"``; or ``"paper"`` for exactly the published V_off, which has no
            responses and no bubbles.
        periodic: As in `MultiscaleProblem`.
        threads: As in `MultiscaleProblem`.
    """

    @public_call()
    def __init__(
        self,
        a: ufl.Form,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        mass: ufl.Form | None = None,
        modes: int = 20,
        coarse: Coarse = None,
        basis: Basis | None = None,
        formulation: str | None = None,
        periodic: str | None = None,
        threads: int | None = None,
    ) -> None:
        modes, bcs = whole_number("modes", modes, 1, reduction.MOST_MODES), list(listed(bcs))
        if formulation not in (None, "skeleton", "paper"):
            raise InputError(f"a space's formulation is 'skeleton' or 'paper', not {formulation!r}")
        if is_oversampled(basis):
            raise InputError("oversampled functions are not in the space of a: use oversampling 0")
        self._threads = checked_threads(threads)
        workers.ask_for(self._threads)
        self._operator = operator = Operator(a, bcs, None, None, periodic=periodic)
        matrix.Positive(operator, a, "a")  # the operator would take convection, or a negated form
        if mass is None:
            mass = ufl.inner(ufl.TrialFunction(operator.V), ufl.TestFunction(operator.V)) * ufl.dx
        if not (checked := matrix.Positive(operator, mass, "mass")).everywhere:
            raise InputError("mass is zero in some cells: it must be positive in all")
        engine = reduction.engine_for(operator, bcs, modes, Options(formulation, coarse, basis))
        self._solver, self._mass = engine.current(), self._scaled(checked.elements)
        self._model = reduction.reduce(self._solver, self._mass, modes, for_loads=True)
        if operator.nullspace.sums is not None and formulation != "paper":
            self._add_ambient()
        self._values, self._lift = np.zeros((2, operator.halo.owned), operator.scalar)
        self._settle()

    def _add_ambient(self) -> None:
        """Add the response to the load a(1, v) exactly: an ambient 293 K may dwarf all the rest."""
        operator, skeleton = self._operator, self._model.formulation
        assert isinstance(skeleton, SkeletonFormulation)
        b = operator.halo.reduce(operator.elements.row_sums_by_component(operator.halo.size)).real
        b = np.asarray(b * ~operator.nullspace.fixed[:, None], operator.scalar)
        u = self._solver.solve_for_error(b, Goal(_EXACTLY, MOST_STEPS, capped=False)).w.real
        add_errors(skeleton, ratio(u, np.sqrt(np.abs(dot(operator.comm, u, b.real)))), _EXACTLY**2)

    def _settle(self) -> None:
        """After the functions have changed."""
        weights = self._operator.nullspace.weights
        self._weights = self._model.restrict(weights) if weights.shape[1] else None
        self.__dict__.pop("_mass_solver", None)

    @property
    def dim(self) -> int:
        """The number of functions."""
        return self._model.dim + self._operator.nullspace.modes.shape[1]

    @property
    def coarse(self) -> CoarseGrid:
        """The coarse grid."""
        return self._model.space.layout.overlay.grid

    @public_method
    def project(self, form: ufl.Form | loads.LoadLike) -> Any:
        """A bilinear form as a SciPy CSR array, or a load as a NumPy vector, as they are now.

        A load may be a linear form, or a fine vector as in `MultiscaleProblem.solve_many`.
        """
        operator = self._unmoved()
        if isinstance(form, ufl.Form) and len(form.arguments()) == 2:
            numbers, blocks = self._blocks(self._scaled(matrix.read(operator, form, "the form")))
            projected = self._model.matrix(numbers, blocks, self.dim)
            if not np.isfinite(projected.data).all():
                raise InputError("the form is NaN or infinite: every coefficient must be finite")
            return csr_array(
                (narrowed(projected.data), projected.indices, projected.indptr), projected.shape
            )
        return self._restrict(operator.scaling.of_loads(loads.as_given(operator, form)[:, None]))[
            :, 0
        ]

    @public_method
    def solve(self, L: loads.LoadLike) -> np.ndarray:
        """The coefficients of the Galerkin solution.

        Args:
            L: A load; or an array of `dim` rows from `project`, with a column for each of any
                number of loads. Then nothing fine is touched.
        """
        if isinstance(L, list | tuple):
            raise InputError("for several loads, project each and pass them as an array's columns")
        b = self._checked(L, "a projected load") if self._is_projected(L) else None
        b = self._restrict(self._assembled([L]))[:, 0] if b is None else b
        return by_parts(self._solve, b.reshape(self.dim, -1)).reshape(b.shape)

    def _is_projected(self, L: Any) -> bool:
        """Whether it is an array that is meant so: all ranks must come to the same view."""
        operator, is_array = self._operator, isinstance(L, np.ndarray)
        rows = len(L) if is_array and L.ndim else -1
        fine = rows in (operator.space.unmerged.owned, operator.halo.size)
        arrays, as_dim, as_fine = allreduce(
            operator.comm, [is_array, rows == self.dim, fine], MPI.LAND
        )
        return bool(arrays and (as_dim or not as_fine))

    def _solve(self, b: np.ndarray) -> np.ndarray:
        model, weights = self._model, self._weights
        if weights is None:
            return model.solve(b)
        # The last rows are the net load on each free motion, whose response must be only rounding.
        b, net = np.vsplit(b, [model.dim])
        excess = weights @ net
        c, response = np.hsplit(model.solve(np.hstack([b - excess, excess])), 2)
        if ((response * excess).sum(axis=0) > _UNBALANCED * (c * b).sum(axis=0)).any():
            raise InputError(
                "the load is unbalanced: nothing holds the solution, and its net source or force "
                "is not zero; balance it, or add a condition"
            )
        return np.vstack([c, -weights.T @ c])

    @public_method
    def function(self, c: ArrayLike) -> fem.Function:
        """The Function with these coefficients, and with the Dirichlet data as they are now.

        The data come with their extension that is a-orthogonal to the space, so they add nothing
        to a projected load. ``function(numpy.zeros(dim))`` is that extension.
        """
        operator = self._unmoved()
        return operator.function(operator.scaling.to_user(self._fine(c))[:, 0])

    @public_method
    def coefficients(self, u: fem.Function) -> np.ndarray:
        """Those of the `function` that is nearest to u in the norm of ``mass``."""
        operator = self._unmoved()
        rest = operator.scaling.to_solver(operator.values_of(u, "u")) - self._current_lift()
        return by_parts(self._nearest, rest[:, None])[:, 0]

    def _nearest(self, u: np.ndarray) -> np.ndarray:
        operator, (solver, scale, own) = self._operator, self._mass_solver
        c, halo = np.zeros((self.dim, u.shape[1])), operator.halo
        sums = self._mass.row_sums(halo.size) if operator.block_size == 1 else None
        for _ in range(3):  # the functions are nearly dependent in L², so the factor is rough
            rest = halo.gather(u - self._prolong(c))
            masses = self._mass.product(rest).real + (
                0 if sums is None else sums.real[:, None] * rest
            )
            step = np.zeros_like(c)
            step[own] = solver.solve((scale * self._restrict(halo.reduce(masses)))[own])
            c += scale * allreduce(operator.comm, step)
        return c

    @cached_property
    def _mass_solver(self) -> tuple[FrontalSolver, np.ndarray, np.ndarray]:
        space, (numbers, some) = self._model.space, self._blocks(self._mass)
        blocks = np.zeros((*numbers.shape, numbers.shape[1]))
        for room, block in zip(blocks, some, strict=True):
            room[: len(block), : len(block)] = block.real
        diagonal = np.bincount(
            numbers.ravel() + 1, np.einsum("bii->bi", blocks).ravel(), self.dim + 1
        )
        scale = allreduce(self._operator.comm, diagonal[1:] * 1.0) ** -0.5
        blocks *= scale[numbers][:, None] * scale[numbers][..., None]
        owners = np.pad(space.owners, (0, self.dim - len(space.owners)))
        solver = FrontalSolver(space.layout, CHOLESKY)
        solver.factorise(CoarseMatrix(numbers, blocks, owners))
        return solver, scale[:, None], owners == self._operator.comm.rank

    @public_method
    def estimate(self, c: ArrayLike, L: loads.LoadLike) -> float:
        """The relative distance, in energy, from ``function(c)`` to the fine solution for L.

        It takes one rough solve on the fine mesh, and is no bound. As in `MultiscaleProblem`, the
        solution's energy counts as at most four times its part from diffusion.
        """
        if self._is_projected(L) and self.dim != self._operator.space.size:
            raise InputError("a projected load has lost what the space lacks: pass the form itself")
        return float(self._errors(self._fine(c), self._assembled([L]), ROUGH_GOAL)[1][0])

    def _errors(self, u: np.ndarray, b: np.ndarray, goal: Goal) -> tuple[np.ndarray, ...]:
        """The errors of some solutions, over the fine solutions' norms; and their sizes."""
        operator = self._operator
        residuals = operator.residual(b, u) * ~operator.nullspace.fixed[:, None]
        e = self._solver.solve_for_error(residuals, goal._replace(capped=False)).w
        squares, scale, _ = operator.norm.compare(e, u + e)
        if operator.nullspace.sums is not None:
            scale = np.maximum(scale, _FLAT * np.abs(dot(operator.comm, u, b)))
        scale = np.where(scale > 0, scale, squares)
        return ratio(e, np.sqrt(scale)), np.sqrt(ratio(squares, scale))

    @public_method
    def enrich(self, Ls: Iterable[loads.LoadLike], *, rtol: float = 1e-5) -> None:
        """Add functions where these loads need them, until each `estimate` is below ``rtol``.

        `dim` grows, so earlier coefficients and projections no longer serve.

        Warns:
            ConvergenceWarning: If rounding stops it short of ``rtol``.
        """
        check_rtol(rtol, optional=False)
        operator, skeleton = self._unmoved(), self._model.formulation
        if not isinstance(skeleton, SkeletonFormulation):
            raise InputError("the paper's V_off is not enriched: leave formulation out")
        if isinstance(Ls, ufl.Form | np.ndarray) or not isinstance(Ls, Iterable):
            raise InputError("enrich takes a list of loads: write [L] for one")
        for some in batched(list(Ls), skeleton.loads_at_once):
            b, before = self._assembled(some), np.inf
            for left in range(_ROUNDS, -1, -1):
                c = by_parts(self._solve, self._restrict(b))
                u = by_parts(self._prolong, c) + self._current_lift()[:, None]
                goal = Goal(min(0.1, max(0.1 * rtol / min(before, 1.0), _EXACTLY)), MOST_STEPS)
                errors, sizes = self._errors(u, b, goal)
                if not (left and 0.9 * rtol < sizes.max() < before / 1.2):
                    break
                poor, before = np.ascontiguousarray(errors[:, sizes > 0.9 * rtol]), sizes.max()
                add_errors(skeleton, poor.view(float), rtol**2 / 2 ** (operator.space.dim + 1))
                self._settle()
            warn_if_short("enrich", sizes.max(), rtol)

    def __repr__(self) -> str:
        space, formulation = self._model.space, self._model.formulation
        bubbles = self._model.dim - space.at_vertices
        return table(
            [
                ("basis", f"{formulation.basis}, {formulation.method.formulation} formulation"),
                ("fine dofs", f"{self._operator.space.size:,}"),
                ("coarse grid", times(self.coarse.shape)),
                (
                    "functions",
                    f"{self.dim:,} ({space.at_vertices:,} at vertices, {bubbles:,} bubbles)",
                ),
            ]
        )

    def _unmoved(self) -> Operator:
        if self._operator.space.moved():
            raise InputError("the mesh has moved since the space was built: make a new space")
        return self._operator

    def _scaled(self, elements: Elements) -> Elements:
        units = self._operator.scaling.columns
        if elements.rescale(units, units):
            elements.refresh(np.ones(elements.count, bool))
        return elements

    def _blocks(self, elements: Elements) -> tuple[np.ndarray, Iterable[np.ndarray]]:
        """Each box's numbers and its block of the projected form, with the free motions."""
        space, motions = self._model.space, self._operator.nullspace.modes
        numbers, count = space.numbers(), motions.shape[1]
        more = space.layout.boxes.halo.gather(np.ascontiguousarray(motions)) if count else None
        numbers = np.pad(numbers, ((0, 0), (0, count)), constant_values=-1)
        places = (numbers >= 0).sum(axis=1, keepdims=True) + np.arange(count)
        np.put_along_axis(numbers, places, self._model.dim + np.arange(count), axis=1)
        return numbers, space.project(elements, np.ones(space.layout.numbering.boxes, bool), more)

    def _assembled(self, many: Sequence[loads.LoadLike]) -> np.ndarray:
        operator = self._unmoved()
        return loads.assemble(operator, [loads.Load(operator, L, split=False) for L in many])[0]

    def _restrict(self, b: np.ndarray) -> np.ndarray:
        b, motions = narrowed(np.ascontiguousarray(b)), self._operator.nullspace.modes
        b = b.astype(complex) if self._operator.comm.allreduce(b.dtype.kind == "c") else b
        net = allreduce(self._operator.comm, motions.T @ b)
        return np.vstack([by_parts(self._model.restrict, b), net])

    def _prolong(self, c: np.ndarray) -> np.ndarray:
        c, free = np.vsplit(c, [self._model.dim])
        return self._model.prolong(c) + self._operator.nullspace.modes @ free

    def _fine(self, c: ArrayLike) -> np.ndarray:
        """One column of owned values, in the solver's units."""
        if (c := self._checked(c, "c")).ndim != 1:
            raise InputError("c must be one vector of coefficients: take the columns in turn")
        return by_parts(self._prolong, c[:, None]) + self._current_lift()[:, None]

    def _checked(self, values: ArrayLike, name: str) -> np.ndarray:
        """Rank 0's: another rank's eigenvector, say, may have the other sign."""
        comm, or_complex = self._operator.comm, self._operator.scalar.kind == "c"

        def check() -> np.ndarray:
            array = real_array(name, values, or_complex)
            if array.ndim not in (1, 2) or len(array) != self.dim:
                raise InputError(
                    f"{name} must have a row for each of the space's {self.dim:,} functions, not "
                    f"the shape {array.shape}: after enrich, project and solve again"
                )
            if not np.isfinite(array).all():
                raise InputError(f"{name} holds NaN or infinity: every value must be finite")
            return array

        return on_root(comm, check)

    def _current_lift(self) -> np.ndarray:
        """The solution for the Dirichlet data alone. The paper's is its one shot."""
        operator, values = self._operator, self._operator.boundary_values()
        if operator.comm.allreduce(not np.array_equal(values, self._values)):
            exact = isinstance(self._model.formulation, SkeletonFormulation)
            data = Loads(np.zeros((len(values), 1), values.dtype, order="F"), None, values)
            found = refinement.solve(
                self._solver, data, Goal(_EXACTLY if exact else None, MOST_STEPS, True)
            )
            if exact and not found.worst < _POOR_LIFT:
                raise InputError(
                    f"rounding leaves the extension of the Dirichlet data {found.worst:.0e} off: "
                    "lower the contrast"
                )
            lift = np.where(operator.dirichlet, values, (found.w + found.offset)[:, 0])
            self._values, self._lift = values, lift
        return self._lift
