"""Nastran, SU2, Medit and the rarer formats, written by gmsh, meshio, VTK or by hand."""

import basix
import meshio
import numpy as np
import pytest
import pyvista
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from edgems import InputError
from edgems.compat import NODE_ORDERS
from edgems.io.formats import read
from edgems.io.meshes import groups
from edgems.io.request import Request
from tests.formats.test_other_meshes import DOLFIN, function
from tests.helpers import gmsh_writes_med

LABELLED = Request(kappa=(("0", 1.0),))


def sizes(file):
    """The area or volume of each cell."""
    cell = basix.CellType[file.cell]
    order = NODE_ORDERS[file.ordering](mesh.to_type(file.cell), file.cells.shape[1])
    at, weights = basix.make_quadrature(cell, 6)
    variant = basix.LagrangeVariant.equispaced
    slopes = basix.create_element(basix.ElementFamily.P, cell, file.degree, variant).tabulate(1, at)
    x = file.points[file.cells[:, order], : file.dim]
    return np.abs(np.linalg.det(np.einsum("iqn,cnj->cqij", slopes[1:, ..., 0], x))) @ weights


def size_of(file, name):
    (group,) = groups.find([g for g in file.groups if g.dim == file.dim], file.dim, name)
    return sizes(file)[group.members].sum()


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.brief
def test_curved_cells_and_groups_as_gmsh_exports_them(tmp_path, cell):
    """A quarter of a ring, between the radii 1 and 2. The inlet is its inner wall."""
    import gmsh

    dim, boxes = 2 if cell in ("triangle", "quadrilateral") else 3, cell[0] in "qh"
    names = ["a.inp", "a.su2", "a.mesh", *["a.med"] * (cell != "triangle" and gmsh_writes_med())]
    gmsh.initialize(["", "-v", "0"], interruptible=False)
    try:
        geo = gmsh.model.geo
        line = geo.addLine(geo.addPoint(1, 0, 0), geo.addPoint(2, 0, 0))
        made = geo.revolve([(1, line)], 0, 0, 0, 0, 0, 1, np.pi / 2, [3], recombine=boxes)
        made = geo.extrude(made[1:2], 0, 0, 1, [1], recombine=boxes) if dim == 3 else made
        geo.synchronize()
        walls = gmsh.model.getEntitiesInBoundingBox(-0.1, -0.1, -0.1, 1.1, 1.1, 1.1, dim - 1)
        gmsh.model.addPhysicalGroup(dim, [made[1][1]], 7, "rock")
        gmsh.model.addPhysicalGroup(dim - 1, [walls[0][1]], 9, "inlet")
        for name, value in {"MeshSizeMin": 1, "ElementOrder": 2, "SaveElementTagType": 2}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        for name in names:
            gmsh.write(str(tmp_path / name))
        for fields in range(3):  # free, small and large
            gmsh.option.setNumber("Mesh.BdfFieldFormat", fields)
            names.append(f"{fields}.bdf")
            gmsh.write(str(tmp_path / names[-1]))
    finally:
        gmsh.finalize()
    for name in names:
        file, named = read(tmp_path / name, LABELLED), name[2:] in ("inp", "med", "su2")
        # Nastran has no hexahedron of 27 nodes.
        straight = cell == "hexahedron" and name.endswith("bdf")
        assert (file.cell, "straightened" in file.note) == (cell, straight), name
        rock = "0" if name == "a.su2" else "rock" if named else "7"
        expected = 3 * 3 / 4 if straight else 3 * np.pi / 4
        assert size_of(file, rock) == pytest.approx(expected, rel=5e-4), name
        inlet = groups.points_of(file, groups.find(file.groups, dim, "inlet" if named else "9"))
        assert np.hypot(*file.points[inlet, :2].T) == pytest.approx(1, rel=1e-5), name


@pytest.mark.brief
def test_gmshs_curved_prisms_in_no_group(tmp_path):
    import gmsh

    names = ["a.msh", "a.inp", "a.su2", "a.bdf", *["a.med"] * gmsh_writes_med()]
    gmsh.initialize(["", "-v", "0"], interruptible=False)
    try:
        base = gmsh.model.occ.addRectangle(0, 0, 0, 1, 2)
        gmsh.model.occ.extrude([(2, base)], 0, 0, 3, [2], recombine=True)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMin", 2)
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        gmsh.model.mesh.generate(3)
        for name in names:
            gmsh.write(str(tmp_path / name))
    finally:
        gmsh.finalize()
    for name in names:
        file = read(tmp_path / name, LABELLED)
        assert (file.cell, sizes(file).sum()) == ("tetrahedron", pytest.approx(6)), name
        assert "straightened" in file.note + file.remarks[0]


