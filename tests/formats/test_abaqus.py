"""Abaqus's scopes and syntax. The part is two unit squares: nodes 1 2 3 below, and 4 5 6 above."""

import numpy as np
import pytest

import edgems
from edgems import InputError
from edgems.io.meshes import groups

MESH = """*Node
1, 0., 0.
2, 1., 0.
3, 2., 0.
4, 0., 1.
5, 1., 1.
6, 2., 1.
*Element, type=DC2D4
1, 1, 2, 5, 4
2, 2, 3, 6, 5
"""
SETS = """*Nset, nset=Set-1, generate
1, 6
*Elset, elset=Set-1
1, 2
*Nset, nset=Far
3, 6
*Surface, name=Far end
2, S2
*Solid Section, elset=Set-1, material=Rock
"""
ONE = "*Instance, name=A, part=Bar\n*End Instance\n"
# B is moved to [3, 5] × [0, 1], and then turned about (3, 0) to [2, 3] × [0, 2].
TWO = ONE + "*Instance, name=B, part=Bar\n3., 0., 0.\n3., 0., 0., 3., 0., 1., 90.\n*End Instance\n"
LEFT, MIDDLE, RIGHT = ({(x, 0), (x, 1)} for x in range(3))


def model(assembly):
    return f"*Part, name=Bar\n{MESH}{SETS}*End Part\n*Assembly, name=All\n{assembly}*End Assembly\n"


@pytest.fixture
def points(parse):
    """Where a condition of this name would lie."""

    def run(text, name):
        file = parse(text, "a.inp")
        found = groups.find(file.groups, file.dim, name)
        return set(map(tuple, file.points[groups.points_of(file, found), : file.dim].tolist()))

    return run


def test_the_assemblys_set_is_not_the_parts_of_that_name(tmp_path, solve, points):
    text = model(ONE + "*Nset, nset=Set-1, instance=A\n1, 4\n")
    assert points(text, "set-1") == LEFT
    assert points(text, "A.Set-1") == LEFT | MIDDLE | RIGHT
    (tmp_path / "a.inp").write_text(text)
    words = "--kappa=Set-1=3", "--source=0", "--dirichlet=Set-1=1", "--dirichlet=Far=0"
    assert solve(tmp_path / "a.inp", *words)["effective_permeability"] == pytest.approx(3)


def test_reference_points_have_numbers_of_their_own(tmp_path, points):
    text = model(ONE + "*Node\n1, -4., 7., 9.\n*Nset, nset=RP\n1\n*Nset, nset=N, instance=A\n1\n")
    assert (points(text, "RP"), points(text, "N")) == ({(-4, 7)}, {(0, 0)})
    (tmp_path / "a.inp").write_text(text)
    domain = edgems.read(tmp_path / "a.inp").mesh
    assert domain.geometry.dim == 2
    assert set(map(tuple, domain.geometry.x[:, :2])) == LEFT | MIDDLE | RIGHT


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ("*Nset, nset=X, instance=B\n1, 3", {(3, 0), (3, 2)}),
        ("*Nset, nset=X, instance=B\nFar", {(3, 2), (2, 2)}),
        ("*Nset, nset=X, instance=A\n1\n*Nset, nset=X, instance=B\n1", {(0, 0), (3, 0)}),
        ('*Nset, nset=Y\nA.1, "b".4\n*Nset, nset=X\nY, All.A.Far', {(0, 0), *RIGHT}),
        ("*Elset, elset=E\nB.2\n*Nset, nset=X, elset=E", {(2, 1), (3, 1), (2, 2), (3, 2)}),
        ("*Surface, name=X\nA.1, S4\nB.2, S2", {*LEFT, (3, 2), (2, 2)}),
        ("*Surface, name=X, type=NODE\nA.Far, 1.\nB.1", {*RIGHT, (3, 0)}),
        ("*Surface, name=X, combine=UNION\nA.Far end, B.Far end", {*RIGHT, (3, 2), (2, 2)}),
        ("*Surf, name=Y\nA.2, S2\nA.1, S4\n*Surf, name=X, comb=DIFF\nY, A.Far end", LEFT),
    ],
)
def test_sets_across_instances(points, cards, expected):
    assert points(model(f"{TWO}{cards}\n"), "X") == expected


