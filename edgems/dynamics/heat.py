"""m u′ + a u = Σ g(t) L, in one Krylov space for all the times. Collective."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from edgems.dynamics.fine_pencil import FinePencil
from edgems.dynamics.forcing import Forcing, TimeFactor
from edgems.dynamics.krylov import Data, KrylovSpace
from edgems.exceptions import InputError
from edgems.linalg.krylov import ratio
from edgems.linalg.subspace import COLUMNS
from edgems.runtime.parallel import on_root

_RATE = 8.0  # the best shift for one time t, times t
_RANGE = 100.0  # the ratio of the times that one shift serves
_STEPS = 2  # solves in a round
_TURN = 15  # rounds with one shift, before the next has its turn
_MOST = 200  # rounds for each shift
_MARGIN = 0.1  # of rtol: the change in a round at which the solutions count as settled
_SOLVES = 0.02  # of rtol: the tolerance of the first solves
_ROUGHEST = 1e-2  # that of the last
_FADED = 1e-10  # of the largest solution: the size below which an error is no longer relative
SAMPLES = 1024


def shifts_for(forcing: Forcing, end: float) -> list[float]:
    """They cover the rates from that of the whole run to that of its briefest transient."""
    count = max(1, math.ceil(math.log(end / forcing.briefest, _RANGE)))
    rates = np.geomspace(_RATE / end, _RATE / forcing.briefest, 2 * count + 1)
    return rates[1::2].tolist()


def heat(
    fine: FinePencil, data_for: Callable[[float], Data], factors: Sequence[TimeFactor],
    times: np.ndarray, rtol: float,
) -> Iterator[np.ndarray]:  # fmt: skip
    """The solutions at some positive, increasing times, a few columns at a time."""
    comm = fine.pencil.comm
    forcing = on_root(comm, lambda: Forcing(factors, 0.0, times, SAMPLES))
    pending = deque(shifts := shifts_for(forcing, times[-1]))
    data = data_for(shifts[0])
    space, last, turn = KrylovSpace(fine, data, _SOLVES * rtol), None, 0
    for _ in range(_MOST * len(shifts)):
        growing = space.extend(pending[0], _STEPS)
        modes = space.modes(shifts[0])
        u = forcing.integrate(-modes.values, modes.state[:, 0], modes.loads)
        sizes, settled = space.norms(modes, u), not growing
        if last and growing:
            changes = np.linalg.norm(u - space.translated(*last, modes), axis=0)
            least = _FADED * max(sizes.max(), np.linalg.norm(modes.state))
            change = comm.bcast(ratio(changes, np.maximum(sizes, least)).max())
            settled = change <= _MARGIN * rtol
            # The next vectors weigh less than this change, so their own errors may be that much
            # larger. With several shifts, one chain may yet make another's vectors weigh more.
            if len(shifts) == 1 and not settled:
                space.rtol = float(np.clip(_SOLVES * rtol / change, _SOLVES * rtol, _ROUGHEST))
        last, turn = (modes, u), turn + 1
        if settled or turn == _TURN:
            shift, turn = pending.popleft(), 0
            pending.extend([] if settled else [shift])
        if not pending:
            for first in range(0, len(times), COLUMNS):
                yield space.vectors(modes, u[:, first : first + COLUMNS]) + data.lift
            return
    raise InputError(f"rounding keeps the solution from settling to rtol = {rtol:g}: ask for less")
