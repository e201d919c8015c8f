"""Write the tutorials' output, their notebook and the manual's pictures afresh: `make pictures`.

With names of tutorials or demos as arguments, it renews only those.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import nbformat
from nbclient import NotebookClient
from PIL import Image

from edgems.cli import main

ROOT = Path(__file__).parents[1]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
NOTEBOOK = ROOT / "docs" / "tutorials" / "image.ipynb"
# A block of code, and the block of its output if one follows.
EXAMPLE = re.compile(
    r"^```(?P<kind>python|python taufactor|sh)\n(?P<code>.*?)^```\n"
    r"(\n```text\n(?P<output>.*?)^```\n)?",
    re.M | re.S,
)
PICTURE = re.compile(r"^!\[.*\]\(.*pictures/(.*)\)\n", re.M)


def run(page: Path) -> list[str | None]:
    """What each example prints, in the current folder. None stands for one that is not run."""
    names: dict[str, object] = {}
    printed: list[str | None] = []
    for example in EXAMPLE.finditer(page.read_text()):
        with contextlib.redirect_stdout(out := io.StringIO()):
            if example["kind"] == "python":
                exec(example["code"], names)
            elif example["kind"] == "sh":
                assert main(shlex.split(example["code"])[1:]) == 0
            elif peer := os.environ.get("EDGEMS_IMAGE_TOOLS"):
                print(subprocess.check_output([peer, "-c", example["code"]], text=True), end="")
        skipped = example["kind"] == "python taufactor" and not out.getvalue()
        printed.append(None if skipped else out.getvalue())
    return printed


def notebook(page: Path) -> nbformat.NotebookNode:
    """The page as cells, with no output yet. Commands, and TauFactor's example, stay text."""
    text, cells, start = page.read_text(), [], 0
    for example in EXAMPLE.finditer(text):
        if example["kind"] == "python":
            cells += [text[start : example.start()], example["code"]]
            start = example.end()
    made = []
    for number, source in enumerate([*cells, text[start:]]):
        if number % 2:
            made.append(nbformat.v4.new_code_cell(source.strip(), id=f"cell-{number}"))
        else:
            prose = PICTURE.sub("", source).replace(
                f" It is also [a notebook]({NOTEBOOK.name}).", ""
            )
            made.append(nbformat.v4.new_markdown_cell(prose.strip(), id=f"cell-{number}"))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=made, metadata={"kernelspec": kernel})


def execute(book: nbformat.NotebookNode, folder: Path) -> None:
    """In a new kernel of this Python."""
    client = NotebookClient(book, timeout=600, record_timing=False)
    client.execute(cwd=folder)


def _keep(picture: Path) -> None:
    """256 colours take a third of the room."""
    with Image.open(picture) as image:
        small = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(ROOT / "docs" / "pictures" / picture.name, optimize=True)


def _renew_tutorial(page: Path) -> None:
    printed = iter(run(page))

    def with_output(example: re.Match[str]) -> str:
        output = next(printed)
        if example["output"] is None or output is None:
            return example[0]
        return f"```{example['kind']}\n{example['code']}```\n\n```text\n{output}```\n"

    page.write_text(EXAMPLE.sub(with_output, page.read_text()))
    for name in PICTURE.findall(page.read_text()):
        _keep(Path(name))
    if page.stem == NOTEBOOK.stem:
        execute(book := notebook(page), Path.cwd())
        for cell in book.cells[1::2]:
            # VTK remarks on a missing screen, and Pillow offers each picture in two formats.
            cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
            for output in cell.outputs:
                output.get("data", {}).pop("image/jpeg", None)
        nbformat.write(book, NOTEBOOK)


def _renew_demo(name: str) -> None:
    python = ROOT / "build/python-complex" if name == "photonic_crystal" else sys.executable
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([python, "-m", f"demos.{name}"], env=environment, check=True)
    _keep(Path("out", f"{name}.png"))
    for animation in Path("out").glob("*.gif"):
        shutil.copy(animation, ROOT / "docs" / "pictures")


if __name__ == "__main__":
    pages = {page.stem: page for page in TUTORIALS}
    shown = [Path(name).stem for name in PICTURE.findall((ROOT / "docs" / "demos.md").read_text())]
    for name in sys.argv[1:] or [*pages, *(x for x in shown if (ROOT / f"demos/{x}.py").exists())]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            _renew_tutorial(pages[name]) if name in pages else _renew_demo(name)
