"""A grid's blocks, as an Eclipse include, as .npz, or as rows of a CSV."""

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import IO, NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.io.arrays.variables import WIDTHS
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.eclipse.cells import PERM
from edgems.io.output.staging import staged

INCLUDES = ".inc", ".grdecl"
SUFFIXES = *INCLUDES, ".npz", ".csv"

type Keywords = dict[str, np.ndarray | str]  # of a deck, each with its array or its record


class Blocks(NamedTuple):
    """Arrays are indexed [(z,) y, x], and then by axis.

    Attributes:
        widths: Along each axis.
        directions: The axes that were solved along.
        across: The mean κ across a 2-D grid.
        inside: The share of each that the sample takes up, if it does not fill the box.
        estimated: How many have, along some axis, a κ that is not their own flow test's.
    """

    widths: list[np.ndarray]
    directions: tuple[int, ...]
    tensors: np.ndarray
    across: np.ndarray
    bounds: np.ndarray | None
    porosity: np.ndarray | None
    inside: np.ndarray | None
    estimated: int = 0

    def columns(self) -> dict[str, np.ndarray]:
        """For a table. Blocks are counted from 1, and entries that are not known are left out."""
        columns = dict(zip("ijk", np.indices(self.across.shape)[::-1] + 1, strict=False))
        named = {"inside": self.inside, "porosity": self.porosity}
        columns |= {name: values for name, values in named.items() if values is not None}
        for axis in self.directions:
            name = f"k{'xyz'[axis]}"
            columns[name] = self.tensors[..., axis, axis]
            if self.bounds is not None:
                columns[f"{name}_lower"] = self.bounds[..., axis, 0]
                columns[f"{name}_upper"] = self.bounds[..., axis, 1]
        if any(self.tensors[..., a, b].any() for a, b in combinations(self.directions, 2)):
            for a, b in combinations(self.directions, 2):
                columns[f"k{'xyz'[a]}{'xyz'[b]}"] = self.tensors[..., a, b]
        return columns


def box_keywords(
    blocks: Blocks, thickness: float | None, top: float, porosity: np.ndarray | None
) -> Keywords:
    """For Eclipse a 2-D grid is one layer, whose ``thickness`` is 1 unless it is given.

    ``top`` is the depth of the first layer, and ``porosity`` a deck's, by block.
    """
    widths = [*blocks.widths, np.array([thickness or 1.0])][:3]
    diagonal = [*np.moveaxis(blocks.tensors.diagonal(0, -2, -1), -1, 0), blocks.across][:3]
    found = _dimensions([len(some) for some in widths])
    found["TOPS"] = f"{len(widths[0]) * len(widths[1])}*{top:.12g}"
    found |= zip(map(str.upper, (*WIDTHS, *PERM)), (*widths, *diagonal), strict=True)
    return found if porosity is None else found | _pores(porosity)


def corner_point_keywords(grid: CornerGrid) -> Keywords:
    assert grid.coord is not None
    found = _dimensions(grid.shape) | ({"GRIDUNIT": f"'{grid.unit}'"} if grid.unit else {})
    depths = grid.datum + grid.file_sign * grid.depths
    found |= {"COORD": grid.coord, "ZCORN": depths.transpose(0, 3, 1, 4, 2, 5)}
    found |= zip(PERM, np.moveaxis(grid.kappa, 3, 0), strict=True)
    if grid.pores is None:
        found["ACTNUM"] = grid.conducts
    else:
        found |= _pores(grid.pores / np.where(grid.volumes > 0, grid.volumes, np.inf))
    found |= multiplier_keywords(grid)
    # Without it, a simulator would not join the blocks on the two sides of one that is pinched out.
    return found | {"PINCH": "1e-9 NOGAP"} if grid.collapsed.any() else found


def multiplier_keywords(grid: CornerGrid) -> Keywords:
    names = (f"MULT{axis}{form}" for axis in "XYZ" for form in ("-", ""))
    every = zip(names, grid.multipliers.reshape(6, -1), strict=True)
    return {name: values for name, values in every if (values < 1).any()}


def _dimensions(shape: Sequence[int]) -> Keywords:
    return {"SPECGRID": f"{' '.join(map(str, shape))} 1 F"}


def _pores(porosity: np.ndarray) -> Keywords:
    found: Keywords = {"ACTNUM": porosity > 0, "PORO": porosity.clip(max=1)}
    return found | {"MULTPV": porosity.clip(1)} if porosity.max() > 1 else found


def write(
    path: Path, blocks: Blocks, about: list[str], keywords: Keywords, flat: bool = False
) -> None:
    """``about`` has the lines of the include's comment. A ``flat`` grid has no thickness."""
    with staged(MPI.COMM_SELF, path) as target, target.open("wb") as file:
        if path.suffix.lower() == ".csv":
            columns = blocks.columns()
            table = np.column_stack([values.ravel() for values in columns.values()])
            np.savetxt(file, table, "%.15g", ",", header=",".join(columns), comments="")
            return
        if path.suffix.lower() == ".npz":
            names = (*PERM, *WIDTHS[: 3 - flat])
            np.savez(file, allow_pickle=False, **{n.lower(): keywords[n.upper()] for n in names})
            return
        file.write("".join(f"-- {line}\n" for line in about).encode())
        write_keywords(file, keywords)


def write_keywords(file: IO[bytes], keywords: Keywords) -> None:
    for name, values in keywords.items():
        file.write(f"\n{name}\n".encode())
        if isinstance(values, str):
            file.write(f"{values} /\n".encode())
            continue
        rows, rest = np.split(values.ravel(), [values.size // 4 * 4])  # lines end by column 78
        for block in (rows.reshape(-1, 4), rest[:, None]):
            np.savetxt(file, block, "%.12g")
        file.write(b"/\n")
