"""Which connected parts of a medium the conditions hold, and whether any path joins them."""

from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.text import counted


class Holding(NamedTuple):
    """The Dirichlet values by place, or with none, zero on the boundary."""

    values: dict[str, float]
    source: bool


class Pores(NamedTuple):
    kept: np.ndarray  # a mask of the cells
    sealed: bool  # no condition holds any cell; they are all kept, to be set to zero
    notes: list[str]
    remarks: list[str]


def survey(holding: Holding, parts: np.ndarray, touching: dict[str, np.ndarray]) -> Pores:
    """``parts`` numbers each cell's part from 0; ``touching`` lists the parts at each condition."""
    count, values = parts.max() + 1, holding.values
    least, most = np.full(count, np.inf), np.full(count, -np.inf)
    for name, some in touching.items():
        least[some] = np.minimum(least[some], values.get(name, 0.0))
        most[some] = np.maximum(most[some], values.get(name, 0.0))
    held, notes = least < np.inf, []
    remarks = [f"no cell touches {name}" for name, some in touching.items() if not len(some)]
    if not held.all():
        closed, cells = (~held).sum(), (~held[parts]).sum()
        if holding.source:
            raise InputError(
                f"no condition holds {closed:,} of the {count:,} parts of the medium ({cells:,} "
                "cells), and the source has no way out of them: give --source 0 to leave them "
                "out, or hold them with --dirichlet boundary=VALUE"
            )
        fate = "left out" if held.any() else "set to 0"
        notes.append(f"{counted(closed, 'closed pore')} of {counted(cells, 'cell')} {fate}")
    if len(set(values.values())) > 1 and not (least < most).any():
        remarks.append(f"no path joins {' and '.join(values)}: the flow between them is zero")
    return Pores(held[parts] | ~held.any(), not held.any(), notes, remarks)
