"""Passes over the cells of a mesh, for which NumPy would copy every cell's vertices."""

import numpy as np

from edgems.kernels.native import kernel


@kernel
def coordinates(dofmap: np.ndarray, nodes: np.ndarray, points: np.ndarray, size: int) -> np.ndarray:
    """Vertices are a cell's first nodes. Unlike dolfinx's push-forward, a copy is exact."""
    x = np.empty((size, 3))
    for cell in range(len(dofmap)):
        for k in range(dofmap.shape[1]):
            for axis in range(3):
                x[dofmap[cell, k], axis] = points[nodes[cell, k], axis]
    return x


@kernel
def push_forward(
    dofmap: np.ndarray, nodes: np.ndarray, points: np.ndarray, size: int, weights: np.ndarray
) -> np.ndarray:
    """`coordinates` at any degree. It sums differences, so a dof in a grid plane stays in it."""
    x, nearest = np.empty((size, 3)), np.empty(len(weights), np.int64)
    for k in range(len(weights)):
        nearest[k] = weights[k].argmax()
    done = np.zeros(size, np.bool_)
    for cell in range(len(dofmap)):
        for k in range(dofmap.shape[1]):
            for axis in range(0 if done[dofmap[cell, k]] else 3):
                base, offset = points[nodes[cell, nearest[k]], axis], 0.0
                for node in range(weights.shape[1]):
                    offset += weights[k, node] * (points[nodes[cell, node], axis] - base)
                x[dofmap[cell, k], axis] = base + offset
            done[dofmap[cell, k]] = True
    return x


@kernel
def bounds(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.empty(3), np.empty(3)
    for axis in range(3):
        least, most = np.inf, -np.inf
        for dof in range(len(x)):
            least, most = min(least, x[dof, axis]), max(most, x[dof, axis])
        low[axis], high[axis] = least, most
    return low, high


@kernel
def sift(values: np.ndarray) -> np.ndarray:
    """The values less most of their repeats, which spares np.unique a sort of every cell."""
    table, result, count = np.empty(1 << 14), np.empty(len(values)), 0
    table[:] = np.inf
    bits = values.view(np.uint64)
    for i in range(len(values)):
        slot = (bits[i] * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(50)
        if table[slot] != values[i]:
            table[slot] = result[count] = values[i]
            count += 1
    return result[:count]


@kernel
def measure(
    dofmap: np.ndarray, x: np.ndarray, tolerance: np.ndarray, by_extent: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Midpoints, lower ends, (total, least) widths, and whether all vertices are box corners."""
    count, k, dim = dofmap.shape[0], dofmap.shape[1], x.shape[1]
    midpoints, starts, widths = np.empty((dim, count)), np.empty((dim, count)), np.empty((2, dim))
    off = 0
    for axis in range(dim):
        total, least = 0.0, np.inf
        for cell in range(count):
            low = high = mean = x[dofmap[cell, 0], axis]
            for v in range(1, k):
                value = x[dofmap[cell, v], axis]
                low = value if value < low else low
                high = value if value > high else high
                mean += value
            if off == 0:
                for v in range(k):
                    value = x[dofmap[cell, v], axis]
                    off += (value - low > tolerance[axis]) & (high - value > tolerance[axis])
                off += high - low <= tolerance[axis]
            midpoints[axis, cell] = (low + high) / 2 if by_extent else mean / k
            starts[axis, cell] = low
            total, least = total + (high - low), min(least, high - low)
        widths[0, axis], widths[1, axis] = total, least
    return midpoints, starts, widths, off == 0


@kernel
def layers(
    cuts: np.ndarray, midpoints: np.ndarray, dofmap: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    layers = np.empty(len(dofmap), np.int32)
    low, high = np.empty(size, np.int32), np.zeros(size, np.int32)
    for dof in range(size):
        low[dof] = len(cuts)
    layer = 0
    for cell in range(len(dofmap)):
        if not cuts[layer] <= midpoints[cell] < cuts[layer + 1]:
            layer, above = 0, len(cuts) - 1
            while above - layer > 1:
                middle = (layer + above) // 2
                if midpoints[cell] < cuts[middle]:
                    above = middle
                else:
                    layer = middle
        layers[cell] = layer
        for k in range(dofmap.shape[1]):
            dof = dofmap[cell, k]
            low[dof], high[dof] = min(low[dof], layer), max(high[dof], layer)
    return layers, low, high


@kernel
def position_keys(dofmap: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Integers that sort cells by z, y, x."""
    keys, sums = np.zeros(len(dofmap), np.int64), np.empty(len(dofmap))
    for axis in range(x.shape[1]):
        low, high = np.inf, -np.inf
        for cell in range(len(dofmap)):
            total = 0.0
            for k in range(dofmap.shape[1]):
                total += x[dofmap[cell, k], axis]
            sums[cell] = total
            low = total if total < low else low
            high = total if total > high else high
        scale = 1e6 / (high - low) if high - low > 1e-12 * max(abs(low), abs(high)) else 0.0
        for cell in range(len(dofmap)):
            # The odd offset keeps a grid's rows away from where rounding would decide.
            keys[cell] += np.int64((sums[cell] - low) * scale + 0.318309886) << (20 * axis)
    return keys


@kernel
def centres(dofmap: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Centres of the cells' extents, in units of their mean width."""
    centres = np.empty((len(dofmap), x.shape[1]))
    for axis in range(x.shape[1]):
        width = 0.0
        for cell in range(len(dofmap)):
            low = high = x[dofmap[cell, 0], axis]
            for k in range(1, dofmap.shape[1]):
                value = x[dofmap[cell, k], axis]
                low = value if value < low else low
                high = value if value > high else high
            centres[cell, axis] = low + high
            width += high - low
        scale = len(dofmap) / (2 * width) if width > 0.0 else 0.0
        for cell in range(len(dofmap)):
            centres[cell, axis] *= scale
    return centres
