"""The public object."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from edgems.checks import check_rtol, checked_threads, whole_number
from edgems.exceptions import ConvergenceWarning, InputError
from edgems.flux.certificate import Certifier
from edgems.multiscale.bases.basis import Basis
from edgems.multiscale.coarse import basis_matrix
from edgems.multiscale.decomposition.grid import CoarseGrid
from edgems.multiscale.decomposition.lines import Coarse
from edgems.multiscale.formulation import CoarseOptions
from edgems.multiscale.local.functions import LocalFunctions, LocalProblems
from edgems.multiscale.two_level import TwoLevel
from edgems.operator import Operator, cells, forms, loads, reference
from edgems.operator.operator import listed
from edgems.operator.reference import Errors
from edgems.runtime import workers
from edgems.runtime.calls import public_call, public_method
from edgems.runtime.progress import Clock
from edgems.solve import answer, summary
from edgems.solve.block import MOST_STEPS, Goal
from edgems.solve.choice import Options, is_oversampled
from edgems.solve.engine import Engine
from edgems.solve.preconditioner import Preconditioner
from edgems.solve.solver import Solver
from edgems.text import table


class MultiscaleProblem:
    """a(u, v) = L(v), solved by an edge multiscale method. It reads like ``LinearProblem``.

    The constructor and all methods are collective over the mesh's communicator. Properties are
    not; all but `bcs` are read-only. The work starts at the first `solve`, and until then those
    that describe an answer are None.

    Args:
        a: A bilinear form on a continuous Lagrange space, scalar or vector-valued, of any degree.
            Whether it is symmetric, positive or complex is found from its values.
        L: The load.
        bcs: Dirichlet conditions. With none, and nothing else to hold the solution, the load
            must balance and the solution has zero mean, or is orthogonal to the free motions.
        coarse: Coarse cells along each axis (one count, or one an axis), or a `CoarseGrid`. By
            default they are 32 to 64 dofs wide in 2-D and 6 to 8 in 3-D, and longer along an
            axis on which cells couple strongly.
        basis: `Hierarchical`, `Haar`, `Steklov`, `MsFEM` or a `Basis` of your own. By default
            `Hierarchical`, at level 2 in 2-D and level 0 in 3-D (1 in the paper formulation).
            Both defaults follow the wavenumber, and the level rises if the sweeps stagnate.
        formulation: ``"skeleton"``; ``"multilevel"``, an aggregation multigrid for diffusion,
            convection and elasticity of degree 1; or ``"paper"`` for the methods as published.
            With no ``coarse``, ``basis`` or ``petsc_options``, the default is the multilevel one
            for those in 3-D, but for elasticity only up to a contrast of 500; and wherever the
            skeleton would not fit. Else it is the skeleton, which takes over if the other fails.
        u: A Function for `solve` to fill. Without it each solve returns a new one.
        petsc_options: For the KSP of the coarse system; by default it is solved directly.
        petsc_options_prefix: That KSP's prefix in PETSc's options database.
        form_compiler_options: As in dolfinx.
        jit_options: As in dolfinx. By default kernels are compiled for this processor.
        norm: A symmetric, positive form that `estimate`, ``rtol`` and `errors` are measured in.
            By default a itself or, if that is no norm, the magnitudes of its terms without their
            convection: ε‖∇u‖² for convection, and ‖∇u‖² + ‖ku‖² for Helmholtz.
        periodic: The axes, such as ``"xy"``, along which u repeats across the mesh's bounding box.
            The facets on opposite sides must match. Not for the paper formulation.
        threads: The most that may work. By default the cores that the process may use, up to 16;
            but under ``mpiexec``, one for each rank.
        kind: As in ``LinearProblem``. No fine matrix is built, so it changes nothing.
        entity_maps: As in ``LinearProblem``. The forms must be on one mesh, so they change nothing.
        P: As in ``LinearProblem``. edgems builds its own preconditioner, so it changes nothing.

    Raises:
        InputError: Here or in a solve, on every rank, for what edgems cannot solve.
    """

    # With no __dict__, an assignment that would have no effect raises.
    __slots__ = (
        "__weakref__", "_adjoint", "_certifier", "_engine", "_into", "_last", "_last_load", "_load",
        "_local", "_operator", "_pose", "_threads", "_u",
    )  # fmt: skip

    @public_call()
    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        coarse: Coarse = None,
        basis: Basis | None = None,
        formulation: str | None = None,
        u: fem.Function | None = None,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str = "edgems_coarse_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        norm: ufl.Form | None = None,
        periodic: str | None = None,
        threads: int | None = None,
        kind: str | None = None,
        entity_maps: Sequence[Any] | None = None,
        P: ufl.Form | None = None,
    ) -> None:
        clock, self._threads = Clock(), checked_threads(threads)
        workers.ask_for(self._threads)
        with clock("layout"):
            conditions = listed(bcs)
            forms.check_options(kind, entity_maps, P)
            compilers = form_compiler_options, jit_options
            self._pose = lambda a, bcs: Operator(a, bcs, *compilers, norm, periodic)
            operator = self._pose(a, conditions)
            if u is not None and getattr(u, "function_space", None) != operator.V:
                raise InputError("u must be a Function in the space of a")
            if not isinstance(petsc_options, Mapping | None):
                raise InputError('petsc_options must be a dict, such as {"pc_type": "lu"}')
            self._operator, self._into = operator, u
            steering = CoarseOptions(petsc_options_prefix or "", dict(petsc_options or {}))
            options = Options(formulation, coarse, basis, steering)
            self._engine = Engine(operator, conditions, options, clock)
            self._u = fem.Function(operator.V, name="u") if u is None else u
            self._load = loads.Load(operator, L, split=formulation == "paper", remember=True)
        self._last: answer.Answer | None = None
        self._last_load, self._certifier = self._load, Certifier(operator)
        self._adjoint: Engine | None = None
        self._local: tuple[int, LocalProblems] | None = None

    @property
    def a(self) -> fem.Form:
        """The bilinear form, compiled."""
        return self._operator.elements.form

    @property
    def L(self) -> fem.Form | None:
        """The load, compiled; None if it was given as a vector."""
        return self._load.form

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        """The list of conditions that was passed. Change it, or assign another."""
        return self._engine.bcs

    @bcs.setter
    def bcs(self, bcs: Sequence[fem.DirichletBC] | None) -> None:
        conditions = listed(bcs)
        self._operator.check_conditions(conditions)
        self._engine.bcs = conditions

    @property
    def u(self) -> fem.Function:
        """The Function that every `solve` fills: the one passed as ``u``, or the problem's own."""
        return self._u

    @property
    def basis(self) -> Basis | None:
        """The basis in use. The multilevel formulation has none."""
        return self._engine.method.basis

    @property
    def formulation(self) -> str:
        """``"skeleton"``, ``"multilevel"`` or ``"paper"``. A solve may change the default's."""
        return self._engine.method.formulation

    @property
    def coarse(self) -> CoarseGrid | None:
        """The coarse grid in use, less any lines too close together for the mesh.

        The multilevel formulation has none.
        """
        return overlay.grid if (overlay := self._engine.method.overlay) else None

    @property
    def fine_dofs(self) -> int:
        """The size of the fine space, Dirichlet dofs and periodic images included."""
        return self._operator.space.size

    @property
    def coarse_dofs(self) -> int | None:
        """The number of basis functions; in the multilevel formulation, of the first pieces."""
        return self._engine.traits.coarse_dofs if self._engine.traits else None

    @property
    def spectral_gap(self) -> float | None:
        """The least Steklov eigenvalue that any neighbourhood leaves out, the paper's Λ.

        None for other bases, or if none is left out.
        """
        return self._engine.traits.spectral_gap if self._engine.traits else None

    @property
    def estimate(self) -> float | None:
        """The last answer's estimated distance to the fine solution, relative and in ``norm``.

        It is not a bound, and knows nothing of the mesh's own error. Where zeroth-order terms
        hold most of a(u, u), it is relative to four times the energy of diffusion instead.
        Of a system of several fields, it is that of the worst field, relative to that field.
        """
        return self._last.estimate if self._last else None

    @property
    def value_estimate(self) -> float | None:
        """The last answer's largest estimated error at any dof, against the fine solution.

        It is relative to the range of u, or to 100 times the value's own size if that is less.
        None after one shot, whose values are not judged.
        """
        return self._last.value_estimate if self._last else None

    @property
    def energy(self) -> complex | None:
        """a(u, u) for the last answer. In the complex build it is complex, unless a is a norm."""
        return self._last.energy if self._last else None

    @property
    def iterations(self) -> int | None:
        """The steps that the last answer took; 0 for a one-shot solve."""
        return self._last.iterations if self._last else None

    @property
    def converged(self) -> bool | None:
        """False if the last answer stopped short of ``rtol``."""
        return self._last.converged if self._last else None

    @property
    def seconds(self) -> dict[str, float]:
        """This rank's wall-clock time for the last solve, by phase."""
        return dict(self._last.seconds) if self._last else {}

    @public_method
    def solve(self, *, rtol: float | None = None, max_iterations: int = MOST_STEPS) -> fem.Function:
        """Solve for the current values in ``a``, ``L`` and ``bcs``, redoing only what changed.

        Args:
            rtol: Iterate until `estimate` and `value_estimate` are both this small, starting from
                the last answer or from ``u`` if that helps. By default 1e-6; but with a ``basis``
                named, and in the paper formulation, one multiscale solve.
            max_iterations: The step limit.

        Warns:
            ConvergenceWarning: If rounding or the step limit stops it short of ``rtol``.
        """
        guesses = [self._last.guess()] if self._last else []
        if self._into is not None:
            given = self._into.x.array[self._operator.space.in_V][: self._operator.halo.owned]
            new = not guesses or not np.allclose(given, guesses[0], rtol=1e-15, atol=0)
            if self._operator.comm.allreduce(new and given.any(), op=MPI.LOR):
                guesses.append(given)
        u = self._solve([self._load], rtol, max_iterations, self._into, guesses)[0]
        self._u.x.array[:] = u.x.array
        return u

    @public_method
    def solve_many(
        self,
        Ls: Iterable[loads.LoadLike],
        *,
        rtol: float | None = None,
        max_iterations: int = MOST_STEPS,
    ) -> list[fem.Function]:
        """Solve for many loads in place of ``L``, as a block, with the same conditions.

        Args:
            Ls: Linear forms, or assembled vectors (NumPy, dolfinx or PETSc) with ghost
                contributions summed and no lifting applied.
            rtol: As in `solve`. The estimates and `iterations` are then those of the worst load;
                `energy`, `errors` and the like are those of the last.
            max_iterations: As in `solve`.
        """
        if isinstance(Ls, ufl.Form) or not isinstance(Ls, Iterable):
            raise InputError("solve_many takes a list of loads")
        many = [loads.Load(self._operator, L, split=self.formulation == "paper") for L in Ls]
        answer.block_that_fits(self._engine, len(many))
        return self._solve(many, rtol, max_iterations, None, []) if many else []

    @public_method
    def solve_adjoint(
        self,
        dJ: loads.LoadLike,
        *,
        rtol: float = answer.DEFAULT_RTOL,
        max_iterations: int = MOST_STEPS,
    ) -> fem.Function:
        """The z with aᴴ(z, v) = dJ(v), and z = 0 where ``bcs`` hold. The last answer stays.

        The derivative of a goal J(u) in any parameter p is then ∂J/∂p + ∂L/∂p (z) − ∂a/∂p (u, z).
        A symmetric form reuses all of its set-up; any other keeps a second one.

        Args:
            dJ: The derivative of J in u, as a linear form or an assembled vector.
            rtol: As in `solve`, but it always iterates.
            max_iterations: As in `solve`.
        """
        check_rtol(rtol)
        limit = whole_number("max_iterations", max_iterations, 1, 10**6)
        goal, engine = Goal(rtol or answer.DEFAULT_RTOL, limit, pointwise=True), self._engine
        if not engine.current().definite:
            if self._adjoint is None:
                operator = self._pose(ufl.adjoint(self._operator.a), self.bcs)
                self._adjoint = Engine(operator, self.bcs, engine.chooser.options, Clock())
            engine, self._adjoint.bcs = self._adjoint, self.bcs
        load = loads.Load(engine.operator, dJ, split=False)
        [z], found = answer.solve(engine, [load], goal, adjoint=True)
        if found.warning:
            warnings.warn(found.warning, ConvergenceWarning, stacklevel=3)
        z.name = "z"
        return z

    def _solve(
        self,
        many: list[loads.Load],
        rtol: float | None,
        limit: int,
        into: fem.Function | None,
        guesses: list[np.ndarray],
    ) -> list[fem.Function]:
        check_rtol(rtol)
        goal = Goal(rtol, whole_number("max_iterations", limit, 1, 10**6), pointwise=True)
        self._last = None
        solutions, self._last = answer.solve(self._engine, many, goal, guesses, into)
        self._last_load = many[-1]
        if self._last.warning:  # `public_method` adds a frame
            warnings.warn(self._last.warning, ConvergenceWarning, stacklevel=4)
        return solutions

    def _answer(self) -> tuple[Solver, answer.Answer]:
        if self._last is None:
            raise InputError("there is no answer yet: call solve() first")
        if not self._last.is_current(self._engine) or self._engine.solver is None:
            raise InputError("a has changed since the last answer: call solve() again")
        return self._engine.solver, self._last

    @public_method
    def reference(self) -> fem.Function:
        """The fine solution u_h for the current values, by MUMPS or, if large and 3-D, GAMG."""
        operator = self._pose(
            self._operator.a, self.bcs
        )  # so that the last answer's stays as it is
        # With a term in u itself, a large constant in u would feel any sharing.
        operator.elements.shares_quadrature = operator.elements.sums is None
        operator.follow(self.bcs, afresh=True)
        load, _ = loads.assemble(operator, [loads.Load(operator, self._load.given, split=False)])
        return reference.fine_solution(operator, load[:, 0], operator.boundary_values())

    @public_method
    def errors(self, u_h: fem.Function | None = None) -> Errors:
        """The last answer's true relative errors, ``.energy`` and ``.l2``, as in the paper.

        For oversampled MsFEM they are those of the nonconforming solution, in the broken norm.

        Args:
            u_h: The fine solution, if it is at hand from `reference`.
        """
        _, last = self._answer()
        if u_h is None:
            u_h = reference.fine_solution(self._operator, last.load, last.values)
        elif getattr(u_h, "function_space", None) != self._operator.V:
            raise InputError("u_h must be a Function in the space of a")
        u = self._operator.halo.gather(last.w + last.offset)
        truth = last.scaling.to_solver(u_h.x.array[self._operator.space.in_V].copy())
        return reference.errors(self._operator, u, truth, last.jumps)

    @public_method
    def outflows(self) -> list[Any]:
        """The last answer's flow out through each of ``bcs``. Together they balance the source.

        In a vector-valued space each is an array by component: the force on that support.
        """
        solver, last = self._answer()
        flows = last.outflows(solver)
        return list(flows) if self._operator.block_size > 1 else flows[:, 0].tolist()

    @public_method
    def error_shares(self) -> fem.Function:
        """Each neighbourhood's share of `estimate` squared, on the cells nearest its vertex."""
        solver, last = self._answer()
        return last.error_shares(solver, self._engine.chooser.overlay)

    @public_method
    def flux(self) -> fem.Function:
        """The last answer's −κ∇u, as a lowest-order Raviart–Thomas Function that conserves mass.

        In every cell its outflow is the source less the reaction, to rounding, whatever ``rtol``
        was. On each Neumann facet it carries the given flow. It is for scalar diffusion of
        degree 1, with reaction and Robin terms. A load ∫ F·∇v makes it F − κ∇u.
        """
        return self._certifier.flux(self._answer()[1], self._last_load)

    @public_method
    def error_bound(self, *, dirichlet: ufl.core.expr.Expr | float | None = None) -> float:
        """A bound on the last answer's distance to the *exact* solution, over its own energy norm.

        It is Prager and Synge's, from `flux`. The exact problem's domain is the mesh.

        Args:
            dirichlet: The exact Dirichlet data, as an expression that is continuous in the cells
                along the conditions. A condition keeps only nodal values. So without this, the
                bound is for the data that are linear between those values.

        Raises:
            InputError: For data that no quadrature can certify, such as a ``conditional`` that
                cuts through cells, and for Dirichlet data that jump.
        """
        return self._certifier.bound(self._answer()[1], self._last_load, dirichlet)

    @public_method
    def bound_shares(self, *, dirichlet: ufl.core.expr.Expr | float | None = None) -> fem.Function:
        """Each cell's share of `error_bound` squared. Refine where they are largest.

        They are given even for forms and conditions on which the bound cannot be certified.
        """
        squares = self._certifier.squares(self._answer()[1], self._last_load, dirichlet)
        total = self._operator.comm.allreduce(squares.sum())
        return cells.function(self._operator, squares / (total or 1.0), "bound_share")

    @public_method
    def neighbourhood(self, vertex: int | Sequence[int]) -> LocalFunctions:
        """The paper's local problems at a vertex of the coarse grid, for study.

        Args:
            vertex: Its number, with x fastest, or its index along each axis of `coarse`.
        """
        engine = self._engine
        overlay = _two_level(engine).decomposition.overlay
        if self._local is None or self._local[0] != engine.version:
            self._local = engine.version, LocalProblems(engine.operator, overlay)
        return self._local[1].at(vertex)

    @public_method
    def basis_function(self, index: int) -> fem.Function:
        """One of the `coarse_dofs` basis functions, numbered vertex by vertex, x fastest.

        Those of a vertex are orthonormal in energy, taken coarsest trace or lowest mode first.
        """
        method = two_level_of(self)
        if not self.coarse_dofs:
            raise InputError("this problem has no basis functions: use more coarse cells")
        index = whole_number("the index", index, 0, self.coarse_dofs - 1)
        return self._operator.function(basis_matrix.basis_function(method, index))

    @public_method
    def basis_matrix(self) -> PETSc.Mat:
        """The basis as a new sparse matrix of `fine_dofs` rows and `coarse_dofs` columns."""
        return basis_matrix.basis_matrix(two_level_of(self))

    @public_method
    def precondition(self, ksp: PETSc.KSP) -> None:
        """Make the formulation the preconditioner of ``ksp``.

        For a symmetric, positive form it is symmetric, for CG; for any other, use GMRES.
        The operator of ``ksp`` is to be the matrix of ``a`` with ``bcs``, as dolfinx assembles
        it. When that matrix is assembled again, the preconditioner follows the new values.
        """
        if not isinstance(ksp, PETSc.KSP):
            raise InputError("precondition takes a PETSc KSP, such as a LinearProblem's solver")
        if self._operator.space.period.any():
            raise InputError(
                "periodic sides are not supported by precondition, as dolfinx's matrix lacks them: "
                "use solve"
            )
        context = Preconditioner(self._engine, self._threads)
        context.check(ksp.pc)
        self._engine.current()
        ksp.pc.setType(PETSc.PC.Type.PYTHON)
        ksp.pc.setPythonContext(context)

    def __repr__(self) -> str:
        return table(summary.lines(self._engine, self._last))


def engine_of(problem: MultiscaleProblem) -> Engine:
    """What lies behind a problem, for the command and the benchmarks. It is not public."""
    return problem._engine


def two_level_of(problem: MultiscaleProblem) -> TwoLevel:
    """Its formulation, if that has a basis in the fine space. It is not public."""
    if is_oversampled(problem.basis):
        raise InputError(
            "oversampled functions jump between coarse cells, so they are not in the space of a: "
            "use oversampling 0"
        )
    return _two_level(problem._engine)


def _two_level(engine: Engine) -> TwoLevel:
    if not isinstance(formulation := engine.rebuilt().formulation, TwoLevel):
        raise InputError(
            f"the {engine.method.formulation} formulation has no coarse grid and no multiscale "
            'basis: make the problem with formulation="skeleton"'
        )
    return formulation
