"""NIfTI-1 and NIfTI-2 volumes, through nibabel.

SimpleITK does not open NIfTI-2, and reads a NaN, and what a truncated file lacks, as zero.
"""

from dataclasses import replace

import nibabel
import numpy as np

from edgems.io import inputs
from edgems.io.array_checks import check_unpacking
from edgems.io.arrays.placement import by_centres
from edgems.io.opening import File, damage
from edgems.io.raster import Axis, Lazy, Raster, Window
from edgems.io.request import Request
from edgems.text import option


def read_nifti(file: File, request: Request) -> Raster:
    request.refuse_variable(file.path, "a NIfTI volume")
    kind = nibabel.Nifti2Image if file.head[4:7] in (b"n+2", b"ni2") else nibabel.Nifti1Image
    with damage(file.path, "NIfTI"):
        single = b"n+" in (file.head[4:6], file.head[344:346])
        image = kind.from_stream(file.open()) if single else nibabel.load(file.path)
        header, voxels, notes = image.header, image.dataobj, ["NIfTI"]
        inputs.note(file.path.parent / (image.get_filename() or ""))
        if not file.plain:
            check_unpacking(file.path, voxels.shape, voxels.dtype.itemsize, request)
        if (voxels.slope, voxels.inter) != (1, 0):
            notes.append(f"values times {voxels.slope:g} plus {voxels.inter:g}")

        def load(window: Window) -> np.ndarray:
            values, colours = voxels[window[::-1]].T, voxels.dtype.names
            return np.stack([values[name] for name in colours], -1) if colours else values

        others = ["time", *["channel"] * 3][: max(voxels.ndim - 3, 0)]
        dim, unit = voxels.ndim - len(others), header.get_xyzt_units()[0].replace("unknown", "")
        axes = *map(Axis, others[::-1]), *[Axis()] * dim
        raster = Raster([Lazy(voxels.shape[::-1], load)], notes, axes, "image")
        # Loading has put 1 in place of a spacing of 0, which means that none is stated.
        size = kind.header_class.sizeof_hdr
        stated = np.abs(kind.header_class(file.head[:size], check=False)["pixdim"][1:4])
        # With neither of its matrices, the standard has the voxels run along the axes from 0.
        affine = np.diag([*stated, 1.0])
        if header["sform_code"] or header["qform_code"]:
            affine = header.get_best_affine()
            if not np.allclose(np.linalg.norm(affine[:3, :dim], axis=0), stated[:dim], 1e-3, 0):
                raster.remarks.append(
                    f"its sform and its pixdim ({', '.join(f'{x:g}' for x in stated[:dim])}) give "
                    f"different spacings, and the sform is followed: give {option('size')} if it "
                    "is wrong"
                )
        elif not stated[:dim].all():
            spaced = list(map(Axis.even, raster.shape[:dim], stated))
            return replace(raster, axes=(*axes[:-dim], *spaced[::-1]))
        return by_centres(file.path, raster, affine[:3, :dim], affine[:3, 3], unit or None)
