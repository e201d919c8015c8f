"""How far cells may be cut to narrow a bracket, and what to say when that was not enough."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from edgems.text import apart, counted, describe, option
from edgems.upscaling import best
from edgems.upscaling.cell_problem import Found
from edgems.upscaling.options import Job


class Narrowed(NamedTuple):
    found: Found
    parts: tuple[int, ...]  # of each cell, on the cut that gave it
    stopped: str | None  # why the gap was not reached, and the cure


class Rung(NamedTuple):
    """A finer cut. Its ``solve`` gives None if memory would run out."""

    parts: tuple[int, ...]
    cost: float
    solve: Callable[[], Found | None]


class Budget(NamedTuple):
    """In cells: for a solve of the whole medium, for one of a block, and for all blocks."""

    whole: int
    each_block: int
    all_blocks: int

    def narrow(
        self, job: Job, found: Found, parts: tuple[int, ...], ladder: Iterable[Rung]
    ) -> Narrowed:
        """Solve the whole medium on ever finer cuts, from what was ``found`` on these ``parts``."""
        if (gap := job.chosen_gap) is None:
            return Narrowed(found, parts, None)
        reason = "the finest cut did not reach {}"
        for rung in ladder:
            if (before := best.widest(found)[0]) <= 1 + gap:
                break
            if rung.cost > self.whole:
                reason = self._spent(job, max(parts) > 1)
                break
            if (finer := rung.solve()) is None:
                reason = "memory would have run out before {}"
                break
            if best.widest(finer)[0] < before and finer.estimate <= job.rtol**2:
                found, parts = finer, rung.parts
        reached = best.widest(found)[0] <= 1 + gap
        return Narrowed(found, parts, None if reached else reason.format(apart(1 + gap)))

    def affordable(self, blocks: np.ndarray, costs: np.ndarray, left: float) -> np.ndarray:
        """Those of some blocks, taken in order, that fit in what is ``left`` of the budget."""
        blocks = blocks[costs[blocks] <= self.each_block]
        return blocks[np.cumsum(costs[blocks]) <= left]

    def _spent(self, job: Job, refined: bool) -> str:
        """Why the whole medium was cut no further, with a place for the gap."""
        if job.gap is None and not refined:  # the medium is not a small one
            return f"{option('gap')} narrows them"
        return f"the budget of {self.whole:,} cells ran out before {{}}: {_cure(job)}"

    def too_wide(self, job: Job, bounds: np.ndarray | None) -> list[str]:
        """A remark on the blocks for which it ran out. Those with no bounds have NaN."""
        if bounds is None or (gap := job.chosen_gap) is None:
            return []
        widest = np.nan_to_num(best.ratios(bounds), nan=1.0, posinf=np.inf).max(axis=-1)
        if widest.size == 1 or not (count := (widest > 1 + gap).sum()):
            return []
        worst = np.add(np.unravel_index(widest.argmax(), widest.shape)[::-1], 1)
        return [
            f"the budget of {self.each_block:,} cells a block and {self.all_blocks:,} in all ran "
            f"out with the bounds of {counted(count, 'block')} over {apart(1 + gap)} apart, and "
            f"those of block {describe(worst)} {apart(widest.max())}: {_cure(job)}"
        ]


def _cure(job: Job) -> str:
    if job.gap is None:
        return f"{option('gap')} gives a larger budget"
    return f"{option('refine')} goes beyond it"
