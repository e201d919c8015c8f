"""Text, CSV, GSLIB, NumPy and MATLAB files, as people save them."""

import gzip
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from edgems import InputError
from tests.helpers import saved

K = np.array([[1.5, 20.25, 300.0], [4.0, 0.5, 6e3]])
OCTAVE = (
    "# Created by Octave\n# name: K\n# type: matrix\n# rows: 2\n# columns: 3\n 1.5 20.25 300\n"
    " 4 0.5 6000\n\n\n# name: n\n# type: scalar\n3\n\n\n# name: pages\n# type: matrix\n"
    "# ndims: 3\n 2 3 1\n 1.5\n 4\n 20.25\n 0.5\n 300\n 6000\n"
)
COLUMN = {"variable": "perm", "shape": (3, 2)}
CENTRES = ",well,X (m),Y (m),poro,Perm\n" + "".join(
    f"{i},w{i},{i % 3}.5,{i // 3}.5,0.2,{k}\n" for i, k in enumerate(K.flat)
)


@settings(max_examples=300)
@given(
    values=arrays(
        float, st.tuples(st.integers(2, 5), st.integers(2, 5)), elements=st.floats(1e-20, 1e9)
    ),
    separator=st.sampled_from([" ", "   ", "\t", ",", ", ", ";", "; ", "|"]),
    style=st.sampled_from(["plain", "fortran", "comma", "quoted"]),
    head=st.sampled_from(["", "# kx, in mD\n", "Permeability; layer 85 of SPE10 (mD)\n", "names"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    packed=st.booleans(),
)
def test_any_usual_saving_of_a_table(
    parse, values, separator, style, head, newline, encoding, packed
):
    def cell(value):
        text = f"{value:.17E}"
        if style == "comma":
            return text.replace(".", ",") if "," not in separator else f'"{text.replace(".", ",")}"'
        return {"fortran": text.replace("E", "D"), "quoted": f'"{text}"'}.get(style, text)

    if head == "names":
        head = separator.join(f"é{i}" for i in range(values.shape[1])) + "\n"
    text = head + "".join(separator.join(map(cell, row)) + "\n" for row in values)
    content = text.replace("\n", newline).encode(encoding)
    assert np.array_equal(
        parse(gzip.compress(content) if packed else content).components[0], values
    )


@pytest.mark.parametrize(
    ("text", "request_"),
    [
        ("1.5,20.25,300,\n4,.5,6e3,\n,,,\n", {}),
        ("1,5;20,25;300\n4;0,5;6000", {}),
        ("sep=;\n1.5;20.25;300\n4;0.5;6000", {}),
        ("1.5 20.25 300  # first row\n% MATLAB\n+4. 5.0d-1 6000\x1a", {}),
        ("0,1,2\n1.5,20.25,300\n4,0.5,6000\n", {}),
        (",0,1,2\n0,1.5,20.25,300\n1,4,0.5,6000\n", {}),
        (",1.5,20.25,300\n,4,0.5,6000\n", {}),
        ("3 2\n1.5 20.25 300 4\n0.5 6000", {}),
        ("1.5 20.25 300 4\n0.5 6000", {"shape": (3, 2)}),
        ("PERMX\n1,5\n20,25\n300\n4\n0,5\n6000\n", {"shape": (3, 2)}),
        ("3 2 1\n1\nperm\n1.5\n20.25\n300\n4\n0.5\n6000\n", {}),
        (
            "field (3x2x1)\n2\nporo\nperm\n" + "".join(f"0.2 {k}\n" for k in K.flat),
            {"variable": "perm"},
        ),
        ("k in m/s (3x2x1)\n1\nPERMX\n" + "".join(f"{k}\n" for k in K.flat), {}),
        ("3 2 1\n2\nPERMX\nS (v/v)\n" + "".join(f"{k} 1\n" for k in K.flat), {"variable": "PERMX"}),
        (OCTAVE, {"variable": "K"}),
        (OCTAVE, {"variable": "pages"}),
        (CENTRES, COLUMN),
        (CENTRES.replace(",", "\t"), COLUMN),
        ("perm,poro,\n" + "".join(f"{k},0.2,{i}\n" for i, k in enumerate(K.flat)), COLUMN),
        ("poro perm\n" + "".join(f"{i} 0.2 {k}\n" for i, k in enumerate(K.flat, 1)), COLUMN),
        ("title\n1\nk\n" + "".join(f"{k}\n" for k in K.flat), {"shape": (3, 2)}),
    ],
)
def test_particular_savings(parse, text, request_):
    assert np.array_equal(parse(text, **request_).components[0].squeeze(), K)


@pytest.mark.parametrize(
    ("text", "request_", "message"),
    [
        ("1 2 3\n4 5\n6 7 8\n", {}, "line 2: 2 values where other rows have 3"),
        ("1 2 3\n4 5 6\n7 8", {}, "line 3: 2 values"),
        ("1 2 3\n\n4 x5 6\n", {}, "line 3: 'x5' is not a number"),
        ("1.2.3 2 3\n4 5 6\n7 8 9\n", {}, "line 1: '1.2.3' is not a number"),
        ("N/A 2 3\n4 5 6\n7 8 9\n", {}, "line 1: 'N/A' is not a number"),
        ("#DIV/0!,2,3\n4,5,6\n7,8,9\n", {}, "line 1: '#DIV/0!' is not a number"),
        ("1 2\n3 1.#INF\n", {}, "line 2: '1.#INF' is not a number"),
        ("a,b,c\n1,2,\n3,4,\n", {}, "line 2: an empty cell under the heading 'c'"),
        ("1,,3\n4,5,6\n", {}, "line 1: an empty cell"),
        ("1 2\n3 1_0\n", {}, "line 2"),
        ("1\n2\n3\n4\n", {}, "--shape"),
        ("1\n2\n3\n4\n5\n", {"shape": (3, 2)}, "line 5: 5 values, but a grid of 3 × 2 needs 6"),
        ("1,5\n2,5\n3,5\n", {}, "two columns or mark decimals"),
        ("1,234;5\n6;7,890\n", {}, "line 1: the comma in '1,234'"),
        ('"1,234.5",5\n6,7\n', {}, "thousands"),
        ("x,y,k\n0,0,1\n1,0,2\n0,1,3\n0,1,4\n", {}, "list of 4 points"),
        (",X,Y,a,b,c,Perm,d\n0,9,4,1,1,1,1,1\n1,2,7,1,1,1,1,1\n", {}, "scattered samples"),
        (CENTRES, {"variable": "perm", "shape": (2, 3)}, "scattered samples"),
        ("t\n3\nXlocation\nYlocation\nk\n5 1 2\n3 4 2\n", {"shape": (2, 1)}, "scattered"),
        ("poro perm\n0.2 1.5 7\n0.3 2.5 9\n", {"variable": "perm"}, "3 values under 2 headings"),
        ("poro,perm\n0.2,1.5\n0.3,2.5\n", {}, "name one of 'poro', 'perm'"),
        ("1 2\n3 4\n", {"variable": "k"}, "leave --variable out"),
        (OCTAVE, {}, "name one of 'K', 'pages'"),
        (OCTAVE[:-6], {"variable": "pages"}, "5 values follow, not 6"),
        ("t\n2\na\nb\n1 2\n3 4\n", {"shape": (2, 1)}, "name one of 'a', 'b'"),
        ("1 2", {"shape": (10**6, 10**6)}, "1,000,000,000 cells"),
        ("# nothing\n", {}, "no numbers"),
        ("", {}, "empty"),
        (gzip.compress(b"1 2\n" * 999, mtime=0)[:-9], {}, "truncated"),
        (bytes(range(256)), {}, "no known format"),
    ],
)
@pytest.mark.usefixtures("as_command")
def test_bad_text_names_the_cause(parse, text, request_, message):
    with pytest.raises(InputError, match=message):
        parse(text, **request_)


@settings(max_examples=500)
@given(st.text('0123456789 \n\t,;.-eD"#x|', max_size=40), st.sampled_from([None, (2, 2)]))
def test_no_text_crashes_the_reader(parse, text, shape):
    try:
        field = parse(text, shape=shape)
    except InputError:
        return
    assert field.components[0].ndim in (2, 3)


def test_a_long_flat_list(parse):
    values = np.arange(1, 60_001) / 8
    text = "title\n" + "".join(f"{value}\n" for value in values)
    assert np.array_equal(parse(text, shape=(300, 200)).components[0].ravel(), values)
    with pytest.raises(InputError, match=r"line 56002: '7000\.1\.25' is not a number"):
        parse(text.replace("7000.125", "7000.1.25"), shape=(300, 200))


def test_spe_perm_dat_is_known_by_its_size(parse):
    field = parse(
        "1.0\t1.0\t1.0\t1.0\t1.0\t1.0\t\n" * 374_000 + "2 2 2 2 2 2\n" * 187_000, "spe_perm.dat"
    )
    assert field.shape == (60, 220, 85)
    assert [component.mean() for component in field.components] == [1, 1, 2]
    assert [widths.sum() for widths in field.widths] == [1200, 2200, 170]


@pytest.mark.parametrize("dtype", ["<f8", ">f8", "f4", "f2", "u2", ">i8", "c16"])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_type_and_order(parse, dtype, order):
    values = np.arange(1, 25).reshape(2, 3, 4)
    content = saved(np.save, np.array(values, dtype=dtype, order=order))
    assert np.array_equal(parse(content, "k.npy").components[0], values)


def test_variables_of_npz_and_mat(parse, tmp_path):
    code = f"f = h5py.File('new.mat', 'w', userblock_size=512); f['K'] = f['phi'] = {K.T.tolist()}"
    subprocess.run(
        [sys.executable, "-c", f"import h5py; {code}; f.close()"], cwd=tmp_path, check=True
    )
    newer = b"MATLAB 7.3 MAT-file" + (tmp_path / "new.mat").read_bytes()[19:]
    both = {"K": K, "phi": K / 2, "nx": 3}
    for content in (saved(np.savez_compressed, **both), saved(scipy.io.savemat, both), newer):
        assert np.array_equal(parse(content, variable="K").components[0], K)
        for variable in (None, "k2"):
            with pytest.raises(InputError, match="'K', 'phi'"):
                parse(content, variable=variable)
        with pytest.raises(InputError, match="truncated or damaged"):
            parse(content[:-90], variable="phi")
    assert np.array_equal(
        parse(saved(scipy.io.savemat, {"K": K.ravel(), "n": 6}), shape=(3, 2)).components[0], K
    )
    assert [c[0, 0] for c in parse(saved(np.savez, kx=K, kz=2 * K)).components] == [1.5, 1.5, 3]


def test_bad_arrays(parse):
    header = saved(
        np.lib.format.write_array_header_1_0,
        {"descr": "<f8", "fortran_order": False, "shape": (3000, 3000)},
    )
    for content, message in (
        (saved(np.save, np.array([[{}, 1], [2, 3]])), "pickled"),
        (saved(np.save, K * 1j), "real numbers"),
        (saved(np.save, K)[:-5], "truncated"),
        (header, "truncated"),
        (saved(np.save, np.ones((2, 2, 2, 2))), "4 axes"),
    ):
        with pytest.raises(InputError, match=message):
            parse(content, "k.npy")
    with pytest.raises(InputError, match="transpose"):
        parse(saved(np.save, K), shape=(2, 3))


def test_missing_values_of_gslib_are_left_out(tmp_path, solve):
    (tmp_path / "k.gslib").write_text("k (2x3x1)\n1\nk\n2.5\n2.5\n1e30\n-1e21\n2.5\n2.5\n")
    result = solve(tmp_path / "k.gslib", "--source=0", "--dirichlet=xmin=1", "--dirichlet=xmax=0")
    assert result["effective_permeability"] == pytest.approx(2.5 * 2 / 3)
    assert "2 missing values" in result["summary"]
