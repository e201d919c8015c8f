"""What a file says that changes its medium is applied, or refused by name. It is never dropped."""

import bz2
import gzip
import struct
import zlib

import meshio
import nibabel
import numpy as np
import pytest
import SimpleITK as itk
import tifffile
from PIL import Image

import edgems
from edgems import InputError
from edgems.cli import main
from edgems.io.formats import read
from edgems.io.opening import import_h5py
from edgems.io.request import Request
from tests import writers
from tests.formats.test_abaqus import MESH
from tests.formats.test_mesh_formats import NASTRAN
from tests.formats.test_stated import NORTH_UP, PAGE, VOLUME, K, box_of, grid_of
from tests.helpers import saved

# Three layers of 2 × 2 cells. Those of the middle one have a bulk volume of 1.
DECK = (
    "RUNSPEC\nDIMENS\n2 2 3 /\nGRID\nDXV\n2*10 /\nDYV\n2*10 /\nDZV\n5 0.01 5 /\nPORO\n12*0.2 /\n"
    "PERMX\n12*100 /\nMULTNUM\n4*1 4*2 4*1 /\n"
)


@pytest.mark.parametrize(
    ("more", "sealed"),
    [
        ("EQUALS\nPORO 0 4* 2 2 /\n/", True),
        ("MULTPV\n4*1 4*0 4*1 /", True),
        ("MULTPV\n4*1 4*0 4*1 /\nEDIT\nMULTPV\n12*2 /", True),
        ("EDIT\nEQUALS\nPORV 0 4* 2 2 /\n/", True),
        ("EQUALS\nPORO 0 4* 2 2 /\n/\nEDIT\nEQUALS\nPORV 5 4* 2 2 /\n/", False),
        ("NTG\n4*1 4*0 4*1 /\nEDIT\nPORV\n12*1 /", True),
        ("EQUALS\nPORO 0 4* 2 2 /\nPORV 5 4* 1 1 /\n/", True),
        ("SPE10 model two\nPermeabilities", False),
        ("MULTREGP\n2 0 M /\n/", True),
        ("EQUALREG\nPORO 0 2 M /\n/", True),
        ("MULTIREG\nPORO 0.5 2 /\n/", False),
        ("MINPV\n0.21 /", True),
        ("MINPV\n0.19 /", False),
        ("MINPV\n0.19 /\nMAXVALUE\nPORO 0.1 /\n/", True),
        ("FIELD\nMINPV\n0.036 /", True),  # 0.2 cubic feet are 0.0356 barrels
        ("FIELD\nMINPV\n0.035 /", False),
        ("MINPVV\n4*0 4*0.3 4*0 /", True),
        ("ACTNUM\n4*1 4*0 4*1 /\nPINCH\n/", True),
        ("MULTPV\n4*1 4*0 4*1 /\nPINCH\n/", True),
        ("MINPV\n0.21 /\nPINCH\n0.001 NOGAP /", True),
        ("EQLOPTS\nTHPRES /\nINIT\nTHPRESFT\nF1 2 /\nF2 3 /\n/\nEQUALS\nFIPNUM 2 /\n/", False),
    ],
)
def test_a_decks_cell_needs_a_pore_volume(parse, more, sealed):
    assert parse(f"{DECK}{more}\n").missing[:, 0, 0].tolist() == [False, sealed, False]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("INIT\nDZNET\n12*1 /", "DZNET may change"),
        ("ISOLNUM  two reservoirs\n6*1 6*2 /", "ISOLNUM may change"),
        ("multflt  a seal\n'F' 0 /\n/", "MULTFLT names"),
        ("GRIDFILE\n0 1\nTRANZ\n12*0 /", "TRANZ sets a simulator"),
        ("dualporo", "DUALPORO may change"),
        ("EQUALREG\nPORO 0 2 F /\n/", "needs regions"),
    ],
)
def test_what_a_deck_may_not_hold(parse, more, message):
    with pytest.raises(InputError, match=message):
        parse(f"{DECK}{more}\n")


def test_minpv_needs_the_pore_volumes(parse):
    with pytest.raises(InputError, match="MINPV needs the pore volumes"):
        parse(DECK.replace("PORO\n12*0.2 /", "MINPV\n1 /"))


