"""The effective permeability of a box."""

import numpy as np

from edgems.cli.model import Model


def effective_permeability(model: Model, outflows: list[float]) -> float | None:
    """k in Darcy's law Q = k A Δp / L over the file's box, if there is a pressure drop."""
    if len(model.conditions) != 2:
        return None
    first, second = model.conditions.values()
    if not first.side or second.side != (first.side[0], 1 - first.side[1]):
        return None
    extent, drop = np.ptp(model.box, axis=0), second.value - first.value
    length = extent[first.side[0]]
    return float(outflows[0] * length**2 / (extent.prod() * drop)) + 0.0 if drop else None
