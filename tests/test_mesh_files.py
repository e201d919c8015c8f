"""gmsh and XDMF files, through the command."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from dolfinx.io import gmsh as dolfinx_gmsh
from dolfinx.mesh import compute_midpoints
from hypothesis import given, settings
from hypothesis import strategies as st

import edgems
from edgems import InputError
from edgems.io.formats import read
from edgems.io.request import Request
from tests.helpers import Setup, box, diffusion, direct, energy, generate

PLATE = "--kappa plate=1 --kappa strip=500 --dirichlet left=1 --dirichlet holes=0 --rtol 1e-9"
FORMATS = [{"MshFileVersion": v, "Binary": b} for v in (4.1, 2.2) for b in (0, 1)]


def by_dolfinx(path, dim, kappas, values):
    """The energy by dolfinx's own importer and solver."""
    data = dolfinx_gmsh.read_from_msh(path, MPI.COMM_WORLD, gdim=dim)
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    kappa = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    kappa.x.array[data.cell_tags.indices] = np.array([0, *kappas])[data.cell_tags.values]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [
        fem.dirichletbc(
            value, fem.locate_dofs_topological(V, dim - 1, data.facet_tags.find(tag)), V
        )
        for tag, value in values.items()
    ]
    a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return energy(a, direct(Setup(a, v * ufl.dx, bcs, kappa, V))), data


@pytest.mark.parametrize(
    "shape", [{}, {"ElementOrder": 2}, {"RecombineAll": 1, "SubdivisionAlgorithm": 1}], ids=str
)
def test_every_format_gives_dolfinx_answer(tmp_path, solve, capfd, shape):
    path = generate("perforated_plate", tmp_path / "a.msh", 2, 0.06, **shape)
    expected, data = by_dolfinx(path, 2, [1, 500], {1: 1.0, 3: 0.0})
    capfd.readouterr()
    for options in (
        *FORMATS,
        *({"SaveParametric": 1} | f for f in FORMATS[2:]),
        {"SaveAll": 1, "SaveParametric": 1},
    ):
        generate("perforated_plate", path, 2, 0.06, **shape, **options)
        result = solve(path, *PLATE.split(), "--output", tmp_path / "u.xdmf")
        assert result["energy"] == pytest.approx(expected, rel=1e-8)
    for encoding in (io.XDMFFile.Encoding.HDF5, io.XDMFFile.Encoding.ASCII):
        with io.XDMFFile(data.mesh.comm, tmp_path / "a.xdmf", "w", encoding) as file:
            file.write_mesh(data.mesh)
            for tags in (data.cell_tags, data.facet_tags):
                file.write_meshtags(tags, data.mesh.geometry)
        flags = "--kappa 1=1 --kappa 2=500 --dirichlet 1=1 --dirichlet 3=0 --rtol 1e-9"
        assert solve(tmp_path / "a.xdmf", *flags.split())["energy"] == pytest.approx(expected, 1e-8)


@pytest.mark.parametrize("formulation", ["skeleton", "paper"])
@pytest.mark.parametrize(
    ("script", "dim", "h", "kappas", "shape"),
    [
        ("fractured_rock", 2, 0.05, [1, 1e4], {}),
        ("composite_3d", 3, 0.12, [1, 1e3, 1e-3], {}),
        ("composite_3d", 3, 0.3, [1, 1e3, 1e-3], {"SubdivisionAlgorithm": 2}),
    ],
)
def test_our_meshes(tmp_path, solve, capfd, formulation, script, dim, h, kappas, shape):
    path = generate(script, tmp_path / "a.msh", dim, h, **shape)
    expected, _ = by_dolfinx(path, dim, kappas, {1: 1.0, 2: 0.0})
    capfd.readouterr()
    flags = [f"--kappa={tag}={k}" for tag, k in enumerate(kappas, 1)]
    flags += ["--dirichlet=1=1", "--dirichlet=2=0", "--rtol=1e-8", "--formulation", formulation]
    assert solve(path, *flags)["energy"] == pytest.approx(expected, rel=1e-7)


def strip(tags, names="", lines=""):
    """Three unit squares in a row, in version 2.2 with one elementary tag, as converters write."""
    nodes = "".join(f"{10 + i + 4 * j} {i} {j} 0\n" for j in (0, 1) for i in range(4))
    cells = "".join(
        f"{n} 3 2 {tag} 0 {10 + i} {11 + i} {15 + i} {14 + i}\n"
        for n, (i, tag) in enumerate(tags, 1)
    )
    count = (cells + lines).count("\n")
    named = f"$PhysicalNames\n{names.count(chr(10))}\n{names}$EndPhysicalNames\n" * bool(names)
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{named}$Nodes\n8\n{nodes}$EndNodes\n"
        f"$Elements\n{count}\n{lines}{cells}$EndElements\n"
    )


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (strip(enumerate([0, 1, 1])), "--kappa 0=4 --kappa 1=1"),
        (strip(enumerate([-1, 1, 1])), "--kappa -1=4 --kappa 1=1"),
        (strip(enumerate([5, 2, -2]), '2 5 ".a=b"\n2 2 "7"\n'), "--kappa .a=b=4 --kappa 7=1"),
        (strip([(0, 1), (0, 9), (1, 2), (1, 9), (2, 2)]), "--kappa 1=4 --kappa 2=1"),
        (strip(enumerate([1, 2, 2]), '1 2 "in"\n', "9 1 2 2 0 10 14\n"), "--kappa 1=4 --kappa 2=1"),
    ],
)
def test_groups_as_real_files_have_them(tmp_path, solve, text, flags):
    (tmp_path / "a.msh").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    inlet = "2=1" if '"in"' in text else "xmin=1"
    flow = f"--source 0 --dirichlet {inlet} --dirichlet xmax=0 --rtol 1e-9"
    result = solve(tmp_path / "a.msh", *flags.split(), *flow.split())
    assert result["effective_permeability"] == pytest.approx(3 / (1 / 4 + 2))


