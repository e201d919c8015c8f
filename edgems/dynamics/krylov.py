"""A few global functions that hold a whole evolution: a rational Krylov space. Collective.

It is spanned by the start, and by repeated solves with a + σ m for the start and the loads. The
equation is projected onto it, and solved there mode by mode, exactly in time.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from edgems.dynamics.fine_pencil import FinePencil
from edgems.exceptions import InputError
from edgems.linalg.krylov import by_parts
from edgems.linalg.pencils import orthonormal
from edgems.linalg.subspace import COLUMNS, Subspace
from edgems.runtime.parallel import dot, on_root

_CURE = "pass fewer loads, or project them all onto a MultiscaleSpace"
_LONG = 60  # columns from which a chain takes its steps in batches
_BATCH = 16  # steps in one batch
_FIRST_ROOM = 24  # steps for which a new chain takes room
_SPOILT = 1e-4  # a solve's error, past which the space would mislead


class Data(NamedTuple):
    """Fine vectors as columns, which may be complex. The solution is the lift plus the rest."""

    state: np.ndarray  # the rest at the start; and for a wave, its velocity
    loads: np.ndarray
    lift: np.ndarray  # one column, which holds the Dirichlet data


class Modes(NamedTuple):
    """The Ritz pairs in the space, and the data in their terms."""

    values: np.ndarray
    vectors: np.ndarray
    state: np.ndarray
    loads: np.ndarray
    lift: np.ndarray


class _Chain(NamedTuple):
    columns: list[int]  # those of the subspace that one shift has given, and the start's
    loads: np.ndarray  # for its next solve


class KrylovSpace:
    """Each shift has its own chain of solves, which is kept orthonormal in a + σ m.

    Attributes:
        rtol: The tolerance of the next solves, in the norm of a + σ m.
    """

    def __init__(self, fine: FinePencil, data: Data, rtol: float) -> None:
        self._fine, self._data, self.rtol, pencil = fine, data, rtol, fine.pencil
        self.subspace, self._chains = Subspace(pencil, 0, _CURE), dict[float, _Chain]()
        masses = by_parts(fine.M.times, np.hstack([data.lift, data.state]))
        self._lift_squared = dot(pencil.comm, data.lift, masses[:, :1]).real.item()
        self._inputs = np.hstack([masses[:, 1:], data.loads, masses[:, :1]]) * pencil.free[:, None]
        self._first: _Chain | None = None
        self._complete = False

    def extend(self, shift: float, steps: int) -> bool:
        """Returns False once the chain has nothing to add: the space then holds the solution."""
        if self._complete:
            return False
        self._fine.use(shift)
        if self._first is None:
            start = self._add(_parts(self._data.state), [])
            self._first = start._replace(loads=np.hstack([start.loads, _parts(self._data.loads)]))
        chain = self._chains.get(shift, self._first)
        self.subspace.reserve(
            self.subspace.size + _FIRST_ROOM * chain.loads.shape[1] * (chain is self._first)
        )
        while steps and chain.loads.shape[1]:
            batch = min(steps, _BATCH) if len(chain.columns) > _LONG and steps > 3 else 1
            blocks = self._by_recurrence(chain, batch) if batch > 1 else [self._solve(chain.loads)]
            for block in blocks:
                chain = self._add(block, chain.columns)
            steps -= batch
        self._chains[shift] = chain
        return chain.loads.shape[1] > 0

    def _solve(self, loads: np.ndarray) -> np.ndarray:
        solutions, error = self._fine.solve(loads, self.rtol)
        if not error <= max(_SPOILT, self.rtol):
            raise InputError(
                f"rounding leaves the solves with a + {self._fine.shift:.2g} m an error of "
                f"{error:.0e}: lower the contrast, or hold what is free to move"
            )
        return solutions

    def _by_recurrence(self, chain: _Chain, steps: int) -> list[np.ndarray]:
        """Lanczos's steps, each made orthogonal only to the two before it.

        Passes over a long chain would cost more than the solves, so these steps share them. The
        last two come apart from the others, as the next steps go on from them.
        """
        pencil, shift, loads = self._fine.pencil, self._fine.shift, chain.loads
        tail = self.subspace.columns[:, chain.columns[-2 * loads.shape[1] :]]
        blocks: list[np.ndarray] = []
        stiffness, mass = pencil.products(tail)
        energy = stiffness + shift * mass
        while len(blocks) < steps and loads.shape[1]:
            x = self._solve(loads)
            stiffness, mass = pencil.products(x := x - tail @ pencil.inner(energy, x))
            gram = pencil.inner(x, product := stiffness + shift * mass)
            weights = on_root(pencil.comm, partial(orthonormal, gram))
            blocks.append(x @ weights)
            tail = np.hstack([tail[:, -loads.shape[1] :], blocks[-1]])
            energy = np.hstack([energy[:, -loads.shape[1] :], product @ weights])
            loads = mass @ weights
        return [np.hstack(blocks[:-2]), *blocks[-2:]] if len(blocks) > 2 else blocks

    def _add(self, x: np.ndarray, columns: list[int]) -> _Chain:
        """What is new in x to some columns."""
        subspace, pencil, shift = self.subspace, self._fine.pencil, self._fine.shift
        gram = (subspace.stiffness + shift * subspace.mass)[np.ix_(columns, columns)]
        stiffness, mass = pencil.products(x := np.ascontiguousarray(x))
        before = now = dot(pencil.comm, x, stiffness + shift * mass)
        for _ in range(2 * bool(columns)):  # a second pass, if the first has cancelled much
            weights = np.zeros((subspace.size, x.shape[1]))
            overlaps = pencil.inner(subspace.columns, stiffness + shift * mass)[columns]
            weights[columns] = np.linalg.solve(gram, overlaps)
            stiffness, mass = pencil.products(x := x - subspace.combine(weights))
            now, last = dot(pencil.comm, x, stiffness + shift * mass), now
            if (now > 1e-8 * last).all():
                break
        gram = pencil.inner(x, stiffness + shift * mass) * np.outer(*[now > 1e-22 * before] * 2)
        weights, first = on_root(pencil.comm, lambda: orthonormal(gram)), subspace.size
        subspace.append(x @ weights, (stiffness @ weights, mass := mass @ weights))
        return _Chain([*columns, *range(first, subspace.size)], mass)

    def complete(self) -> None:
        """Take the whole fine space instead, which must be small."""
        pencil = self._fine.pencil
        self.subspace, self._complete = Subspace(pencil, pencil.size, "use a coarser mesh"), True
        first = sum(pencil.comm.allgather(int(pencil.free.sum()))[: pencil.comm.rank])
        numbers = np.where(pencil.free, first + pencil.free.cumsum() - 1, -1)
        self.subspace.append(1.0 * (numbers[:, None] == np.arange(pencil.size)))

    def modes(self, shift: float) -> Modes:
        values, vectors = self._all_modes() if self._complete else self.subspace.modes(shift)
        projected = vectors.T @ by_parts(
            lambda x: self._fine.pencil.inner(self.subspace.columns, x), self._inputs
        )
        return Modes(values, vectors, *np.hsplit(projected, [self._data.state.shape[1], -1]))

    def _all_modes(self) -> tuple[np.ndarray, np.ndarray]:
        pencil, A, M = self._fine.pencil, self.subspace.stiffness, self.subspace.mass
        # This shift shares the rounding between the lowest modes and the highest.
        shift = 1e-5 * (A.diagonal() / M.diagonal()).max()
        inverses, vectors = on_root(pencil.comm, lambda: scipy.linalg.eigh(M, A + shift * M))
        vectors, values = vectors[:, ::-1] / np.sqrt(inverses[::-1]), np.empty(len(A))
        for first in range(0, len(A), 8 * COLUMNS):  # Rayleigh's quotients have twice the digits
            x = self.subspace.combine(vectors[:, first : first + 8 * COLUMNS])
            stiffness, mass = (dot(pencil.comm, x, product) for product in pencil.products(x))
            values[first : first + 8 * COLUMNS] = stiffness / mass
        return values.clip(0), vectors

    def norms(self, modes: Modes, u: np.ndarray) -> np.ndarray:
        """In m, of the lift plus some columns of modal amplitudes."""
        squares = (np.abs(u) ** 2 + 2 * (modes.lift.conj() * u).real).sum(axis=0)
        return np.sqrt((squares + self._lift_squared).clip(1e-12 * self._lift_squared))

    def translated(self, old: Modes, amplitudes: np.ndarray, new: Modes) -> np.ndarray:
        """From the modes of the space when it was smaller, to its present ones."""
        overlaps = new.vectors.T @ self.subspace.mass[:, : len(old.vectors)] @ old.vectors
        return overlaps @ amplitudes

    def vectors(self, modes: Modes, amplitudes: np.ndarray) -> np.ndarray:
        return self.subspace.combine(modes.vectors @ amplitudes)


def _parts(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(x).view(float)
