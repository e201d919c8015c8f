"""SPE10's model 2, from the folder that EDGEMS_DATA names. The tests use it too."""

import os
from functools import cache
from pathlib import Path

import numpy as np

MISSING = "EDGEMS_DATA names no folder with SPE10's spe_perm.dat"
SIZE = 1200, 2200, 170  # feet


@cache
def permeability() -> tuple[np.ndarray, np.ndarray] | None:
    """kx, which is ky too, and kz, indexed [z, y, x]: from SPE's own file, or two NumPy files."""
    if not (name := os.environ.get("EDGEMS_DATA")):
        return None
    published, *saved = (Path(name, x) for x in ("spe_perm.dat", "spe10_kx.npy", "spe10_kz.npy"))
    if published.exists():  # It is read without edgems, whose readers the tests are to check.
        values = np.array(published.read_text().split(), dtype=float)
        if values.size != 3 * 85 * 220 * 60:
            raise ValueError(f"{published} has {values.size:,} numbers, and SPE's has 3,366,000")
        kx, _, kz = values.reshape(3, 85, 220, 60)
        return kx, kz
    return (np.load(saved[0]), np.load(saved[1])) if all(x.exists() for x in saved) else None


def layer() -> np.ndarray | None:
    """Layer 85 of kx, which is the paper's Model 2."""
    found = permeability()
    return found[0][84] if found else None


def layer_file(folder: Path) -> Path | None:
    if (values := layer()) is None:
        return None
    np.savetxt(path := folder / "spe10_layer85.txt", values, "%.17g")
    return path


def whole_file(folder: Path) -> Path | None:
    if (found := permeability()) is None:
        return None
    np.savez(path := folder / "spe10.npz", kx=found[0], kz=found[1])
    return path