def test_a_cell_with_no_porosity_is_refused(parse):
    with pytest.raises(
        InputError, match=r"PORO is NaN or never set in the active cell \(2, 1, 1\)"
    ):
        parse(DECK.replace("PORO\n12*0.2 /", "EQUALS\nPORO 0.2 1 1 /\n/"))


def test_tops_with_no_box_are_the_first_layers(parse):
    raster = parse(f"{DECK}EQUALS\nTOPS 700 /\n/\n")
    assert (raster.not_a_box, raster.axes[0].datum) == (None, 700)


APART = "*Node\n7, 2, 0\n8, 3, 0\n9, 3, 1\n10, 2, 1\n*Element, type=DC2D4\n3, 7, 8, 9, 10\n"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.inp", MESH + "*Embedded Element\n2\n", r"line 11: \*EMBEDDED ELEMENT may change"),
        ("a.inp", MESH + "*Imperfection\n1, 0.1, 0\n", "IMPERFECTION may"),
        ("a.inp", MESH + "*Step\n*Model Change, remove\n2\n*End Step\n", "MODEL CHANGE may"),
        ("a.inp", MESH + "*Step\n*End Step\n*New Idea\n", "NEW IDEA may"),
        ("a.inp", MESH + APART + "*Equation\n2\n3, 11, 1, 7, 11, -1\n", r"\*EQUATION may join"),
        ("a.bdf", NASTRAN.replace("PSHELL", "=,*1,=,*1\nPSHELL"), "replication with ="),
        ("a.bdf", NASTRAN.replace("PSHELL", "CNEW  "), "the card CNEW"),
        ("a.mesh", "MFEM mesh v1.0\n\ndimension\n2\n", "an MFEM mesh"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_a_mesh_may_not_hold(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        edgems.read(tmp_path / name, kappa={"..": 1})


def test_conditions_and_materials_leave_a_mesh_as_it_is(tmp_path):
    more = "*Equation\n2\n1, 11, 1, 3, 11, -1\n*Material, name=A\n*Cond\n1\n*Step\n*Static\n"
    cards = "MPC,1,11,1,1.,13,1,-1.\nMAT4,1,2.\nSPC1,1,1,11\nPSHELL"
    for name, text in (("a.inp", MESH + more), ("a.dat", NASTRAN.replace("PSHELL", cards))):
        (tmp_path / name).write_text(text)
        assert len(edgems.read(tmp_path / name, kappa={"..": 1}).kappa.x.array) == 2


def test_an_include_is_sought_from_the_jobs_folder_first(tmp_path, parse):
    nodes, elements = MESH.split("*Element")
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh" / "nodes.inp").write_text(nodes)
    for name in ("mesh\\Nodes.inp", "nodes.inp"):
        (tmp_path / "mesh" / "all.inp").write_text(f"*Include, input={name}\n*Element{elements}")
        assert len(parse("*Include, input=mesh/all.inp\n", "a.inp").cells) == 2


@pytest.mark.parametrize("parts", [2, 3])
def test_hanging_nodes_are_refused_and_a_slit_is_not(tmp_path, parts):
    def merged(*squares):
        corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
        x = np.concatenate([corner + side * corners for corner, side in squares]).round(9)
        points, cells = np.unique(x, axis=0, return_inverse=True)
        return points, cells.reshape(-1, 4)

    small = [((1, j / parts), 1 / parts) for j in range(parts)]
    points, cells = merged(((0, 0), 1), *small)
    meshio.Mesh(points, [("quad", cells)]).write(path := tmp_path / "a.msh", "gmsh22")
    with pytest.raises(InputError, match=r"hanging nodes, as near \(1, "):
        edgems.read(path)
    points, cells = merged(((0, 0), 1), ((1, 0), 1))
    points, cells[1, 0] = np.vstack([points, [1, 0]]), len(points)
    meshio.Mesh(points, [("quad", cells)]).write(path, "gmsh22")
    assert "are not joined" in repr(edgems.read(path))


def test_a_field_on_some_of_meds_cells_and_one_of_its_meshes(tmp_path):
    h5py, path = import_h5py(), tmp_path / "a.med"
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2]])]
    meshio.Mesh(np.eye(3)[:, :2], cells, cell_data={"c": [[1.0], [2.5]]}).write(path)
    with h5py.File(path, "r+") as file:
        for step in file["CHA/c"].values():
            del step["MAI.SE2"]
        for group in ("ENS_MAA", "FAS"):
            file[group].copy("mesh", "other")
    with pytest.raises(InputError, match="name one of 'mesh', 'other'"):
        read(path, Request())
    assert read(path, Request(variable="mesh/c")).material.values.tolist() == [[2.5]]


