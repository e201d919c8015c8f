"""A grid's PERMX, PERMY and PERMZ, as an Eclipse include or as .npz."""

from pathlib import Path

from mpi4py import MPI

import numpy as np

from edgems.io.arrays.variables import WIDTHS
from edgems.io.output.staging import staged

SUFFIXES = ".inc", ".grdecl", ".npz"


def write(
    path: Path, widths: list[np.ndarray], diagonal: list[np.ndarray], top: float, about: str
) -> None:
    """Three arrays indexed [(z,) y, x]. For Eclipse a 2-D grid is one layer.

    Its thickness is a third width, or else 1. ``top`` is the depth of the first layer.
    """
    names = "permx", "permy", "permz"
    with staged(MPI.COMM_SELF, path) as target, target.open("wb") as file:
        if path.suffix.lower() == ".npz":
            arrays = [*zip(names, diagonal, strict=True), *zip(WIDTHS, widths, strict=False)]
            np.savez(file, allow_pickle=False, **dict(arrays))
            return
        widths = [*widths, np.ones(1)][:3]
        counts = " ".join(str(len(some)) for some in widths)
        file.write(f"-- {about}\n\nSPECGRID\n{counts} 1 F /\n".encode())
        file.write(f"\nTOPS\n{len(widths[0]) * len(widths[1])}*{top:.12g} /\n".encode())
        for name, values in zip((*WIDTHS, *names), (*widths, *diagonal), strict=True):
            file.write(f"\n{name.upper()}\n".encode())
            rows, rest = np.split(values.ravel(), [values.size // 4 * 4])  # lines end by column 78
            for block in (rows.reshape(-1, 4), rest[:, None]):
                np.savetxt(file, block, "%.12g")
            file.write(b"/\n")
