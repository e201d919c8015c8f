"""Images and volumes, their labels, and the parts of them that --crop and --axes take."""

import gzip
import itertools
import lzma
import struct
import tracemalloc
import zlib

import numpy as np
import pytest
import pyvista
import scipy.io
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from edgems import InputError
from edgems.io.arrays.labels import style_of
from edgems.io.arrays.layout import lay_out
from edgems.io.formats import read
from edgems.io.opening import import_h5py
from edgems.io.request import Request
from tests.helpers import saved

VOLUME = np.arange(1, 211, dtype=np.uint8).reshape(5, 6, 7)
FLOW = "--source=0", "--dirichlet=xmin=1", "--dirichlet=xmax=0"


def tiff(values, **options):
    return saved(tifffile.imwrite, values, **{"photometric": "minisblack"} | options)


def page_by_page(values):
    def write(stream):
        with tifffile.TiffWriter(stream) as file:
            for page in values:
                file.write(page)

    return saved(write)


def by_pillow(values, kind="TIFF", **options):
    first, *rest = map(Image.fromarray, values)
    more = {"save_all": True, "append_images": rest} if rest else {}
    return saved(first.save, kind, **more, **options)


def hdf5(**datasets):
    def write(stream):
        with import_h5py().File(stream, "w") as file:
            for name, values in datasets.items():
                packed = {"compression": "gzip"} if np.ndim(values) else {}
                file.create_dataset(name, data=values, **packed)

    return saved(write)


STACKS = {
    "plain": tiff,
    "deflate": lambda v: tiff(v, compression="zlib", predictor=True),
    "big-endian": lambda v: tiff(v.astype(">u2"), byteorder=">"),
    "BigTIFF, tiled": lambda v: tiff(v, bigtiff=True, tile=(16, 16)),
    "ImageJ": lambda v: tiff(v, imagej=True, metadata={"axes": "ZYX"}),
    "ImageJ, one header": lambda v: tiff(v, imagej=True, truncate=True, metadata={"axes": "ZYX"}),
    "OME": lambda v: tiff(v, ome=True, metadata={"axes": "ZYX"}),
    "page by page": page_by_page,
    "LZW": lambda v: by_pillow(v, compression="tiff_lzw"),
    "LZW, big-endian": lambda v: tiff(v.astype(">i2"), compression="lzw", byteorder=">"),
    "LZW, doubles": lambda v: tiff(v.astype(float), compression="lzw", predictor=True),
    "Zstandard": lambda v: tiff(v, compression="zstd"),
    "GIF": lambda v: by_pillow(v, "GIF"),
    "PackBits": lambda v: by_pillow(v, compression="packbits"),
    "grey as RGB": lambda v: by_pillow(np.stack([v] * 3, axis=-1)),
    "gzipped": lambda v: gzip.compress(tiff(v)),
    "HDF5": lambda v: hdf5(**{"scan/image": v, "scan/voxel": 2.5, "x": np.arange(7.0)}),
    "HDF5, 4 axes": lambda v: hdf5(data=v[None]),
    "npy": lambda v: saved(np.save, np.asfortranarray(v)),
    "npz": lambda v: saved(np.savez_compressed, v),
    "mat": lambda v: saved(scipy.io.savemat, {"v": v}),
}


@pytest.mark.parametrize("kind", STACKS)
def test_a_stack_whole_and_cropped(parse, kind):
    content = STACKS[kind](VOLUME)
    assert np.array_equal(parse(content).components[0], VOLUME)
    part = parse(content, crop=((1, 4), (None, 2), (3, None))).components[0]
    assert np.array_equal(part, VOLUME[3:, :2, 1:4])