META = "NDims = 3\nDimSize = 7 6 5\nElementType = MET_UCHAR\n{}\nElementDataFile = LOCAL\n"


def test_metaimages_text_values_and_fields(parse):
    text = META.format("BinaryData = False") + " ".join(map(str, VOLUME.flat)) + "\n"
    assert np.array_equal(parse(text, "k.mha", layer=3).arrays[0], VOLUME[2:3])
    shifted = META.format("ElementToIntensityFunctionOffset = -100").encode()
    assert np.array_equal(parse(shifted + VOLUME.tobytes()).arrays[0], VOLUME - np.int32(100))
    for field in ("elementspacing", "element_spacing", "VoxelSize"):
        with pytest.raises(InputError, match=f"the field {field} is not"):
            parse(META.format(f"{field} = 1 1 3").encode() + VOLUME.tobytes())


def test_a_metaimage_with_notes_or_with_voxels_missing(tmp_path, parse):
    (image := itk.GetImageFromArray(VOLUME)).SetMetaData("ImageDescription", "a rock")
    itk.WriteImage(image, path := tmp_path / "k.mha", True)
    assert np.array_equal(read(path, Request()).arrays[0], VOLUME)
    (tmp_path / "z.raw").write_bytes(PAGE.tobytes())
    for content in (
        path.read_bytes()[:-9] + bytes(9),
        META.format("").replace("LOCAL", "LIST\nz.raw"),
    ):
        with pytest.raises(InputError, match="truncated or damaged"):
            parse(content, "a.mhd")


def test_headers_written_by_hand(tmp_path, parse):
    voxels = VOLUME.astype(">u2").tobytes()
    (tmp_path / "v.raw").write_bytes(voxels)
    (tmp_path / "v.raw.gz").write_bytes(gzip.compress(voxels))
    typed = "# big-endian\nElementByteOrderMSB = True\n// in mm\nElementSpacing: 0.5 2 3"
    header = META.format(typed).replace("UCHAR", "USHORT")
    for name in ("v.raw", "v.raw.gz"):
        raster = parse(header.replace("LOCAL", name), "k.mhd")
        assert np.array_equal(raster.arrays[0], VOLUME) and raster.widths[2][0] == 3
    with pytest.raises(InputError, match="'# big-endian' is no field"):
        parse(header.encode() + voxels)
    with pytest.raises(InputError, match="need 210 bytes in v"):
        parse(META.format("").replace("LOCAL", "v.raw"))
    header = "NRRD0004\ntype: ushort\ndimension: 3\nsizes: 7 6 5\nendian: big\nencoding: bzip2\n\n"
    assert np.array_equal(parse(header.encode() + bz2.compress(voxels)).arrays[0], VOLUME)


def test_gdals_marks_on_colours_and_on_a_plain_stack(tmp_path):
    path, colours = tmp_path / "k.tif", np.stack([PAGE, PAGE, 0 * PAGE])
    writers.gdal(path, colours, NORTH_UP, mask=PAGE != 9, photometric="rgb")
    assert np.array_equal(read(path, Request()).missing, PAGE[::-1] == 9)
    options = {"resolution": (4, 2), "extratags": [(42113, "s", 0, "9")]}
    tifffile.imwrite(path, VOLUME, photometric="minisblack", **options)
    raster = read(path, Request())
    assert np.array_equal(raster.missing, VOLUME == 9) and raster.widths[1][0] == 0.5


