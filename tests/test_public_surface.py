"""What programs may rely on. A change to it needs an upgrade step in CHANGELOG.md."""

import ast
import graphlib
import inspect
import json
import re
import subprocess
import sys
from collections import Counter

import pytest

import edgems
from edgems.cli import main
from tests.helpers import ROOT, box, diffusion

SIGNATURES = {
    "Basis": "",
    "CoarseGrid": "lines",
    "Haar": "level=2",
    "Hierarchical": "level=2",
    "MsFEM": "oversampling=0.0",
    "Steklov": "modes=None, weighted=None, below=None",
    "MultiscaleSpace": "a, bcs=None, *, mass=None, modes=20, coarse=None, basis=None, "
    "formulation=None, periodic=None, threads=None",
    "MultiscaleSpace.project": "self, form",
    "MultiscaleSpace.solve": "self, L",
    "MultiscaleSpace.function": "self, c",
    "MultiscaleSpace.coefficients": "self, u",
    "MultiscaleSpace.estimate": "self, c, L",
    "MultiscaleSpace.enrich": "self, Ls, *, rtol=1e-05",
    "eigenpairs": "a, m, bcs=None, count=20, *, rtol=1e-07, periodic=None, threads=None",
    "evolve": "a, m, bcs=None, *, times, start=0.0, velocity=None, loads=(), rtol=0.0001, "
    "periodic=None, threads=None",
    "sample": "values, domain",
    "darcy_velocity": "kappa, u",
    "effective_tensor": "kappa, boundary='no-flow', *, rtol=0.001",
    "read": "path, *, shape=None, size=None, layer=None, variable=None, kappa=None, cells=None, "
    "crop=None, axes=None, dtype=None, facets=None, connected_to=(), comm=None",
    "upscale": "source, *, kappa=None, young=None, poisson=None, boundary=None, "
    "scheme='both', directions=None, "
    "refine=None, gap=None, outside=None, "
    "rtol=0.001, blocks=None, threads=None, output=None, fields=None, plot=None, "
    "shape=None, size=None, layer=None, variable=None, cells=None, crop=None, axes=None, "
    "dtype=None, facets=None, comm=None",
    "MultiscaleProblem": "a, L, bcs=None, *, coarse=None, basis=None, formulation=None, "
    "u=None, petsc_options=None, petsc_options_prefix='edgems_coarse_', "
    "form_compiler_options=None, jit_options=None, norm=None, periodic=None, threads=None, "
    "kind=None, entity_maps=None, P=None",
    "MultiscaleProblem.solve": "self, *, rtol=None, max_iterations=200",
    "MultiscaleProblem.solve_many": "self, Ls, *, rtol=None, max_iterations=200",
    "MultiscaleProblem.solve_adjoint": "self, dJ, *, rtol=1e-06, max_iterations=200",
    "MultiscaleProblem.reference": "self",
    "MultiscaleProblem.errors": "self, u_h=None",
    "MultiscaleProblem.outflows": "self",
    "MultiscaleProblem.error_shares": "self",
    "MultiscaleProblem.flux": "self",
    "MultiscaleProblem.error_bound": "self, *, dirichlet=None",
    "MultiscaleProblem.bound_shares": "self, *, dirichlet=None",
    "MultiscaleProblem.neighbourhood": "self, vertex",
    "MultiscaleProblem.basis_function": "self, index",
    "MultiscaleProblem.basis_matrix": "self",
    "MultiscaleProblem.precondition": "self, ksp",
    "gallery.channels_2d": "cells=512, *, contrast=10000.0, seed=0",
    "gallery.channels_3d": "cells=64, *, contrast=10000.0, seed=0",
    "gallery.lognormal": "cells=512, *, contrast=1000000.0, seed=0",
    "gallery.pores_3d": "cells=100, *, porosity=0.3, seed=0",
    "gallery.periodic": "cells=512, *, contrast=10000.0, periods=20",
    "plot.image": "panels, *, log=(), coarse=None",
    "plot.save": "path, panels, *, log=(), coarse=None",
    "wavelets.haar": "level, x",
    "wavelets.hierarchical": "level, x",
}
ATTRIBUTES = (
    "basis coarse coarse_dofs converged energy estimate fine_dofs formulation iterations seconds "
    "spectral_gap value_estimate a L u bcs"
)
INPUT_FLAGS = "help cells size shape layer variable kappa crop axes dtype facets"
METHOD_FLAGS = (
    "source dirichlet coarse formulation basis level modes weighted no-weighted oversampling "
    "threads"
)
FLAGS = {
    "solve": f"{METHOD_FLAGS} rtol reference bound probe output plot json",
    "study": f"{METHOD_FLAGS} output plot json",
    "upscale": "boundary scheme directions refine threads rtol blocks output fields plot json "
    "young poisson gap outside",
}
UPSCALE_KEYS = (
    "effective_tensor two_point bounds estimate wiener_bounds iterations fine_dofs seconds summary"
    " nodal refinement"
)
SOLVE_KEYS = (
    "fine_dofs coarse_dofs coarse energy estimate iterations converged spectral_gap probes "
    "outflows effective_permeability seconds formulation value_estimate"
)
STUDY_KEYS = (
    "formulation basis size coarse coarse_dofs error_l2 error_energy estimate spectral_gap seconds"
)
# A module may import from its own line or from those above it.
LAYERS = [
    "exceptions text",
    "checks compat rounding",
    "runtime kernels wavelets gallery",
    "linalg",
    "multigrid sampling",
    "operator",
    "multiscale",
    "solve",
    "flux",
    "problem reduced dynamics",
    "io",
    "upscaling",
    "plot cli __main__ __init__",
]


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    found = inspect.signature(eval(f"edgems.{name}"))
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    assert str(inspect.Signature(bare)) == f"({SIGNATURES[name]})"