@pytest.mark.parametrize("kind", ["plain", "deflate", "page by page", "LZW", "ImageJ", "HDF5"])
def test_a_truncated_stack_is_never_a_shorter_one(parse, kind):
    content, refusals = STACKS[kind](VOLUME), 0
    for length in range(9, len(content), len(content) // 60):
        try:
            assert np.array_equal(parse(content[:length]).components[0], VOLUME), length
        except InputError as error:
            refusals += "truncated" in str(error)
    assert refusals > 15


@pytest.mark.parametrize("shape", [(3, 5, 6), (4, 5, 6), (5, 6, 3)])
def test_three_planes_of_floats_are_no_colours(parse, shape):
    values = np.random.default_rng(0).uniform(1, 2, shape)
    layout = "separate" if shape[0] < 5 else "contig"
    content = tiff(values, photometric="rgb", planarconfig=layout)
    assert np.array_equal(parse(content).components[0], values)


def test_imagejs_voxel_size_is_the_spacing(parse):
    about = {"spacing": 3.0, "unit": "um", "axes": "ZYX"}
    field = parse(tiff(VOLUME, imagej=True, resolution=(2, 4), metadata=about))
    assert [widths.sum() for widths in field.widths] == [3.5, 1.5, 15]
    assert parse(tiff(VOLUME, resolution=(72, 72))).widths is None


@pytest.mark.parametrize(
    ("kind", "mode"),
    [("PNG", m) for m in ("L", "RGB", "RGBA", "LA", "P", "I;16")] + [("BMP", "L"), ("PPM", "L")],
)
def test_a_grey_picture_however_it_is_stored(parse, kind, mode):
    image = Image.fromarray(VOLUME[1])
    image = image.convert("RGB").quantize(64) if mode == "P" else image.convert(mode)
    assert np.array_equal(parse(saved(image.save, kind)).components[0], VOLUME[1])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"P1 3 2\n011\n0 0 1\n", [[0, 1, 1], [0, 0, 1]]),
        (b"P4\n# a comment\n3 2\n\x60\x20", [[0, 1, 1], [0, 0, 1]]),
        (b"P2\r\n2 2\r\n15\r\n0 3 # a comment\r\n7 15\r\n", [[0, 3], [7, 15]]),
        (b"P5 2 1 4095\n\x00\x64\x0b\xb8", [[100, 3000]]),
        (b"P6 2 1 99\n\x05\x05\x05\x20\x20\x20", [[5, 32]]),
    ],
)
def test_netpbm_has_its_own_numbers(parse, content, expected):
    assert parse(content).arrays[0].tolist() == expected
    with pytest.raises(InputError, match="truncated"):
        parse(content.rstrip(b"\r\n")[:-2])


def test_a_png_of_two_bits_has_four_levels(parse):
    assert parse(png_of(4, 1, 2, b"\0\x1b")).arrays[0].tolist() == [[0, 1, 2, 3]]


def test_all_slices_read_their_palettes_alike(tmp_path):
    def save(z, indices, palette):
        image = Image.frombytes("P", (2, 1), bytes(indices))
        image.putpalette(palette)
        image.save(tmp_path / f"s{z}.png")

    black, red = [0, 0, 0], [255, 0, 0]
    save(0, [1, 1], red + black)  # on its own, a grey picture
    save(1, [0, 1], red + black)
    assert read(tmp_path, Request()).arrays[0].ravel().tolist() == [1, 1, 0, 1]
    assert read(tmp_path, Request(layer=1)).arrays[0].ravel().tolist() == [1, 1]
    save(2, [0, 1], black + red)  # now an index means two things, and only colours are labels
    raster = read(tmp_path, Request())
    assert raster.kind == "rgb"
    assert raster.arrays[0].ravel().tolist() == [0, 0, 0xFF0000, 0, 0, 0xFF0000]


