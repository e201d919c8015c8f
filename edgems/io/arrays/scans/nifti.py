"""NIfTI-1 and NIfTI-2 volumes, through nibabel."""

import re

import numpy as np

from edgems.io.array_checks import check_unpacking
from edgems.io.arrays.scans.sampled import placed
from edgems.io.opening import File, damage
from edgems.io.raster import Axis, Lazy, Raster, Window
from edgems.io.request import Request

_MAGIC = re.compile(rb"(?s)(?:\x5c\x01\0\0|\0\0\x01\x5c).{340}n([+i])(1)\0|....n([+i])(2)\0")


def is_nifti(head: bytes) -> bool:
    return _MAGIC.match(head) is not None


def read_nifti(file: File, request: Request) -> Raster:
    import nibabel

    request.refuse_variable(file.path, "a NIfTI volume")
    magic = _MAGIC.match(file.head)
    assert magic
    single, kind = b"+" in magic.groups(), nibabel.Nifti1Image if magic[2] else nibabel.Nifti2Image
    with damage(file.path, "NIfTI"):
        header = kind.header_class(file.head[: kind.header_class.sizeof_hdr], check=False)
        shape, stored = header.get_data_shape(), header.get_data_dtype()
        if not file.plain:
            check_unpacking(file.path, shape, stored.itemsize, request)
        image = kind.from_stream(file.open()) if single else nibabel.load(file.path)
        voxels, notes = image.dataobj, ["NIfTI"]
        if (voxels.slope, voxels.inter) != (1, 0):
            notes.append(f"values scaled by {voxels.slope:g} and shifted by {voxels.inter:g}")

        def load(window: Window) -> np.ndarray:
            values = voxels[window[::-1]].T
            return np.stack([values[name] for name in stored.names], -1) if stored.names else values

        others = ["time", *["channel"] * 3][: max(len(shape) - 3, 0)]
        dim, unit = len(shape) - len(others), header.get_xyzt_units()[0]
        axes = *map(Axis, others[::-1]), *[Axis()] * dim
        raster = Raster([Lazy(shape[::-1], load)], notes, axes, "image")
        # With neither of its matrices, the standard has the voxels run along the axes from 0.
        affine = np.diag([*np.abs(header["pixdim"][1:4]), 1.0])
        if header["sform_code"] or header["qform_code"]:
            stated, affine = affine.diagonal()[:dim], header.get_best_affine()
            if not np.allclose(np.linalg.norm(affine[:3, :dim], axis=0), stated, 1e-3, 0):
                raster.remarks.append(
                    f"its sform and its pixdim ({', '.join(f'{x:g}' for x in stated)}) give "
                    "different spacings, and the sform is followed: give --size if it is wrong"
                )
        elif not affine.diagonal()[:dim].all():
            return raster
        return placed(
            file.path, raster, affine[:3, :dim], affine[:3, 3], None if unit == "unknown" else unit
        )
