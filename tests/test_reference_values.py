"""Errors and energies that were found without edgems: see reference/README.md."""

import json
from functools import lru_cache

import numpy as np
import pytest
from dolfinx import fem

import edgems
from benchmarks import spe10
from tests import reference
from tests.helpers import box, diffusion, side
from tests.reference.__main__ import computed

BASES = {
    "haar": edgems.Haar,
    "hierarchical": edgems.Hierarchical,
    "steklov": edgems.Steklov,
    "msfem": edgems.MsFEM,
}
LONG = ("paper", "512"), ("skeleton", "64")
ROUNDING = 3e-8  # in the relative errors of the reference program
FLOW = "--source 0 --dirichlet xmin=1 --dirichlet xmax=0"


def named(row, slow=False):
    return pytest.param(row, id="-".join(list(row.values())[:6]), marks=[pytest.mark.slow] * slow)


def field(name):
    values = reference.field(name)
    return pytest.skip(spe10.MISSING) if values is None else values


@lru_cache(maxsize=1)
def fine(name, cells):
    values = field(name)
    setup = diffusion(box(cells, "quadrilateral" if values.ndim == 2 else "hexahedron"), values)
    return setup, setup.problem().reference()


@pytest.mark.parametrize(
    "row", [named(r, (r["formulation"], r["cells"]) in LONG) for r in reference.rows("errors")]
)
def test_reference_row(row):
    setup, u_h = fine(row["field"], int(row["cells"]))
    basis = BASES[row["basis"]](json.loads(row["size"]))
    problem = setup.problem(coarse=int(row["coarse"]), basis=basis, formulation=row["formulation"])
    problem.solve()
    found = 100 * np.array(problem.errors(u_h))
    expected = np.array([row["energy_percent"], row["l2_percent"]], dtype=float)
    # Behind barriers, LU leaves the fine solution itself less exact.
    noise = ROUNDING * (10 if row["field"] == "barriers_2d" else 1)
    assert found == pytest.approx(expected, rel=0.02, abs=100 * noise)
    assert (found > 0).all()


@pytest.mark.parametrize("row", [named(r) for r in reference.rows("sweeps", equation="diffusion")])
def test_sweeps(row):
    setup, u_h = fine(row["field"], int(row["cells"]))
    problem = setup.problem(coarse=int(row["coarse"]), basis=edgems.Hierarchical(int(row["level"])))
    problem.solve()
    assert problem.errors(u_h).energy == pytest.approx(float(row["one_shot"]), 0.02, ROUNDING)
    problem.solve(rtol=1e-8)
    assert problem.iterations < 2 * int(row["sweeps"])
    assert problem.energy == pytest.approx(float(row["norm_squared"]), rel=1e-6)


@pytest.mark.parametrize("model", ["channels_2d", "spe10_layer85", "channels_3d"])
def test_each_of_the_papers_tables_has_a_quick_row(model):
    """Both wavelets; the Steklov modes on two coarse grids; and MsFEM with each oversampling."""
    rows = reference.rows("errors", field=model, formulation="paper")
    rows = [row for row in rows if (row["formulation"], row["cells"]) not in LONG]
    assert {row["basis"] for row in rows} == set(BASES)
    assert len({row["coarse"] for row in rows if row["basis"] == "steklov"}) == 2
    assert {row["size"] for row in rows if row["basis"] == "msfem"} == {"0", "0.5", "1"}


def test_level_3_is_past_what_the_reference_program_resolves():
    """The earlier prototype reached 1.7e-9."""
    setup, u_h = fine("spe10_layer85", 512)
    problem = setup.problem(coarse=16, basis=edgems.Hierarchical(3))
    problem.solve()
    assert problem.errors(u_h).energy < 2 * 1.7e-9
    problem.solve(rtol=1e-8)
    assert problem.iterations < 2
    assert problem.energy == pytest.approx(1.0762237142e-3, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "cells", "basis"),
    [
        ("spe10_layer85", "128", "steklov"),
        ("channels_3d", "24", "haar"),
        ("channels_2d", "64", "msfem"),
    ],
)
def test_the_reference_program_gives_its_table(name, cells, basis):
    row = reference.rows("errors", field=name, cells=cells, basis=basis)[0]
    again = computed("errors", row, field(name))
    for column in ("energy_percent", "l2_percent"):
        assert float(again[column]) == pytest.approx(float(row[column]), rel=2e-3)


def test_the_reference_program_gives_its_sweeps():
    (row,) = reference.rows("sweeps", equation="diffusion", field="channels_3d", level="1")
    again = computed("sweeps", row, field("channels_3d"))
    for column in ("norm_squared", "one_shot", "sweeps"):
        assert float(again[column]) == pytest.approx(float(row[column]), rel=1e-2)


@pytest.mark.parametrize(
    ("quantity", "exact"), [("bracket", [1.5, 1.5, 1.5]), ("periodic", [1.5, 0, 0, 2])]
)
def test_the_reference_program_is_exact_on_layers(quantity, exact):
    found = computed("values", {"quantity": quantity, "cells": "8"}, np.array([[1.0, 3.0]]))
    assert np.array(found["values"].split(), float) == pytest.approx(exact, abs=1e-7)


