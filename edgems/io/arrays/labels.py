"""Labels, grey levels and colours, and the κ that the user gives them."""

import re
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.io.arrays.coding import Census
from edgems.io.decoding import in_turn, is_number, number, number_range
from edgems.io.raster import Raster
from edgems.io.request import EVERY, Quantity, Request
from edgems.runtime.parallel import allreduce
from edgems.text import option

type Given = Sequence[tuple[str, tuple[float, ...]]]

_MOST = 12  # listed in a message, or taken for a label image
_DIGITS = {"rgb": 6, "rgba": 8}


def style_of(raster: Raster) -> str | None:
    """How a loaded raster's values are written if they must be labels: "whole", "rgb" or "rgba"."""
    if raster.kind in _DIGITS:
        return raster.kind
    return "whole" if raster.kind == "image" and raster.arrays[0].dtype.kind != "f" else None


class Labels:
    """The distinct ones among some rows of a field's values, on all ranks. Collective."""

    def __init__(
        self, values: np.ndarray, census: Census, quantity: Quantity, style: str | None = None
    ) -> None:
        self._symbol, self._option, _ = quantity
        self._values, self._style, self._comm = values, style, census.comm
        mine = _merged(values.ravel(), census.counts.repeat(values.shape[1]))
        every = map(np.concatenate, zip(*census.comm.allgather(mine), strict=True))
        self.found, self._counts = _merged(*every)

    def _name(self, label: float) -> str:
        digits = _DIGITS.get(self._style or "")
        return f"#{int(label):0{digits}x}" if digits else f"{label:.{15 if self._style else 6}g}"

    def __str__(self) -> str:
        """With their shares; of many, the commonest."""
        shown = np.sort(np.argsort(-self._counts, kind="stable")[:_MOST])
        shares = 100 * self._counts / self._counts.sum()
        text = ", ".join(f"{self._name(self.found[i])} ({shares[i]:.3g} %)" for i in shown)
        if len(self.found) <= _MOST:
            return text
        ends = f"{self._name(self.found[0])} to {self._name(self.found[-1])}"
        return f"{text}, … ({len(self.found):,} in all, from {ends})"

    @property
    def cure(self) -> str:
        ends = "#RRGGBB..#RRGGBB" if np.isnan(self._levels()).any() and self._style else "FROM..TO"
        ranges = f", or {option(self._option, {ends: 'VALUE'})} for a range" * (
            len(self.found) > _MOST
        )
        cure = (
            f"give {option(self._option, {'LABEL': 'VALUE'})} for each{ranges} (a value of 0 "
            "leaves those cells out)"
        )
        return cure + self.threshold

    @property
    def threshold(self) -> str:
        """For grey levels, advice to part them where Otsu's rule does: at the most variance."""
        levels = self._levels()
        if len(levels) <= _MOST or not np.array_equal(levels, np.rint(levels)):
            return ""
        order = np.argsort(levels)
        levels, shares = levels[order], self._counts[order] / self._counts.sum()
        total, mask = 1.0, ""
        if levels[1] - levels[0] > 0.1 * np.ptp(levels) and shares[0] > 0.05:
            total, mask = (
                1 - shares[0],
                f"; the level {levels[0]:g} looks like a mask, for {option('outside')}",
            )
            levels, shares = levels[1:], shares[1:] / total
        below = np.cumsum(shares)[:-1]
        moments = np.cumsum(shares * (levels - shares @ levels))[:-1]
        best = np.argmax(moments**2 / (below * (1 - below)))
        last = int((levels[best] + levels[best + 1] - 1) // 2)
        parted = {f"..{last}": 1, f"{last + 1}..": 0}
        return (
            f". If the pores are dark, {option(self._option, parted)} parts the grey "
            f"levels at Otsu's threshold, and gives them {total * below[best]:.3g} of the box{mask}"
        )

    def _channels(self, packed: np.ndarray) -> np.ndarray:
        """Red, green, blue and perhaps opacity, along a last axis."""
        shifts = np.arange(_DIGITS[self._style or ""] * 4 - 8, -1, -8)
        return packed.astype(np.int64)[..., None] >> shifts & 255

    def _levels(self) -> np.ndarray:
        """What a number names: the label, or of a colour the grey level, if it is a grey."""
        if self._style not in _DIGITS:
            return self.found
        channels = self._channels(self.found)[:, :3]
        return np.where(np.ptp(channels, axis=1) == 0, channels[:, 0], np.nan)

    def matching(self, label: str) -> np.ndarray:
        if label.lower() in (EVERY, "nan"):
            return np.isnan(self.found) | (label == EVERY)
        colour = rf"#?([0-9a-fA-F]{{{_DIGITS.get(self._style or '', 0)}}})"
        if self._style in _DIGITS and (ends := re.fullmatch(rf"{colour}(?:\.\.{colour})?", label)):
            low, high = self._channels(np.array([int(end or ends[1], 16) for end in ends.groups()]))
            channels = self._channels(self.found)
            return ((low <= channels) & (channels <= high)).all(axis=1)
        if is_number(label):  # a float may have been saved in single precision
            return np.isclose(self._levels(), number(label), 0 if self._style else 1e-6, 0)
        least, most = number_range(label) or (1, 0)
        return (least <= self._levels()) & (self._levels() <= most)

    def _all_named(self, given: Given) -> bool:
        named = [self.matching(label) for label, _ in given if ".." not in label]
        return bool(np.any([np.isnan(self.found), *named], axis=0).all())

    def _table(
        self, where: str, flag: str, given: Given, cuts: bool, remarks: list[str]
    ) -> np.ndarray:
        """A row for each label, or NaN. A label of its own goes before a range."""
        table = np.full((len(self.found), len(given[0][1])), np.nan)
        ranged = np.zeros(len(self.found), bool)
        for label, value in in_turn(given):
            match = self.matching(label)
            if not match.any():
                message = f"has no label {label!r}: its values are {self}"
                # A sample may lack a phase. But beside a range, a mistyped label would take its κ.
                if not (cuts or self._all_named(given)):
                    raise InputError(f"{where} {message}")
                remark = f"{'this part of ' * cuts}{where} {message}"
                remarks += [remark] * (remark not in remarks)
            if ".." in label and (table[match & ranged] != value).any():
                raise InputError(
                    f"{option(flag)}: the range {label} overlaps another: both ends count"
                )
            table[match], ranged[match] = value, label != EVERY
        return table

    def material(
        self, where: str, request: Request, axes: list[int], remarks: list[str]
    ) -> np.ndarray:
        """κ or E of the values, with its components as in `Request.rows`."""
        material = self._table(where, self._option, request.rows(axes), request.cuts, remarks)
        material[np.isnan(self.found)] = np.nan if request.nan is None else request.nan
        if (bare := np.isnan(material[:, 0])).any():
            label = self._name(self.found[bare][0])
            raise InputError(
                f"{where}: label {label} has no {self._symbol}: it holds {self}; {self.cure}"
            )
        if min(material.shape[1], self._values.shape[1]) > 1:
            raise InputError(
                f"{where} has a label for each axis: give each one number, not a tensor"
            )
        material = material[np.searchsorted(self.found, self._values)]
        return material.reshape(len(material), material.shape[1] * material.shape[2])

    def poisson(
        self, where: str, request: Request, young: np.ndarray, remarks: list[str]
    ) -> np.ndarray:
        """Poisson's ratio of the values, given their E. A pore needs none, and gets zero."""
        given = [(label, (value,)) for label, value in request.poisson or ()]
        ratios = self._table(where, "poisson", given, request.cuts, remarks)[:, 0]
        places, solid = np.searchsorted(self.found, self._values[:, 0]), np.zeros(len(ratios), bool)
        solid[places] = young > 0
        solid = allreduce(self._comm, solid, MPI.LOR)
        if (bare := np.isnan(ratios) & solid).any():
            raise InputError(
                f"{where}: label {self._name(self.found[bare][0])} has no Poisson's ratio: give "
                f"{option('poisson', {'LABEL': 'NU'})} for it; '..' stands for all the rest"
            )
        return np.where(solid, ratios, 0.0)[places]


def _merged(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found, which = np.unique(values, return_inverse=True)
    return found, np.bincount(which, counts, len(found))


def suspect(
    where: str, raster: Raster, values: np.ndarray, census: Census, of: Quantity
) -> list[str]:
    """Refuse values that must be labels, and remark on those that may be."""
    if style := style_of(raster):
        labels = Labels(values, census, of, style)
        what = "colours" if style in _DIGITS else "whole numbers"
        raise InputError(
            f"{where} is an image of {what}, which are labels: {labels}; {labels.cure}"
        )
    if raster.kind == "kappa" or values.shape[1] > 1:
        return []
    of_16_bits = raster.arrays[0].dtype.kind in "iu" and raster.arrays[0].dtype.itemsize == 2
    if of_16_bits and census(values[:, 0] < -1):
        labels = Labels(values, census, of)
        raise InputError(
            f"{where} holds {labels}, and {of.symbol} is never negative: {labels.cure}"
        )
    # Facies numbers and grey levels are small whole numbers, or the white of 16 bits.
    if census(~((values >= -1) & (values <= 65535) & (values == np.rint(values)))[:, 0]):
        return []
    found = (labels := Labels(values, census, of)).found
    if len(found) < 2 or (256 <= found[-1] < 65535 and not of_16_bits):
        return []
    if np.array_equal(found, np.arange(len(found))[:_MOST]) or np.array_equal(found, [-1, 1]):
        raise InputError(
            f"{where} holds only {labels}, which look like labels, not {of.symbol}: {labels.cure}"
        )
    return [
        f"the values {labels} are taken for {of.symbol} itself: if they are labels or grey levels, "
        f"give {option(of.option, {'LABEL': 'VALUE'})} for each{labels.threshold}"
    ]
