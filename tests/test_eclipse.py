from itertools import groupby

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgems import InputError
from edgems.io.formats import read
from edgems.io.request import Request

HEAD = "DIMENS\n3 2 2 /\nPERMX\n12*5 /\n"


@pytest.fixture
def parse(tmp_path):
    def run(text, **request):
        (tmp_path / "a.DATA").write_text(text)
        return read(tmp_path / "a.DATA", Request(**request))

    return run


def span(n):
    return st.tuples(st.integers(1, n), st.integers(1, n)).map(sorted)


@settings(max_examples=200)
@given(
    values=st.lists(st.sampled_from([1.0, 2.5, 1e3]), min_size=12, max_size=12),
    edits=st.lists(
        st.tuples(
            st.sampled_from(["EQUALS", "MULTIPLY", "ADD", "COPY", "array"]),
            st.tuples(span(3), span(2), span(2)),
            st.sampled_from(["inline", "BOX", "none"]),
        ),
        max_size=5,
    ),
    quote=st.sampled_from(["", "'"]),
    gap=st.sampled_from([" ", "\n", " -- it's 3 / 4\n", "\t"]),
)
def test_any_deck_of_edits_matches_numpy(parse, values, edits, quote, gap):
    runs = gap.join(f"{len(list(run))}*{value}" for value, run in groupby(values))
    text = f"DIMENS\n3 2 2 /\nPERMX\n{runs}{gap}/ ignored\nPERMZ\n12*7/\n"
    kx, kz = np.reshape(values, (2, 2, 3)), np.full((2, 2, 3), 7.0)
    for keyword, box, how in edits:
        box = ((1, 3), (1, 2), (1, 2)) if how == "none" else box
        limits = " ".join(str(end) for ends in box for end in ends)
        where = tuple(slice(low - 1, high) for low, high in box[::-1])
        boxed = how == "BOX" or (keyword == "array" and how != "none")
        text += f"BOX\n{limits} /\n" * boxed
        if keyword == "array":
            text += f"PERMZ\n{kz[where].size}*3 /\n"
        else:
            items = f"PERMX {quote}PERMZ{quote}" if keyword == "COPY" else f"{quote}PERMZ{quote} 3"
            text += f"{keyword}\n {items}{gap}{limits * (how == 'inline')} /\n/\n"
        text += "ENDBOX\n" * boxed
        kz[where] = {"MULTIPLY": 3 * kz, "ADD": 3 + kz, "COPY": kx}.get(keyword, 3 + 0 * kz)[where]
    assert np.array_equal(parse(text).components, [kx, kx, kz])


def test_a_whole_deck(parse, tmp_path):
    (tmp_path / "include").mkdir()
    (tmp_path / "include" / "Perm.inc").write_text("permx\n 6*1.0D+01 6*2 /\nENDINC\nMULTX\n")
    field = parse(
        "RUNSPEC\nTITLE\nPERMX\nSPECGRID\n3 2 2 1 F /\nOIL\nGRID\nRPTGRID\nPERMX\nDX /\n"
        "DXV\n1 2 4 /\nDY\n6*5 /\nEQUALS\n'DZ' 1 4* 1 1 /\n'PORO' .3 /\n'DZ' 3 4* 2 2 /\n"
        "ACTNUM 0 2 2 1 1 /\n/\nTOPS\n6*8000 /\nINCLUDE\n'include\\perm.inc' /\nNTG\n6* 6*0.5 /\n"
        "SKIP\nMULTZ\n12*0 /\nENDSKIP\nPROPS\nINCLUDE\n'missing' /\n"
    )
    assert [w.tolist() for w in field.widths] == [[1, 2, 4], [5, 5], [1, 3]]
    assert np.argwhere(field.missing).tolist() == [[0, 0, 1], [1, 0, 1]]
    assert [k[:, 0, 0].tolist() for k in field.components] == [[10, 1], [10, 1], [10, 2]]
    assert field.not_a_box is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "PERMY\n999999999999*1 /\n", r"line 5: PERMY has 999,999,999,999 values"),
        (HEAD + "PERMY\n11*1 /\n", "line 5: PERMY has 11 values, but 3 × 2 × 2 cells need 12"),
        (HEAD + "PERMY\n1 2 3", "line 5: PERMY is not closed"),
        (HEAD + "PERMY\n12*1\nPERMZ\n12*1 /", "line 5: PERMY is not closed"),
        (HEAD + "PERMY\n1 2\n3 4o /", "line 7: '4o' is not a number"),
        (HEAD + "INCLUDE\n'a.DATA' /\n", "line 5: INCLUDE .* makes a loop"),
        (HEAD + "INCLUDE\nsub/b.inc /\n", "line 5: INCLUDE names 'sub/b.inc'"),
        (HEAD + "MULTZ-  a barrier\n12*2 /\n", r"MULTZ- is 2 in the cell \(1, 1, 2\)"),
        (HEAD + "COORD\n0 /\n", "line 5: COORD has 1 finite values, but the grid needs 72"),
        (HEAD + "ZCORN\n96*1 /\n", "needs COORD too"),
        (HEAD + "DX\n11*1 2 /\nDY\n12*1 /\nDZ\n12*1 /", "DX must be positive, and .* at I = 3"),
        (HEAD + "RADIAL\n", "line 5: RADIAL shapes the grid"),
        (HEAD + "TRANX  given\n12*0 /\n", "line 5: TRANX sets a simulator's link"),
        (HEAD + "COPYBOX\nPERMX 1 1 1 1 1 1 2 2 1 1 1 1 /\n/\n", "COPYBOX may change the medium"),
        (HEAD + "MULTFLT\n'F' 0 /\n/\n", "MULTFLT names 'F'"),
        (HEAD + "OPERATE\nPERMX 6* MULTA PORO 1 2 /\n/\n", "OPERATE may change the medium"),
        (HEAD + "NEWTHING\nPERMX 2 /\n/\n", "NEWTHING may change the medium"),
        (HEAD + "MULTIPLY\nPORO 2 /\n/\n", "needs PORO"),
        (HEAD + "MULTIPLY\nTRANX 2 /\n/\n", "line 6: MULTIPLY of TRANX sets a simulator's link"),
        (HEAD + "EQUALS\nPERMX 2 1 4 1 1 1 1 /\n/\n", "outside the grid"),
        (HEAD + "EQUALS\nPERMY 2 1 1 1 1 1 1 /\n/\n", r"PERMY is NaN or never set .* \(2, 1, 1\)"),
        ("DIMENS\n99999 99999 99999 /\nPERMX\n1 /", "1,000,000,000 cells"),
        ("DIMENS\n1000 1000 1000 /\nPERMX\n1000000000*1 /", "line 2: reading .* needs about 80 GB"),
        ("PERMX\n4*1 /", "--shape"),
        ("DIMENS\n1 1 1 /\n", "no PERMX"),
    ],
)
@pytest.mark.usefixtures("as_command")
def test_bad_decks_name_the_file_and_line(parse, monkeypatch, text, message):
    monkeypatch.setenv("EDGEMS_MEMORY_GB", "8")
    with pytest.raises(InputError, match=rf"a\.DATA.*{message}"):
        parse(text)


