"""The manual's examples run as printed, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys

import pytest

from edgems.cli import main
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHERS = [
    ROOT / "CHANGELOG.md",
    ROOT / "CONTRIBUTING.md",
    *sorted(ROOT.glob("[dt]*/*/*.md")),
    ROOT / "demos" / "README.md",
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path, monkeypatch, capfd):
    """Pages go on from the README's example. A `print(...)  # text` line must print that text."""
    monkeypatch.chdir(tmp_path)
    names, checked = {}, 0
    for code in blocks(PAGES[0], "python") * (page != PAGES[0]) + blocks(page, "python"):
        exec(code, names)
        printed = capfd.readouterr().out.splitlines()
        promised = re.findall(r"^\s*print\(.*\)  # (.*)", code, re.M)
        assert printed == promised
        checked += len(promised)
    assert checked


def test_commands_on_gallery_fields(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    lines = [line for page in PAGES for code in blocks(page, "sh") for line in code.splitlines()]
    commands = [
        line for line in lines if re.match(r"edgems \w+ (channels|lognormal|periodic|pores)", line)
    ]
    assert len(commands) >= 3
    for line in commands:
        assert main(shlex.split(line, comments=True)[1:]) == 0
        assert line.partition("  # ")[2] in re.sub(" +", " ", capfd.readouterr().out)


def test_the_benchmarks_start():
    listing = subprocess.check_output(
        [sys.executable, "-m", "benchmarks", "-h"], cwd=ROOT, encoding="utf-8"
    )
    (named,) = re.findall(r'SUITES="(.*?)"', (ROOT / "docs" / "benchmarks.md").read_text())
    assert all(f"\n  {suite} " in listing for suite in named.split())


def test_the_papers_table_points_at_code_that_exists():
    text = (ROOT / "docs" / "architecture.md").read_text().split("## One solve")[0]
    places = re.findall(r"`[\w.]*?(\w+)` in `([\w/]+\.py)`", text)
    assert len(places) >= 10
    for name, path in places:
        assert re.search(
            rf"(def|class) {name}\b", (ROOT / "edgems/multiscale" / path).read_text()
        ), name


@pytest.mark.parametrize("page", PAGES + OTHERS, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_architecture_names_code_that_exists():
    text = (ROOT / "docs" / "architecture.md").read_text()
    code = "".join(path.read_text() for path in ROOT.glob("edgems/**/*.py"))
    steps = re.findall(r"^\d+\. (.*)", text, re.M)
    assert 5 < len(steps) <= 10
    for name in re.findall(r"`(?:\w+\.)?(\w+)`", " ".join(steps)):
        assert re.search(rf"(def|class) {name}\b", code), name
    for path in re.findall(r"`([\w/]+\.py)`", text):
        assert list(ROOT.glob(f"[et]*/**/{path}")) or (ROOT / path).exists(), path
