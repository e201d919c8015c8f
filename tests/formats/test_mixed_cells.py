"""Meshes of several kinds of cell, and meshes whose parts touch without being joined."""

import meshio
import numpy as np
import pytest
from dolfinx import mesh

import edgems
from edgems import InputError
from edgems.io.opening import import_h5py

FLOW = "--source=0", "--dirichlet=3=1", "--dirichlet=xmax=0", "--rtol=1e-7"
SERIES = 2 / (1 / 2 + 1 / 6)
# The box [0, 2] × [0, 1], with a concave quadrilateral in its left half.
PLANE = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1], [0.7, 0.3]])
CELLS = [
    ("line", [[0, 3]]),
    ("quad", [[0, 1, 4, 6], [0, 6, 4, 3]]),
    ("triangle", [[1, 2, 5], [1, 5, 4]]),
]
TAGS = [[3], [1, 1], [2, 2]]
# Four unit cubes in a row, with the nodes 4x + 0, 1, 2, 3 around each cross-section.
SOLID = np.array([[x, y, z] for x in range(5) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))])
SOLID = np.vstack([SOLID, [1.5, 0.5, 0.5]]).astype(float)
AROUND = [[4 + i, 4 + (i + 1) % 4, 8 + (i + 1) % 4, 8 + i, 20] for i in range(4)]
SOLIDS = [
    ("quad", [[0, 1, 2, 3]]),
    ("hexahedron", [range(8)]),
    ("pyramid", [[4, 5, 6, 7, 20], *AROUND]),
    ("tetra", [[8, 9, 10, 20], [8, 10, 11, 20]]),
    ("wedge", [[a + i for i in (0, b, b + 1, 4, b + 4, b + 5)] for a in (8, 12) for b in (1, 2)]),
]


def gmsh_22(points, cells, tags):
    """The text of a .msh, with a tag for each block or for each of its elements."""
    types = {"line": 1, "triangle": 2, "quad": 3, "tetra": 4, "hexahedron": 5, "wedge": 6}
    types |= {"pyramid": 7, "triangle6": 9, "quad9": 10}
    padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    nodes = [f"{n} {x} {y} {z}\n" for n, (x, y, z) in enumerate(padded, 1)]
    rows = [
        f"1 {types[kind]} 2 {tag} 0 {' '.join(str(n + 1) for n in row)}\n"
        for (kind, block), some in zip(cells, tags, strict=True)
        for row, tag in zip(block, np.broadcast_to(some, len(block)), strict=True)
    ]
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(nodes)}\n{''.join(nodes)}$EndNodes\n"
        f"$Elements\n{len(rows)}\n{''.join(rows)}$EndElements\n"
    )


@pytest.mark.parametrize("suffix", ["msh", "xdmf", "mesh"])
def test_quadrilaterals_among_triangles(tmp_path, solve, suffix):
    path, words = tmp_path / f"a.{suffix}", ["--kappa=1=2", "--kappa=2=6"]
    if suffix == "msh":
        path.write_text(gmsh_22(PLANE, CELLS, TAGS))
    elif suffix == "xdmf":
        import_h5py()
        meshio.Mesh(PLANE, CELLS[1:], cell_data={"kappa": [[2.0, 2], [6.0, 6]]}).write(path)
        words = []
    else:
        meshio.Mesh(PLANE, CELLS, cell_data={"medit:ref": TAGS}).write(path)
    inlet = "--dirichlet=xmin=1" if suffix == "xdmf" else FLOW[1]
    result = solve(path, *words, FLOW[0], inlet, *FLOW[2:])
    assert result["effective_permeability"] == pytest.approx(SERIES)
    assert "2 quadrilateral cells split into triangles" in result["summary"]
    assert "not joined" not in result["summary"]


@pytest.mark.parametrize("seed", range(4))
def test_solids_of_every_kind_still_meet_face_to_face(tmp_path, solve, seed):
    number = np.random.default_rng(seed).permutation(len(SOLID))
    cells = [(kind, number[np.array(block)]) for kind, block in SOLIDS]
    (path := tmp_path / "a.msh").write_text(
        gmsh_22(SOLID[number.argsort()], cells, [3, 1, 1, 1, 2])
    )
    medium = edgems.read(path, kappa={1: 2, 2: 6})
    outside = medium.facets("boundary")
    assert len(outside) == 2 * (4 * 4 + 2)  # two for each square of the surface
    assert not mesh.compute_midpoints(medium.mesh, 2, medium.facet_tags.find(3))[:, 0].any()
    assert len(medium.facet_tags.find(3)) == len(medium.facets(3)) == 2
    result = solve(path, "--kappa=1=2", "--kappa=2=6", *FLOW)
    assert result["effective_permeability"] == pytest.approx(SERIES)