NASTRAN = """SOL 153
CEND
BEGIN BULK
$ System 5 has its origin at (1, 0, 0), and its x axis along y. System 6 is cylindrical in it.
CORD2R,5,,1.,0.,0.,1.,0.,1.,+A
+A,1.,1.,0.
CORD2C,6,5,0.,0.,0.,0.,0.,1.,1.,0.,0.
GRID          11              0.      0.      0.
grid\t12\t\t10.-1\t0.\t0.
GRID*                 13                           .2D+1              0.*G13
*G13                  0.
GRID,21,,0.,1.
GRID,22,5,1.,0.,0.
GRID,23,6,1.4142135623731,-45.,0.
CQUAD4         1      40      11      12      22      21     30.     .01
                              .1      .1      .1      .1
CQUAD4,2,50,12,13,23,22
PSHELL        40       1      .1
ENDDATA
"""
SU2 = """% two squares
NDIME= 2
NPOIN= 6 6
0 0
1 0 1
2 0
0 1
1 1
2 1
NELEM= 3
9 0 1 4 3 0
5\t1 2 5
5 1 5 4 2
NMARK= 2
MARKER_TAG= far field
MARKER_ELEMS= 1
3 2 5
MARKER_TAG= 1
MARKER_ELEMS= 1
3 0 3
"""
MEDIT = """MeshVersionFormatted 1
Dimension 2
# two squares
Vertices 6
0 0 0  1 0 0  2 0 0
0 1 0  1 1 0  2 1 0
RequiredEdges 1 1
Quadrilaterals
2
1 2 5 4 40
2 3 6 5 50
"""


def test_nastrans_fields_coordinate_systems_and_included_files(tmp_path, parse):
    (tmp_path / "more.dat").write_text("GRID,21,,0.,1.\n")
    for text in (NASTRAN, NASTRAN.replace("GRID,21,,0.,1.", "INCLUDE 'more.dat'")):
        file = parse(text, "a.bdf")
        expected = [[x, y, 0] for y in (0, 1) for x in (0, 1, 2)]
        assert file.points == pytest.approx(np.array(expected))
        assert [size_of(file, "40"), size_of(file, "50")] == pytest.approx([1, 1])


def test_su2s_markers(parse):
    file = parse(SU2, "a.su2")
    assert sizes(file).sum() == pytest.approx(2)
    for name, x in (("far field", 2), ("1", 0)):
        assert file.points[groups.find(file.groups, 2, name)[0].members, 0].tolist() == [x, x]


def test_medit_needs_no_end(parse):
    file = parse(MEDIT, "a.mesh")
    assert [size_of(file, "40"), size_of(file, "50")] == pytest.approx([1, 1])
    assert "no End" in file.remarks[0] and not parse(MEDIT + "End", "a.mesh").remarks


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.bdf", NASTRAN[:-40], "no ENDDATA, so the Nastran file may be truncated"),
        ("a.bdf", NASTRAN.replace("GRID,22,5", "GRID,22,8"), "places the coordinate system 8"),
        ("a.bdf", NASTRAN.replace("GRID,21", "GRID,20"), "that no GRID defines"),
        ("a.bdf", NASTRAN.replace("0.,1.\nGRID,22", "0.,one\nGRID,22"), "'ONE' in place of"),
        ("a.bdf", NASTRAN.replace("CQUAD4,", "CQUADX,"), "the card CQUADX"),
        ("a.su2", SU2[:-3], "line 19: an element of type 3 lacks nodes"),
        ("a.su2", SU2[: SU2.index("MARKER_TAG= 1")], "only 1 of 2 markers"),
        ("a.su2", SU2.replace("2 0\n", ""), "5 lines follow NPOIN= 6 6"),
        ("a.su2", SU2 + SU2, "a second zone"),
        ("a.mesh", MEDIT[:-6], "line 8: Quadrilaterals does not hold .* truncated"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(parse, name, text, message):
    with pytest.raises(InputError, match=message):
        parse(text, name)


@settings(max_examples=200)
@given(
    sample=st.sampled_from([("a.bdf", NASTRAN), ("a.su2", SU2), ("a.mesh", MEDIT)]),
    at=st.integers(0, 10**6),
    cut=st.integers(0, 30),
    patch=st.text("019-.,*=e \n", max_size=3),
)
def test_no_damage_crashes_these_readers(parse, sample, at, cut, patch):
    name, text = sample
    at = at * 7919 % len(text)
    try:
        file = parse(text[:at] + patch + text[at + cut :], name)
    except InputError:
        return
    assert not hasattr(file, "cells") or file.cells.max() < len(file.points)


# Tetrahedra of the volumes 1/6 and 1/3.
POINTS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -2.0]])
TETS = [("tetra", np.array([[0, 1, 2, 3], [0, 2, 1, 4]]))]


