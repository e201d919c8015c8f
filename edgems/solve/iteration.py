"""The one driver of conjugate gradients, over a system, a preconditioner and a stopping rule."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from edgems.linalg.krylov import Convergence, Correction, System, conjugate_gradients, flexible_cg


class StoppingRule(Protocol):
    """It is asked between runs of conjugate gradients, whose own residual drifts by rounding."""

    def residual(self, u: np.ndarray) -> np.ndarray:
        """The true residual. The rule may measure u on the way."""

    def errors(self, last: Correction) -> np.ndarray | None:
        """None if u is good enough. Else measures of its error: a run must halve one of them."""

    def aim(self, last: Correction) -> np.ndarray:
        """The squared error at which the run that now starts is to stop."""


def iterate(
    system: System[Correction], rule: StoppingRule, u: np.ndarray, state: Convergence,
    unsymmetric: Callable[[np.ndarray], Correction] | None = None, exacting: bool = False,
) -> Correction:  # fmt: skip
    """Improve u in place until the rule is met, the steps are spent, or rounding stops all gain.

    An ``unsymmetric`` preconditioner serves first, for as long as it gains. Unless the iteration
    is ``exacting``, a correction is reused if the true residual is within 1 % of its own.
    """
    last, least = None, np.array(np.inf)
    while True:
        used = system._replace(precondition=unsymmetric) if unsymmetric else system
        r = rule.residual(u)
        if last is None:
            last = used.precondition(r.copy())
        else:
            drift = np.subtract(last.r, r, out=last.r)
            stale = exacting or (system.inner(drift, drift) > 1e-4 * system.inner(r, r)).any()
            last.r[:] = r
            last = used.precondition(last.r) if stale else last
        del r
        if (errors := rule.errors(last)) is None or state.steps_left <= 0:
            return last
        if (errors < least / 2).any():
            least = np.minimum(errors, least)
            run = flexible_cg if unsymmetric else conjugate_gradients
            last = run(used, u, last, rule.aim(last), state)
        elif unsymmetric:
            unsymmetric, last, least = None, None, np.array(np.inf)
        else:
            return last
