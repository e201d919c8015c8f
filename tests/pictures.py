"""Pictures, judged by what they show."""

import numpy as np
from PIL import Image

from tests.helpers import ROOT

MANUAL = ROOT / "docs" / "pictures"


def _thumbnail(path, signs):
    with Image.open(path) as image:
        small = np.asarray(image.convert("RGB").resize((24, 12), Image.Resampling.BOX), float)
    return small if signs else small.mean(axis=2)


def unlikeness(drawn, expected, signs=True):
    """The difference of two pictures, over the ink of the expected one. A blank page gives 1.

    Without ``signs``, red and blue count alike, as an eigenfunction's sign swaps them.
    """
    ours, theirs = _thumbnail(drawn, signs), _thumbnail(expected, signs)
    return np.abs(ours - theirs).sum() / (255 - theirs).sum()


def colours_by_panel(path, rows, columns):
    """How many colours each panel has, row by row. An empty panel has none.

    Greys do not count, nor do colours on under 100 pixels, such as those of a colour bar.
    """
    with Image.open(path) as image:
        pixels = np.asarray(image.convert("RGB"), int)
    panels = [p for row in np.array_split(pixels, rows) for p in np.array_split(row, columns, 1)]
    coloured = (panel[np.ptp(panel, axis=2) > 8] @ [1, 2**8, 2**16] for panel in panels)
    return np.array([(np.unique_counts(x).counts >= 100).sum() for x in coloured])
