"""A wheel and a git URL each give a working command in a new environment."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest

from tests import reference
from tests.helpers import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_every_import_is_declared():
    code = "".join(path.read_text() for path in ROOT.glob("edgems/**/*.py"))
    modules = set(
        re.findall(r"^ *(?:import (?=[\w., ]+(?:  #.*)?$)|from (?=\S+ import))(\w+)", code, re.M)
    )
    with_dolfinx = {"basix", "dolfinx", "mpi4py", "petsc4py", "slepc4py", "ufl"}
    needs = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["fenics"]
    declared, homes = {need.split(">=")[0].lower() for need in needs}, packages_distributions()
    others = modules - sys.stdlib_module_names - with_dolfinx - {"edgems"}
    assert "llvmlite" in others
    assert [m for m in others if not declared & {x.lower() for x in homes.get(m, [m])}] == []


def test_conda_has_the_same_floors():
    listed = re.findall(r"^ +- (\S+)", (ROOT / "environment.yml").read_text(), re.M)
    listed = {need.replace("python-", "").replace("-base", "") for need in listed}
    needs = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["fenics"][1:]
    assert {f"python{PROJECT['requires-python']}", *map(str.lower, needs)} <= listed


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installed_command_runs_the_papers_method(tmp_path, route):
    def run(*words):
        return subprocess.run(words, cwd=tmp_path, check=True, stdout=subprocess.PIPE).stdout

    url = f"git+{ROOT.as_uri()}".replace("///", "//localhost/")  # older pips want a host
    if route == "wheel":
        run("git", "clone", "--quiet", ROOT, "clone")
        run(sys.executable, "-m", "build", "--wheel", "--outdir", ".", "clone")
        shutil.rmtree(tmp_path / "clone")
        url = next(tmp_path.glob("*.whl")).as_uri()
    run(sys.executable, "-m", "venv", "new")
    run("new/bin/pip", "install", "--quiet", f"edgems[fenics] @ {url}")
    where = {"field": "channels_3d", "formulation": "paper", "basis": "hierarchical", "size": "1"}
    (row,), flags = reference.rows("errors", **where), "--formulation paper --level 1 --reference"
    words = [f"--cells={row['cells']}", f"--coarse={row['coarse']}", "--plot=u.png", "--json"]
    result = json.loads(run("new/bin/edgems", "solve", "channels_3d", *flags.split(), *words))
    assert 100 * result["error_energy"] == pytest.approx(float(row["energy_percent"]), 0.02)
    assert (tmp_path / "u.png").stat().st_size > 50_000
    shutil.rmtree(tmp_path / "new")


def test_another_dolfinx_is_named(tmp_path):
    """By the import, the command and `make install`."""
    (tmp_path / "sitecustomize.py").write_text(
        "from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.110.0'"
    )
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    # A Python on which pip does nothing.
    python = tmp_path / "python"
    python.write_text(f'#!/bin/sh\n[ "$2" = pip ] || exec "{sys.executable}" "$@"\n')
    python.chmod(0o755)
    (tmp_path / "pyproject.toml").touch()
    env = os.environ | {"PYTHONPATH": f"{tmp_path}:{ROOT}", "PYTHON": str(python)}
    for words in (
        [sys.executable, "-c", "from edgems import MultiscaleProblem"],
        [sys.executable, "-m", "edgems", "solve", "periodic"],
        ["sh", tmp_path / "scripts" / "install.sh"],
    ):
        done = subprocess.run(words, env=env, capture_output=True, text=True)
        assert done.returncode == 1
        assert "needs dolfinx 0.11, and this environment has 0.110.0" in done.stderr


def test_a_missing_python_is_named(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (tmp_path / "bin").mkdir()
    for tool in ("dirname", "uname"):
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    env = {"PATH": str(tmp_path / "bin"), "HOME": str(tmp_path)}
    done = subprocess.run(
        ["/bin/sh", tmp_path / "scripts/install.sh"], env=env, capture_output=True
    )
    assert done.returncode == 1
    assert b"Python 3.12 or later" in done.stderr or b"conda env create" in done.stderr
