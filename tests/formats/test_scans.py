"""NRRD, MetaImage and NIfTI: each voxel lies where the file's own standard puts it."""

import nibabel
import numpy as np
import pytest
import SimpleITK as itk

from edgems import InputError
from edgems.io.formats import read
from edgems.io.request import Request
from tests.formats.test_stated import box_of, grid_of

K = np.random.default_rng(3).uniform(1, 9, (4, 5, 6)).astype("f4")
NRRD = "NRRD0004\ntype: float\nendian: {endian}\ndimension: {dim}\nsizes: {sizes}\nencoding: raw\n"


def nrrd(path, fields, values=K):
    sizes, endian = " ".join(map(str, values.shape[::-1])), {"<": "little", ">": "big"}
    head = NRRD.format(endian=endian[values.dtype.str[0]], dim=values.ndim, sizes=sizes)
    path.write_bytes(f"{head}{fields}\n\n".encode() + values.tobytes())
    return path


def by_itk(path, **options):
    image = itk.GetImageFromArray(K)
    image.SetSpacing([0.5, 2, 3]), image.SetOrigin([10, 20, 30])
    image.SetDirection([0, 0, 1, -1, 0, 0, 0, 1, 0])
    itk.WriteImage(image, str(path), **options)
    return image


@pytest.mark.parametrize("name", ["k.nrrd", "k.nhdr", "k.mha", "k.mhd", "k.nii", "k.nii.gz"])
def test_voxels_lie_where_itk_puts_them(tmp_path, name):
    image, frame = by_itk(tmp_path / name), [-1, -1, 1] if "nii" in name else 1
    grid, part = grid_of(tmp_path / name), grid_of(tmp_path / name, crop=((1, 3), (2, 6), (0, 2)))
    for index in np.ndindex(6, 5, 4):
        point = np.multiply(image.TransformIndexToPhysicalPoint(index), frame)
        cell = [np.searchsorted(x, at) - 1 for x, at in zip(grid.lines, point, strict=True)]
        assert grid.material[*cell[::-1], 0] == image[index]
        assert np.allclose(
            [x[i : i + 2].mean() for x, i in zip(grid.lines, cell, strict=True)], point
        )
    assert np.array_equal(part.material, grid.material[0:2, 2:6, 1:3])


@pytest.mark.parametrize(
    ("fields", "box"),
    [
        ("content: bare", [[0, 1], [0, 5 / 6], [0, 4 / 6]]),
        ('spacings: 1 2 0.003\nunits: "µm" "µm" "mm"', [[0, 6], [0, 10], [0, 12]]),
        (
            "axis mins: 1 0 0\naxis maxs: 7 4 8\ncenterings: cell node cell",
            [[1, 7], [-0.5, 4.5], [0, 8]],
        ),
        (
            "space dimension: 3\nspace directions: (1,0,0) (0,1,0) (0,0,2)\n"
            'space units: "mm" "mm" "cm"',
            [[0, 6], [0, 5], [0, 80]],
        ),
    ],
)
def test_nrrds_ways_to_give_a_spacing(tmp_path, fields, box):
    grid = grid_of(nrrd(tmp_path / "k.nrrd", fields, K.astype(">f4")))
    assert np.allclose(box_of(grid), box)
    assert np.array_equal(grid.material[..., 0], K)


def test_times_and_channels_are_no_axis(tmp_path):
    twice = np.stack([K[0], K[1]], axis=-1)
    with pytest.raises(InputError, match="holds 2 channels"):
        read(path := nrrd(tmp_path / "k.nrrd", "kinds: list domain domain", twice), Request())
    assert np.array_equal(grid_of(path, layer=2).material[..., 0], K[1])
    nibabel.save(nibabel.Nifti1Image(np.stack([K, K]).T, np.eye(4)), tmp_path / "k.nii")
    with pytest.raises(InputError, match="holds 2 times"):
        read(tmp_path / "k.nii", Request())


def test_niftis_scale_units_and_missing_matrices(tmp_path):
    image = nibabel.Nifti2Image(np.arange(24, dtype="i2").reshape(2, 3, 4).T, None)
    image.header.set_zooms([2, 3, 4]), image.header.set_xyzt_units("micron")
    image.header.set_slope_inter(0.5, 1.25)
    nibabel.save(image, tmp_path / "k.nii")
    grid = grid_of(tmp_path / "k.nii")
    assert np.array_equal(grid.material.ravel(), 1.25 + np.arange(24) / 2)
    assert np.allclose(box_of(grid), [[-1, 7], [-1.5, 7.5], [-2, 6]])
    assert "lengths in micron" in grid.notes


def test_a_nifti_with_two_spacings_says_which_it_follows(tmp_path):
    image = nibabel.Nifti1Image(K.T, np.eye(4))
    nibabel.save(image, tmp_path / "k.nii")
    assert not grid_of(tmp_path / "k.nii").remarks
    image.header.set_zooms([0.5, 1, 3])
    nibabel.save(image, tmp_path / "k.nii")
    assert "pixdim (0.5, 1, 3) give different" in grid_of(tmp_path / "k.nii").remarks[0]


def test_analyze_is_refused_by_name(tmp_path):
    nibabel.save(nibabel.AnalyzeImage(K.T, np.eye(4)), tmp_path / "k.hdr")
    with pytest.raises(InputError, match=r"Analyze 7\.5 header.*save it as NIfTI"):
        grid_of(tmp_path / "k.hdr")


def test_a_sheared_scan_is_refused(tmp_path):
    fields = "space dimension: 3\nspace directions: (1,0,0) (0,1,0) (0,0.3,1)"
    with pytest.raises(InputError, match="sheared cells"):
        grid_of(nrrd(tmp_path / "k.nrrd", fields))


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", ["k.nrrd", "k.mha", "k.nii"])
@pytest.mark.parametrize("crop", [None, ((0, 4), (0, 6), (3, 5))])
def test_a_truncated_scan_is_refused(tmp_path, name, packed, crop):
    by_itk(path := tmp_path / (name + ".gz" * (packed and "nii" in name)), useCompression=packed)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="truncated"):
        read(path, Request(crop=crop))


@pytest.mark.parametrize("name", ["k.nhdr", "k.mhd"])
@pytest.mark.parametrize(
    ("code", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("ascii", " \r")]
)
def test_a_header_as_an_editor_saves_it(tmp_path, name, code, end):
    by_itk(path := tmp_path / name)
    clean = grid_of(path)
    path.write_bytes(path.read_text().replace("\n", end).encode(code))
    assert np.array_equal(grid_of(path).material, clean.material)
    assert box_of(grid_of(path)) == box_of(clean)


@pytest.mark.parametrize("name", ["k.nhdr", "k.mhd"])
def test_a_missing_voxel_file_is_named(tmp_path, name):
    by_itk(tmp_path / name)
    (tmp_path / "k.raw").unlink()
    with pytest.raises(InputError, match=r"k\.raw"):
        read(tmp_path / name, Request())
