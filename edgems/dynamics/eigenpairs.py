"""The lowest eigenpairs of a u = λ m u."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from edgems.checks import check_rtol, checked_threads, warn_if_short, whole_number
from edgems.dynamics.fine_pencil import FinePencil
from edgems.exceptions import InputError
from edgems.linalg import davidson
from edgems.linalg.subspace import COLUMNS, Subspace
from edgems.multiscale.reduced.model import ReducedModel
from edgems.operator.operator import listed
from edgems.runtime import workers
from edgems.runtime.calls import public_call
from edgems.solve import reduction
from edgems.solve.choice import Options

_ROUGHLY = 0.8  # how well a correction is solved for
_WORTH_A_SPACE = 2000  # dofs for each eigenpair, from which the multiscale space saves time
_TRUSTED = 2.5  # what the space lacks must be this much stiffer than the last wanted mode
_PROBES = 4  # steps that look for the softest thing that the space lacks
_LOWERINGS = 4


@public_call()
def eigenpairs(
    a: ufl.Form,
    m: ufl.Form,
    bcs: Sequence[fem.DirichletBC] | None = None,
    count: int = 20,
    *,
    rtol: float = 1e-7,
    periodic: str | None = None,
    threads: int | None = None,
) -> tuple[np.ndarray, list[fem.Function]]:
    """The lowest eigenvalues of a(u, v) = λ m(u, v) on the fine mesh, and their modes. Collective.

    The values ascend, each as often as it is multiple, and the modes are orthonormal in m. A body
    that nothing holds has its free motions first, with λ = 0 to rounding.

    Args:
        a: A real, symmetric form with no negative direction, as in `MultiscaleSpace`.
        m: Another. It may be zero in some cells, or lie on the boundary alone.
        bcs: Dirichlet conditions. The modes are zero there, whatever their values are.
        count: The number of eigenpairs, up to 2,000.
        rtol: The relative error of each value. That of a mode is about its root.
        periodic: As in `MultiscaleProblem`.
        threads: As in `MultiscaleProblem`.

    Warns:
        ConvergenceWarning: If rounding stops it short of ``rtol``.
    """
    count = whole_number("count", count, 1, reduction.MOST_MODES)
    check_rtol(rtol, optional=False)
    workers.ask_for(checked_threads(threads))
    fine = FinePencil(a, m, listed(bcs), periodic)
    if count > (size := fine.pencil.size):
        raise InputError(f"there are only {size:,} free dofs: ask for no more eigenpairs than that")
    in_plane = fine.operator.V.mesh.topology.dim == 2
    reduces = in_plane and fine.M.everywhere and size > _WORTH_A_SPACE * count
    engine_for = partial(reduction.engine_for, modes=count, options=Options()) if reduces else None
    shift = 0.0 if _needs_no_shift(fine) else _first_shift(fine)
    # With its spare pairs, the search must reach past a free body's six motions to a true scale.
    sought = min(max(count, 3), size) if shift and fine.operator.block_size > 1 else count
    for left in range(_LOWERINGS, -1, -1):
        fine.use(shift, engine_for)

        # A shift far above the wanted values presses them together, and hides their digits.
        def too_high(values: np.ndarray, limit: float = shift * bool(left)) -> bool:
            return bool(values[-1] < limit)

        start = _from_space(fine, count) if reduces else ()
        found = davidson.lowest(
            fine.pencil, partial(_solve, fine), sought, rtol, shift, start, too_high
        )
        if not too_high(found.values):
            break
        shift = max(found.values[-1] / 30, 1e-3 * shift)
    warn_if_short("eigenpairs", found.error, rtol)
    modes: list[fem.Function] = []
    for first in range(0, count, COLUMNS):
        vectors = found.subspace.combine(found.vectors[:, first : min(first + COLUMNS, count)])
        modes += map(fine.operator.function, np.asfortranarray(vectors).T)
    return found.values[:count], modes


def _solve(fine: FinePencil, loads: np.ndarray) -> np.ndarray:
    return fine.solve(loads, _ROUGHLY)[0]


def _needs_no_shift(fine: FinePencil) -> bool:
    """Whether a alone can be solved with. If it is refused for another cause, so is a + σ m."""
    try:
        fine.operator.follow(fine.operator.bcs, afresh=True)
    except InputError:
        return False
    return not fine.operator.nullspace.floating


def _first_shift(fine: FinePencil) -> float:
    """About the lowest nonzero eigenvalue of a mesh that has the median cell's material."""
    space, comm = fine.operator.space, fine.pencil.comm
    stiffness = np.concatenate(comm.allgather(fine.A.sizes[space.sample]))
    mass = comm.allreduce(fine.M.sizes.sum()) / space.cells
    return float(np.median(stiffness) / mass * space.cells ** (-2 / space.V.mesh.topology.dim))


def _from_space(fine: FinePencil, count: int) -> Iterable[np.ndarray]:
    """The multiscale space's lowest modes; or none, if it may have missed one."""
    # Several fields would each have units of their own in the space.
    if (fine.engine.operator.scaling.columns != 1).any():
        return ()
    model = reduction.reduce(fine.engine.current(), fine.M.elements, count, for_loads=False)
    space, every = model.space, np.ones(model.space.layout.numbering.boxes, bool)
    mass = model.matrix(
        space.numbers(), (x.real for x in space.project(fine.M.elements, every)), model.dim
    )
    softest = _softest_lacking(fine, model)
    values, vectors = model.lowest(mass, davidson.block_for(count) + count // 5, 1e-6)
    if not (len(values) > count and softest > _TRUSTED * values[count - 1]):
        return ()
    # A true eigenvalue is at least 1 / (1/θ + 1/softest), for the Ritz value θ of its rank.
    rivals = np.count_nonzero(1 / (1 / values + 1 / softest) < values[count - 1])
    return model.in_blocks(vectors[:, : max(rivals, davidson.block_for(count))])


def _softest_lacking(fine: FinePencil, model: ReducedModel) -> float:
    """The lowest Rayleigh quotient among the functions that are a-orthogonal to the space."""
    pencil, shift = fine.pencil, fine.shift
    lacking = Subspace(pencil, _PROBES, "use a coarser mesh")
    x = np.random.default_rng(pencil.comm.rank).uniform(-1, 1, (len(pencil.free), 1))
    loads = pencil.products(x * pencil.free[:, None])[1]
    for _ in range(_PROBES):
        stiffness, mass = pencil.products(model.prolong(model.solve(model.restrict(loads))))
        x = fine.solve(loads - stiffness - shift * mass, 1e-3)[0]
        lacking.append(x, products := pencil.products(x))
        loads = products[1] / np.sqrt(pencil.inner(x, products[1]).clip(1e-300))
    return lacking.modes(shift)[0].min(initial=np.inf) + shift
