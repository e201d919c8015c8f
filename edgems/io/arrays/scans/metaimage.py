"""MetaImage volumes, .mha or .mhd with its voxel file, through SimpleITK."""

import glob
import math
import os
import re
from pathlib import Path

import numpy as np

from edgems.exceptions import InputError
from edgems.io import inputs
from edgems.io.array_checks import check_unpacking
from edgems.io.arrays.scans.sampled import placed
from edgems.io.opening import File, damage
from edgems.io.raster import Axis, Lazy, Raster, Window
from edgems.io.request import Request


def is_metaimage(head: bytes) -> bool:
    fields = rb"NDims", rb"DimSize", rb"ElementDataFile"
    return all(re.search(rb"(?m)^\W*%b\s*=" % field, head[:8192]) for field in fields)


def read_metaimage(file: File, request: Request) -> Raster:
    import SimpleITK as itk

    request.refuse_variable(file.path, "a MetaImage volume")
    found = re.search(rb"ElementDataFile\s*=[ \t]*([^\r\n]*?)[ \t]*[\r\n]", file.head + b"\n")
    voxels = found[1].decode(errors="replace") if found else ""
    if found and not re.match(r"(?i)local\b", voxels):
        _note_voxel_files(file.path.parent, os.fsdecode(file.head[found.start(1) :]))
    if found and not re.match(r"(?i)(local|list)\b|.*%", voxels):
        if not (beside := (file.path.parent / voxels).absolute()).is_file():
            raise InputError(f"{file.path}: its voxel file {voxels!r} is missing: put it beside it")
        if not file.plain:  # ITK gets a copy, in another folder
            file.holding(file.head[: found.start(1)] + bytes(beside) + b"\n")
    with damage(file.path, "MetaImage"):
        reader = itk.ImageFileReader()
        reader.SetImageIO("MetaImageIO")
        reader.SetFileName(str(file.on_disk()))
        reader.ReadImageInformation()
        shape, dim = reader.GetSize()[::-1], reader.GetDimension()
        packed = re.search(rb"(?i)CompressedData\s*=\s*[t1]", file.head) is not None
        if packed:
            check_unpacking(file.path, shape, 2, request)  # at 16 bits a voxel, as most scans have
        whole: list[np.ndarray] = []

        def load(window: Window) -> np.ndarray:
            counts = [part.stop - part.start for part in window]
            if not packed and math.prod(counts) < math.prod(shape) and min(counts):
                reader.SetExtractIndex([part.start for part in window[::-1]])
                reader.SetExtractSize(counts[::-1])
                return itk.GetArrayFromImage(reader.Execute())
            if not whole:
                reader.SetExtractSize([])
                whole.append(itk.GetArrayFromImage(reader.Execute()))
            return whole[0][window]

        axes = *[Axis("time")] * (dim - 3), *[Axis()] * min(dim, 3)
        raster = Raster([Lazy(shape, load)], ["MetaImage"], axes, "image")
        if not re.search(rb"(?m)^\W*Element(Spacing|Size)\s*=", file.head):
            return raster
        steps = np.reshape(reader.GetDirection(), (dim, dim)) * reader.GetSpacing()
        return placed(file.path, raster, steps[:3, :3], np.array(reader.GetOrigin()[:3]))


def _note_voxel_files(folder: Path, stated: str) -> None:
    """The header ends with one file's name, a list of names, or a pattern such as z%03d.raw."""
    for line in map(str.strip, stated.splitlines()):
        inputs.note(folder / line)
        if "%" in line:
            pattern = re.sub(r"%\d*d", "*", glob.escape(re.sub(r"(\s+\d+)+$", "", line)))
            for name in glob.glob(pattern, root_dir=folder):
                inputs.note(folder / name)
