"""Text that states its own grid: ESRI grids, cell centres, headers and corner points."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgems import InputError
from edgems.io.arrays.text import table

K = np.array([[1.5, 20.25, 300.0], [4.0, 0.5, 6e3]])
FLAT = "\n".join(map(str, K.flat)) + "\n"
ESRI = (
    "ncols 3\nnrows 2\nxllcorner 500000\nyllcorner 6e6\ncellsize 2.5\nNODATA_value -1\n"
    "4 0.5 6000\n1.5 20.25 300\n"
)
FLOW = "--source=0", "--dirichlet=xmin=1", "--dirichlet=xmax=0"


@pytest.mark.parametrize(
    "text",
    [
        ESRI,
        ESRI.upper().replace(" ", "\t").replace("\n", "\r\n"),
        ESRI.replace(".", ","),
        ESRI.replace("6000\n", "6000 "),
        ESRI.replace("xllcorner 500000", "xllcenter 500001.25"),
        ESRI.replace("cellsize 2.5", "dx 2.5\ndy 2.5").replace("NODATA_value -1\n", ""),
    ],
)
def test_an_esri_grid_has_north_first(parse, text):
    field = parse(text)
    assert np.array_equal(field.components[0], K)
    assert (field.origin, [w.sum() for w in field.widths]) == ([5e5, 6e6], [7.5, 5])


@pytest.mark.parametrize(
    ("stated", "written"), [("-1", "-1"), ("nan", "nan"), ("-3.4028235e38", "-3.40282347e+38")]
)
def test_nodata_is_left_out_and_probes_are_on_the_map(tmp_path, solve, stated, written):
    head = ESRI.partition("NODATA")[0]
    (tmp_path / "k.asc").write_text(
        f"{head}NODATA_value {stated}\n{f'{written} ' * 3}\n3.5 3.5 3.5"
    )
    result = solve(tmp_path / "k.asc", *FLOW, "--probe=500001.5,6000001")
    assert result["effective_permeability"] == pytest.approx(1.75)
    assert result["probes"] == pytest.approx([0.8])
    assert "3 NODATA cells" in result["summary"]


@settings(max_examples=60)
@given(
    shape=st.tuples(st.integers(2, 4), st.integers(2, 4), st.integers(1, 3)),
    header=st.sampled_from(["x,y,z,k", "X (m);Y (m);Depth;Perm", "xc yc zc kappa"]),
    start=st.sampled_from([0.0, -3.0, 4.5e5]),
    seed=st.integers(0, 99),
)
def test_centres_in_any_order(parse, shape, header, start, seed):
    rng, mark = np.random.default_rng(seed), next(m for m in ",; " if m in header)
    values = rng.uniform(1, 9, shape[::-1])
    centres = start + (np.indices(shape[::-1])[::-1].reshape(3, -1).T + 0.5) * [1 / 3, 2, 5]
    rows = [
        mark.join([*(f"{c:.4f}" for c in x), repr(float(k))])
        for x, k in zip(centres, values.flat, strict=True)
    ]
    field = parse("\n".join([header, *rng.permutation(rows)]))
    assert np.array_equal(field.components[0].reshape(values.shape), values)
    assert [w[0] for w in field.widths[:2]] == pytest.approx([1 / 3, 2], rel=1e-3)
    assert field.origin[:2] == pytest.approx([start] * 2, abs=1e-3)


def test_centres_with_no_names_and_uneven_ones(parse):
    text = "".join(f"{x} {y} {x + y}\n" for x in (1, 2, 4) for y in (0.5, 1.5, 2.5))
    field = parse(text)
    assert field.components[0][0].tolist() == [1.5, 2.5, 4.5]
    assert field.widths[0].tolist() == [1, 1.5, 2]
    assert "uneven along x, with faces midway between them" in field.notes
    assert parse("1 1 7\n1 2 7\n2 1 7\n2 2 7\n").shape == (3, 4)
    assert parse("1 1 7\n1 2 7\n2 1 7\n2 2 7\n", "k.xyz").shape == (2, 2)


@pytest.mark.parametrize(
    "head",
    [
        "# NX = 3, NY = 2\n",
        "NX 3\nNY 2\nNZ 1\n",
        "% ny=2 nx=3\nperm\n",
        "NX NY NZ\n3 2 1\n",
        "nx,ny,nz: 3,2,1\n",
        "realisation 1, NX=3 NY=2 NZ=1\n1\nperm\n",
        "# grid (nx x ny) = 3 x 2\n",
    ],
)
def test_a_header_that_states_the_grid(parse, head):
    assert np.array_equal(parse(head + FLAT).components[0].squeeze(), K)
    with pytest.raises(InputError, match="5 values, but a grid of 3 × 2"):
        parse(head + FLAT.removesuffix("6000.0\n"))


@pytest.mark.usefixtures("as_command")
def test_a_table_keeps_its_own_rows(parse):
    table = "1.5 20.25 300\n4 0.5 6000\n"
    for head in ("# layer 3 of NX=3 NY=2 NZ=85\n", "# NX=2 NY=3\n"):
        assert np.array_equal((field := parse(head + table)).components[0], K)
    assert "states 2 × 3, which --axes" in field.notes[-3]
    for text in (table, FLAT):
        assert np.array_equal(parse("# NX=2 NY=3\n" + text, axes="xy").components[0], K.T)


@pytest.mark.parametrize(
    "rows", [FLAT, "1.5 20.25\n300 4\n0.5 6000\n", "1.5 20.25 300 4\n.5 6e3\n"]
)
def test_a_text_with_a_stated_grid_is_parsed_once(parse, monkeypatch, rows):
    calls, split = [], table.split
    monkeypatch.setattr(table, "split", lambda *words: calls.append(1) or split(*words))
    assert np.array_equal(parse("# NX=3 NY=1 NZ=2\n" + rows).arrays[0], K[:, None])
    assert len(calls) == 1


def test_a_row_of_units_under_the_headings(parse):
    text = "x,y,k\nm,m,mD\n0.5,1,1.5\n1.5,1,2.5\n0.5,3,3.5\n1.5,3,4.5\n"
    for variable in (None, "k"):
        assert parse(text, variable=variable).arrays[0].tolist() == [[1.5, 2.5], [3.5, 4.5]]


def test_a_header_above_centres(parse):
    rows = "".join(f"{x} {y} {x + 3 * y + 0.5}\n" for x in range(3) for y in range(4))
    for head in ("# NX=3 NY=4\n", "# NX=3 NY=4 NZ=9\n", "# NX=3 NY=4 NZ=9\nx y k\n"):
        assert np.array_equal(parse(head + rows).arrays[0], np.arange(12).reshape(4, 3) + 0.5)
    with pytest.raises(InputError, match="12 values, but a grid of 5 × 4"):
        parse("# NX=5 NY=4\n" + rows)


def corner_points(x=(0, 1, 4), y=(0, 2), z=(10, 11, 13), turn=0.0, lean=0.0, dip=0.0):
    places = (np.array(x) + 1j * np.array(y)[:, None]).ravel() * np.exp(1j * turn) + 4e5
    pillars = [(p.real, p.imag, 0, p.real + lean, p.imag, 20) for p in places]
    depths = np.repeat(np.repeat(z, 2)[1:-1], 8) + dip * (np.arange(32) % 4 > 1)
    coord, zcorn = (" ".join(f"{v:.5f}" for v in np.ravel(a)) for a in (pillars, depths))
    return f"SPECGRID\n2 1 2 1 F /\nCOORD\n{coord} /\nZCORN\n{zcorn} /\nPERMX\n10 1000 10 1000 /\n"


@pytest.mark.parametrize("change", [{}, {"turn": 0.4}, {"y": (2, 0)}, {"x": (4, 3, 0)}])
def test_corner_points_of_a_box(tmp_path, parse, solve, change):
    field = parse(corner_points(**change), "a.grdecl")
    assert np.concatenate(field.widths) == pytest.approx([1, 3, 2, 1, 2], rel=1e-4)
    result = solve(tmp_path / "a.grdecl", *FLOW)
    assert result["effective_permeability"] == pytest.approx(4 / (1 / 10 + 3 / 1000), rel=1e-4)


@pytest.mark.parametrize("change", [{"lean": 0.1}, {"dip": 0.1}, {"z": (1, 1, 2)}])
def test_corner_points_of_no_box(tmp_path, solve, change):
    (path := tmp_path / "a.grdecl").write_text(corner_points(**change))
    assert "2 × 1 × 2 corner-point cells" in solve(path, *FLOW)["summary"]


@pytest.mark.parametrize(
    ("text", "request_", "message"),
    [
        (ESRI[:-5], {}, "line 8: 5 values, but a grid of 3 × 2"),
        (ESRI.replace("nrows 2\n", ""), {}, "needs whole ncols and nrows"),
        (ESRI.replace("2.5", "0"), {}, "positive cellsize"),
        (ESRI.replace("ncols 3", "ncols 3e9"), {}, "1,000,000,000 cells"),
        (ESRI.replace("0.5", "O.5"), {}, "line 7: 'O.5' is not a number"),
        (ESRI, {"axes": "xy"}, "states its own axes"),
        (corner_points(), {"axes": "xyz"}, "states its own axes"),
        ("x,y,k\nN/A,0,1\n1,0,2\n", {}, "line 2: 'N/A' is not a number"),
        ("x,y,k\n0,0,1\nnan,0,2\n", {}, "coordinate is NaN or infinite in row 2"),
        ("x,y,i,j,k,v\n0,0,1,1,1,5\n1,0,2,1,1,7\n", {}, "name one of 'i', 'j', 'k', 'v'"),
        ("x,y\n0.5,0.5\n1.5,0.5\n", {}, "no column of values"),
        ("x,y,k\n0,0,1\n1,0,2\n0,1,3\n", {}, "3 points at 2 × 2 different x, y"),
    ],
)
def test_refusals(parse, text, request_, message):
    with pytest.raises(InputError, match=message):
        parse(text, **request_)


WORDS = (
    "ncols nrows cellsize dx xllcenter nodata_value NX NY nz x y k = , ; \n \n \n 0 1 2 2 -1 .5 nan"
)


@settings(max_examples=600)
@given(
    st.sampled_from(["", "ncols 2\nnrows 1\n", "x y k\n"]),
    st.lists(st.sampled_from(WORDS.split(" "))),
)
def test_no_text_crashes_these_readers(parse, head, words):
    try:
        field = parse(head + " ".join(words))
    except InputError:
        return
    assert field.components[0].ndim in (2, 3)