@pytest.mark.parametrize("name", ["a.node", "a.tec"])
def test_tetgen_and_tecplot(tmp_path, name):
    if name == "a.tec":
        meshio.Mesh(POINTS, TETS, cell_data={"region": [[4, 5]]}).write(tmp_path / name)
    else:
        rows = "".join(f"{n} {x} {y} {z}\n" for n, (x, y, z) in enumerate(POINTS, 1))
        (tmp_path / name).write_text(f"5 3 0 0\n{rows}")
        with pytest.raises(InputError, match=r"it needs .*a\.ele"):
            read(tmp_path / name, LABELLED)
        (tmp_path / "a.ele").write_text("2 4 1\n1 1 2 3 4 4\n2 1 3 2 5 5\n")
    file = read(tmp_path / name, LABELLED)
    assert [size_of(file, "4"), size_of(file, "5")] == pytest.approx([1 / 6, 1 / 3])


def test_ugrids_boundary_tags(parse):
    points = " ".join(map(str, POINTS.ravel()))
    file = parse(f"5 1 0 2 0 0 0\n{points}\n2 3 4\n8\n1 2 3 4\n1 3 2 5\n", "a.ugrid")
    assert sizes(file).sum() == pytest.approx(1 / 2)
    assert groups.find(file.groups, 3, "8")[0].members.tolist() == [1, 2, 3]


def test_flac3ds_groups_after_a_block_of_faces(parse):
    points = "".join(f"G {n} {x} {y} {z}\n" for n, (x, y, z) in enumerate(POINTS, 1))
    zones = 'Z T4 1 1 2 3 4\nZ T4 2 1 3 2 5\nZGROUP "sand" SLOT 1\n1\nZGROUP "clay" SLOT 1\n2\n'
    file = parse(f'{points}{zones}* FACES\nF T3 1 2 3 4\nFGROUP "lid" SLOT 1\n1\n', "a.f3grid")
    assert [size_of(file, "sand"), size_of(file, "clay")] == pytest.approx([1 / 6, 1 / 3])
    assert groups.find(file.groups, 3, "lid")[0].members.tolist() == [1, 2, 3]


@pytest.mark.parametrize("name", ["a.vts", "a.vtp"])
def test_vtks_structured_grids_and_polygons(tmp_path, name):
    x = np.array([[0, 0, 0], [1, 0, 0], [4, 0, 0], [0, 1, 0], [1, 1, 0], [4, 1, 0.0]])
    grid = pyvista.PolyData(x, [4, 0, 1, 4, 3, 3, 1, 2, 5, 3, 1, 5, 4])
    if name == "a.vts":
        grid = pyvista.StructuredGrid(*x.reshape(2, 3, 1, 3).T[:, 0])
    grid.cell_data["kappa"] = [2.0, 6, 6][: grid.n_cells]
    grid.save(tmp_path / name)
    file = read(tmp_path / name, Request())
    assert sizes(file) @ file.material.values[:, 0] == pytest.approx(2 + 3 * 6)


def test_what_a_library_lacks_is_not_called_damage(tmp_path):
    (tmp_path / "a.tec").write_text(
        'VARIABLES = "X" "Y"\nZONE I=2, J=2, F=POINT\n0 0\n1 0\n0 1\n1 1\n'
    )
    with pytest.raises(InputError, match=r"this Tecplot file cannot be read .* save it as"):
        read(tmp_path / "a.tec", Request())


def test_dolfin_takes_only_its_own_meshs_functions(tmp_path, parse):
    (tmp_path / "a_physical_region.xml").write_text(function(2, [1, 1, 2, 2]))
    (tmp_path / "a_other.xml").write_text(DOLFIN)
    (tmp_path / "a_other_kappa.xml").write_text(function(2, [5] * 4))
    (tmp_path / "a_kappa.xml").write_text(function(2, [5] * 3))
    (tmp_path / "a_notes.xml").write_text("")
    file = parse(DOLFIN, "a.xml")
    assert file.material is None and [group.tag for group in file.groups] == [1, 2]
    assert len(file.remarks) == 1 and "a_kappa.xml is not a function on this" in file.remarks[0]
    (tmp_path / "a_physical_region.xml").write_text(function(2, [1] * 16))
    with pytest.raises(InputError, match="not a function on this mesh's 4 cells: convert"):
        parse(DOLFIN, "a.xml")


def test_nastrans_default_system_fills_only_blank_fields(parse):
    cards = "GRDSET,,5\nCORD2R,5,,10.,0.,0.,10.,0.,1.\n,11.,0.,0.\n"
    cards += "GRID,1,0,0.,0.,0.\nGRID,2,,0.,0.,0.\nGRID,3,,0.,1.,0.\nCTRIA3,1,1,1,2,3\nENDDATA\n"
    points = parse(cards, "m.bdf", kappa=(("1", 1.0),)).points
    assert points[:, :2].tolist() == [[0, 0], [10, 0], [10, 1]]
