"""Pages as one array, of which only those that are wanted are unpacked."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from edgems.exceptions import InputError
from edgems.io.raster import Lazy, Window


def stacked(
    where: Path, counts: tuple[int, ...], plane: tuple[int, ...], page: Callable[[int], np.ndarray]
) -> Lazy:
    """Pages of the shape ``plane``, numbered through the ``counts`` with the last fastest."""

    def load(window: Window) -> np.ndarray:
        numbers = np.arange(np.prod(counts, dtype=int)).reshape(counts)[window[: len(counts)]]
        pages = [page(number)[window[len(counts) :]].copy() for number in numbers.ravel().tolist()]
        if any(pixels.shape[len(plane) :] == (3,) for pixels in pages):  # greys among colours
            pages = [p if p.ndim > len(plane) else p[..., None].repeat(3, -1) for p in pages]
        if len({(pixels.shape, pixels.dtype) for pixels in pages}) > 1:
            raise InputError(f"{where}: the slices differ in depth or colour: save them alike")
        stack = np.ma.stack if any(map(np.ma.is_masked, pages)) else np.stack
        return stack(pages).reshape(*numbers.shape, *pages[0].shape)

    return Lazy((*counts, *plane), load)