def test_names():
    names = set(edgems.__all__) - {"InputError", "ConvergenceWarning"}
    names |= {
        f"{m}.{n}" for m in ("gallery", "plot", "wavelets") for n in getattr(edgems, m).__all__
    }
    problem = diffusion(box(4)).problem()
    members = {name for name in dir(problem) if not name.startswith("_")}
    assert set(ATTRIBUTES.split()) <= members
    names |= {f"MultiscaleProblem.{name}" for name in members - set(ATTRIBUTES.split())}
    members = {name for name in dir(edgems.MultiscaleSpace) if not name.startswith("_")}
    names |= {f"MultiscaleSpace.{name}" for name in members ^ {"dim", "coarse"}}
    assert names == set(SIGNATURES)
    problem.solve()
    assert problem.errors()._fields == ("energy", "l2")
    assert issubclass(edgems.InputError, ValueError)
    assert issubclass(edgems.ConvergenceWarning, RuntimeWarning)


@pytest.mark.parametrize("name", [*ATTRIBUTES.split()[:-1], "rtol", "petsc_options", "bc"])
def test_attributes_are_read_only(name):
    """Setting one would change nothing, in silence."""
    with pytest.raises(AttributeError, match=name):
        setattr(diffusion(box(4)).problem(), name, None)


def test_a_problems_grid_is_read_only():
    grid = diffusion(box(4)).problem().coarse
    with pytest.raises(AttributeError, match="read-only"):
        grid.shape = 2, 2
    with pytest.raises(ValueError, match="read-only"):
        grid.lines[0][0] = 0.5


@pytest.mark.parametrize("command", FLAGS)
def test_flags_and_that_help_loads_nothing_heavy(command):
    words = [sys.executable, "-X", "importtime", "-m", "edgems", command, "--help"]
    done = subprocess.run(words, capture_output=True, encoding="utf-8", check=True)
    expected = f"{INPUT_FLAGS} {FLAGS[command]}".split()
    assert set(re.findall(r"--([a-z-]+)", done.stdout)) == set(expected)
    assert not re.search(r"\| +(dolfinx|mpi4py|numpy|numba)$", done.stderr, re.M)
    manual = (ROOT / "docs" / "command.md").read_text()
    assert all(f"--{flag}" in manual for flag in expected)