def test_mixed_facets_in_a_file_of_their_own(tmp_path):
    (path := tmp_path / "a.msh").write_text(gmsh_22(SOLID, SOLIDS[1:], [0] * 4))
    ends = [("quad", [[1, 2, 3, 0]]), ("triangle", [[16, 17, 18], [16, 18, 19]])]
    (facets := tmp_path / "ends.msh").write_text(gmsh_22(SOLID, ends, [5, 6]))
    medium = edgems.read(path, facets=facets)
    for tag, side in ((5, "xmin"), (6, "xmax")):
        assert medium.facets(tag).tolist() == medium.facets(side).tolist() != []


def test_curved_plane_cells_stay_curved(parse):
    points = np.array([[x, y + x * (2 - x) / 4] for y in (0, 0.5, 1) for x in np.arange(5) / 2])
    cells = [("quad9", [[0, 2, 12, 10, 1, 7, 11, 5, 6]]), ("triangle6", [[2, 4, 12, 3, 8, 7]])]
    file = parse(gmsh_22(points, cells, [0, 0]), "a.msh")
    x = file.points[file.cells][..., :2]
    x[..., 1] -= x[..., 0] * (2 - x[..., 0]) / 4
    assert x.shape == (3, 6, 2)
    assert x[:, 3:] == pytest.approx((x[:, :3] + x[:, [1, 2, 0]]) / 2)
    file = parse(gmsh_22(points, [cells[0], ("triangle", [[2, 4, 12]])], [0, 0]), "a.msh")
    assert file.cells.shape == (3, 3) and "straightened" in file.remarks[0]


def test_solids_that_cannot_be_split(parse):
    against = [SOLIDS[1], ("tetra", [[4, 5, 7, 20], [5, 6, 7, 20]])]
    with pytest.raises(InputError, match=r"at \(1, 0.5, 0.5\) a quadrilateral face lies against"):
        parse(gmsh_22(SOLID, against, [0, 0]), "a.msh")
    twisted = [("hexahedron", [[0, 1, 2, 3, 5, 4, 6, 7]]), SOLIDS[3]]
    with pytest.raises(InputError, match=r"the hexahedron at .* is too twisted"):
        parse(gmsh_22(SOLID, twisted, [0, 0]), "a.msh")


def bricks(dim, *boxes):
    """Quadrilaterals or hexahedra from their corners, which share no node."""
    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    corners = np.vstack([corners, corners + np.array([0, 0, 1])])[: 2**dim, :dim]
    points = np.vstack([np.where(corners, high[:dim], low[:dim]) for low, high in boxes])
    cells = np.arange(len(points)).reshape(len(boxes), -1)
    return gmsh_22(points, [("quad" if dim == 2 else "hexahedron", cells)], [0])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("other", "touches"),
    [
        (((1, 0, 0), (2, 1, 1)), True),
        (((1 + 1e-7, 0.1, 0.1), (2, 0.4, 0.4)), True),
        (((1.01, 0, 0), (2, 1, 1)), False),
        (((1, 1, 0), (2, 2, 1)), False),
        (((3, 0, 0), (3 + 1e-8, 1, 1)), False),
    ],
)
def test_a_seam_is_noted(tmp_path, dim, other, touches):
    (path := tmp_path / "a.msh").write_text(bricks(dim, ((0, 0, 0), (1, 1, 1)), other))
    assert ("are not joined" in repr(edgems.read(path))) == touches


def test_a_seam_is_named_when_a_part_is_not_held(tmp_path, refused):
    points = np.vstack([SOLID[:4], SOLID[20], SOLID[:4], [-1, 0.5, 0.5]])
    cells = [("tetra", [[0, 1, 2, 4], [0, 2, 3, 4], [5, 6, 8, 9], [6, 7, 8, 9]])]
    (path := tmp_path / "a.msh").write_text(gmsh_22(points, cells, [0]))
    message = refused(path, "--dirichlet=xmax=0")
    assert "no condition holds 1 of the 2 parts" in message and "are not joined" in message
