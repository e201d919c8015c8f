"""The lowest eigenpairs of a pencil, by a block Davidson method. Collective.

Each step adds a rough solve for the residual of every pair that is not yet accurate. That solve
also gives the pair's error. SLEPc's Davidson and LOBPCG solvers would call it column by column,
where a block costs a quarter as much for each, and they stop on residuals that a contrast swells.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.linalg.pencils import orthonormal
from edgems.linalg.subspace import COLUMNS, Pencil, Subspace
from edgems.runtime.parallel import dot
from edgems.runtime.progress import track

type Solve = Callable[[np.ndarray], np.ndarray]

_MOST_STEPS = 150
_ROOM = 3  # the subspace's columns, over the block's
_CROWDED = 1.1  # the block grows while its highest value is within this factor of a wanted one
_WIDE = 1e5  # a ratio of values at which the high modes' masses are lost beside the low ones'
_SAFETY = 5.0  # for a gap that the spare pairs overstate
_NULL = 1e-4  # of the shift: a value below it is found only to within rtol of that


class RitzPairs(NamedTuple):
    values: np.ndarray  # of the whole block, which has some more than were asked for
    vectors: np.ndarray  # their coefficients in the subspace
    subspace: Subspace
    error: float  # the largest estimate, relative, among the values that were asked for


def block_for(count: int) -> int:
    """The spare vectors speed the last ones up, and show how far off the next eigenvalue is."""
    return count + max(4, count // 5)


def lowest(
    pencil: Pencil, solve: Solve, count: int, rtol: float, shift: float = 0.0,
    start: Iterable[np.ndarray] = (), hopeless: Callable[[np.ndarray], bool] = lambda _: False,
) -> RitzPairs:  # fmt: skip
    """``solve`` is a rough inverse of A + shift M. Random vectors make up for a missing ``start``.

    The search ends early if its values, which are upper bounds, are found ``hopeless``.
    """
    most, rng = pencil.size, np.random.default_rng(pencil.comm.rank)
    subspace = Subspace(pencil, _ROOM * min(block_for(count), most), "ask for fewer eigenpairs")

    def add_noise(columns: int) -> None:
        for done in range(0, columns, COLUMNS):
            noise = rng.uniform(-1, 1, (len(pencil.free), min(COLUMNS, columns - done)))
            subspace.append(solve(pencil.products(noise * pencil.free[:, None])[1]))

    for vectors in start:
        subspace.append(vectors)
    block = min(max(block_for(count), subspace.size), most)
    add_noise(block - subspace.size)
    # For each pair: its value when its residual r was last measured, and rᵀA⁻¹r over its energy.
    measured, squares, earlier = np.zeros(0), np.zeros(0), np.zeros((0, 0))
    for step in track(range(1, _MOST_STEPS + 1), "eigenpairs", total=0):
        values, vectors = subspace.modes(shift)
        if not len(values):
            raise InputError("m is zero on all the free dofs: there is no finite eigenvalue")
        if wide := values[:block][-1] + shift > _WIDE * (values[0] + shift):
            values, vectors = subspace.modes(np.sqrt((values[0] + shift) * values[:block][-1]))
        values, vectors = values[:block], vectors[:, :block]
        if len(values) < count and step > 3:
            raise InputError(f"m gives only {len(values)} finite eigenvalues: ask for no more")
        if hopeless(values):
            return RitzPairs(values, vectors, subspace, np.inf)
        levels, whole = values + shift, len(values) < block or block == most
        measured, squares = (
            np.resize(np.append(x, np.ones(block)), len(values)) for x in (measured, squares)
        )
        allowed = rtol * np.maximum(values, _NULL * shift) / levels
        # A pair is measured again if it was corrected, or if another has taken its place.
        errors = _errors(levels, squares, whole)
        stale = np.abs(levels - measured) > (2 * errors + 1e-13) * levels
        active = np.flatnonzero(stale | _unsettled(levels, squares, errors > allowed, count))
        subspace.reserve(_ROOM * block)
        if wide or subspace.size + len(active) > _ROOM * block:
            vectors = _restart(subspace, vectors, earlier, shift, afresh=wide)
        earlier, measured[active], corrections = vectors[:, active], levels[active], []
        for some in np.array_split(active, -(-len(active) // COLUMNS)) if len(active) else ():
            x = subspace.combine(vectors[:, some])
            residuals, masses = pencil.products(x)
            masses *= dot(pencil.comm, x, residuals) / dot(pencil.comm, x, masses)
            residuals -= masses
            del x, masses
            w = solve(residuals)
            squares[some] = np.abs(dot(pencil.comm, residuals, w)) / levels[some]
            corrections.append((some, w))
        errors = _errors(levels, squares, whole)
        going = _unsettled(levels, squares, errors > allowed, count)
        if len(values) >= count and not going[: count if whole else None].any() and step > wide:
            break
        while corrections:
            some, w = corrections.pop()
            subspace.append(w if going[some].all() else w[:, going[some]])
        if step % 4 == 0 and not whole and levels[-1] < _CROWDED * levels[count - 1]:
            block += (more := min(max(8, block // 2), most - block))
            add_noise(more)
        elif len(values) < block:
            add_noise(block - len(values))
    return RitzPairs(values, vectors, subspace, float(rtol * (errors / allowed)[:count].max()))


def _errors(levels: np.ndarray, squares: np.ndarray, whole: bool) -> np.ndarray:
    """Of the Ritz values, relative: the residual squared over the gap to what the block lacks."""
    beyond = np.inf if whole else (levels * (1 - np.sqrt(squares))).max()
    gaps = 1 - levels / max(beyond, levels[0])
    return squares / np.maximum(gaps / _SAFETY, np.sqrt(squares) + 1e-300)


def _unsettled(levels: np.ndarray, squares: np.ndarray, poor: np.ndarray, count: int) -> np.ndarray:
    """A mask. A spare pair is settled once its value cannot fall among the wanted ones."""
    if len(levels) <= count:
        return poor
    clear = 3 * np.sqrt(squares) < 1 - levels[count - 1] / levels
    return poor & ~(clear & (np.arange(len(levels)) >= count))


def _restart(
    subspace: Subspace, vectors: np.ndarray, earlier: np.ndarray, shift: float, afresh: bool
) -> np.ndarray:
    """Keep the Ritz vectors, and the directions in which they last moved, as LOBPCG does."""
    energy = subspace.stiffness + shift * subspace.mass
    moves = np.pad(earlier, ((0, subspace.size - len(earlier)), (0, 0)))
    for _ in range(2):
        moves -= vectors @ np.linalg.solve(vectors.T @ energy @ vectors, vectors.T @ energy @ moves)
    moves = moves @ orthonormal(moves.T @ energy @ moves)
    subspace.shrink(subspace.pencil.comm.bcast(np.hstack([vectors, moves])), afresh)
    return np.eye(subspace.size, vectors.shape[1])
