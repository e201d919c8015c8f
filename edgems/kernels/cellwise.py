"""Element matrices, from FFCx's kernels, and their products."""

from typing import Any

import numpy as np

from edgems.kernels.native import at, kernel, prefetch, release, subroutine, tabulate_tensor
from edgems.kernels.vectors import add_squares, add_steps, assign, axpy, dot

_LARGE = 2.0**200  # a coefficient beside which the rest of a form is lost, whatever the units
_MOST_CANCELLATION = 8.0  # in a shared matrix, as in C (1 − s) + s; past it the kernel is called


@kernel
def link(cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    head, following = np.empty(count, np.int32), np.empty(len(cells), np.int32)
    for cell in range(count):
        head[cell] = -1
    for term in range(len(cells) - 1, -1, -1):
        following[term] = head[cells[term]]
        head[cells[term]] = term
    return head, following


@kernel
def tabulate(
    cells: np.ndarray,
    head: np.ndarray,
    following: np.ndarray,
    kernels: np.ndarray,
    facets: np.ndarray,
    addresses: np.ndarray,
    sharing: int,
    linear: bool,
    values: np.ndarray,
    constants: np.ndarray,
    nodes: np.ndarray,
    x: np.ndarray,
    result: np.ndarray,
) -> None:
    corners, unpermuted = np.empty((len(cells), nodes.shape[1], 3)), np.zeros(2, np.uint8)
    size, width, points = result.shape[1] * result.shape[2], values.shape[1], 3 * nodes.shape[1]
    listed = len(following) > 0  # else each cell has one term of kernel 0, which reads no facet
    for i in range(len(cells)):  # a loop of its own, so that its cache misses overlap
        if cells[i] < len(head):
            term = head[cells[i]]
            prefetch(at(values, term * values.shape[1]))
            if listed:
                prefetch(at(following, term))
                prefetch(at(kernels, term))
            numbers, here = at(nodes, cells[i] * nodes.shape[1]), at(corners, i * points)
            for node in range(nodes.shape[1]):
                point = at(x, 3 * numbers[node])
                for axis in range(3):
                    here[3 * node + axis] = point[axis]
    c, permutation = at(constants, 0), at(unpermuted, 0)
    # The matrix of cell `model` with no coefficients, then its slope in each.
    model, shared, slopes, probe = -1, -1, np.zeros((width + 1, size)), np.zeros(width + 1)
    norms, combined, last = np.zeros(width + 1), np.empty(size), -1  # combined is term last's
    for i in range(len(cells)):
        term = head[cells[i]] if cells[i] < len(head) else -1
        matrix, here = at(result, i * size), at(corners, i * points)
        while term >= 0:
            which = kernels[term] if listed else 0
            address, w = addresses[which], at(values, term * width)
            if model < 0 and which < sharing:
                model, shared = i, which
                for j in range(width + 1 if linear else 0):
                    slope = at(slopes, j * size)
                    probe[j] = _LARGE if j else 0.0
                    tabulate_tensor(
                        address, slope, at(probe, 1), c, here, at(facets, 0), permutation
                    )
                    probe[j] = 0.0
                    for entry in range(size if j else 0):
                        slope[entry] = (slope[entry] - slopes[0, entry]) / _LARGE
                    norms[j] = np.sqrt(dot(slope, slope, size))
            if which == shared and _translates(here, at(corners, model * points), points):
                room = at(combined, 0)
                if last < 0 or _differ(w, at(values, last * width), width):
                    if not (linear and _combine(at(slopes, 0), at(norms, 0), w, width, room, size)):
                        combined[:] = 0.0
                        tabulate_tensor(address, room, w, c, here, at(facets, term), permutation)
                    last = term
                axpy(matrix, 1.0, room, size)
            else:
                tabulate_tensor(address, matrix, w, c, here, at(facets, term), permutation)
            term = following[term] if listed else -1
    release((corners, unpermuted, slopes, probe, norms, combined))


@subroutine
def _differ(a: Any, b: Any, count: int) -> bool:
    different = False
    for i in range(count):
        different |= a[i] != b[i]
    return different


@kernel
def differing(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A mask of the rows that differ. NumPy is slow along short rows."""
    found, width = np.empty(len(a), np.bool_), a.shape[1]
    for i in range(len(a)):
        found[i] = _differ(at(a, i * width), at(b, i * width), width)
    return found


@subroutine
def _combine(slopes: Any, norms: Any, w: Any, count: int, room: Any, size: int) -> bool:
    """The shared matrix for the coefficients w, and whether its terms are clear of cancelling."""
    assign(room, 1.0, slopes, size)
    gross = norms[0]
    for j in range(1, count + 1):
        if w[j - 1] != 0.0:
            axpy(room, w[j - 1], at(slopes, j * size), size)
            gross += abs(w[j - 1]) * norms[j]
    return gross * gross <= _MOST_CANCELLATION**2 * dot(room, room, size)


@subroutine
def _translates(a: Any, b: Any, count: int) -> bool:
    """Whether two cells' edges agree as far as their coordinates' rounding can tell."""
    off = 0
    for axis in range(3):
        if off:
            break
        tolerance = 4e-16 * (abs(a[axis]) + abs(b[axis]) + abs(a[count - 3 + axis]))
        for i in range(3 + axis, count, 3):
            off += abs((a[i] - a[axis]) - (b[i] - b[axis])) > tolerance
    return off == 0


@kernel
def quadratic_forms(matrices: np.ndarray, dofmap: np.ndarray, u: np.ndarray) -> np.ndarray:
    """uᵀ A u less Σ a(1, v) u². It sums differences, so a constant in u costs no digits."""
    k, m = dofmap.shape[1], u.shape[1]
    result = np.zeros((len(dofmap), m))
    for cell in range(len(dofmap)):
        matrix, dofs, sums = at(matrices, cell * k * k), at(dofmap, cell * k), at(result, cell * m)
        for a in range(k):
            for b in range(a):
                weight = (matrix[a * k + b] + matrix[b * k + a]) / 2
                one, other = at(u, dofs[a] * m), at(u, dofs[b] * m)
                if m < 8:
                    for j in range(m):
                        sums[j] -= weight * (one[j] - other[j]) ** 2
                else:
                    add_squares(sums, -weight, one, other, m)
    return result


def add_differences(
    matrices: np.ndarray, dofmap: np.ndarray, u: np.ndarray, out: np.ndarray
) -> None:
    """out += Σⱼ Aᵢⱼ (uⱼ − uᵢ), for dofs × columns of the matrices' type."""
    block = u.shape[1] > 2 and u.dtype.kind == "f"
    (_add_to_real_block if block else _add_differences)(matrices, dofmap, u, out)


@kernel
def _add_differences(
    matrices: np.ndarray, dofmap: np.ndarray, u: np.ndarray, out: np.ndarray
) -> None:
    k, m = dofmap.shape[1], u.shape[1]
    for cell in range(len(dofmap)):
        dofs = at(dofmap, cell * k)
        for a in range(k):
            row, own, sums = (
                at(matrices, (cell * k + a) * k),
                at(u, dofs[a] * m),
                at(out, dofs[a] * m),
            )
            if m == 1:
                flow = 0.0
                for b in range(k):
                    flow += row[b] * (at(u, dofs[b])[0] - own[0])
                sums[0] += flow
                continue
            for b in range(k):
                other, weight = at(u, dofs[b] * m), row[b]
                for c in range(m):
                    sums[c] += weight * (other[c] - own[c])


@kernel
def _add_to_real_block(
    matrices: np.ndarray, dofmap: np.ndarray, u: np.ndarray, out: np.ndarray
) -> None:
    """Each row is summed in registers."""
    k, m = dofmap.shape[1], u.shape[1]
    for cell in range(len(dofmap)):
        dofs = at(dofmap, cell * k)
        for a in range(k):
            row, own = at(matrices, (cell * k + a) * k), at(u, dofs[a] * m)
            add_steps(at(out, dofs[a] * m), row, at(u, 0), dofs, k, own, m)


@kernel
def lower_to_largest(dofmap: np.ndarray, sizes: np.ndarray, out: np.ndarray) -> None:
    """Lower ``out`` at each cell's dofs to the largest of their ``sizes``."""
    k = dofmap.shape[1]
    for cell in range(len(dofmap)):
        dofs, largest = at(dofmap, cell * k), 0.0
        for a in range(k):
            largest = max(largest, sizes[dofs[a]])
        for a in range(k):
            out[dofs[a]] = min(out[dofs[a]], largest)
