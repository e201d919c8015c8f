"""The loads' factors g(t) as piecewise polynomials, against which a mode is integrated exactly."""

from collections.abc import Callable, Sequence

import numpy as np

from edgems.exceptions import InputError

type TimeFactor = Callable[[float], complex] | complex

_TERMS = 6  # of a polynomial
_NODES = (1 + np.polynomial.legendre.leggauss(_TERMS)[0]) / 2
# A polynomial is checked just inside its ends, so that a jump at an end belongs to neither piece.
_CHECK_POINTS = np.array([1e-9, 0.27, 0.5, 0.73, 1 - 1e-9])
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_FITS = 1e-7  # of the largest value so far: how well a polynomial must fit
_SHORTEST = 1e-11  # of the last time: a piece in which a jump is left
_MOST_PIECES = 200_000
_BATCH = 256  # pieces
_SERIES = 24  # terms of a Taylor series, for arguments up to 2


class Forcing:
    """From a ``start`` to each of some rising ``times``. The fit starts with ``samples`` pieces.

    Attributes:
        values: Of each g just before each time, as factors × times.
        briefest: The least time from a sharp change in g, or from the start, to one of the times.
    """

    def __init__(
        self, factors: Sequence[TimeFactor], start: float, times: np.ndarray, samples: int
    ) -> None:
        count = samples if any(map(callable, factors)) else 0
        even = np.linspace(start, times[-1], count + 1)
        nearest = np.abs(times[np.searchsorted(times, even).clip(max=len(times) - 1)] - even)
        before = np.abs(times[(np.searchsorted(times, even) - 1).clip(0)] - even)
        ends = np.union1d([start, *even[np.minimum(nearest, before) > 1e-9 * times[-1]]], times)
        starts, self._lengths, self._polynomials, cut = _fitted(factors, ends[:-1], np.diff(ends))
        self._last = np.searchsorted(starts + self._lengths / 2, times) - 1
        self.values = self._polynomials[self._last].sum(axis=1).T
        ends, lengths = (starts + self._lengths)[cut], self._lengths[cut]
        following = times[np.searchsorted(times, ends - lengths / 2)]
        self.briefest = (following - ends + 20 * lengths).min(initial=times[0] - start)

    def integrate(self, rates: np.ndarray, start: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """y at the times, for y′ = rates y + loads g(t), with a row for each rate."""
        dtype = np.result_type(rates, start, loads, self._polynomials)
        found, y, done = np.empty((len(self._last), len(rates)), dtype), start.astype(dtype), 0
        for first in range(0, len(self._lengths), _BATCH):
            some = slice(first, first + _BATCH)
            # Pieces that are equal but for rounding share their integrals.
            _, unlike, which = np.unique(np.log(self._lengths[some]).round(11), True, True)
            lengths = self._lengths[some][unlike, None]
            factors, weights = np.exp(lengths * rates), _moments(lengths * rates) * lengths
            gains = np.einsum("kpm,pkm->pm", weights[:, which], self._polynomials[some] @ loads.T)
            for piece, (kind, gain) in enumerate(zip(which.tolist(), gains, strict=True), first):
                y = factors[kind] * y + gain
                if piece == self._last[done]:
                    found[done], done = y, min(done + 1, len(found) - 1)
        return found.T


def _fitted(
    factors: Sequence[TimeFactor], starts: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The pieces' starts and lengths, their coefficients, and a mask of those that were cut."""
    shortest, origins, sizes = _SHORTEST * (starts[-1] + lengths[-1]), starts, None
    parts: list[tuple[np.ndarray, ...]] = []
    while len(starts):
        points = starts[:, None] + lengths[:, None] * np.append(_NODES, _CHECK_POINTS)
        values = sampled(factors, points)
        if sizes is None:
            sizes = np.maximum.accumulate(np.abs(values).max(axis=1))
            sizes = np.maximum(sizes, 1e-9 * sizes[-1])
        polynomials = _FIT @ values[:, :_TERMS]
        off = np.abs(np.vander(_CHECK_POINTS, _TERMS, True) @ polynomials - values[:, _TERMS:]).max(
            axis=1
        )
        scale = np.maximum(
            sizes[np.searchsorted(origins, starts, "right") - 1], np.abs(values).max(axis=1)
        )
        good = (off <= _FITS * scale).all(axis=1) | (lengths < shortest)
        parts.append(
            (starts[good], lengths[good], polynomials[good], np.full(good.sum(), bool(parts)))
        )
        starts, lengths = starts[~good], lengths[~good] / 2
        starts, lengths = np.append(starts, starts + lengths), np.tile(lengths, 2)
        if len(starts) > _MOST_PIECES:
            raise InputError(
                f"a g(t) of the loads is too rough to follow in {_MOST_PIECES:,} pieces: it must "
                "give the same value whenever it is called, and be smooth between its jumps"
            )
    every = [*map(np.concatenate, zip(*parts, strict=True))]
    return tuple(values[every[0].argsort()] for values in every)


def sampled(factors: Sequence[TimeFactor], points: np.ndarray) -> np.ndarray:
    """With a last axis for the factors."""
    times, columns = points.ravel().tolist(), []
    for g in factors:
        values = np.asarray([g(t) for t in times] if callable(g) else np.full(len(times), g))
        if values.shape != (len(times),) or values.dtype.kind not in "biufc":
            raise InputError("each g of the loads must be a number, or take a time and return one")
        if not (finite := np.isfinite(values)).all():
            raise InputError(
                f"a g of the loads is NaN or infinite at t = {times[finite.argmin()]:g}"
            )
        columns.append(1.0 * values)
    return np.reshape(columns, (len(factors), *points.shape)).transpose(1, 2, 0)


def _moments(z: np.ndarray) -> np.ndarray:
    """∫ exp(z (1 − s)) sᵏ ds over [0, 1], with k on a first axis.

    Their recurrence is stable upwards for a large z, and downwards for a small one.
    """
    small = np.abs(z) < 2
    low, high = np.where(small, z, 0.0), np.where(small, 1.0, z)
    upwards, downwards = [np.expm1(high) / high], [np.full_like(z, 1 / _SERIES)]
    for k in range(1, _TERMS):
        upwards.append((k * upwards[-1] - 1) / high)
    for k in range(_SERIES - 1, 0, -1):
        downwards.append((1 + low * downwards[-1]) / k)
    return np.where(small, downwards[: -_TERMS - 1 : -1], upwards)
