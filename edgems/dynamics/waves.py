"""m u″ + a u = Σ g(t) L, in one Krylov space for each stretch of time. Collective.

A space needs about one solve for each radian of the highest frequency that matters. So a long run
is cut into stretches, each of which starts from the last one's end.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from edgems.dynamics.fine_pencil import FinePencil
from edgems.dynamics.forcing import Forcing, TimeFactor
from edgems.dynamics.heat import SAMPLES
from edgems.dynamics.krylov import Data, KrylovSpace, Modes
from edgems.exceptions import InputError
from edgems.linalg.subspace import COLUMNS
from edgems.runtime.parallel import on_root

_RADIANS = 16.0  # the first shift is the square of the frequency that has so many in the run
_FIRST_STEPS = 8
_ENDS = 32  # times in each stretch at which it may end
_MARGIN = 0.2  # of rtol: the change in a round at which the solutions count as settled
_BYTES = 1e9  # of a stretch's space
_FEWEST, _MOST = 60, 600  # steps of a stretch, whatever those bytes allow
_SMALL = 600  # dofs up to which all modes are found at once
_DENSE = 6000  # dofs up to which they are, if the stretches would take longer
_MOST_SOLVES = 300_000


class _Motion(NamedTuple):
    """Modal amplitudes, as modes × times."""

    modes: Modes
    times: np.ndarray
    u: np.ndarray
    v: np.ndarray
    frequencies: np.ndarray  # as a column, and at least that of the whole run
    swings: np.ndarray  # the size of each mode's oscillation about its static deflection


class _Stretch:
    """From one time to as late a one as a space of limited size can follow."""

    def __init__(self, run: "_Run", data: Data, start: float) -> None:
        self._run, self._data, self._start = run, data, start
        self.space = KrylovSpace(run.fine, data, max(1e-4 * run.rtol, 1e-11))

    def _look_at(self, length: float) -> None:
        run, end = self._run, min(self._start + length, self._run.times[-1])
        asked = run.times[(run.times > self._start) & (run.times <= end)]
        self._times = np.union1d(asked, np.linspace(self._start, end, _ENDS + 1)[1:])
        shares = (self._times - self._start) / run.times[-1]
        given = run.factors, self._start, self._times, int(_ENDS + SAMPLES * shares[-1])
        self._forcing = on_root(run.fine.pencil.comm, lambda: Forcing(*given))
        # The errors of the stretches have phases of their own, so they add up in squares.
        self._allowed = _MARGIN * run.rtol * np.sqrt(shares[-1])

    def _motion(self, modes: Modes) -> _Motion:
        end = self._run.times[-1]
        omega = np.sqrt(modes.values).clip(1e-4 / end)[:, None]
        rates, (u, v) = 1j * np.vstack([omega, -omega]), np.tile(modes.state, (2, 1)).T
        y = self._forcing.integrate(rates[:, 0], v + rates[:, 0] * u, np.tile(modes.loads, (2, 1)))
        forth, back = np.vsplit(y, 2)
        u, v = (forth - back) / (2j * omega), (forth + back) / 2
        u, v = (u, v) if self._run.is_complex else (u.real, v.real)
        omega = omega.clip(1 / end)
        swings = np.hypot(
            np.abs(u - modes.loads @ self._forcing.values / omega**2), np.abs(v) / omega
        )
        return _Motion(modes, self._times, u, v, omega, swings)

    def _scales(self, motion: _Motion) -> np.ndarray:
        """A standing wave passes through zero, so its amplitude counts a little too."""
        amplitudes = np.linalg.norm(
            np.hypot(np.abs(motion.u), np.abs(motion.v) / motion.frequencies), axis=0
        )
        least = np.maximum(0.02 * amplitudes, 1e-6 * amplitudes.max())
        return np.maximum(self.space.norms(motion.modes, motion.u), least)

    def _settled(self, old: _Motion, new: _Motion) -> np.ndarray:
        """A mask of the times."""
        u, v = (self.space.translated(old.modes, x, new.modes) for x in (old.u, old.v))
        changes = np.hypot(np.abs(new.u - u), np.abs(new.v - v) / new.frequencies)
        return np.linalg.norm(changes, axis=0) <= self._allowed * self._scales(new)

    def _highest(self, motion: _Motion) -> float:
        """The largest eigenvalue that has a part in the motion."""
        tails = np.sqrt(np.cumsum(motion.swings[::-1] ** 2, axis=0))[::-1]
        felt = (tails > self._allowed / 2 * self._scales(motion)).any(axis=1)
        return motion.modes.values[felt].max(initial=0.0)

    def follow(self, length: float) -> tuple[_Motion, int]:
        """The motion, and the number of its times that it is right for."""
        run, comm, old, steps = self._run, self._run.fine.pencil.comm, None, 0
        self._look_at(length)
        while True:
            more = max(4, steps // 6) if steps else _FIRST_STEPS
            growing, steps = self.space.extend(run.shift, more), steps + more
            new = self._motion(self.space.modes(run.shift))
            # Solves at a low shift cannot tell high frequencies apart, and would seem to settle.
            if (highest := comm.bcast(self._highest(new))) > 10 * run.shift:
                run.shift, old, steps = min(highest, 30 * run.shift), None, 0
                self.space = KrylovSpace(run.fine, self._data, max(1e-4 * run.rtol, 1e-11))
                continue
            if not growing or (old and comm.bcast(self._settled(old, new).all())):
                return new, len(new.times)
            while old and steps >= run.steps:
                count = comm.bcast(np.append(self._settled(old, new), False).argmin())
                if (
                    count
                    and new.times[count - 1] - self._start >= (new.times[-1] - self._start) / 4
                ):
                    return new, count
                if new.times[-1] - self._start < 1e-9 * run.times[-1]:
                    raise InputError(
                        f"rounding keeps the wave from rtol = {run.rtol:g}: ask for less"
                    )
                self._look_at((new.times[-1] - self._start) / 4)
                old, new = self._motion(old.modes), self._motion(new.modes)
            old = new

    def by_all_modes(self) -> tuple[_Motion, int]:
        self.space.complete()
        self._look_at(np.inf)
        motion = self._motion(self.space.modes(0.0))
        return motion, len(motion.times)


class _Run:
    """What the stretches share."""

    def __init__(
        self, fine: FinePencil, factors: Sequence[TimeFactor], times: np.ndarray, rtol: float
    ) -> None:
        self.fine, self.factors, self.times, self.rtol = fine, factors, times, rtol
        self.shift, self.is_complex = (_RADIANS / times[-1]) ** 2, fine.operator.scalar.kind == "c"
        columns = (2 + len(factors)) * (1 + self.is_complex)  # that a step may add
        self.steps = int(np.clip(_BYTES / (8 * columns * fine.pencil.size), _FEWEST, _MOST))


def waves(
    fine: FinePencil, data_for: Callable[[float], Data], factors: Sequence[TimeFactor],
    times: np.ndarray, rtol: float,
) -> Iterator[np.ndarray]:  # fmt: skip
    """As `heat`."""
    run, now, length, size = _Run(fine, factors, times, rtol), 0.0, times[-1], fine.pencil.size
    data, dense = data_for(run.shift), size <= _SMALL
    while now < times[-1]:
        stretch = _Stretch(run, data, now)
        motion, count = stretch.by_all_modes() if dense else stretch.follow(length)
        end, space = motion.times[count - 1], stretch.space
        solves = space.subspace.size * (times[-1] - end) / (end - now)
        if size <= _DENSE and solves > 2e4 * (size / _DENSE) ** 3:
            dense = True
            continue
        if solves > _MOST_SOLVES:
            raise InputError(
                f"the start or the loads excite frequencies of about {run.shift**0.5:.2g} radians "
                f"a unit of time, which would take {solves:.1g} solves to follow: smooth them, "
                "shorten the run, or raise rtol"
            )
        asked = np.flatnonzero(np.isin(motion.times[:count], times))
        for first in range(0, len(asked), COLUMNS):
            yield (
                space.vectors(motion.modes, motion.u[:, asked[first : first + COLUMNS]]) + data.lift
            )
        state = np.column_stack([motion.u[:, count - 1], motion.v[:, count - 1]])
        data = data._replace(state=space.vectors(motion.modes, state))
        length, now = (end - now) * (2 if count == len(motion.times) else 1.1), end
        del stretch, space