def test_a_constant_second_component_is_no_opacity(tmp_path):
    itk.WriteImage(itk.GetImageFromArray(np.dstack([K, 0 * K + 2]), True), tmp_path / "k.mha")
    with pytest.raises(InputError, match="holds 2 channels"):
        read(tmp_path / "k.mha", Request())


@pytest.mark.parametrize(
    ("fields", "box"),
    [
        ("axis mins: 0 0\naxis maxs: 6 5\ncenters: node node", [[-0.5, 6.5], [-0.5, 5.5]]),
        ("Spacings: 2 3", [[0, 14], [0, 18]]),
        ("spacings: 2 nan", [[0, 14], [0, 12]]),
    ],
)
def test_nrrds_spellings(tmp_path, fields, box):
    head = (
        f"NRRD0004\ntype: double\ndimension: 2\nsizes: 7 6\nendian: little\nencoding: raw\n{fields}"
    )
    (tmp_path / "k.nrrd").write_bytes(f"{head}\n\n".encode() + K.tobytes())
    assert box_of(grid_of(tmp_path / "k.nrrd")) == box


@pytest.mark.parametrize("space", ["RAS", "left-anterior-superior", "LPS"])
def test_an_nrrd_keeps_its_own_frame(parse, space):
    head = (
        f"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 7 6 5\nencoding: raw\nspace: {space}\n"
        "space directions: (1,0,0) (0,2,0) (0,0,3)\nspace origin: (1,2,3)\n\n"
    )
    raster = parse(head.encode() + VOLUME.tobytes())
    assert np.array_equal(raster.arrays[0], VOLUME) and raster.origin == [0.5, 1, 1.5]


def test_a_nifti_with_no_qfac_and_a_nan(parse):
    image = nibabel.Nifti1Image(np.where(VOLUME == 9, np.nan, VOLUME).T, None)
    image.set_qform(np.diag([1.0, 2, 3, 1]), 1)
    raster = parse(image.to_bytes()[:76] + bytes(4) + image.to_bytes()[80:])
    assert [widths[0] for widths in raster.widths] == [1, 2, 3]
    assert np.array_equal(np.isnan(raster.arrays[0]), VOLUME == 9)


def test_a_dicom_folder_must_be_one_whole_series(tmp_path):
    values, steps = VOLUME.astype("i2"), np.diag([0.5, 0.5, 2])
    writers.dicom(tmp_path, values, steps, np.zeros(3))
    writers.dicom(tmp_path, values[:2] + 1, steps, np.zeros(3), series="1.2.4")
    with pytest.raises(InputError, match=r"name one of '1\.2\.3', '1\.2\.4'"):
        read(tmp_path, Request())
    first = Request(variable="1.2.3")
    assert np.array_equal(read(tmp_path, first).arrays[0], values)
    whole = (tmp_path / "IM34").read_bytes()
    for end in (200, -20):
        (tmp_path / "IM34").write_bytes(whole[:end])
        with pytest.raises(InputError, match="truncated or damaged DICOM"):
            read(tmp_path, first)
    (tmp_path / "IM34").write_bytes(whole)
    (tmp_path / "IM32").unlink()
    with pytest.raises(InputError, match="do not lie evenly"):
        read(tmp_path, first)
    writers.dicom(tmp_path, values, steps + np.diag([0, 0.4], 1), np.zeros(3))  # a tilted gantry
    assert "sheared" in read(tmp_path, first).not_a_box


@pytest.mark.usefixtures("as_command")
def test_imagejs_calibration_and_other_makers_tags(tmp_path):
    def stack(**stated):
        tifffile.imwrite(path, VOLUME.astype("u2"), imagej=True, metadata={"axes": "ZYX"} | stated)
        return path

    path = tmp_path / "k.tif"
    found = read(stack(cf=0, c0=-32768.0, c1=1.0), Request()).arrays[0]
    assert found.dtype.kind == "i" and np.array_equal(found, VOLUME - np.int32(32768))
    for stated, message in (({"cf": 4, "c0": 1}, "no straight line"), ({"zscale": 2}, "'zscale'")):
        with pytest.raises(InputError, match=message):
            read(stack(**stated), Request())
    tifffile.imwrite(
        path,
        VOLUME,
        photometric="minisblack",
        extratags=[(34682, "s", 0, "[Scan]\nPixelWidth=1\n")],
    )
    with pytest.raises(InputError, match=r"tags of FEI.* give --size"):
        read(path, Request())
    assert np.array_equal(read(path, Request(size=(1, 1, 1))).arrays[0], VOLUME)


