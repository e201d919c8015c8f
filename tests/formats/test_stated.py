"""What array files state about themselves: axes, spacing, direction and missing cells."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import pyvista
import tifffile
from PIL import Image

from edgems import InputError
from edgems.io import opening as files
from edgems.io.arrays import coding
from edgems.io.arrays.layout import lay_out
from edgems.io.arrays.units import metres
from edgems.io.formats import opened, read
from edgems.io.raster import Raster
from edgems.io.request import Request
from tests import writers

VOLUME = np.arange(1, 211, dtype=np.uint8).reshape(5, 6, 7)
PAGE = VOLUME[0]
K = PAGE + 0.5
NORTH_UP = 2, 0, 100, 0, -3, 50


def grid_of(path, **request):
    return lay_out("k", read(path, Request(**request)), Request(**request))


def box_of(grid):
    return [x[[0, -1]].tolist() for x in grid.lines]


@pytest.mark.parametrize("form", [{"imagej": True}, {"ome": True}, {}], ids=str)
@pytest.mark.parametrize(("letter", "what"), [("C", "5 channels"), ("T", "5 times")])
@pytest.mark.usefixtures("as_command")
def test_a_channel_or_a_time_is_no_z(tmp_path, form, letter, what):
    path = tmp_path / "k.tif"
    tifffile.imwrite(path, VOLUME, metadata={"axes": f"{letter}YX"}, **form)
    with pytest.raises(InputError, match=f"holds {what}, .* --layer K; .* --axes zyx"):
        read(path, Request())
    assert np.array_equal(read(path, Request(layer=2)).arrays[0], VOLUME[1:2])
    assert np.array_equal(read(path, Request(axes="zyx")).arrays[0], VOLUME)
    values, axes = np.stack([VOLUME] * 2), "TZYX"
    if letter == "C":
        values, axes = values.swapaxes(0, 1), "ZCYX"
    tifffile.imwrite(path, values, metadata={"axes": axes}, **form)
    with pytest.raises(InputError, match=r"holds 2 \w+, .* save just one$"):
        read(path, Request(axes="zyx"))


def test_separate_images_and_bands_are_no_stack(tmp_path):
    for pages, message in (([VOLUME] * 2, "2 separate images"), (VOLUME[:2], "holds 2 images")):
        with tifffile.TiffWriter(path := tmp_path / "k.ome.tif") as file:
            for page in pages:
                file.write(page, metadata={"axes": "ZYX"[-page.ndim :]})
        with pytest.raises(InputError, match=message):
            read(path, Request())
    for layout in ("pixel", "band"):
        writers.gdal(path := tmp_path / "k.tif", np.stack([K, 0 * K]), NORTH_UP, interleave=layout)
        with pytest.raises(InputError, match="holds 2 channels"):
            read(path, Request())
        assert np.array_equal(grid_of(path, layer=1).material[::-1, :, 0], K)


@pytest.mark.parametrize(("unit", "pixels"), [("inch", 100), ("inch", 72), ("mm", 200)])
def test_imagejs_slices_with_no_spacing_are_cubes(tmp_path, unit, pixels):
    path, about = tmp_path / "k.tif", {"axes": "ZYX", "unit": unit}
    tifffile.imwrite(path, VOLUME, imagej=True, resolution=(pixels, pixels), metadata=about)
    grid = grid_of(path, kappa=(("1..", 1.0),))
    assert np.allclose(np.concatenate([np.diff(x) for x in grid.lines]), 1 / pixels)
    assert "none along z" in grid.remarks[0]


def test_cell_numbers_do_not_wrap(monkeypatch):
    """A scale model, with 16 bits in place of 32."""
    monkeypatch.setattr(coding, "np", SimpleNamespace(**vars(np) | {"int32": np.int16}))
    field = np.random.default_rng(0).uniform(1, 2, (200, 200))
    codes = coding.coded(Raster([field]), labelled=False).codes
    assert np.array_equal(codes.ravel(), np.arange(field.size))


@pytest.mark.usefixtures("as_command")
def test_a_tiffs_axes_units_and_origin(tmp_path):
    path, labels = tmp_path / "k.tif", (("1..", 1.0),)
    tifffile.imwrite(path, VOLUME.T, photometric="minisblack", metadata={"axes": "XYZ"})
    assert np.array_equal(read(path, Request()).arrays[0], VOLUME)
    about = {"axes": "ZYX", "unit": "mm", "yunit": "cm", "xorigin": 2, "inverty": "true"}
    tifffile.imwrite(path, VOLUME, imagej=True, resolution=(2, 4), metadata=about)
    assert np.array_equal(read(path, Request()).arrays[0], VOLUME[:, ::-1])
    assert np.allclose(box_of(grid_of(path, kappa=labels)), [[-1, 2.5], [0, 15], [0, 2.5]])
    tifffile.imwrite(path, VOLUME, imagej=True, metadata=about | {"zunit": "s", "spacing": 2})
    with pytest.raises(InputError, match=r"both 'mm' and 's'.* give --size"):
        grid_of(path, kappa=labels)
    about = {"axes": "ZYX", "PhysicalSizeX": 3, "PhysicalSizeY": 2}
    tifffile.imwrite(path, VOLUME, ome=True, metadata=about)
    assert box_of(grid := grid_of(path, kappa=labels)) == [[0, 21], [0, 12], [0, 15]]
    assert "none along z" in grid.remarks[0]
    assert grid_of(path, kappa=labels, size=(1, 2, 3)).remarks == []


@pytest.mark.parametrize(
    ("resolution", "unit", "widths"),
    [
        ((300, 300), "inch", None),
        ((28.35, 28.35), "centimeter", None),
        ((200, 200), "centimeter", [0.005, 0.005]),
        ((4, 2), "none", [0.25, 0.5]),
    ],
)
def test_a_resolution_is_a_pixel_size_unless_it_is_a_printers(tmp_path, resolution, unit, widths):
    tifffile.imwrite(tmp_path / "k.tif", PAGE, resolution=resolution, resolutionunit=unit)
    found = read(tmp_path / "k.tif", Request()).widths
    assert (found and [w[0] for w in found]) == widths


@pytest.mark.parametrize("point", [False, True])
@pytest.mark.parametrize(
    ("transform", "expected", "box"),
    [
        (NORTH_UP, K[::-1], [[100, 114], [32, 50]]),
        ((-2, 0, 100, 0, 3, 50), K[:, ::-1], [[86, 100], [50, 68]]),
        ((0, 2, 100, 3, 0, 50), K.T, [[100, 112], [50, 71]]),
    ],
)
def test_a_geotiff_lies_on_its_map(tmp_path, transform, expected, box, point):
    path = writers.gdal(tmp_path / "k.tif", K[None], transform, point=point, crs="EPSG:32633")
    assert box_of(grid := grid_of(path)) == box
    assert np.array_equal(grid.material[..., 0], expected)
    part = grid_of(path, crop=((1, 3), (2, 5)))
    assert np.array_equal(part.material[..., 0], expected[2:5, 1:3])
    assert np.allclose(part.lines[1], grid.lines[1][2:6])


def test_turned_sheared_and_geographic_maps(tmp_path):
    path = writers.gdal(tmp_path / "k.tif", K[None], (1.2, -2.4, 0, 1.6, 1.8, 0))
    assert np.allclose(box_of(grid := grid_of(path)), [[0, 14], [0, 18]])
    assert "turned" in grid.remarks[0]
    with pytest.raises(InputError, match="sheared cells"):
        grid_of(writers.gdal(path, K[None], (2, 1, 0, 0, -3, 0)))
    grid = grid_of(writers.gdal(path, K[None], (0.01, 0, 5, 0, -0.01, 60.03), crs="EPSG:4326"))
    assert [np.diff(x)[0] for x in grid.lines] == pytest.approx([556, 1112], rel=1e-3)
    assert "middle latitude, 60°" in grid.remarks[0]


def test_a_geotiffs_missing_and_packed_values(tmp_path):
    path, expected = tmp_path / "k.tif", np.where(PAGE == 9, 0, 0.5 * PAGE + 2)[::-1]
    for marking in ({"nodata": 9}, {"mask": PAGE != 9}):
        writers.gdal(path, PAGE[None], NORTH_UP, scale=(0.5, 2), **marking)
        assert np.array_equal(grid_of(path).material[..., 0], expected)
    writers.gdal(path, PAGE[None], NORTH_UP, nodata=9)
    for more, value in (((), 0), ((("9", 4.0),), 4), ((("nan", 5.0),), 5)):
        grid = grid_of(path, kappa=(("0..", 1.0), *more))
        assert np.array_equal(grid.material[::-1, :, 0], np.where(PAGE == 9, value, 1))


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("written", "stated"),
    [
        (np.ma.masked, {}),
        (np.ma.masked, {"fill": 1e20}),
        (9999, {"missing_value": np.float32(9999)}),
        (1e20, {"missing_value": 1e20}),  # a double, beside single-precision values
        (77, {"valid_range": np.float32([0, 50])}),
        (np.ma.masked, {"dtype": "i2", "fill": -1, "scale_factor": 0.25, "add_offset": 1.0}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:WARNING. missing_value")  # from the writer
def test_netcdfs_missing_values(tmp_path, form, written, stated):
    values = np.ma.masked_array(K, dtype="f4")
    values[PAGE == 9] = written
    path = writers.netcdf(tmp_path / "k.nc", "yx", values, form=form, **stated)
    assert np.array_equal(grid_of(path).material[..., 0], np.where(PAGE == 9, 0, K))
    assert np.array_equal(
        grid_of(path, kappa=(("nan", 3),)).material[..., 0], np.where(PAGE == 9, 3, K)
    )


def test_white_is_a_label_in_netcdf(tmp_path):
    image = np.array([[255, 0, 7], [0, 255, 255]], np.uint8)
    for stated in ({}, {"valid_range": np.uint8([0, 255]), "missing_value": np.uint8(7)}):
        raster = read(writers.netcdf(tmp_path / "k.nc", "yx", image, **stated), Request())
        assert np.array_equal(raster.arrays[0], image) and raster.arrays[0].dtype == np.uint8
        assert np.array_equal(raster.missing, (image == 7) & bool(stated))


def test_netcdfs_coordinates(tmp_path):
    x, z = np.float32(1e3 + 0.1 * np.arange(7)), np.array([9.0, 7, 4, 3, 2, 1])
    path = writers.netcdf(tmp_path / "k.nc", ("x", "depth"), K.T, {"x": (x, {}), "depth": (z, {})})
    grid = grid_of(path)
    assert np.array_equal(grid.material[..., 0], K[::-1])
    assert np.allclose(grid.lines[0], 999.95 + 0.1 * np.arange(8), 0, 1e-4)
    assert grid.lines[1].tolist() == [0.5, 1.5, 2.5, 3.5, 5.5, 8, 10]
    assert np.array_equal(grid_of(path, axes="xy").material, grid.material)
    with pytest.raises(InputError, match=r"states its own axes, \[x, z\]"):
        grid_of(path, axes="yx")
    with files.import_apart("netCDF4").Dataset(path, "a") as file:
        faces = [12, 8, 5, 3.5, 2.5, 1.5, 0]
        file.createDimension("ends", 2)
        file.createVariable("faces", "f8", ("depth", "ends"))[:] = np.c_[faces[:-1], faces[1:]]
        file["depth"].bounds = "faces"
    assert grid_of(path).lines[1].tolist() == faces[::-1]
    with pytest.raises(InputError, match="along y must be finite, and rise or fall"):
        grid_of(writers.netcdf(path, "yx", K, {"y": (z[[1, 0, 2, 3, 4, 5]], {})}))
    days = {"n": (np.arange(5.0), {"units": "days since 2000-01-01"})}
    with pytest.raises(InputError, match="holds 5 times"):
        grid_of(writers.netcdf(path, "nyx", VOLUME + 0.5, days))


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_a_truncated_netcdf_file_is_not_read_as_zeros(tmp_path, parse, form):
    centres = {"x": (np.arange(7.0), {"units": "µm"})}
    content = writers.netcdf(tmp_path / "a.nc", "yx", K, centres, form).read_bytes()
    assert np.array_equal(parse(content).arrays[0], K)
    with pytest.raises(InputError, match="truncated"):
        parse(content[:-8])


def test_dream3ds_geometry(tmp_path):
    path, values = tmp_path / "k.dream3d", VOLUME[:2, :1, :3] + 0.5
    for version in (7, 8):
        writers.dream3d(path, values, version, SPACING=(0.1, 2, 3), ORIGIN=(1, 0, -6))
        assert box_of(grid_of(path, variable="Phases")) == [[1, 1.3], [0, 2], [-6, 0]]
    writers.dream3d(path, values, 7, xBounds=(0, 1, 3, 7), yBounds=(0, 1), zBounds=(2, 3, 5))
    assert [x.tolist() for x in grid_of(path).lines] == [[0, 1, 3, 7], [0, 1], [2, 3, 5]]
    with pytest.raises(InputError, match="holds 3 components"):
        grid_of(writers.dream3d(path, np.ones((2, 2, 2, 3)), 8, SPACING=(1, 1, 1)))


@pytest.mark.parametrize("name", ["k.vti", "k.vtkhdf"])
@pytest.mark.brief
def test_a_vtk_image_is_where_vtk_puts_it(tmp_path, name):
    image = writers.vtk_image(VOLUME + 0.5, (2, -3, 4), (10, 0, -4), hidden=VOLUME == 9)
    image.direction_matrix, image.offset = [[0, 0, -1], [1, 0, 0], [0, 1, 0]], (1, 2, 3)
    if name == "k.vtkhdf":  # older releases of VTK do not write such images
        arrays = {f"CellData/{key}": x.reshape(VOLUME.shape) for key, x in image.cell_data.items()}
        placement = {"Origin": image.origin, "Spacing": image.spacing}
        placement["Direction"] = image.direction_matrix.ravel()
        writers.vtkhdf(tmp_path / name, arrays, WholeExtent=image.extent, **placement)
    else:
        image.save(tmp_path / name)
    grid, shown = grid_of(tmp_path / name), image.cell_centers()
    assert np.allclose(box_of(grid), np.reshape(image.bounds, (3, 2)))
    index = [np.searchsorted(x, at) - 1 for x, at in zip(grid.lines, shown.points.T, strict=True)]
    assert np.array_equal(
        grid.material[*index[::-1], 0], np.where(shown["k"] == 9.5, 0, shown["k"])
    )
    assert (grid.material == 0).sum() == 1


@pytest.mark.parametrize(
    ("extent", "arrays", "box"),
    [
        ((2, 9, -3, 3, 0, 0), {"CellData/k": K}, [[2, 9], [-3, 3]]),
        ((2, 9, -3, 3, 4, 4), {"CellData/k": K[None]}, [[2, 9], [-3, 3]]),
        ((2, 9, -3, 3, 0, 0), {"CellData/k": K[None, ..., None]}, [[2, 9], [-3, 3]]),
        ((1, 7, 1, 6, 0, 0), {"PointData/k": K}, [[0.5, 7.5], [0.5, 6.5]]),
        (
            (0, 7, 0, 6, 0, 0),
            {"CellData/k": np.stack([2 * K, K]), "Steps/CellDataOffsets/k": [1, 0]},
            [[0, 7], [0, 6]],
        ),
    ],
)
def test_a_flat_vtkhdf_image_in_each_way_that_is_written(tmp_path, extent, arrays, box):
    grid = grid_of(writers.vtkhdf(tmp_path / "k.vtkhdf", arrays, WholeExtent=extent))
    assert box_of(grid) == box
    assert np.array_equal(grid.material[..., 0], K)


def test_a_vtkhdf_grid_keeps_its_lines_and_components(tmp_path):
    arrays = {"XCoordinates": [0.0, 1, 3], "YCoordinates": [4.0, 9], "ZCoordinates": [0.0]}
    arrays["CellData/k"] = [[[1.5, 2.5], [3.5, 4.5]]]
    arrays |= {"CellData/names": [b"sand"] * 3, "CellData/a group/n": [1]}
    path = writers.vtkhdf(tmp_path / "k.vtkhdf", arrays, "RectilinearGrid", Dimensions=(3, 2, 1))
    assert [x.tolist() for x in grid_of(path).lines] == [[0, 1, 3], [4, 9]]
    assert grid_of(path).material.tolist() == arrays["CellData/k"]


@pytest.mark.parametrize(
    ("more", "attributes", "message"),
    [
        ({}, {"WholeExtent": (0, 6, 0, 7, 0, 0)}, "shape 6 × 7, and the grid needs 1 × 7 × 6"),
        ({}, {}, "lacks the attribute WholeExtent"),
        ({"XCoordinates": range(7)}, {"Dimensions": (8, 7, 1)}, "7 values, and Dimensions needs 8"),
        ({"XCoordinates": range(9)}, {"Dimensions": (8, 7, 1)}, "9 values, and Dimensions needs 8"),
    ],
)
def test_a_vtkhdf_grid_that_does_not_fit_its_arrays(tmp_path, more, attributes, message):
    with pytest.raises(InputError, match=message):
        grid_of(writers.vtkhdf(tmp_path / "k.hdf", {"CellData/k": K} | more, **attributes))


@pytest.mark.brief
def test_the_command_ends_cleanly_on_a_truncated_hdf5_file(tmp_path):
    path = writers.vtkhdf(tmp_path / "k.hdf", {"CellData/k": K})
    path.write_bytes(path.read_bytes()[:600])
    done = subprocess.run([sys.executable, "-m", "edgems", "solve", path], capture_output=True)
    assert done.returncode == 1
    assert b"truncated or damaged HDF5" in done.stderr


def test_points_of_a_rectilinear_grid_are_voxels(tmp_path):
    points = pyvista.RectilinearGrid([4.0, 2, 1], [0.0, 2], [0.0])
    points["k"], points["vtkGhostType"] = np.arange(6) + 0.5, np.uint8([0, 0, 0, 0, 2, 0])
    points.save(tmp_path / "k.vtr")
    grid = grid_of(tmp_path / "k.vtr")
    assert [x.tolist() for x in grid.lines] == [[0.5, 1.5, 3, 5], [-1, 1, 3]]
    assert grid.material[..., 0].tolist() == [[2.5, 1.5, 0.5], [5.5, 0, 3.5]]


@pytest.mark.parametrize(
    ("names", "step"),
    [
        ("z0.0 z0.5 z1.0", 0.5),
        ("z0.33 z0.67 z1.00", 0.335),
        ("z-1.5 z-0.5 z0.5", 1),
        ("z-3 z-2 z-1", None),
        ("at_-5um at_0um at_5um", 5),
        ("9.5 10.0 10.5", None),
        ("slice-9 slice-10 slice-11", None),
        ("z-001 z-002 z-003", None),
        ("z0 z10 z20", None),
        ("scan2.9 scan2.10 scan2.11", None),
    ],
)
def test_slices_named_by_height_or_by_a_counter(tmp_path, names, step):
    for name, page in zip(names.split(), VOLUME, strict=False):
        Image.fromarray(page).save(tmp_path / f"{name}.png")
    raster = read(tmp_path, Request())
    assert np.array_equal(raster.arrays[0], VOLUME[:3])
    assert (raster.widths and raster.widths[2][0]) == (step and pytest.approx(step))


def test_files_numbered_as_channels_are_no_slices(tmp_path):
    for channel in (1, 2):
        Image.fromarray(VOLUME[channel]).save(tmp_path / f"cell_z01_c{channel}.png")
    with pytest.raises(InputError, match="holds 2 channels"):
        read(tmp_path, Request())
    assert np.array_equal(read(tmp_path, Request(axes="zyx")).arrays[0], VOLUME[1:3])


def test_slices_that_state_their_pixel_size(tmp_path):
    def save(z, width=0.5, **more):
        options = {"resolution": (1 / width, 4), "metadata": {"unit": "um"} | more}
        tifffile.imwrite(tmp_path / f"z{z}.tif", PAGE, imagej=True, **options)

    for z in (0, 2, 4):
        save(z, spacing=3)
    assert [w[0] for w in read(tmp_path, Request()).widths] == [0.5, 0.25, 3]
    for z in (0, 2, 4):
        save(z)
    raster = read(tmp_path, Request())
    assert [w[0] for w in raster.widths] == [0.5, 0.25, 2]
    assert "has no unit, and is taken to be in um" in raster.remarks[0]
    for z, width, message in ((6, 0.25, "differ in their pixels' size"), (10, 0.5, "jump from z6")):
        save(z, width)
        with pytest.raises(InputError, match=message):
            read(tmp_path, Request())


def test_an_ome_set_is_read_from_its_folder(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="s{z}.ome.tif">urn:uuid:{z}'
        "</UUID></TiffData>"
        for z in range(5)
    )
    for z, page in enumerate(VOLUME):
        xml = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{z}"><Image><Pixels DimensionOrder="XYZCT" '
            'Type="uint8" SizeX="7" SizeY="6" SizeZ="5" SizeC="1" SizeT="1" PhysicalSizeX="1" '
            f'PhysicalSizeY="2" PhysicalSizeZ="3">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"s{z}.ome.tif", page, description=xml, metadata=None)
    raster = read(tmp_path, Request())
    assert np.array_equal(raster.arrays[0], VOLUME) and [w[0] for w in raster.widths] == [1, 2, 3]
    with pytest.raises(InputError, match="give their folder"):
        read(tmp_path / "s0.ome.tif", Request())


@pytest.mark.parametrize("order", "CF")
def test_a_slab_is_loaded_alone_and_as_bytes(tmp_path, monkeypatch, order):
    """No long stretch of the file is mapped, so a crop needs little address space."""
    np.save(tmp_path / "k.npy", np.asarray(VOLUME.T, order=order))
    mapped, memmap = [], np.memmap
    monkeypatch.setattr(files, "_MAPPED", 20)
    monkeypatch.setattr(np, "memmap", lambda *words: mapped.append(words[-1]) or memmap(*words))
    with opened(tmp_path / "k.npy", Request(axes="xyz", crop=((1, 7), (0, 4)))) as raster:
        assert raster.shape == (6, 4, 5) and not mapped
        (slab,) = raster.load("k", (slice(2, 4),)).arrays
    assert np.array_equal(slab, VOLUME[2:4, :4, 1:]) and slab.dtype == np.uint8
    assert max(mapped) <= 21


def test_a_time_is_no_length():
    assert [metres(unit) for unit in ("ms", "Mm", "MM", "Microns")] == [None, None, 1e-3, 1e-6]
