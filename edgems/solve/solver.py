"""From loads to solutions with one formulation: one shot, its estimate, and the iteration."""

from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from edgems.exceptions import SINGULAR, Singular
from edgems.linalg import gmres
from edgems.linalg.krylov import Convergence, Correction, System, ratio
from edgems.multiscale.formulation import Formulation, Shot, Traits
from edgems.operator import Operator, contrast
from edgems.operator.fine_space import FineSpace
from edgems.solve.block import Goal, LoadBlock, Loads, Solution
from edgems.solve.iteration import iterate
from edgems.solve.values import Gauge, Watch

_UNSEEN = 1e-13  # share of an error that the local problems see
_WORTH_POLISHING = 0.05  # an estimate
_SUNK = 1e-3  # of the range: an error in one shot's values that an extreme contrast is blamed for


@dataclass(frozen=True)
class Solver:
    """A formulation that is up to date. Every method is collective.

    Attributes:
        space, fixed, definite: The operator's space, held dofs and kind, when this was made.
        extreme: Whether the contrast is so high that rounding must be watched.
        contrast: The stiffest cell's matrix over the softest's.
        corrected: The least share of an error that a sweep corrects, as a `trial` has found.
        settled: Whether that trial took its error to zero.
    """

    operator: Operator
    formulation: Formulation
    traits: Traits
    space: FineSpace
    fixed: np.ndarray
    definite: bool
    extreme: bool
    contrast: float
    corrected: float = 1.0
    settled: bool = True

    @classmethod
    def of(cls, formulation: Formulation, traits: Traits) -> "Solver":
        operator, definite = formulation.operator, formulation.operator.kind.definite
        now = operator.space, operator.nullspace.fixed, definite
        extreme = definite and contrast.is_extreme(operator)
        return cls(operator, formulation, traits, *now, extreme, contrast.of_matrices(operator))

    def solve(self, loads: Loads, goal: Goal) -> Solution:
        """A real, positive form takes complex data as two real problems."""
        operator = self.operator
        if operator.scalar == operator.dtype:
            return self._solve(loads, goal)
        real = self._solve(loads.part(np.real), goal)
        if operator.comm.allreduce(loads.vectors.imag.any() or loads.values.imag.any(), MPI.LOR):
            return _joined(real, self._solve(loads.part(np.imag), goal))
        return real._replace(w=real.w.astype(complex))

    def solve_for_error(self, residuals: np.ndarray, goal: Goal) -> Solution:
        """The errors that leave these fine residuals, with any offset added into w."""
        values = np.zeros(len(residuals), residuals.dtype)
        found = self.solve(Loads(np.array(residuals, order="F"), None, values), goal)
        return found._replace(w=found.w + found.offset) if found.offset.any() else found

    def _solve(self, loads: Loads, goal: Goal) -> Solution:
        block = LoadBlock(self.operator, self.formulation, self.traits, loads)
        shot = self.formulation.one_shot(block.task(goal.rtol is not None))
        if self.definite:
            return self.iterate(block, shot, goal)
        rough, steps = self.gmres(shot.u, block.loads, goal)
        zero = np.zeros(len(rough))
        return Solution(block.expand(shot.u), block.offset, zero, zero, rough, zero[None], steps)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """A x on the free rows."""
        return self.traits.rows.free(self.formulation.apply(x))

    def iterate(self, block: LoadBlock, shot: Shot, goal: Goal) -> Solution:
        """For a definite form: estimate the shot's error, and sweep until that meets the goal."""
        (rtol, limit, *_), correct, u = goal, self.formulation.correct, shot.u
        state = Convergence(np.full(u.shape[1], self.traits.visible), limit)
        rule = _Tolerance(self, block, shot, goal, state)
        system = System(self.apply, partial(correct, symmetric=True), self.traits.rows.dot)
        sweep = partial(correct, symmetric=False) if self.traits.prefers_unsymmetric else None
        # At a high contrast, the net flow into an island may be lost in any drift of the residual.
        exacting = bool(rule.watch) and self.contrast > contrast.MILD
        last = iterate(system, rule, u, state, sweep, exacting)
        energy, scale, estimate, in_values = rule.energy, rule.scale, rule.estimate, rule.in_values
        if rule.watch and rtol and (in_values is None or not in_values.max() <= rtol):
            in_values = rule.watch.estimate(last, beyond_noise=not self.extreme)
        elif rtol is None and goal.pointwise and self.extreme:  # the coarse shift drags islands
            shown = self.watch(block, u, state, _SUNK)
            if (shown.over_range(last) > np.maximum(_SUNK, 10 * estimate)).any():
                contrast.refuse_spoilt_values(self.operator, one_shot=True)
        if not self.operator.comm.allreduce(block.values.any(), op=MPI.LOR):
            # The error is then orthogonal to u, so the fine solution has the energy of both.
            estimate = estimate / np.hypot(1, estimate * (scale == energy))
        if goal.polished and estimate.max() > _WORTH_POLISHING:
            u += last.finish()
        found = energy, scale, estimate, last.shares, limit - state.steps_left, shot.jumps
        return Solution(block.expand(u), block.offset, *found, value_estimate=in_values)

    def watch(self, block: LoadBlock, u: np.ndarray, state: Convergence, rtol: float) -> Watch:
        gauge = Gauge(self.operator, block.offset, self.contrast, rtol, self.traits.rows.dofs)
        return Watch(gauge, block, u, state.visible)

    def weighted(self) -> System[np.ndarray]:
        """For a form that is not definite: the inner product is weighted by its rows' sizes."""
        rows, weights = self.traits.rows, self.traits.weights
        return System(
            self.apply, self.formulation.precondition, lambda x, y: rows.dot(x, weights * y)
        )

    def gmres(self, u: np.ndarray, loads: np.ndarray, goal: Goal) -> tuple[np.ndarray, int]:
        """Iterate on u, in place. Returns a rough figure for its relative errors, and the steps."""
        system, rows, (rtol, limit, *_) = self.weighted(), self.traits.rows, goal
        rough, steps, before = np.zeros(u.shape[1]), 0, np.inf
        while rtol is not None:
            whole = self.formulation.apply(u)
            z = system.precondition(r := rows.free(loads - whole))
            product, size = system.apply(z), gmres.norm(system, z)
            # A smooth solution is far larger in the weights than in any norm with a gradient.
            energies = ratio(np.abs(rows.dot(z, product)), np.abs(rows.dot(u, whole)))
            rough = np.maximum(ratio(size, gmres.norm(system, u)), np.sqrt(energies).clip(max=1))
            rough /= self.corrected
            if not rtol < rough.max() < before / 2 or steps >= limit:
                # The correction is at hand. If it is nearly exact, it may spare a refinement.
                left, given = (rows.dot(x, x / self.traits.weights).real for x in (r - product, r))
                u += (steps < limit) * (left < 1e-2 * given) * z
                break
            before, target = rough.max(), size * ratio(np.full(len(size), rtol), rough)
            done = gmres.cycle(system, z, np.maximum(target, 1e-14 * size), limit - steps, product)
            u += done.step
            steps += done.directions
            if (done.left <= target).all():
                return rough * ratio(done.left, size), steps
        return rough, steps