def test_a_pngs_scale_and_a_tiffs_world_file(tmp_path):
    png, chunk = saved(Image.fromarray(PAGE).save, "PNG"), b"sCAL\x011\x003"
    chunk = struct.pack(">I", 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    (tmp_path / "k.png").write_bytes(png[:33] + chunk + png[33:])
    assert [widths[0] for widths in read(tmp_path / "k.png", Request()).widths] == [1, 3]
    itk.WriteImage(itk.GetImageFromArray(PAGE), tmp_path / "k.png")
    assert read(tmp_path / "k.png", Request()).widths is None
    (tmp_path / "k.pgw").write_text("2\n0\n0\n-3\n101\n48.5\n")
    assert read(tmp_path / "k.png", Request()).origin == [100, 32]
    tifffile.imwrite(tmp_path / "k.tif", K)
    (tmp_path / "k.tfw").write_text("2\n0\n0\n-3\n101\n48.5\n")
    placed = grid_of(writers.gdal(tmp_path / "map.tif", K[None], NORTH_UP))
    assert box_of(grid := grid_of(tmp_path / "k.tif")) == box_of(placed)
    assert np.array_equal(grid.material, placed.material)


def test_a_sections_label_takes_the_components_of_its_plane(tmp_path):
    path = writers.netcdf(tmp_path / "k.nc", "zx", np.ones((4, 4), "u1"))
    for tensor in ((100, 10, 1), (100, 1)):
        assert grid_of(path, kappa=(("1", tensor),)).material[0, 0].tolist() == [100, 1]


@pytest.mark.usefixtures("as_command")
def test_ranges_on_greys_with_opacity_and_on_colours(tmp_path):
    Image.fromarray(np.dstack([PAGE, 255 - PAGE % 2])).save(path := tmp_path / "k.png")
    for low, high in (("..20", "21.."), ("#00000000..#141414ff", "#15151500..#ffffffff")):
        grid = grid_of(path, kappa=((low, 1.0), (high, 5.0)))
        assert np.array_equal(grid.material[..., 0], np.where(PAGE > 20, 5, 1))
    Image.fromarray(np.dstack([PAGE, PAGE, 0 * PAGE])).save(path)
    assert grid_of(path, kappa=(("#010100", 5), ("#000000..#7f7f7f", 1))).material.sum() == 46
    with pytest.raises(InputError, match=r"#RRGGBB\.\.#RRGGBB=VALUE for a range"):
        grid_of(path)


@pytest.mark.parametrize("value", ["2,5", "1,5e-3", "1,000,000"])
def test_a_comma_that_may_be_in_a_number_is_asked_about(capsys, value):
    with pytest.raises(SystemExit):
        main(["upscale", "periodic", f"--kappa=1={value}"])
    assert "may be part of one number" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["u1", "f8"])
def test_one_box_for_every_command(tmp_path, solve, kind):
    labels = np.random.default_rng(0).integers(1, 3, (4, 16))
    np.save(path := tmp_path / "k.npy", (labels * (1 if kind == "u1" else 7.5)).astype(kind))
    kappa = {1: 1, 2: 30} if kind == "u1" else {}
    assert np.ptp(edgems.read(path, kappa=kappa).mesh.geometry.x, axis=0).tolist() == [1, 0.25, 0]
    flags = [f"--kappa={label}={value}" for label, value in kappa.items()]
    flow = solve(path, *flags, "--source=0", "--dirichlet=xmin=1", "--dirichlet=xmax=0")
    for source in (path, np.load(path)):
        found = edgems.upscale(source, kappa=kappa, scheme="nodal", rtol=1e-8).effective_tensor
        assert found[0, 0] == pytest.approx(flow["effective_permeability"])
