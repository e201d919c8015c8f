"""From loads to solutions with one formulation: one shot, its estimate, and the iteration."""

from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from edgems.exceptions import SINGULAR, Singular
from edgems.formulations.formulation import Formulation, Shot, Traits
from edgems.linalg import gmres
from edgems.linalg.krylov import Progress, System, conjugate_gradients, flexible_cg, ratio
from edgems.operator import Operator, contrast
from edgems.solve.block import Block, Goal, Loads, Solution
from edgems.solve.values import Gauge, Watch
from edgems.space import FineSpace

_UNSEEN = 1e-13  # share of an error that the local problems see
_SUNK = 1e-3  # of the range: an error in one shot's values that an extreme contrast is blamed for


@dataclass(frozen=True)
class Solver:
    """A formulation that is up to date. Every method is collective.

    Attributes:
        space, fixed, definite: The operator's space, held dofs and kind, when this was made.
        extreme: Whether the contrast is so high that rounding must be watched.
        contrast: The stiffest cell's matrix over the softest's.
        visible: The least share of an error that a sweep corrects, as a `trial` has found.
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
    visible: float = 1.0
    settled: bool = True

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
        block = Block(self.operator, self.formulation, self.traits, loads)
        shot = self.formulation.one_shot(block.task(goal.rtol is not None))
        if self.definite:
            return self.iterate(block, shot, goal)
        rough, steps = self.gmres(shot.u, block.loads, goal)
        zero = np.zeros(len(rough))
        return Solution(block.expand(shot.u), block.offset, zero, zero, rough, zero[None], steps)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """A x on the free rows."""
        return self.traits.rows.free(self.formulation.apply(x))

    def iterate(self, block: Block, shot: Shot, goal: Goal) -> Solution:
        """For a definite form: estimate the shot's error, and sweep until that meets the goal."""
        formulation, dot, u = self.formulation, self.traits.rows.dot, shot.u
        rtol, limit = goal.rtol, goal.limit
        symmetric, last, before = not self.traits.prefers_unsymmetric, None, np.full(3, np.inf)
        progress = Progress(np.full(u.shape[1], self.traits.blindness**-2), limit)
        watch = None
        if rtol is not None and goal.pointwise:
            watch = self._watch(block, u, progress, rtol)
            progress.unsettled = watch.unsettled
        while True:
            product = formulation.apply(u)
            energy, scale = block.measure(u, product)
            r, correct = (
                block.residual(u, product),
                partial(formulation.correct, symmetric=symmetric),
            )
            # Reuse the last correction if its residual is within 1 % of the true one. At a high
            # contrast, the net flow into an island may be lost in far less than that.
            if watch and self.contrast > contrast.MILD:
                last = None
            if last is None or (dot(last.r - r, last.r - r) > 1e-4 * dot(r, r)).any():
                last = correct(r)
            unseen, steps = formulation.unseen(r), limit - progress.steps_left
            tolerated = np.maximum(1e3 * last.squares, 1e-3 * np.maximum(energy, scale))
            if shot.jumps is None and (unseen > tolerated).any():
                rough = "or any petsc_options ask for too rough a solve"
                raise Singular(f"the coarse system was not solved: {SINGULAR}, {rough}")
            squares = (last.squares + unseen) / (progress.visible if shot.jumps is None else 1)
            # With no energy yet, the error is the whole solution.
            estimate = np.sqrt(ratio(squares, np.where(scale > 0, scale, last.squares + unseen)))
            worst, size = estimate.max(), (estimate * np.sqrt(scale))[estimate.argmax()]
            if progress.visible.min() < _UNSEEN and worst > 1:
                raise Singular(f"the iteration does not settle: {SINGULAR}")
            in_values = watch.estimate(last) if watch and rtol and worst <= rtol else None
            in_worst_value = np.inf if in_values is None else in_values.max()
            if rtol is None or not rtol < max(worst, in_worst_value if watch else 0):
                break
            if steps >= limit:
                break
            # The size counts beside the estimate, as the scale may fall with the error.
            if ((now := np.array([worst, size, in_worst_value])) < before / 2).any():
                method = conjugate_gradients if symmetric else flexible_cg
                before, target = np.minimum(now, before), (0.9 * max(rtol, 1e-15)) ** 2 * scale
                if watch and in_values is not None:
                    watch.restart()
                last = method(System(self.apply, correct, dot), u, last, target, progress)
            elif symmetric:
                break
            else:  # the sweeps have stagnated, which the symmetric method cannot
                symmetric, last, before = True, None, np.full(3, np.inf)
        if watch and rtol and not in_worst_value <= rtol:
            in_values = watch.estimate(last, beyond_noise=not self.extreme)
        elif rtol is None and goal.pointwise and self.extreme:  # the coarse shift drags islands
            shown = self._watch(block, u, progress, _SUNK)
            if (shown.over_range(last) > np.maximum(_SUNK, 10 * estimate)).any():
                contrast.refuse_spoilt_values(self.operator, one_shot=True)
        if not self.operator.comm.allreduce(block.values.any(), op=MPI.LOR):
            # The error is then orthogonal to u, so the fine solution has the energy of both.
            estimate = estimate / np.hypot(1, estimate * (scale == energy))
        found = energy, scale, estimate, last.shares, steps, shot.jumps
        return Solution(block.expand(u), block.offset, *found, value_estimate=in_values)

    def _watch(self, block: Block, u: np.ndarray, progress: Progress, rtol: float) -> Watch:
        gauge = Gauge(self.operator, block.offset, self.contrast, rtol, self.traits.rows.dofs)
        return Watch(gauge, block, u, progress.visible)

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
            z = system.precondition(rows.free(loads - whole))
            product, size = system.apply(z), gmres.norm(system, z)
            # A smooth solution is far larger in the weights than in any norm with a gradient.
            energies = ratio(np.abs(rows.dot(z, product)), np.abs(rows.dot(u, whole)))
            rough = np.maximum(ratio(size, gmres.norm(system, u)), np.sqrt(energies).clip(max=1))
            rough /= self.visible
            if not rtol < rough.max() < before / 2 or steps >= limit:
                break
            before, target = rough.max(), size * ratio(np.full(len(size), rtol), rough)
            done = gmres.cycle(system, z, np.maximum(target, 1e-14 * size), limit - steps, product)
            u += done.step
            steps += done.directions
            if (done.left <= target).all():
                return rough * ratio(done.left, size), steps
        return rough, steps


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