def test_a_missing_codec_is_not_called_damage(tmp_path):
    tifffile.imwrite(tmp_path / "k.tif", VOLUME[0], compression="lzw")
    with tifffile.TiffFile(tmp_path / "k.tif", mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(32809)  # ThunderScan
    with import_h5py().File(tmp_path / "k.h5", "w") as file:
        options = {"chunks": (2, 2), "compression": 32099, "allow_unknown_filter": True}
        file.create_dataset("k", (2, 2), "u1", **options).id.write_direct_chunk((0, 0), b"abcd")
    for name in ("k.tif", "k.h5"):
        with pytest.raises(InputError, match=r"cannot be unpacked here .* with no compression"):
            read(tmp_path / name, Request())


def test_labels_need_kappa_and_are_listed_with_their_shares(tmp_path, solve, refused):
    mask = np.zeros((4, 5), np.uint8)
    mask[1] = 200
    Image.fromarray(mask).save(path := tmp_path / "mask.png")
    assert "0 (75 %), 200 (25 %); give --kappa LABEL=VALUE" in refused(path)
    assert "label 0 has no κ" in refused(path, "--kappa=200=1")
    assert "has no label '255'" in refused(path, "--kappa=255=1", "--kappa=0=0")
    for labels in (["200=8", "0=0"], ["..99=0", "100..=8"], ["0..255=0", "200=8"]):
        result = solve(path, *(f"--kappa={label}" for label in labels), *FLOW)
        assert result["effective_permeability"] == pytest.approx(2)
    assert "the cells are cubes" in result["summary"]
    assert "overlaps" in refused(path, "--kappa=0..200=1", "--kappa=200..255=2")
    result = solve(path, "--kappa=200=8", "--kappa=0=0", "--crop=:,1:2", *FLOW)
    assert result["effective_permeability"] == pytest.approx(8)
    Image.fromarray(VOLUME[0]).save(path)
    assert "42 in all, from 1 to 42); give --kappa LABEL=VALUE for each, or" in refused(path)


def test_colours_are_labels(tmp_path, solve, refused):
    pixels = np.array([[[255, 0, 0]] * 2, [[0, 0, 9]] * 2], np.uint8)
    Image.fromarray(pixels).save(path := tmp_path / "phases.png")
    assert "#000009 (50 %), #ff0000 (50 %)" in refused(path)
    result = solve(path, "--kappa=#FF0000=3", "--kappa=000009=5", *FLOW)
    assert result["effective_permeability"] == pytest.approx(4)


def test_nan_is_left_out_only_when_asked(tmp_path, solve, refused):
    np.save(path := tmp_path / "k.npy", [[2.5, 2.5], [np.nan, np.nan]])
    assert "--kappa nan=0 leaves" in refused(path)
    result = solve(path, "--kappa=nan=0", *FLOW)
    assert result["effective_permeability"] == pytest.approx(1.25)
    assert "2 NaN cells left out" in result["summary"]
    assert solve(path, "--kappa=NaN=1.5", *FLOW)["effective_permeability"] == pytest.approx(2)


def test_a_folder_of_slices(tmp_path):
    for number, page in enumerate(VOLUME, 8):  # 10 comes after 9
        Image.fromarray(page).save(tmp_path / f"scan2_{number}.png")
    for name in ("notes.txt", "._scan2_8.png"):
        (tmp_path / name).write_text("not a slice")
    assert np.array_equal(read(tmp_path, Request()).components[0], VOLUME)
    assert np.array_equal(read(tmp_path, Request(layer=3)).components[0], VOLUME[2:3])
    for name, page, message in (
        ("preview.png", VOLUME[0], "not one series"),
        ("scan2_14.png", VOLUME[0], "jump from scan2_12.png to scan2_14.png"),
        ("scan2_13.png", VOLUME[0, 1:], "of one size"),
    ):
        Image.fromarray(page).save(tmp_path / name)
        with pytest.raises(InputError, match=message):
            read(tmp_path, Request())
        (tmp_path / name).unlink()


@pytest.mark.parametrize(
    ("dtype", "said"), [("u1", None), ("<u2", None), (">i2", ">i2"), ("<f4", "float32")]
)
def test_raw_voxels(parse, dtype, said):
    for values in (VOLUME, VOLUME % 2, VOLUME % 2 * 255):
        field = parse(values.astype(dtype).tobytes(), "k.bin", shape=(7, 6, 5), dtype=said)
        assert np.array_equal(field.components[0], values)
    turned = parse(VOLUME.T.astype(dtype).tobytes(), shape=(7, 6, 5), dtype=said, axes="xyz")
    assert np.array_equal(turned.components[0], VOLUME)


@pytest.mark.parametrize(
    ("content", "request_", "message"),
    [
        ((VOLUME % 2).tobytes(), {}, "for raw voxels give --shape"),
        (VOLUME.tobytes()[:-1], {"shape": (7, 6, 5)}, "209 bytes .* are not 7 × 6 × 5"),
        (VOLUME.astype("f4").tobytes(), {"shape": (7, 6, 5)}, "--dtype float32 or int32"),
        (tiff(VOLUME), {"dtype": "uint8"}, "leave --dtype out"),
        (tiff(VOLUME), {"variable": "k"}, "leave --variable out"),
        (tiff(VOLUME), {"shape": (5, 6, 7)}, "leave --shape out"),
        (tiff(np.ones((2, 2, 5, 5))), {}, "4 axes"),
        (page_by_page([VOLUME[0], VOLUME[1, 1:]]), {}, "pages differ"),
        (tiff(VOLUME), {"crop": ((0, 8), (0, 1))}, "past the 7 cells .* along x"),
        (tiff(VOLUME), {"crop": ((2, 2), (0, 1))}, "is empty"),
        (tiff(VOLUME[0]), {"crop": ((0, 2),) * 3}, "3 ranges"),
        (tiff(VOLUME), {"crop": ((0, 2),) * 3, "layer": 3}, "as cropped, has layers 1 to 2"),
        (by_pillow(VOLUME[:1], "JPEG"), {}, "is a JPEG"),
        (bytes(128) + b"DICM", {}, "damaged DICOM"),
        (b"CDF\1" + bytes(40), {}, "no numeric array"),
        (b"\0\0\0\x10FILEHEAD\0\0\0dINTE\0\0\0\x10", {}, "Eclipse result file"),
        (b"solid a\n facet normal 0 0 1\n", {}, "is a surface"),
        (lzma.compress(b"1 2\n3 4\n"), {}, "an archive"),
        (b"<?xml version='1.0'?><svg/>", {}, "XML, but not"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.usefixtures("as_command")
def test_refusals(parse, content, request_, message):
    with pytest.raises(InputError, match=message):
        parse(content, **request_)


def test_a_table_is_not_taken_for_another_format(parse):
    for title in (
        "PAR1,PAR2",
        "OFF shore",
        f"{'the permeability':<208}MAP of it",
        "ncols 2\nnrows 3",
    ):
        assert parse(f"{title}\n1.5,2.5\n3.5,4.5\n5.5,6.5\n", "k.geo").shape == (2, 3)
    with pytest.raises(InputError, match="is a gmsh script"):
        parse("Point(1) = {0, 0, 0, h};\n", "a.geo")


def test_hdf5_datasets_by_path(parse):
    content = hdf5(**{"a/k": VOLUME * 1.5, "b/k": VOLUME * 2.5, "b/phi": VOLUME / 300})
    for name, factor in (("/a/k", 1.5), ("b/k", 2.5), ("phi", 1 / 300)):
        assert np.allclose(parse(content, variable=name).components[0], VOLUME * factor)
    for name in (None, "k"):
        with pytest.raises(InputError, match="name one of 'a/k', 'b/k', 'b/phi'"):
            parse(content, variable=name)


def test_vtk_images(tmp_path):
    grid = pyvista.ImageData(dimensions=(8, 7, 6), spacing=(2, 3, 4), origin=(10, 0, -4))
    grid.cell_data["k"] = VOLUME.ravel() / 2
    grid.point_data["labels"] = np.arange(grid.n_points, dtype=np.uint8)
    grid.save(tmp_path / "a.vti")
    grid.save(tmp_path / "a.vtk", binary=False)
    request = Request(variable="k", crop=((2, 7), (0, 6)))
    found = lay_out("a", read(tmp_path / "a.vti", request), request)
    assert np.array_equal(found.material[..., 0], VOLUME[..., 2:] / 2)
    assert [x[[0, -1]].tolist() for x in found.lines] == [[14, 24], [0, 18], [-4, 16]]
    field = read(tmp_path / "a.vtk", Request(variable="labels"))
    assert np.array_equal(field.components[0].ravel(), grid["labels"])
    assert (field.shape, style_of(field), field.origin) == ((8, 7, 6), "whole", [9, -1.5, -6])
    uneven = pyvista.RectilinearGrid([0.0, 1, 4], [0.0, 2], [0.0])
    uneven.cell_data["k"] = [1.5, 2.5]
    uneven.save(tmp_path / "a.vtr")
    assert read(tmp_path / "a.vtr", Request()).widths[0].tolist() == [1, 3]


def png_of(width, height, depth=8, rows=bytes(10**6)):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    head = chunk(b"IHDR" + struct.pack(">IIBBBBB", width, height, depth, 0, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + head + chunk(b"IDAT" + zlib.compress(rows)) + chunk(b"IEND")


def huge(kind, stream, side):
    """A small file that states ``side``³ voxels, or for a picture as many pixels."""
    wide = int(side**1.5)
    if kind == "tif":
        tiles = itertools.repeat(zlib.compress(bytes(4096**2), 1), (-(-wide // 4096)) ** 2)
        options = {"dtype": "u1", "tile": (4096, 4096), "compression": "zlib"}
        tifffile.imwrite(stream, tiles, shape=(wide, wide), **options)
    elif kind == "h5":
        with import_h5py().File(stream, "w") as file:
            file.create_dataset("k", (side,) * 3, "f4", compression="gzip", fillvalue=2.5)
    elif kind == "npy.gz":
        header = {"descr": "|u1", "fortran_order": False, "shape": (side,) * 3}
        stream.write(gzip.compress(saved(np.lib.format.write_array_header_1_0, header)))
    else:
        vti = f'<VTKFile type="ImageData"><ImageData WholeExtent="{f"0 {side} " * 3}">'
        stream.write(png_of(wide, wide) if kind == "png" else vti.encode())


@pytest.mark.parametrize("kind", ["png", "tif", "h5", "vti", "npy.gz"])
def test_a_stated_size_is_refused_before_anything_is_unpacked(parse, monkeypatch, kind):
    monkeypatch.setenv("EDGEMS_MEMORY_GB", "2")
    for side, message in ((1100, "1 to 1,000,000,000 cells"), (600, "GB of memory")):
        content = saved(lambda stream, side=side: huge(kind, stream, side))
        tracemalloc.start()
        with pytest.raises(InputError, match=message):
            parse(content)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 3e7


def test_a_crop_comes_before_the_memory_check(tmp_path, solve, refused):
    with (tmp_path / "k.h5").open("w+b") as stream:
        huge("h5", stream, 4000)
    with (tmp_path / "k.raw").open("wb") as stream:
        stream.truncate(2000**3)  # takes no room on the disk
    crop = "--crop=1000:1004,0:4,1996:2000"
    for words in (["k.h5"], ["k.raw", "--shape=2000,2000,2000", "--kappa=0=2.5"]):
        assert "1,000,000,000 cells" in refused(tmp_path / words[0], *words[1:])
        result = solve(tmp_path / words[0], *words[1:], crop, *FLOW)
        assert result["effective_permeability"] == pytest.approx(2.5)


@settings(max_examples=60)
@given(
    axes=st.permutations("xyz").map("".join),
    crop=st.tuples(*(st.sets(st.integers(0, n), min_size=2, max_size=2) for n in (7, 6, 5))),
    flat=st.booleans(),
)
def test_axes_and_crop_are_a_transposition_and_a_slice(parse, axes, crop, flat):
    stored, crop = VOLUME.transpose(["zyx".index(a) for a in axes]), tuple(map(sorted, crop))
    content = " ".join(map(str, stored.flat)) if flat else saved(np.save, stored)
    field = parse(content, axes=axes, crop=crop, shape=(7, 6, 5) if flat else None)
    assert np.array_equal(field.components[0], VOLUME[tuple(slice(*r) for r in crop[::-1])])
    assert f"indexed [{', '.join(axes)}]" in field.notes[1]


def test_a_layer_of_matlabs_pages(tmp_path, solve):
    pages = np.ones((3, 4, 2)) * [1.5, 70.5]
    scipy.io.savemat(tmp_path / "k.mat", {"K": pages})
    result = solve(tmp_path / "k.mat", "--layer=2", "--axes=yxz", *FLOW)
    assert result["effective_permeability"] == pytest.approx(70.5)
    assert "a slice of the last index" in result["summary"]