def test_a_fracture_of_lines_is_said_to_have_no_effect(tmp_path, solve, refused):
    names, lines = '1 5 "crack"\n1 6 "wall"\n', "8 1 2 5 0 11 15\n9 1 2 6 0 10 11\n"
    (path := tmp_path / "a.msh").write_text(strip(enumerate([0, 0, 0]), names, lines))
    said = solve(path, "--dirichlet", "xmin=0")["summary"]
    assert "group 'crack' (5) lies inside" in said and "'wall' (6) lies" not in said
    assert "lies inside" not in solve(path, "--dirichlet", "crack=0")["summary"]
    assert "that one is 1-D" in refused(path, "--kappa", "crack=1e4")
    assert "leave --variable out" in refused(path, "--variable", "k")


def test_a_facet_in_two_groups_takes_the_smallers_tag(tmp_path):
    floor = "".join(f"7 1 2 8 0 {n} {n + 1}\n" for n in (10, 11, 12))
    lines = f"8 1 2 5 0 12 11\n{floor}9 1 2 6 0 13 17\n"
    (path := tmp_path / "a.msh").write_text(strip(enumerate([0, 0, 0]), lines=lines))
    medium = edgems.read(path)
    x = compute_midpoints(medium.mesh, 1, medium.facet_tags.indices)[:, 0]
    assert dict(zip(x, medium.facet_tags.values, strict=True)) == {0.5: 8, 1.5: 5, 2.5: 8, 3: 6}
    assert len(medium.facets(8)) == 3


def test_meshes_that_are_refused(tmp_path, solve, refused):
    path, flow = tmp_path / "a.msh", ["--dirichlet", "xmin=0"]
    path.write_text(strip(enumerate([0, 0, 0])))
    assert solve(path, *flow)["energy"] == pytest.approx(8.75)  # no groups: κ = 1
    path.write_text(text := strip(enumerate([1, 2, 2]), '2 1 "clay"\n'))
    assert (
        "no κ for the cells of 2: give --kappa GROUP=VALUE; the cell groups are 'clay' (1), 2"
        in refused(path, "--kappa", "clay=1")
    )
    assert "no cell group 'sand'" in refused(path, "--kappa", "sand=1")
    both = ["--kappa", "1=1", "--kappa", "2=1"]
    assert "unknown side 'inlet'" in refused(path, *both, "--dirichlet", "inlet=1")
    assert "--cells is for coefficient files" in refused(path, *both, "--cells", 8)
    for damaged, message in (
        (text[:-30], "line 19: $Elements is never closed"),
        (text.replace("2.2", "4"), "format 4 is not read"),
        (text.replace("16 15\n", "16 99\n"), "does not define"),
        (text.replace("$Nodes\n8", "$Nodes\n999999999999"), "less than its counts say"),
    ):
        path.write_text(damaged)
        assert message in refused(path, *both)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    path = tmp_path_factory.mktemp("msh") / "a.msh"
    return [
        generate("perforated_plate", path, 2, 0.5, **options).read_bytes() for options in FORMATS
    ]


@settings(max_examples=200)
@given(
    which=st.integers(0, 3),
    where=st.integers(0, 10**6),
    patch=st.binary(max_size=3),
    cut=st.booleans(),
)
def test_no_damage_crashes_the_msh_reader(tmp_path, samples, which, where, patch, cut):
    data = samples[which]
    at = where * 7919 % (len(data) - 15)
    (tmp_path / "a.msh").write_bytes(
        data[:at] if cut else data[:at] + patch + data[at + len(patch) :]
    )
    try:
        file = read(tmp_path / "a.msh", Request())
    except InputError as error:
        assert "a.msh" in str(error)
        return
    assert not cut
    assert file.cells.max() < len(file.points)


@pytest.mark.parametrize("field", ["lognormal", "channels_2d"])
def test_an_xdmf_output_is_an_input(tmp_path, solve, field):
    """The channels are whole numbers, as groups are."""
    first = solve(field, "--cells=48,32", "--rtol=1e-9", "--output", tmp_path / "u.xdmf")
    again = solve(tmp_path / "u.xdmf", "--rtol=1e-9")
    assert again["energy"] == pytest.approx(first["energy"], rel=1e-10)


@pytest.mark.parametrize("encoding", [io.XDMFFile.Encoding.HDF5, io.XDMFFile.Encoding.ASCII])
def test_kappa_as_a_function_that_dolfinx_wrote(tmp_path, solve, refused, encoding):
    setup, path = diffusion(box(12, "triangle")), tmp_path / "a.xdmf"
    expected = energy(setup.a, direct(setup))

    def write(**factors):
        with io.XDMFFile(setup.V.mesh.comm, path, "w", encoding) as file:
            file.write_mesh(setup.V.mesh)
            for name, factor in factors.items():
                function = fem.Function(setup.kappa.function_space, name=name)
                function.x.array[:] = factor * setup.kappa.x.array
                file.write_function(function)

    write(porosity=0.1, Perm=1)
    assert solve(path, "--rtol=1e-9")["energy"] == pytest.approx(expected, rel=1e-8)
    write(porosity=0.1, f=1, logarithm=-1)
    assert solve(path, "--rtol=1e-9", "--variable=f")["energy"] == pytest.approx(expected, rel=1e-8)
    assert "'porosity', 'f', 'logarithm': name κ with --variable" in refused(path)
    assert "not one positive number" in refused(path, "--variable=logarithm")
    assert "κ                2 to 2" in solve(path, "--kappa=0=2")["summary"]
