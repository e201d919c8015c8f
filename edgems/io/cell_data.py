"""κ from an array that a mesh file holds for its cells."""

import numpy as np

from edgems.exceptions import InputError
from edgems.io.mesh_file import KAPPA_NAMES, MeshFile


def stored_kappa(where: str, file: MeshFile, variable: str | None) -> tuple[str, np.ndarray] | None:
    """The array that ``variable`` names, or else the one named like κ, with its name.

    None if κ is a matter for the groups.
    """
    names = [name for name in file.data if name.lower() in KAPPA_NAMES]
    if variable is not None:
        names = [name for name in file.data if name.lower() == variable.lower()]
    grouped = any(group.tag for group in file.groups if group.dim == file.dim)
    if not file.data or (grouped and not names):
        return None
    if len(names) != 1:
        raise InputError(
            f"{where} has the cell data {', '.join(map(repr, file.data))}: name κ with "
            "--variable, or give --kappa 0=VALUE"
        )
    values = file.data[names[0]]
    if values.shape[1] > 1 or values.min() < 0 or not values.any():
        raise InputError(
            f"{where}: the cell data {names[0]!r} is not one positive number a cell: give "
            "--kappa, or pose a tensor κ in Python"
        )
    return names[0], values[:, 0]
