"""How far cells may be cut to narrow a bracket, and what to say when that was not enough."""

from typing import NamedTuple

import numpy as np

from edgems.text import apart, counted, describe, option
from edgems.upscaling import best
from edgems.upscaling.options import Job

NO_FINER, NO_MEMORY = "the finest cut did not reach {}", "memory would have run out before {}"


class Budget(NamedTuple):
    """In cells: for a solve of the whole medium, for one of a block, and for all blocks."""

    whole: int
    each_block: int
    all_blocks: int

    def spent(self, job: Job, refined: bool) -> str:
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
