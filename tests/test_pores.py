"""The command on media with cells left out, closed pores and corner contacts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from edgems.io.meshes import adjacency, voxels

FLOW = ["--source", "0", "--dirichlet", "xmin=1", "--dirichlet", "xmax=0", "--rtol", "1e-9"]


@pytest.fixture(params=["grid", "mesh"])
def saved(request, tmp_path):
    """An image on the unit box, as an array or as a mesh with cell data."""

    def save(picture, kappa=3.5):
        values = picture
        if isinstance(picture, str):
            values = kappa * np.array([[c == "#" for c in row] for row in picture.split()])
        if request.param == "grid":
            np.save(tmp_path / "k.npy", values)
            return tmp_path / "k.npy"
        x = np.indices(np.add(values.shape, 1)).reshape(values.ndim, -1).T[:, ::-1]
        cells = voxels.split_nodes(values > -1, np.arange(values.size))[1]
        cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: 2**values.ndim]]
        kind, axes = ("Quadrilateral", "XY") if values.ndim == 2 else ("Hexahedron", "XYZ")
        x, cells, values = (
            f"<DataItem>{' '.join(map(str, a.ravel()))}</DataItem>"
            for a in (x / values.shape[::-1], cells, values)
        )
        (tmp_path / "k.xdmf").write_text(
            f'<Xdmf><Domain><Grid><Topology TopologyType="{kind}">{cells}</Topology>'
            f'<Geometry GeometryType="{axes}">{x}</Geometry>'
            f'<Attribute Name="kappa" Center="Cell">{values}</Attribute></Grid></Domain></Xdmf>'
        )
        return tmp_path / "k.xdmf"

    return save


@pytest.mark.parametrize(
    ("picture", "share", "said"),
    [
        ("###. ###.", 0, "no cell touches xmax"),
        ("... ### ... ...", 1 / 4, "9 zero-permeability cells"),
        ("#### .... .##. .... ####", 2 / 5, "1 closed pore of 2 cells left out"),
        ("##.. ..##", 0, "no path joins xmin and xmax"),
        ("##.. ..## .... ####", 1 / 4, "8 zero-permeability cells"),
        ("... .#. ...", 0, "no path joins"),
        ("#.#.# .#.#. #.#.#", 0, "4 closed pores of 4 cells left out"),
    ],
)
def test_flow_through_the_files_box(saved, solve, picture, share, said):
    result = solve(saved(picture), *FLOW)
    assert result["effective_permeability"] == pytest.approx(3.5 * share, abs=1e-12)
    assert said in result["summary"]
    assert ("no path" in result["summary"]) == (share == 0)


@pytest.mark.parametrize("other", [(0, 1, 1), (1, 1, 1)], ids=["edge", "corner"])
def test_no_flow_through_an_edge_or_a_corner_in_3d(saved, solve, other):
    values = np.zeros((2, 2, 2))
    values[0, 0, 0] = values[other] = 2.5
    assert solve(saved(values), *FLOW)["effective_permeability"] == 0


def test_a_closed_pore_with_a_source_is_refused(saved, refused):
    assert "give --source 0" in refused(saved("##.# ##.#"), "--dirichlet", "xmin=0")


def test_corner_contacts_are_remarked_on_where_they_carry_the_flow(saved, solve):
    checker = np.array([[1e5, 1.5], [1.5, 1e5]])
    assert "the fine grid is too coarse there" in solve(saved(checker), *FLOW)["summary"]
    bypassed = np.pad(checker, ((1, 3), (6, 6)), constant_values=1.5)
    bypassed[-2:] = 1e5
    assert "too coarse" not in solve(saved(bypassed), *FLOW)["summary"]


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), dim=st.sampled_from([2, 3]))
def test_grids_and_meshes_agree_on_what_is_joined(seed, dim):
    kappa = np.random.default_rng(seed).choice([0, 0, 1, 2, 300, 1e3], (4, 5, 3)[:dim])
    kept, cell = kappa > 0, "quadrilateral" if dim == 2 else "hexahedron"
    if not kept.any():
        return
    copies, split = voxels.split_nodes(kept, np.flatnonzero(kept))
    joined = voxels.split_nodes(kappa > -1, np.flatnonzero(kept))[1]
    cells, origin = adjacency.split_points(joined, cell, np.ones(len(copies), dtype=bool))
    assert np.array_equal(origin[cells], joined)
    pairs = np.unique(np.column_stack([cells.ravel(), split.ravel()]), axis=0)
    assert len(pairs) == copies.sum() == len(np.unique(cells))
    assert adjacency.parts(split).max() + 1 == ndimage.label(kept)[1]
    contacts = adjacency.corner_contacts(joined, cell, kappa[kept])
    assert np.array_equal(contacts, voxels.corner_contacts(kappa)[kept])