def test_spe10_is_taken_from_its_published_file(tmp_path, monkeypatch):
    """SPE's file has kx, ky and kz in a row, with x fastest and six numbers a line."""
    monkeypatch.setenv("EDGEMS_DATA", str(tmp_path))
    read, numbers = spe10.permeability.__wrapped__, np.arange(3_366_000)
    assert read() is None
    np.savetxt(path := tmp_path / "spe_perm.dat", numbers.reshape(-1, 6), "%d", "\t", "\t\r\n")
    kx, kz = read()
    assert (kx[84, 2, 1], kz[0, 0, 1]) == (84 * 13_200 + 121, 2_244_001)
    path.write_text("1 2 3")
    with pytest.raises(ValueError, match="has 3 numbers, and SPE's has 3,366,000"):
        read()


@pytest.mark.parametrize("contrast", [1e4, 1e8])
def test_channels_of_high_kappa_cost_little_accuracy(contrast):
    setup = diffusion(box(512), edgems.gallery.channels_2d(contrast=contrast))
    problem = setup.problem(coarse=16, basis=edgems.Hierarchical(2))
    problem.solve()
    assert problem.errors().energy < 5e-5


@pytest.mark.slow
def test_defaults_on_every_layer_of_spe10(data):
    setup = diffusion(box((60, 220), size=np.array([1200, 2200])))
    setup.L.constants()[0].value = 0.0
    bcs = [fem.dirichletbc(1.0 - x / 1200, side(setup.V, 0, x), setup.V) for x in (0, 1200)]
    setup = setup._replace(bcs=bcs)
    for layer in np.load(data("spe10.npz"))["kx"]:
        setup.kappa.x.array[:] = edgems.sample(layer, setup.V.mesh).x.array
        problem = setup.problem()
        problem.solve()
        assert problem.errors().energy < min(1e-3, 2 * problem.estimate)


@pytest.mark.parametrize(("flags", "coarse"), [([], 10), (["--level=2"], 16)])
def test_headline(data, solve, flags, coarse):
    result = solve(data("spe10_layer85.txt"), "--size=1,1", "--cells=512", "--reference", *flags)
    assert result["coarse"] == [coarse] * 2
    assert result["error_energy"] < 1.5e-5
    assert result["coarse_dofs"] <= 4400


@pytest.mark.parametrize(
    ("name", "flags", "energy"),
    [
        ("spe10_layer85.txt", "--size 1,1 --cells 512", 1.0762237142e-3),
        ("spe10_layer85.txt", "--size 1,1 --cells 128", 1.0540061170e-3),
        ("spe10_layer85.txt", "--size 1,1", 9.9284366305e-4),
        ("spe10_layer85.txt", "--size 1,1 --coarse 7,16 --formulation paper", 9.9284366305e-4),
        ("spe10.npz", "--size 1,1 --variable kx --layer 85", 9.9284366305e-4),
        ("PERMVALUES.DATA", "--size 1,1,1 --shape 24,25,15", 1.1152277585e-3),
        ("SPE10_MODEL1.DATA", FLOW, 65.884010606),
        ("periodic-rve.msh", "--kappa matrix=1 --kappa inclusions=1e4", 8.6713300259e-3),
        ("mesh_micro.msh", "--kappa 0=100 --kappa 1=1", 3.4046315084e-2),
    ],
)
def test_fine_energy(data, solve, name, flags, energy):
    result = solve(data(name), *flags.split(), "--rtol", 1e-8)
    assert result["converged"]
    assert result["energy"] == pytest.approx(energy, rel=1e-6)


@pytest.mark.parametrize("name", ["channels_2d", "channels_3d"])
def test_fine_energy_of_the_gallery(solve, name):
    (energy,), _ = reference.values("energy", name)
    assert solve(name, "--rtol", 1e-8)["energy"] == pytest.approx(energy, rel=1e-6)


def test_flow_and_probe(data, solve):
    flags = f"--size 1200,2200 {FLOW} --probe 300,550 --rtol 1e-8"
    result = solve(data("spe10_layer85.txt"), *flags.split())
    assert result["energy"] == pytest.approx(184.46495199, rel=1e-6)
    assert result["probes"] == pytest.approx([0.77178330], rel=1e-6)
    assert result["effective_permeability"] == pytest.approx(184.46495199 * 1200 / 2200, rel=1e-6)


def test_periodic_rve(data, solve):
    flags = "--kappa matrix=1 --kappa inclusions=1e4 --coarse 4 --level 2 --reference"
    assert solve(data("periodic-rve.msh"), *flags.split())["error_energy"] < 1e-3


@pytest.mark.parametrize("layer", [*range(1, 86, 10), 85])
def test_estimate_on_spe10_layers(data, layer):
    setup = diffusion(box(128), np.load(data("spe10.npz"))["kx"][layer - 1])
    u_h = None
    for level in range(3):
        problem = setup.problem(coarse=8, basis=edgems.Hierarchical(level))
        problem.solve()
        u_h = u_h or problem.reference()
        assert 1 <= problem.estimate / problem.errors(u_h).energy <= 2


def test_real_decks_and_images(data, solve, refused):
    summary = solve(data("SPE1CASE2_ACTNUM.DATA"))["summary"]
    assert "22 inactive cells left out" in summary and "278 hexahedron" in summary
    assert "[0, 10000] × [0, 10000] × [0, 100]" in summary
    assert "20 × 20 × 4 corner-point cells" in solve(data("dome.grdecl"))["summary"]
    summary = solve(data("Cart2D_Fault.GRDECL"), "--cells=15,8,2")["summary"]
    assert "8 cells pinched out; 49 cells inactive" in summary  # by DZ, and by PORO
    assert "--shape" in refused(data("PERMVALUES.DATA"))
    assert "labels" in refused(data("A.gslib"))
    assert "1 to 50" in solve(data("A.gslib"), "--kappa", "0=1", "--kappa", "1=50")["summary"]
