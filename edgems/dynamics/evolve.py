"""Heat and waves, exactly in time to a tolerance, with no time step."""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Number
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from edgems.checks import check_rtol, checked_threads, real_array
from edgems.dynamics.fine_pencil import FinePencil
from edgems.dynamics.forcing import TimeFactor, sampled
from edgems.dynamics.heat import heat
from edgems.dynamics.krylov import Data
from edgems.dynamics.waves import waves
from edgems.exceptions import InputError
from edgems.linalg.krylov import by_parts
from edgems.operator import Operator
from edgems.operator.loads import LoadLike, as_given
from edgems.operator.operator import listed
from edgems.runtime import workers
from edgems.runtime.calls import public_call
from edgems.runtime.parallel import on_root

_MOST_TIMES = 100_000
_FINEST = 1e-9


@public_call()
def evolve(
    a: ufl.Form,
    m: ufl.Form,
    bcs: Sequence[fem.DirichletBC] | None = None,
    *,
    times: ArrayLike,
    start: fem.Function | complex = 0.0,
    velocity: fem.Function | complex | None = None,
    loads: Iterable[tuple[TimeFactor, LoadLike]] = (),
    rtol: float = 1e-4,
    periodic: str | None = None,
    threads: int | None = None,
) -> Iterator[fem.Function]:
    """Solve m u′ + a u = Σ g(t) L from t = 0; or, with a ``velocity``, m u″ + a u. Collective.

    It yields a new Function for each of the ``times``. There is no time step: each is within
    ``rtol`` of the fine mesh's exact solution in time. The start, the conditions and each L
    are read at the call. a, m and each g must not change until the last Function has been taken.

    Args:
        a: A real, symmetric form with no negative direction, as in `MultiscaleSpace`.
        m: The mass, which is positive in every cell.
        bcs: Dirichlet conditions, constant in time. They take the place of the start's values.
        times: From 0 on, and never falling.
        start: u at t = 0: a Function, or a number.
        velocity: u′ at t = 0, for a wave. Give 0 for one that starts at rest.
        loads: Pairs (g, L). g is a number, or a function of the time that is smooth between its
            jumps, and has no lone pulse briefer than 1/5,000 of the run. Rank 0 alone calls it.
            L is a linear form or an assembled vector.
        rtol: The error in the norm of m, relative to the solution at the same time.
        periodic: As in `MultiscaleProblem`.
        threads: As in `MultiscaleProblem`.
    """
    check_rtol(rtol, optional=False)
    workers.ask_for(checked_threads(threads))
    if rtol < _FINEST:
        raise InputError(f"rounding does not allow evolve an rtol below {_FINEST:g}: ask for less")
    times = _checked_times(times)
    fine = FinePencil(a, m, list(listed(bcs)), periodic)
    if not fine.M.everywhere:
        raise InputError("m is zero in some cells: evolve needs it positive in all")
    operator, free = fine.operator, fine.pencil.free[:, None]
    given = {"start": start} | ({} if velocity is None else {"velocity": velocity})
    state = np.column_stack([_values(operator, u, name) for name, u in given.items()])
    factors, vectors = _checked_loads(operator, loads)
    on_root(operator.comm, lambda: sampled(factors, times[None, -1:]))  # to refuse a bad g now
    values = operator.boundary_values()[:, None]
    lifted = operator.comm.allreduce(bool(values.any())) > 0
    first = np.where(free, state[:, :1], values)

    def data_for(shift: float) -> Data:
        """A solution with a + shift m takes the Dirichlet data off, and leaves a smooth load."""
        lift, more = values, []
        if lifted:
            fine.use(shift)
            lift = by_parts(lambda x: np.column_stack([*map(lift_of, x.T)]), values)
            more = [-by_parts(fine.A.times, lift)]
        rest = np.hstack([state[:, :1] - lift, state[:, 1:]])
        return Data(rest * free, np.hstack([values[:, :0], *vectors, *more]) * free, lift)

    def lift_of(part: np.ndarray) -> np.ndarray:
        solution = fine.solve(np.zeros((len(part), 1)), 1e-9, True, part)[0][:, 0]
        return np.where(free[:, 0], solution, part)

    later, repeats = np.unique(times[times > 0], return_counts=True)
    method = heat if velocity is None else waves
    blocks = method(fine, data_for, factors + [1.0] * lifted, later, rtol)
    if not fine.pencil.size:  # every dof is held
        blocks = (first for _ in later)
    return _functions(operator, first, int((times == 0).sum()), blocks, repeats.tolist(), threads)


def _functions(
    operator: Operator,
    first: np.ndarray,
    at_start: int,
    blocks: Iterator[np.ndarray],
    repeats: list[int],
    threads: int | None,
) -> Iterator[fem.Function]:
    for _ in range(at_start):
        yield operator.function(first[:, 0])
    if not repeats:  # with no later time, the method must not start
        return
    counts = iter(repeats)
    while True:
        with public_call(threads):
            if (block := next(blocks, None)) is None:
                return
            if operator.comm.allreduce(not np.isfinite(block).all()):
                raise InputError("the solution overflows: scale the start, the loads or the time")
        for column in np.asfortranarray(block).T:
            for _ in range(next(counts)):
                yield operator.function(column)


def _checked_times(times: ArrayLike) -> np.ndarray:
    times = np.atleast_1d(real_array("times", times))
    if times.ndim != 1 or not 0 < len(times) <= _MOST_TIMES:
        raise InputError(f"times must be a list of 1 to {_MOST_TIMES:,} numbers")
    if not (np.isfinite(times).all() and times[0] >= 0 and (np.diff(times) >= 0).all()):
        raise InputError("times must be finite, start at 0 or later, and never fall: sort them")
    return times


def _values(operator: Operator, u: Any, name: str) -> np.ndarray:
    if not isinstance(u, Number):
        return operator.values_of(u, f"{name}, unless it is a number,")
    value = real_array(name, np.array(u), or_complex=operator.scalar.kind == "c")
    if not np.isfinite(value):
        raise InputError(f"{name} is NaN or infinite: every value must be finite")
    return np.full(operator.halo.owned, value, operator.scalar)


def _checked_loads(operator: Operator, loads: Any) -> tuple[list[TimeFactor], list[np.ndarray]]:
    pairs: list[Any] = (
        list(loads) if isinstance(loads, Iterable) and not isinstance(loads, ufl.Form) else [None]
    )
    for pair in pairs:
        if not (isinstance(pair, Sequence) and len(pair) == 2 and _is_factor(pair[0])):
            raise InputError(
                "loads is a list of pairs (g, L): a plain number or a Python function of t, and a "
                "load, which may hold any Constant"
            )
    real = operator.scalar.kind != "c"
    return [_real(g) if real else g for g, _ in pairs], [
        as_given(operator, L)[:, None] for _, L in pairs
    ]


def _is_factor(g: object) -> bool:
    return isinstance(g, Number) or (
        callable(g) and not isinstance(g, ufl.Form | ufl.core.expr.Expr)
    )


def _real(g: Any) -> TimeFactor:
    def checked(t: float) -> Any:
        if isinstance(value := g(t) if callable(g) else g, complex):
            raise InputError(
                "a g of the loads is complex, and this dolfinx is built for real scalars"
            )
        return value

    return checked if callable(g) else checked(0.0)
