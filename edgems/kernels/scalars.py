"""Between real and complex arrays. What is real costs a quarter of the arithmetic."""

import numpy as np

from edgems.kernels.native import kernel


def narrowed(values: np.ndarray) -> np.ndarray:
    """As a real array, if nothing is lost by that."""
    if values.dtype.kind != "c":
        return values
    real = np.empty(values.shape)
    return real if _copy_real(values.ravel(), real.ravel()) else values


def viewed_as(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """To a real matrix, a complex column is two real ones."""
    assert x.dtype == matrix.dtype or x.dtype.kind == "c"
    return x.view(matrix.dtype)


def bincount(labels: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """NumPy's, for complex weights too."""
    if weights.dtype.kind == "c":
        return bincount(labels, weights.real, count) + 1j * bincount(labels, weights.imag, count)
    return np.bincount(labels, weights, count).astype(float, copy=False)


@kernel
def _copy_real(values: np.ndarray, real: np.ndarray) -> bool:
    imaginary = 0.0
    for i in range(len(values)):
        real[i] = values[i].real
        imaginary += abs(values[i].imag)
    return imaginary == 0.0
