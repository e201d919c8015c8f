"""Passes over the cells of a mesh for a flux σ = F − κ∇u, and for a Raviart–Thomas field near it.

FFCx would need that field's space built, and a pass for each quantity. A row of ``data`` has κ's
d × d entries, F, the source and the reaction coefficient. Sizes are passed as in `lanes`.
"""

from typing import Any

import numpy as np

from edgems.kernels.lanes import Size, zeros
from edgems.kernels.native import at, kernel, subroutine

# A cell's nodes, all nodes' coordinates along the mesh's axes, a cell's dofs, and u.
type Field = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# At some points of the reference cell, the gradients of the geometry's basis and of u's.
type Slopes = tuple[np.ndarray, np.ndarray]

GAP, SWING, REACH, WORK, DISSIPATION, MISSED, FOLD = range(7)
_BENT = 1e-9  # a change of the Jacobian within a cell


@subroutine
def _cofactors(A: Any, C: Any, d: Size) -> float:
    """Fill C with det A × A⁻ᵀ, and return det A."""
    if len(d) == 2:
        C[0], C[1], C[2], C[3] = A[3], -A[2], -A[1], A[0]
        return A[0] * C[0] + A[1] * C[1]
    for i in range(3):
        for j in range(3):
            r, s, p, q = (i + 1) % 3 * 3, (i + 2) % 3 * 3, (j + 1) % 3, (j + 2) % 3
            C[3 * i + j] = A[r + p] * A[s + q] - A[r + q] * A[s + p]
    return A[0] * C[0] + A[1] * C[1] + A[2] * C[2]


@subroutine
def _differences(values: Any, places: Any, out: Any, count: Size, width: int) -> None:
    """A cell's rows of values, less its first, which would cost digits."""
    for n in range(len(count)):
        for a in range(width):
            out[n * width + a] = values[places[n] * width + a] - values[places[0] * width + a]


@subroutine
def _slopes(values: Any, table: Any, out: Any, count: Size, width: int, d: Size) -> None:
    for a in range(width):
        for b in range(len(d)):
            total = 0.0
            for n in range(1, len(count)):
                total += values[n * width + a] * table[n * len(d) + b]
            out[a * len(d) + b] = total


@subroutine
def _times(A: Any, x: Any, scale: float, out: Any, d: Size) -> None:
    for a in range(len(d)):
        total = 0.0
        for b in range(len(d)):
            total += A[a * len(d) + b] * x[b]
        out[a] = scale * total


@subroutine
def _dot(x: Any, y: Any, d: Size) -> float:
    total = 0.0
    for a in range(len(d)):
        total += x[a] * y[a]
    return total


