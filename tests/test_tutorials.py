"""The tutorials print what their pages show, and draw their pictures. So does the notebook."""

import re

import nbformat
import pytest

from scripts import manual
from tests.pictures import MANUAL, unlikeness
from tests.ranks import mpiexec

NUMBER = re.compile(r"(-?\d[\d,]*(?:\.\d*)?(?:e[-+]?\d+)?)")


def assert_agrees(printed, shown):
    """Words are the same, and numbers agree to their last digit, but where rounding has a say."""
    varying = re.compile(r"^(seconds|solver's error) .*", re.M)
    ours, theirs = (NUMBER.split(varying.sub("", text)) for text in (printed, shown))
    assert [x.split() for x in ours[::2]] == [x.split() for x in theirs[::2]], printed
    for found, text in zip(ours[1::2], theirs[1::2], strict=True):
        found, expected = (float(x.replace(",", "")) for x in (found, text))
        digits, _, power = text.partition("e")
        last = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
        if 0 < abs(expected) < 1e-12:  # rounding
            assert abs(found) < 1e-12, printed
        elif 0 < abs(expected) < (1e-5 if power else 1e-3):  # a tiny error, perhaps in per cent
            assert 0.5 < found / expected < 2, printed
        elif "." in text or power:
            assert found == pytest.approx(expected, rel=1e-4, abs=1.5 * last), printed
        else:  # a count; of many basis functions, a few are barely independent
            assert found == pytest.approx(expected, rel=0.01), printed


@pytest.mark.parametrize(
    "change", [("κ", "u"), ("0.123", "0.125"), ("63", "64"), ("5.6", "5.9"), ("3e-06", "9e-06")]
)
def test_other_output_is_noticed(change):
    shown = "κ 0.123 in 63 cells; errors 5.6e-02 and 3e-06"
    assert_agrees("κ 0.124 in 63 cells; errors 5.7e-02 and 4e-06", shown)
    with pytest.raises(AssertionError):
        assert_agrees(shown.replace(*change), shown)


@pytest.mark.parametrize("page", manual.TUTORIALS, ids=lambda page: page.stem)
def test_tutorial(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = manual.EXAMPLE.finditer(page.read_text())
    for example, printed in zip(examples, manual.run(page), strict=True):
        if printed is not None and example["kind"] != "sh":
            assert_agrees(printed, example["output"] or "")
    pictures = manual.PICTURE.findall(page.read_text())
    assert len(pictures) >= 3
    for name in pictures:
        assert unlikeness(name, MANUAL / name, signs=name != "edge.png") < 0.3, name


@pytest.mark.slow
def test_the_dolfinx_tutorial_on_two_ranks(tmp_path):
    examples = list(manual.EXAMPLE.finditer(manual.NOTEBOOK.with_name("dolfinx.md").read_text()))
    done = mpiexec(2, "-c", "".join(example["code"] for example in examples), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(examples[-1]["output"].strip()) == 2


def text_of(cell):
    return "".join(output.text for output in cell.outputs if output.get("name") == "stdout")


def pictures_in(book):
    return sum("image/png" in x.get("data", {}) for cell in book.cells[1::2] for x in cell.outputs)


def test_the_notebook_is_its_page():
    stored = nbformat.read(manual.NOTEBOOK, 4)
    fresh = manual.notebook(manual.NOTEBOOK.with_suffix(".md"))
    assert [cell.source for cell in stored.cells] == [cell.source for cell in fresh.cells]


@pytest.mark.slow  # `test_tutorial` runs the same code
def test_the_notebook_runs_in_a_kernel(tmp_path):
    stored, book = (nbformat.read(manual.NOTEBOOK, 4) for _ in range(2))
    manual.execute(book, tmp_path)
    for cell, shown in zip(book.cells[1::2], stored.cells[1::2], strict=True):
        assert_agrees(text_of(cell), text_of(shown))
    assert pictures_in(book) == pictures_in(stored) == 2
    assert (tmp_path / "flow.vti").exists()