def test_json_keys(solve, capfd):
    assert set(solve("periodic", "--cells=8")) == {*SOLVE_KEYS.split(), "summary"}
    result = solve("periodic", "--cells=8", "--reference")
    assert set(result) == {*SOLVE_KEYS.split(), "summary", "error_energy", "error_l2"}
    phases = "input layout condensation basis coarse solve outflows reference output"
    assert set(result["seconds"]) == set(phases.split())
    result = solve("channels_3d", "--cells=4")
    assert result["coarse"] is None and min(result["seconds"].values()) > 0
    assert set(result["seconds"]) == {
        "input",
        "layout",
        "assembly",
        "levels",
        "solve",
        "outflows",
        "output",
    }
    main(["study", "periodic", "--cells=8", "--json"])
    study = json.loads(capfd.readouterr().out)
    assert set(study) == {"fine_dofs", "rows"}
    assert set(study["rows"][0]) == set(STUDY_KEYS.split())
    assert set(solve("periodic", "--cells=8", "--refine=1", command="upscale")) == set(
        UPSCALE_KEYS.split()
    )
    more = "porosity connected_porosity tortuosity blocks block_tensors block_estimate"
    more += " two_point_tortuosity tortuosity_bounds nodal_tortuosity formation_factor"
    more += " block_bounds block_porosity"
    result = solve("pores_3d", "--cells=8", "--blocks=2", "--refine=1", command="upscale")
    assert set(result) == set(f"{UPSCALE_KEYS} {more}".split())
    keys = "effective_stiffness voigt_bound reuss_bound young_moduli shear_moduli poisson_ratios"
    keys += " solid_fraction loose_grains estimate iterations fine_dofs seconds summary"
    assert set(solve("periodic", "--cells=8", "--poisson=0", command="upscale")) == set(
        keys.split()
    )


def test_what_a_medium_offers():
    names = {name for name in dir(edgems.read("periodic", cells=2)) if not name.startswith("_")}
    assert names == {"mesh", "kappa", "cell_tags", "facet_tags", "facets", "ijk"}


@pytest.mark.parametrize(
    ("pattern", "home"),
    [
        (
            r"_cpp_object|\bcpp\b|ufcx_form|geometry\.(dofmap|cmap)|dolfinx\.__version__",
            "compat.py",
        ),
        (r"@kernel|@intrinsic|kernels\.(native|vectors)", "kernels/"),
    ],
)
def test_internals_and_pointers_keep_to_their_homes(pattern, home):
    package = ROOT / "edgems"
    users = [p for p in package.rglob("*.py") if re.search(pattern, p.read_text())]
    assert users and all(str(p.relative_to(package)).startswith(home) for p in users)


def test_what_a_basis_and_a_neighbourhood_offer():
    class Probe(edgems.Basis):
        def functions(self, local):
            assert str(inspect.signature(local.steklov)).startswith("(count: int, weighted")
            return local.extend(traces=local.boundary)

    assert edgems.Basis.__abstractmethods__ == {"functions"}
    omega = diffusion(box(4)).problem(basis=Probe()).neighbourhood(vertex=0)
    names = {name for name in dir(omega) if not name.startswith("_")}
    assert names == {"mesh", "chi", "kappa_tilde", "neumann", "extend", "steklov"}


def test_imports_flow_one_way():
    layer = {room: i for i, line in enumerate(LAYERS) for room in line.split()}
    edges = set()
    for path in (ROOT / "edgems").rglob("*.py"):
        room = path.relative_to(ROOT / "edgems").parts[0].removesuffix(".py").strip("_")
        room = room if room in layer else f"__{room}__"
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "edgems":
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    if name != "__version__" and name.lstrip("_") != room:
                        edges.add((room, name.lstrip("_")))
    assert ("problem", "solve") in edges and ("multigrid", "operator") not in edges
    assert [(a, b) for a, b in edges if layer[a] < layer[b] or (b, a) in edges] == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checkers, count too."""
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("edgems/**/*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                whole = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {module if module in paths else node.module for module in whole}
    assert "edgems.multiscale.paper" in graph["edgems.solve.choice"]
    graphlib.TopologicalSorter(graph).prepare()  # raises a CycleError that lists the modules


def test_one_name_means_one_class():
    names = Counter(
        (node.name if isinstance(node, ast.ClassDef) else node.name.id).lstrip("_")
        for path in (ROOT / "edgems").rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef | ast.TypeAlias)
    )
    assert names["Level"] == 1 and [name for name, count in names.items() if count > 1] == []