@subroutine
def _stretch(J: Any, inverse: Any, d: Size) -> float:
    """Gershgorin's bound on the largest eigenvalue of Jᵀ ``inverse`` J."""
    n, most, product = len(d), 0.0, zeros(d, d)
    for a in range(n * n):
        for c in range(n):
            product[a] += inverse[a // n * n + c] * J[c * n + a % n]
    for a in range(n):
        total = 0.0
        for b in range(n):
            entry = 0.0
            for c in range(n):
                entry += J[c * n + a] * product[c * n + b]
            total += abs(entry)
        most = max(most, total)
    return most


@subroutine
def _diameter(X: Any, inverse: Any, d: Size, k: Size) -> float:
    """Its square, between the vertices, with lengths measured by ``inverse``."""
    n, most, step, weighed = len(d), 0.0, zeros(d, d), zeros(d, d)
    for i in range(len(k)):
        for j in range(i):
            for a in range(n):
                step[a] = X[i * n + a] - X[j * n + a]
            _times(inverse, step, 1.0, weighed, d)
            most = max(most, _dot(step, weighed, d))
    return most


@kernel
def own_flows(
    field: Field, cells: np.ndarray, data: np.ndarray, slopes: Slopes, normals: np.ndarray,
    flows: np.ndarray, resistances: np.ndarray, jacobians: np.ndarray, d: Size, g: Size, k: Size,
) -> None:  # fmt: skip
    """σ's flow out through each facet, from its middle; and the resistance of the way there.

    ``normals`` are the reference facets', times their areas. Resistances are to be multiplied by
    the reference cell's volume.
    """
    (nodes, x, dofs, u), n, count = field, len(d), len(normals)
    for i in range(len(cells)):
        cell, X, U, kappa = cells[i], zeros(g, d), zeros(k, d), at(data, i * data.shape[1])
        _differences(at(x, 0), at(nodes, cell * len(g)), X, g, n)
        _differences(at(u, 0), at(dofs, cell * len(k)), U, k, 1)
        jacobians[cell] = 0.0
        for f in range(count):
            J, C, slope, N, driven = zeros(d, d), zeros(d, d), zeros(d, d), zeros(d, d), zeros(d, d)
            _slopes(X, at(slopes[0], f * len(g) * n), J, g, n, d)
            _slopes(U, at(slopes[1], f * len(k) * n), driven, k, 1, d)
            det = _cofactors(J, C, d)
            _times(C, driven, 1 / det, slope, d)
            _times(C, at(normals, f * n), 1.0 if det > 0 else -1.0, N, d)
            _times(kappa, N, 1.0, driven, d)
            flows[cell, f] = _dot(at(kappa, n * n), N, d) - _dot(driven, slope, d)
            resistances[cell, f] = abs(det) / (2 * _dot(driven, N, d))
            jacobians[cell] += det / count


@kernel
def compare(
    field: Field, cells: np.ndarray, data: np.ndarray, slopes: Slopes, shapes: np.ndarray,
    weights: np.ndarray, flows: np.ndarray, out: np.ndarray, d: Size, g: Size, k: Size,
) -> bool:  # fmt: skip
    """Integrals over each cell for the field q of these ``flows``. Returns whether any is bent.

    The columns of ``out`` are ‖q − σ‖² in κ⁻¹; ‖f − ∇·q‖² times the square of Poincaré's constant
    for the energy; the *reach* R; −∫ q·∇u; ‖q‖² in κ⁻¹; ∫ f − ∇·q; and the product of the extreme
    Jacobians, which is negative if the cell is folded. A function's variance over the
    reference cell is at most R / π² times its energy in the cell.
    ``data`` has a row for each point, or one for the whole cell.
    """
    (nodes, x, dofs, u), n, count, bent = field, len(d), flows.shape[1], False
    volume, simplex = weights.sum(), len(k) == len(d) + 1
    for i in range(len(cells)):
        cell, X, U, first, inverse = cells[i], zeros(g, d), zeros(k, d), zeros(d, d), zeros(d, d)
        _differences(at(x, 0), at(nodes, cell * len(g)), X, g, n)
        _differences(at(u, 0), at(dofs, cell * len(k)), U, k, 1)
        Q, outflow = at(flows, cell * count), 0.0
        for f in range(count):
            outflow += Q[f]
        gap = swing = work = dissipation = spread = reach = across = scale = moved = extent = 0.0
        missed, least, most, metric, turns = 0.0, np.inf, -np.inf, zeros(d, d), 0.0
        reaction, row = np.inf, at(data, i * data.shape[1] * data.shape[2])
        for p in range(len(weights)):
            if p < data.shape[1]:
                row, reduced = at(data, (i * data.shape[1] + p) * data.shape[2]), zeros(d, d)
                for a in range(n * n):  # a determinant of κ itself might overflow
                    reduced[a] = row[a] * (1 / row[0])
                    metric[a] = metric[a] if p else reduced[a]
                    turns = max(turns, abs(reduced[a] - metric[a]))
                scale = 1 / (_cofactors(reduced, inverse, d) * row[0])
                reaction = min(reaction, row[n * n + n + 1])
            J, C, slope, q, spare = zeros(d, d), zeros(d, d), zeros(d, d), zeros(d, d), zeros(d, d)
            _slopes(X, at(slopes[0], p * len(g) * n), J, g, n, d)
            _slopes(U, at(slopes[1], p * len(k) * n), spare, k, 1, d)
            det = _cofactors(J, C, d)
            size, over = weights[p] * abs(det), 1 / det
            _times(C, spare, over, slope, d)
            for a in range(n * n):
                first[a] = first[a] if p else J[a]
                moved, extent = max(moved, abs(J[a] - first[a])), max(extent, abs(J[a]))
            if p < data.shape[1] or moved > _BENT * extent:
                reach = max(reach, _stretch(J, inverse, d) * scale * abs(over) / volume)
                if simplex:
                    across = max(across, _diameter(X, inverse, d, k) * scale * abs(over) / volume)
            for a in range(n):
                spare[a] = 0.0
                for f in range(count):
                    spare[a] += Q[f] * at(shapes, (p * count + f) * n)[a]
            _times(J, spare, abs(over), q, d)
            _times(inverse, q, scale, spare, d)
            dissipation += size * _dot(q, spare, d)
            work -= size * _dot(q, slope, d)
            _times(row, slope, 1.0, spare, d)
            for a in range(n):
                q[a] += spare[a] - row[n * n + a]
            _times(inverse, q, scale, spare, d)
            gap += size * _dot(q, spare, d)
            rest = row[n * n + n] - outflow * abs(over) / volume
            swing, spread = swing + size * rest**2, spread + size * rest**2 * abs(det) * volume
            missed, least, most = missed + size * rest, min(least, det), max(most, det)
        bent |= moved > _BENT * extent
        if simplex:  # by the reference cell's diameter, √2, or by its own if it has one metric
            reach = min(2 * reach, np.inf if max(moved / extent, turns) > _BENT else across)
        out[cell, GAP], out[cell, REACH] = gap, reach
        out[cell, SWING] = min(spread * reach / np.pi**2, swing / max(reaction, 1e-300))
        out[cell, WORK], out[cell, DISSIPATION] = work, dissipation
        out[cell, MISSED], out[cell, FOLD] = missed, least * most
    return bent


@kernel
def pair_up(facets: np.ndarray, start: int, totals: np.ndarray, out: np.ndarray) -> None:
    """With an empty ``out``, add each half's number + 1 to its facet's total.

    Else write the number of the facet's other half there, or −1.
    """
    for h in range(len(facets)):
        if len(out):
            out[h] = totals[facets[h]] - (start + h + 1) - 1
        else:
            totals[facets[h]] += start + h + 1


@kernel
def average(
    own: np.ndarray, resistances: np.ndarray, opposite: np.ndarray, flows: np.ndarray,
    weights: np.ndarray,
) -> float:  # fmt: skip
    """The mean of the two ``own`` flows through each facet, and its conductance.

    Returns what the halves miss, squared and times their resistances. One on the boundary keeps its
    own. NumPy would touch eight times the memory for this.
    """
    spent = 0.0
    for h in range(len(flows)):
        first, second = min(h, opposite[h]), max(h, opposite[h])  # so both round alike
        near, far = resistances[first], resistances[second]
        weights[h] = 1 / (near + far)
        flow = (near * own[first] - far * own[second]) * weights[h]
        flows[h] = own[h] if first == second else flow if h == first else -flow
        spent += resistances[h] * (own[h] - flows[h]) ** 2
    return spent
