"""The best estimate of a tensor: the geometric mean of its bounds.

It is never further from the truth than the root of their ratio. In 2-D the two bounds are nearly
dual, so that a checkerboard comes out within 2 %, however wide its bracket is.
"""

import numpy as np

from edgems.exceptions import InputError
from edgems.io.output.permeability import Blocks
from edgems.text import BOUNDARIES, apart, counted
from edgems.upscaling.cell_problem import Effective, Found

_OUTWARD = np.array([1 - 1e-12, 1 + 1e-12])  # lest rounding turn a bound that is sharp
_CROSSED = 1e-6  # by more than this, they cannot be trusted
_NULL = 1e-12  # an eigenvalue of a tensor that is scaled to a unit diagonal


def tensors(found: Found) -> np.ndarray:
    """By box. Where there are no bounds, those of the one scheme that ran."""
    if not (found.nodal and found.lower):
        return found.main.tensors
    diagonal = np.sqrt(bounds(found)).prod(axis=-1)
    upper, sizes = found.nodal.tensors, _diagonals(found.nodal) ** 0.5
    shape = _over(upper, sizes)
    if found.two_point:  # the rest follows the matrix geometric mean of the two schemes
        root, inverse = _power(shape, 0.5), _power(shape, -0.5)
        mean = root @ _power(inverse @ _over(found.two_point.tensors, sizes) @ inverse, 0.5) @ root
        mean = _over(mean + mean.mT, np.sqrt(2 * mean.diagonal(0, 1, 2).clip(0)))
        shape = np.where(upper != 0, mean, 0.0)
    result = shape * (diagonal[:, :, None] ** 0.5 * diagonal[:, None] ** 0.5)
    np.einsum("baa->ba", result)[:] = diagonal
    return result


def bounds(found: Found) -> np.ndarray:
    """Boxes × axes × the lower and the upper."""
    assert found.nodal and found.lower
    return bracket(_diagonals(found.lower), _diagonals(found.nodal))


def bracket(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    if (crossed := ~(low <= high * (1 + _CROSSED))).any():
        raise InputError(
            f"rounding has crossed the bounds, to {low[crossed][0]:.7g} and "
            f"{high[crossed][0]:.7g}: lower the contrast, or make the cells less flat"
        )
    return _OUTWARD * np.sort(np.stack([low, high], axis=-1))


def ratios(bounds: np.ndarray) -> np.ndarray:
    """The upper bounds over the lower. It is 1 where both are zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(bounds[..., 1] == 0, 1.0, bounds[..., 1] / bounds[..., 0])


def width_in_words(bounds: np.ndarray) -> str:
    """Of many brackets. Those of a κ of zero are not counted."""
    some = ratios(bounds)[bounds[..., 1] > 0] if (bounds > 0).any() else np.ones(1)
    return f"{apart(np.median(some))} apart in the median, and {apart(some.max())} at most"


def about_blocks(boundary: str, scheme: str, blocks: Blocks) -> list[str]:
    """The lines that head their include file."""
    lines = [f"Upscaled by edgems, with {BOUNDARIES[boundary]}. Units are the input's."]
    if blocks.bounds is None:
        lines += [f"These are the {scheme} scheme's values, with no bounds."]
    else:
        lines += ["Each value is the geometric mean of two bounds on the true one. They are"]
        lines += [f"{width_in_words(blocks.bounds)}."]
    but = f"But in {counted(blocks.estimated, 'block')}, a value is a two-point estimate."
    return lines + [but] * bool(blocks.estimated)


def on_rows(count: int, cause: str) -> list[str]:
    """A remark on the blocks for which a flow test says nothing."""
    return [
        f"{counted(count, 'block')} had {cause}: along that axis κ is that of the rows of cells "
        "side by side, with no bounds"
    ] * bool(count)


def widest(found: Found) -> np.ndarray:
    """By box, the largest of its `spreads`."""
    return spreads(found).max(axis=1)


def spreads(found: Found) -> np.ndarray:
    """By box and axis, the `ratios`; infinite where rounding has crossed the bounds."""
    assert found.nodal and found.lower
    each = ratios(np.stack([_diagonals(found.lower), _diagonals(found.nodal)], axis=-1))
    return np.where(each >= 1 - _CROSSED, each, np.inf)


def _diagonals(found: Effective) -> np.ndarray:
    return found.tensors.diagonal(0, 1, 2)


def _over(tensors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    sizes = np.where(sizes > 0, sizes, np.inf)
    return tensors / sizes[:, :, None] / sizes[:, None]


def _power(tensors: np.ndarray, exponent: float) -> np.ndarray:
    """Of symmetric tensors, on their range."""
    values, vectors = np.linalg.eigh(tensors)
    powers = (values > _NULL * values[:, -1:]) * values.clip(1e-300) ** exponent
    return vectors * powers[:, None] @ vectors.mT
