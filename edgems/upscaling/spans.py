"""The directions in which the boundary has a hold on each connected part of a medium.

A part's *span* Π projects onto them. It feels a mean gradient g only as Πg, and a mean strain ε as
ΠεΠ: the rest it takes up at no cost, by staying level or by moving rigidly. A part whose span is
zero is *loose*.
"""

from typing import NamedTuple

import numpy as np

from edgems.kernels.components import least_joined


class Reach(NamedTuple):
    """By part: its span, and by axis whether a path leads through it from side to side."""

    spans: np.ndarray
    crossing: np.ndarray

    @property
    def loose(self) -> np.ndarray:
        return ~self.spans.any(axis=(1, 2))

    def driven(self, axis: int) -> np.ndarray:
        """A mask of the parts that a mean gradient along an axis drives a flow through."""
        return self.spans[:, axis, axis] > 0

    def of(self, parts: np.ndarray) -> "Reach":
        return Reach(self.spans[parts], self.crossing[parts])


def between_sides(touched: np.ndarray, linear: bool) -> Reach:
    """From parts × axes × ends: which sides they touch. ``linear`` data hold them on all."""
    crossing, open_ = touched.all(axis=2), touched.any(axis=2)
    beside = open_.sum(axis=1, keepdims=True) > open_
    return Reach((crossing | beside & linear)[..., None] * np.eye(touched.shape[1]), crossing)


def around(count: int, pairs: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, Reach]:
    """Join some parts: the second of each pair meets the first when moved by so many periods.

    Returns the whole that each belongs to, and the wholes' reach, with the box as a unit cube. A
    span is that of the whole's *windings*: the periods by which its closed paths advance.
    """
    least, (first, second) = least_joined(count, pairs), pairs.T
    placed, offsets = least == np.arange(count), np.zeros((count, shifts.shape[1]))
    whole = (np.cumsum(placed) - 1)[least]
    while not placed.all():
        for old, new, sign in ((first, second, 1), (second, first, -1)):
            some = np.flatnonzero(placed[old] & ~placed[new])
            some = some[np.unique(new[some], return_index=True)[1]]
            offsets[new[some]], placed[new[some]] = offsets[old[some]] + sign * shifts[some], True
    windings = offsets[first] + shifts - offsets[second]
    grams = np.zeros((whole.max(initial=-1) + 1, *[shifts.shape[1]] * 2))
    np.add.at(grams, whole[first], windings[:, :, None] * windings[:, None])
    return whole, Reach(_onto_range(grams), np.einsum("paa->pa", grams) > 0)


def stretched(reach: Reach, lengths: np.ndarray) -> Reach:
    """For boxes of these lengths, by part or for all, in place of the unit cube."""
    vectors, rank = (
        np.linalg.svd(lengths[..., None] * reach.spans)[0],
        np.einsum("paa->p", reach.spans),
    )
    vectors *= np.arange(vectors.shape[2]) < np.rint(rank)[:, None, None]
    return reach._replace(spans=_tidy(vectors @ vectors.mT, reach.crossing))


def _onto_range(grams: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(grams)
    vectors *= (values > 1e-12 * values[:, -1:])[:, None]
    return vectors @ vectors.mT


def _tidy(spans: np.ndarray, crossing: np.ndarray) -> np.ndarray:
    """Exact wherever a span lies along the axes, so that what nothing resists is exactly zero."""
    along_axes = np.rint(np.einsum("paa->p", spans)) == crossing.sum(axis=1)
    exact = crossing[:, :, None] * np.eye(spans.shape[1])
    return np.where(
        along_axes[:, None, None], exact, spans * crossing[:, None] * crossing[..., None]
    )