class _Tolerance:
    """The `StoppingRule` of a solve: the estimates in energy and in the values meet the goal."""

    def __init__(
        self, solver: Solver, block: LoadBlock, shot: Shot, goal: Goal, state: Convergence
    ) -> None:
        self._formulation, self._block, self._state = solver.formulation, block, state
        self._goal, self._conforming, self.watch = goal, shot.jumps is None, None
        if goal.rtol is not None and goal.pointwise:
            self.watch = solver.watch(block, shot.u, state, goal.rtol)
            state.unsettled = self.watch.unsettled

    def residual(self, u: np.ndarray) -> np.ndarray:
        product = self._formulation.apply(u)
        self.energy, self.scale = self._block.measure(u, product, self._goal)
        return self._block.residual(u, product)

    def errors(self, last: Correction) -> np.ndarray | None:
        rtol, visible, scale = self._goal.rtol, self._state.visible, self.scale
        unseen = self._formulation.unseen(last.r)
        tolerated = np.maximum(1e3 * last.squares, 1e-3 * np.maximum(self.energy, scale))
        if self._conforming and (unseen > tolerated).any():
            rough = "or any petsc_options ask for too rough a solve"
            raise Singular(f"the coarse system was not solved: {SINGULAR}, {rough}")
        squares = (last.squares + unseen) / (visible if self._conforming else 1)
        # With no energy yet, the error is the whole solution.
        self.estimate = np.sqrt(ratio(squares, np.where(scale > 0, scale, last.squares + unseen)))
        worst = self.estimate.max()
        if visible.min() < _UNSEEN and worst > 1:
            raise Singular(f"the iteration does not settle: {SINGULAR}")
        self.in_values = self.watch.estimate(last) if self.watch and worst <= rtol else None
        in_values = np.inf if self.in_values is None else self.in_values.max()
        if rtol is None or not rtol < max(worst, in_values if self.watch else 0):
            return None
        # The error's own size counts too, as the scale may fall with it.
        return np.array([worst, worst * np.sqrt(scale[self.estimate.argmax()]), in_values])

    def aim(self, last: Correction) -> np.ndarray:
        if self.watch and self.in_values is not None:
            self.watch.restart()
        return (0.9 * max(self._goal.rtol or 0.0, 1e-15)) ** 2 * self.scale


def _joined(a: Solution, b: Solution) -> Solution:
    """a + i b."""
    scale = a.scale + b.scale
    estimate = np.sqrt(ratio(a.estimate**2 * a.scale + b.estimate**2 * b.scale, scale))
    jumps = None if a.jumps is None or b.jumps is None else a.jumps + 1j * b.jumps
    both = a.w + 1j * b.w, a.offset + 1j * b.offset, a.energy + b.energy, scale, estimate
    joined = Solution(*both, a.shares + b.shares, max(a.iterations, b.iterations), jumps)
    if a.value_estimate is None or b.value_estimate is None:
        return joined
    return joined._replace(value_estimate=np.maximum(a.value_estimate, b.value_estimate))