def test_an_incomplete_geometry_needs_a_size(parse):
    assert "DY is not set everywhere" in parse(HEAD + "DX\n12*1 /\n").not_a_box
    with pytest.raises(InputError, match=r"DY is not set everywhere.*give size="):
        parse(HEAD + "DX\n12*1 /\nMULTZ\n12*0.5 /\n")


WORDS = "PERMY DX DZV TOPS BOX COPY EQUALS ACTNUM INCLUDE TITLE OPERATE PERMX / / \n \n \n "
WORDS += "12*1 6*2 3* * 0 1 2 -1 1*1*1 ' -- nan MULTX PINCH FAULTS X DY DZ"


@settings(max_examples=500)
@given(st.lists(st.sampled_from(WORDS.split(" ")), max_size=25))
def test_no_deck_crashes_the_reader(parse, words):
    try:
        field = parse(HEAD + " ".join(words))
    except InputError:
        return
    assert field.shape == (3, 2, 2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("EQUALS\nPERMX 3 1 1 1 1 1 1 /\nPERMX 7 4* 2 2 /\n/\n", [3, 5, 7, 7]),
        ("EQUALS\nPERMX 3 1 1 1 1 1 1 /\nPERMX 7 6* /\n/\nADD\nPERMX 1 /\n/\n", [8, 6, 6, 6]),
        ("BOX\n1 1 1 1 1 1 /\nEQUALS\nPERMX 7 4* 2 2 /\n/\nENDBOX\n", [5, 5, 7, 7]),
        ("BOX\n1 1 1 1 1 1 /\nENDBOX  all again\nMULTIPLY twice\nPERMX 2 /\n/\n", [10] * 4),
        ("BOX\n1 1 1 1 1 1 /\nENDBOX /\nMULTIPLY PERMX 2 /\n/\n", [10] * 4),
        ("PERMX  in mD, m2/s later\n4*3 /\nPROPS  section\nPERMX\n4*9 /\n", [3] * 4),
        ("MULTZ\n4*1 /\nEQUALS\nMULTX- 1 /\n/\nDEPTHZ\n6*900 /\n", [5] * 4),
        ("PATHS\n'A' 'sub' /\nB sub/../sub /\n/\nINCLUDE  perm\n'$B/k.inc' /\n", [1, 2, 3, 4]),
    ],
)
def test_edits_as_opm_applies_them(parse, tmp_path, text, expected):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "k.inc").write_text("PERMX\n1 2 3 4 /\n")
    field = parse("DIMENS\n2 1 2 /\nPERMX\n4*5 /\n" + text)
    assert (field.components[0].ravel().tolist(), field.not_a_box) == (expected, None)


def test_lower_layers_repeat_the_top_and_no_pore_volume_is_inactive(parse):
    text = "DIMENS\n2 1 2 /\nBOX\n1 2 1 1 1 1 /\nPERMX\n3 4 /\nPERMZ\n5 6 /\nENDBOX\n"
    field = parse(text + "NTG\n1 0 1 1 /\nPORO\n3*0.2 0 /\n", variable="permz")
    assert [k.ravel().tolist() for k in field.arrays] == [[5, 6, 5, 6]]
    assert field.missing.ravel().tolist() == [False, True, False, True]
