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

    Greys are left out, and so are the margins that hold titles and colour bars.
    """
    with Image.open(path) as image:
        pixels = np.asarray(image.convert("RGB"), int)
    counts = []
    for row in np.array_split(pixels, rows):
        for panel in np.array_split(row, columns, axis=1):
            height, width, _ = panel.shape
            inner = panel[int(0.1 * height) : int(0.85 * height), : int(0.68 * width)]
            counts.append(len(np.unique(inner[np.ptp(inner, axis=2) > 8] @ [1, 2**8, 2**16])))
    return np.array(counts)
