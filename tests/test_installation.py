"""What is declared, how `make` finds an environment, and installing from a wheel or from git."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest
from dolfinx import fem

from edgems.compat import constrains
from tests import reference
from tests.helpers import ROOT, box, diffusion
from tests.pictures import colours_by_panel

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
    others -= {"vtkmodules"}  # It comes with pyvista. Declared, pip would lay it over conda's.
    assert "llvmlite" in others
    assert [m for m in others if not declared & {x.lower() for x in homes.get(m, [m])}] == []


def test_conda_has_the_same_floors():
    listed = re.findall(r"^ +- (\S+)", (ROOT / "environment.yml").read_text(), re.M)
    listed = {need.replace("python-", "").replace("-base", "") for need in listed}
    needs = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["fenics"][1:]
    needs += PROJECT["optional-dependencies"]["test"]
    assert {f"python{PROJECT['requires-python']}", *map(str.lower, needs)} <= listed


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installed_command_runs_the_papers_method(tmp_path, monkeypatch, route):
    def run(*words):
        return subprocess.run(words, cwd=tmp_path, check=True, stdout=subprocess.PIPE).stdout

    monkeypatch.delenv("PYTHONPATH")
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
    assert colours_by_panel(tmp_path / "u.png", 2, 3).min() > 0
    shutil.rmtree(tmp_path / "new")


def with_dolfinx(version, folder, *words):
    """Run Python with a dolfinx that claims this version."""
    (folder / "sitecustomize.py").write_text(
        f"from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '{version}'"
    )
    env = os.environ | {"PYTHONPATH": f"{folder}:{ROOT}"}
    return subprocess.run([sys.executable, *words], env=env, capture_output=True, encoding="utf-8")


def test_an_older_dolfinx_is_named(tmp_path):
    """By the import, the command and `make install`."""
    for words in (
        ["-c", "from edgems import MultiscaleProblem"],
        ["-m", "edgems", "solve", "periodic"],
        [ROOT / "scripts" / "check_environment.py", "demo"],
    ):
        done = with_dolfinx("0.9.0", tmp_path, *words)
        assert done.returncode == 1
        assert "needs dolfinx 0.10 or later, and this environment has 0.9.0" in done.stderr


@pytest.mark.parametrize("version", ["0.12.0.dev0", "1.0.0"])
def test_a_later_dolfinx_is_not_refused(tmp_path, version):
    assert with_dolfinx(version, tmp_path, "-c", "import edgems.compat").returncode == 0


@pytest.mark.brief
def test_a_condition_whose_space_is_a_python_wrapper(monkeypatch):
    """As in dolfinx's main branch."""
    setup, other = diffusion(box(4)), diffusion(box(4))
    monkeypatch.setattr(fem.DirichletBC, "function_space", setup.V)
    assert constrains(setup.bcs[0], setup.V) and not constrains(setup.bcs[0], other.V)