def test_a_name_that_two_instances_have_must_be_qualified(points, parse):
    assert points(model(TWO), "B.Far end") == {(3, 2), (2, 2)}
    with pytest.raises(InputError, match=r"'Far' may be A\.Far or B\.Far"):
        points(model(TWO), "Far")
    file = parse(model(TWO), "a.inp")
    assert groups.cell_material("", file, [("rock", 2.0)]).tolist() == [2] * 4
    assert sorted(groups.cell_material("", file, [("A.Set-1", 2), ("B.Set-1", 5)])) == [2, 2, 5, 5]


def test_a_mesh_in_its_instance_and_a_part_that_is_not_used(points):
    unused = (
        "*Part, name=Tool\n*Element, type=RAX2\n1, 1, 2\n*End Part\n*Part, name=Bar\n*End Part\n"
    )
    text = f"{unused}*Assembly\n*Instance, name=A, part=Bar\n0, 4\n{MESH}{SETS}*End Instance\n"
    assert points(text, "Far") == {(2, 4), (2, 5)}


@pytest.mark.parametrize(
    "cards",
    [
        "*NSET, NSET=X, GEN\n1, 4, 3",
        "*nse, ns = X,\n** between\n  generate\n1, 4, 3",
        "*N SET,\nNSET=X,\nUNSORTED,\nGENERATE\n1, 4, 3",
        "*NSET, NSET=X,\n1, 4,",
        '*NSET, NSET="a, b"\n9\n*NSET, NSET=one\n1\n*NSET, NSET=X,\none, 4',
        "*Surface, type=EL, name=X\nlater, S4\n*ELS, ELS=later\n1",
        "*Node Print, nset=X\nNT\n*NSET, NSET=X\n1, 4",
    ],
)
def test_keyword_lines(points, cards):
    assert points(f"{MESH}{cards}\n".replace("*Element, type", "*Elem, ty"), "X") == LEFT


def test_coordinates_that_are_left_out_are_zero(points):
    text = MESH.replace("4, 0., 1.", "4, , 1., 0.").replace("1, 0., 0.", "1, , , 0.")
    assert points(text + "*Nset, nset=X\n1, 4\n", "X") == LEFT


def test_a_surface_with_no_side_is_the_free_faces(parse):
    file = parse(MESH + "*Surface, name=X\n1,\n", "a.inp")
    edges = np.concatenate(groups.find(file.groups, 2, "X")[0].elements) + 1
    assert sorted(np.sort(edges).tolist()) == [[1, 2], [1, 4], [4, 5]]


def test_a_material_is_not_the_set_of_its_name(parse):
    cards = "*Elset, elset=Rock\n1\n*Elset, elset=Both\n1, 2\n*Solid Sec, els=Both, mat=Rock\n"
    sizes = {group.name: len(group.members) for group in parse(MESH + cards, "a.inp").groups}
    assert sizes == {"Rock": 1, "Both": 2, "material.Rock": 2}


def test_the_faces_of_a_wedge(points):
    corners = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))]
    nodes = "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(corners, 1))
    text = f"*Node\n{nodes}*Element, type=DC3D6\n1, 1, 2, 3, 4, 5, 6\n*Surface, name=X\n1, S"
    for side, axis, at in ((1, 2, 0), (2, 2, 1), (3, 1, 0), (5, 0, 0)):
        assert points(f"{text}{side}\n", "X") == {x for x in corners if x[axis] == at}


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ("*Nset, nset=X, in\n1", "IN, which may be INSTANCE or INTERNAL"),
        ("*Nset, nset=X, instance=C\n1", "the instance 'C'"),
        ("*Nset, nset=X\nFar", "'Far', which has not been defined: put its instance before it"),
        ("*Nset, nset=X\n1, 4", "numbers of no instance"),
        ("*Nset, nset=X, generate\n1, 4", "numbers of no instance"),
        ("*Instance, name=a, part=Bar", "second that is named 'a'"),
        ("*Instance, name=C, part=Bar\n1, 2, 3, 4", "a line of 3 numbers"),
    ],
)
def test_refusals(parse, cards, message):
    with pytest.raises(InputError, match=message):
        parse(model(f"{TWO}{cards}\n"), "a.inp")
