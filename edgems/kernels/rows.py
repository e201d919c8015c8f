"""Moving and combining the rows of local blocks.

Compiled because NumPy's indexing costs several times the arithmetic on blocks this small.
"""

import numpy as np

from edgems.kernels.native import at, kernel
from edgems.kernels.vectors import assign, axpy


@kernel
def take(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """x[rows]."""
    m = x.shape[1]
    result = np.empty((len(rows), m), x.dtype)
    for i in range(len(rows)):
        if m == 1:
            result[i, 0] = at(x, rows[i])[0]
        else:
            assign(at(result, i * m), 1.0, at(x, rows[i] * m), m)
    return result


@kernel
def add(x: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """x[rows] += values."""
    m = x.shape[1]
    for i in range(len(rows)):
        if m == 1:
            at(x, rows[i])[0] += values[i, 0]
        else:
            axpy(at(x, rows[i] * m), 1.0, at(values, i * m), m)


@kernel
def take_across(columns: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """The first rows of out = columns.T[rows]."""
    for i in range(len(rows)):
        for c in range(len(columns)):
            out[i, c] = at(columns, c * columns.shape[1] + rows[i])[0]


@kernel
def put_across(columns: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """The reverse."""
    for i in range(len(rows)):
        for c in range(len(columns)):
            at(columns, c * columns.shape[1] + rows[i])[0] = values[i, c]


@kernel
def restrict(functions: np.ndarray, rows: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out += functionsᴴ x[rows]."""
    for i in range(len(rows)):
        for k in range(functions.shape[1]):
            weight = functions[i, k].conjugate()
            for c in range(x.shape[1]):
                out[k, c] += weight * x[rows[i], c]


@kernel
def prolong(functions: np.ndarray, rows: np.ndarray, x: np.ndarray, weights: np.ndarray) -> None:
    """x[rows] += functions weights."""
    for i in range(len(rows)):
        for k in range(functions.shape[1]):
            for c in range(x.shape[1]):
                x[rows[i], c] += functions[i, k] * weights[k, c]


@kernel
def placed(place: np.ndarray, rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of the rows whose place is not −1: those places, and their values."""
    places, kept, count = np.empty(len(rows), np.int32), np.empty(values.shape, values.dtype), 0
    for i in range(len(rows)):
        if place[rows[i]] >= 0:
            places[count] = place[rows[i]]
            for k in range(values.shape[1]):
                kept[count, k] = values[i, k]
            count += 1
    return places[:count], kept[:count]


@kernel
def number(ids: np.ndarray, scratch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ids by first appearance, and each id's place among them.

    ``scratch`` has a −1 for every possible id, before and after.
    """
    distinct, places, count = np.empty(len(ids), np.int32), np.empty(len(ids), np.int32), 0
    for i in range(len(ids)):
        if scratch[ids[i]] < 0:
            scratch[ids[i]] = count
            distinct[count] = ids[i]
            count += 1
        places[i] = scratch[ids[i]]
    for i in range(count):
        scratch[distinct[i]] = -1
    return distinct[:count].copy(), places


@kernel
def deposit(
    solutions: np.ndarray,
    chi: np.ndarray,
    times_chi: bool,
    dofs: np.ndarray,
    loads: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """out[dofs] += (χ) solutions; returns the real parts of their products with loads[dofs]."""
    m = loads.shape[1]
    result = np.zeros(m)
    energies = at(result, 0)
    for i in range(len(dofs)):
        solution, load, row = at(solutions, i * m), at(loads, dofs[i] * m), at(out, dofs[i] * m)
        weight = chi[i] if times_chi else 1.0
        for c in range(m):
            energies[c] += (solution[c] * load[c].conjugate()).real
            row[c] += weight * solution[c]
    return result