class Machine:
    """A clone for install.sh, and stand-ins for Python and conda that note how they are called."""

    PYTHON = """case "$*" in
    *find_spec*) [ -n "$HAS_DOLFINX" ] ;;
    *default_scalar_type*) [ "$HAS_DOLFINX" = complex ] ;;
    "-m venv "*) mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
    "-m pip install "*) echo "$0 $6" >>"$HOME/calls" ;;
    --where) echo "$0 $ACTIVATED" ;;
    esac"""
    CONDA = """grep -o 'petsc=.*' "$7" >>"$HOME/calls"
    [ -z "$UNSOLVABLE" ] && mkdir -p "$5/bin" "$5/conda-meta" "$5/etc/conda/activate.d" &&
    cp "$HOME/bin/python3" "$5/bin/python" &&
    echo "export ACTIVATED=yes" >"$5/etc/conda/activate.d/a.sh" """

    def __init__(self, home, **programs):
        self.home, self.clone = home, home / "a user's clone"
        shutil.copytree(ROOT / "scripts", self.clone / "scripts")
        for name in ("environment.yml", "pyproject.toml"):
            shutil.copy(ROOT / name, self.clone)
        (home / "bin").mkdir()
        (home / "calls").touch()
        for tool in "bash cat chmod cksum cmp cp dirname grep mkdir mv rm sed".split():  # noqa: SIM905
            (home / "bin" / tool).symlink_to(shutil.which(tool))
        for name, script in ({"uname": "echo Linux x86_64"} | programs).items():
            (home / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
            (home / "bin" / name).chmod(0o755)

    def run(self, *words, **variables):
        env = {"PATH": str(self.home / "bin"), "HOME": str(self.home)} | variables
        return subprocess.run(words, env=env, cwd=self.clone, capture_output=True, encoding="utf-8")

    def install(self, purpose="test", **variables):
        return self.run("/bin/sh", "scripts/install.sh", purpose, **variables)

    def calls(self):
        text = (self.home / "calls").read_text()
        return text.replace(f"{self.clone}/", "").replace(f"{self.home}/", "").splitlines()


REAL, COMPLEX = "petsc=*=*real*", "petsc=*=*complex*"


@pytest.mark.parametrize(
    ("tool", "variables", "calls"),
    [
        ("conda", {"HAS_DOLFINX": "real"}, ["bin/python3 .[test]"]),
        ("micromamba", {}, [REAL, ".conda-env/bin/python .[test]"]),
        ("mamba", {}, [REAL, ".conda-env/bin/python .[test]"]),
        (
            "conda",
            {"HAS_DOLFINX": "real", "ROUTE": "conda"},
            [REAL, ".conda-env/bin/python .[test]"],
        ),
        ("conda", {"ROUTE": "wheel"}, [".venv/bin/python .[fenics,test]"]),
        ("conda", {"UNSOLVABLE": "1"}, [REAL, ".venv/bin/python .[fenics,test]"]),
        ("none", {}, [".venv/bin/python .[fenics,test]"]),
        ("conda", {"HAS_DOLFINX": "complex", "SCALARS": "complex"}, ["bin/python3 .[test]"]),
        (
            "conda",
            {"HAS_DOLFINX": "real", "SCALARS": "complex"},
            [COMPLEX, ".conda-env-complex/bin/python .[test]"],
        ),
        ("none", {"SCALARS": "complex"}, [".venv-complex/bin/python .[fenics-complex,test]"]),
    ],
    ids=str,
)
def test_where_dolfinx_comes_from_and_that_it_comes_once(tmp_path, tool, variables, calls):
    machine = Machine(tmp_path, python3=Machine.PYTHON, **{tool: Machine.CONDA})
    for _ in range(2):
        done = machine.install(**variables)
        assert done.returncode == 0, done.stderr
        assert machine.calls() == calls


def test_the_launcher_activates_and_a_new_recipe_is_built_again(tmp_path):
    machine = Machine(tmp_path, python3=Machine.PYTHON, conda=Machine.CONDA)
    machine.install("demo")
    said = machine.run("build/python", "--where").stdout
    assert said == f"{machine.clone}/.conda-env/bin/python yes\n"
    with (machine.clone / "environment.yml").open("a") as recipe:
        recipe.write("      - another\n")
    assert "environment is as it was" in machine.install("demo", UNSOLVABLE="1").stderr
    assert machine.run("build/python", "--where").stdout == said
    machine.install("demo")
    installed = ".conda-env/bin/python ."
    assert machine.calls() == [REAL, installed, REAL, REAL, installed]


@pytest.mark.parametrize(
    ("programs", "variables", "message"),
    [
        ({}, {}, "no Python 3.12 or later found"),
        ({"uname": "echo Darwin arm64"}, {}, "the dolfinx wheel is for Linux on x86-64"),
        ({}, {"ROUTE": "conda"}, "needs micromamba, mamba or conda"),
        ({"conda": Machine.CONDA}, {"ROUTE": "conda", "UNSOLVABLE": "1"}, "conda.log says why"),
        ({}, {"ROUTE": "pip"}, "ROUTE must be conda or wheel"),
        ({}, {"SCALARS": "1"}, "SCALARS must be real or complex"),
    ],
)
def test_what_stops_an_installation_is_named(tmp_path, programs, variables, message):
    done = Machine(tmp_path, **programs).install(**variables)
    assert done.returncode == 1
    assert message in done.stderr
