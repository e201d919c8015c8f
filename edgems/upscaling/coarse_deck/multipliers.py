"""The multipliers between blocks. Not collective."""

from dataclasses import replace

import numpy as np

from edgems.io.corner_points.connections import Connections, connections
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.pieces import Division
from edgems.upscaling.coarse_deck.leaks import Trial


def with_multipliers(
    grid: CornerGrid, division: Division, coarse: CornerGrid
) -> tuple[CornerGrid, np.ndarray]:
    """The ``coarse`` grid with them; and `Trial.ratios`, of its flows to the fine ones."""
    fine, links = connections(grid), connections(coarse)
    count = coarse.conducts.size

    def as_written(wanted: np.ndarray) -> np.ndarray:
        minus, plus = _by_block(links, wanted, count)
        return links.free * plus[links.axis, links.low] * minus[links.axis, links.high]

    trial = Trial(grid, fine, division, coarse, links)
    actual = trial.stop_leaks(as_written(_on_faces(fine, division, links)), as_written)
    factors = _by_block(links, actual, count).swapaxes(0, 1).reshape(coarse.multipliers.shape)
    return replace(coarse, multipliers=factors), trial.ratios(actual)


def _on_faces(fine: Connections, division: Division, links: Connections) -> np.ndarray:
    """The coarse ``links``' transmissibilities, with the barriers that lie on their faces."""
    block, count = division.block_of().ravel(), int(np.prod(division.blocks))
    fine = fine._replace(low=block[fine.low], high=block[fine.high])
    fine = fine.where(fine.low != fine.high)
    # A fault inside a column of blocks makes detours from one of them to a lower one.
    detour = (fine.axis < 2) & ((fine.low - fine.high) % (count // division.blocks[2]) == 0)
    upper, lower = np.minimum(fine.low, fine.high), np.maximum(fine.low, fine.high)
    low, high = np.where(detour, upper, fine.low), np.where(detour, lower, fine.high)
    axis = np.where(detour, 2, fine.axis)
    free, actual = (_sums(axis, low, x, count) for x in (fine.free * ~detour, fine.actual))
    entering, own = (
        _sums(axis, high, fine.actual, count),
        _sums(links.axis, links.low, links.free, count),
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        added = (1 / actual - np.where(free > 0, 1 / free, 0.0)).clip(0)
        factors = 1 / (1 + added * own)
    return links.free * factors[links.axis, links.low] * (entering[links.axis, links.high] > 0)


def _by_block(links: Connections, wanted: np.ndarray, count: int) -> np.ndarray:
    """The minus and plus forms, by axis and block, that come nearest to ``wanted`` values.

    At a fault a face has several connections. The plus form serves those of a high face alike,
    so the minus form must seal a low face whose neighbours stay open to other blocks.
    """
    low, high, axis, free, _ = links
    shut = (_sums(axis, high, wanted, count) == 0)[axis, high]
    passed, possible = (_sums(axis, low, x, count) for x in (wanted, free * ~shut))
    plus = np.divide(passed, possible, out=np.ones(passed.shape), where=possible > 0)
    plus[(passed == 0) & (_sums(axis, low, free, count) > 0)] = 0
    minus = _sums(axis, high, shut * plus[axis, low], count) == 0
    return np.array([minus, np.where(plus > 1 - 1e-9, 1.0, plus)])


def _sums(axis: np.ndarray, block: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """By axis and block."""
    return np.bincount(count * axis.astype(int) + block, values, 3 * count).reshape(3, count)
