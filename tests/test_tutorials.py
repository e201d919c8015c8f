"""The tutorials print what their pages show, and draw their pictures. So does the notebook."""

import re

import nbformat
import numpy as np
import pytest
from PIL import Image

from scripts import manual

NUMBER = re.compile(r"(-?\d[\d,]*(?:\.\d*)?(?:e[-+]?\d+)?)")


def assert_agrees(printed, shown):
    """Words are the same. Values agree to the last digit, counts to 1 %, and errors twofold."""
    varying = re.compile(r"^(seconds|solver's error) .*", re.M)
    ours, theirs = (NUMBER.split(varying.sub("", text)) for text in (printed, shown))
    assert [x.split() for x in ours[::2]] == [x.split() for x in theirs[::2]], printed
    for found, text in zip(ours[1::2], theirs[1::2], strict=True):
        found, expected = (float(x.replace(",", "")) for x in (found, text))
        if "e" in text or 0 < abs(expected) < 1e-3:
            assert 0.5 < found / expected < 2, printed
        else:
            digit, share = 10.0 ** -len(text.partition(".")[2]), 1e-4 if "." in text else 0.01
            assert found == pytest.approx(expected, rel=share, abs=1.5 * digit), printed


@pytest.mark.parametrize(
    "printed", ["κ 0.127, error 3e-06", "κ 0.123, error 9e-06", "u 0.123, error 3e-06"]
)
def test_other_output_is_noticed(printed):
    assert_agrees("κ 0.124, error 4e-06", "κ 0.123, error 3e-06")
    with pytest.raises(AssertionError):
        assert_agrees(printed, "κ 0.123, error 3e-06")


def thumbnail(path):
    with Image.open(path) as image:
        return np.asarray(image.convert("RGB").resize((24, 12), Image.Resampling.BOX), float)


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
        if name != "edge.png":  # an eigenfunction's sign is free
            shown = thumbnail(manual.ROOT / "docs" / "pictures" / name)
            assert np.abs(thumbnail(name) - shown).mean() < 8, name


def text_of(cell):
    return "".join(output.text for output in cell.outputs if output.get("name") == "stdout")


def pictures_in(book):
    return sum("image/png" in x.get("data", {}) for cell in book.cells[1::2] for x in cell.outputs)


def test_the_notebook_is_its_page_and_runs_in_a_kernel(tmp_path):
    stored, book = (nbformat.read(manual.NOTEBOOK, 4) for _ in range(2))
    fresh = manual.notebook(manual.NOTEBOOK.with_suffix(".md"))
    assert [cell.source for cell in stored.cells] == [cell.source for cell in fresh.cells]
    manual.execute(book, tmp_path)
    for cell, shown in zip(book.cells[1::2], stored.cells[1::2], strict=True):
        assert_agrees(text_of(cell), text_of(shown))
    assert pictures_in(book) == pictures_in(stored) == 2
    assert (tmp_path / "flow.vti").exists()
