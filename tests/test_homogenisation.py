"""Periodic cells and the effective stiffness."""

import re

import meshio
import numpy as np
import pytest
import pyvista
from hypothesis import given, settings
from hypothesis import strategies as st

import edgems
from edgems import InputError, gallery
from tests import cells, reference
from tests.helpers import box, generate, marked
from tests.pictures import colours_by_panel

SOLID = {"young": {0: 1, 1: 20}, "poisson": {0: 0.35, 1: 0.2}}
POROUS = {"young": {0: 1, 1: 0}, "poisson": 0.3}
PLAIN = {"scheme": "nodal", "boundary": "periodic"}


def close(found, expected, tolerance=1e-7, floor=0.0):
    return np.abs(np.subtract(found, expected)).max() <= tolerance * np.abs(expected).max() + floor


def stiffness(labels, **options):
    return edgems.upscale(labels, **SOLID | PLAIN | {"rtol": 1e-5} | options).effective_stiffness


def as_mesh(labels, widths, path):
    """The same cells, with their labels as groups."""
    lines, dim = [np.append(0, np.cumsum(w)) for w in widths], labels.ndim
    grid = pyvista.RectilinearGrid(*lines).cast_to_unstructured_grid()
    nodes = grid.cell_connectivity.reshape(-1, 2**dim)
    if grid.celltypes[0] in (pyvista.CellType.PIXEL, pyvista.CellType.VOXEL):
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: 2**dim]]
    blocks, tags = [("quad" if dim == 2 else "hexahedron", nodes)], labels.ravel().astype("i4")
    data = {"gmsh:physical": [tags], "gmsh:geometrical": [tags]}
    meshio.write(path, meshio.Mesh(grid.points, blocks, cell_data=data), "gmsh22", binary=True)
    return path


def as_grid(labels, widths, path):
    grid = pyvista.RectilinearGrid(*(np.append(0, np.cumsum(w)) for w in widths))
    grid.cell_data["phase"] = labels.ravel().astype("u1")
    grid.save(path)
    return path


def drawn(seed, dim):
    """A few voxels of two phases and a void, with their widths, laws and flags by physics."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(3 - dim + 1, 12 if dim == 2 else 6, dim) - (dim == 2) * (seed % 5 == 0)
    void = rng.choice([0, 0.25, 0.45, 0.6])
    labels = np.where(rng.uniform(size=shape) < void, 0, rng.integers(1, 3, shape))
    labels.flat[0] = 1
    widths = [rng.uniform(0.5, 2, n if seed % 3 == 0 else 1) * np.ones(n) for n in shape[::-1]]
    kappa = np.vstack([np.zeros(dim), 10 ** rng.uniform(-1, 2, (2, dim))])
    E, nu = [0, *10 ** rng.uniform(0, 3, 2)], rng.uniform(-0.3, 0.45, 3)
    hooke = np.array([cells.hooke(*pair, dim) for pair in zip(E, nu, strict=True)])
    present = np.unique(labels).tolist()
    heat = {"kappa": {n: tuple(kappa[n]) for n in present}}
    solid = {"young": {n: E[n] for n in present}, "poisson": {n: nu[n] for n in present}}
    laws = (kappa[:, :, None] * np.eye(dim))[labels], hooke[labels]
    return labels, widths, list(zip(laws, (heat, solid), strict=True))


def matrix_of(result):
    tensor = result.effective_tensor
    return result.effective_stiffness if tensor is None else tensor


@pytest.mark.parametrize("name", ["channels_2d", "channels_3d"])
def test_the_channels_of_the_reference_program(name):
    expected, kappa = reference.values("periodic", name)
    assert close(edgems.upscale(kappa, **PLAIN).effective_tensor.ravel(), expected, 1e-5)
    expected, kappa = reference.values("stiffness", name)
    assert close(stiffness(kappa > 1, rtol=1e-3).ravel(), expected, 1e-5)


@pytest.mark.parametrize("seed", marked(range(12), slow=range(2, 12)))
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("boundary", ["periodic", "linear"])
def test_voxels_and_their_mesh_against_least_squares(tmp_path, seed, dim, boundary):
    labels, widths, physics = drawn(seed, dim)
    paths = as_grid(labels, widths, tmp_path / "a.vtr"), as_mesh(labels, widths, tmp_path / "a.msh")
    size = {"size": [*map(sum, widths)]} if 1 in labels.shape else {}
    for laws, flags in physics:
        expected = cells.nodal(laws, widths, boundary)
        for path, more in zip(paths, (size, {}), strict=True):
            if more and seed % 3 == 0:  # only --size keeps a single layer 3-D, and it must be even
                continue
            source = labels if more else path
            result = edgems.upscale(
                source, boundary=boundary, scheme="nodal", rtol=1e-5, **flags, **more
            )
            assert close(matrix_of(result), expected, floor=1e-10 * laws.max()), path


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.sampled_from([0.9, 0.1, 1e-5]))
def test_periodic_finite_volumes_and_bounds_at_any_rtol(seed, dim, rtol):
    labels, widths, [(laws, flags), _] = drawn(3 * seed + 1, dim)
    flags |= {"size": [*map(sum, widths)], "boundary": "periodic"}
    expected, floor = cells.two_point(np.einsum("...aa->...a", laws), widths), 1e-10 * laws.max()
    volumes = edgems.upscale(labels, scheme="two-point", rtol=1e-5, **flags)
    assert close(volumes.effective_tensor, expected, floor=floor)
    low, high = np.transpose(edgems.upscale(labels, rtol=rtol, refine=1, **flags).bounds)
    below, above = np.transpose(edgems.upscale(labels, refine=4, rtol=1e-5, **flags).bounds)
    assert (low <= below * (1 + 1e-8)).all() and (above <= high * (1 + 1e-8)).all()
    assert rtol > 1e-5 or (low >= expected.diagonal() * (1 - 1e-8) - floor).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_laminate_has_backuss_stiffness(dim):
    layers = np.array([0, 1, 1, 0, 0, 0, 1])
    laws = np.array([cells.hooke(1, 0.35, dim), cells.hooke(20, 0.2, dim)])[layers]
    # Across layers normal to x, these stresses are continuous, and so are the other strains.
    n = np.array([0 in pair for pair in cells.VOIGT[dim]])
    nn, nt, tt = laws[:, n][..., n], laws[:, n][..., ~n], laws[:, ~n][..., ~n]
    soft, expected = np.linalg.inv(nn), np.empty(laws.shape[1:])
    across, coupling = np.linalg.inv(soft.mean(axis=0)), (soft @ nt).mean(axis=0)
    expected[np.ix_(n, n)], expected[np.ix_(n, ~n)] = across, across @ coupling
    expected[np.ix_(~n, n)] = (across @ coupling).T
    along = (tt - nt.mT @ soft @ nt).mean(axis=0)
    expected[np.ix_(~n, ~n)] = along + coupling.T @ across @ coupling
    labels = np.broadcast_to(layers, (3, 4, 7)[-dim:])
    result = edgems.upscale(labels, rtol=1e-6, **SOLID)
    assert close(result.effective_stiffness, expected, 1e-10)
    assert close(result.voigt_bound, laws.mean(axis=0), 1e-12)
    assert close(result.reuss_bound, np.linalg.inv(np.linalg.inv(laws).mean(axis=0)), 1e-12)
    S = np.linalg.inv(expected)
    assert close(result.young_moduli + result.shear_moduli, 1 / S.diagonal())
    assert result.poisson_ratios[0][1] == pytest.approx(-S[0, 1] / S[0, 0])
    heat = edgems.upscale(labels, kappa={0: 1, 1: (10, 2, 3)[:dim]}, boundary="periodic", rtol=1e-6)
    means = [1 / (4 / 7 + 0.3 / 7), 10 / 7, 13 / 7][:dim]
    assert close(heat.effective_tensor, np.diag(means)) and close(heat.bounds, np.c_[means, means])


@pytest.mark.parametrize("dim", [2, 3])
def test_hills_bulk_modulus_for_equal_shear_moduli(dim):
    """It holds for any geometry. Finite elements come down to it: Aitken's rule finds where."""
    labels, nu = np.random.default_rng(4).integers(2, size=(3,) * dim), np.array([0.1, 0.4])
    bulk, plane = 2 * nu / (1 - 2 * nu) + 2 / dim, 2 - 2 / dim  # for μ = 1
    exact = 1 / np.mean(1 / (bulk[labels] + plane)) - plane
    phases = {"young": dict(enumerate(2 + 2 * nu)), "poisson": dict(enumerate(nu))}
    a, b, c = (stiffness(labels, refine=n, **phases)[:dim, :dim].mean() for n in (5, 10, 20))
    assert a > b > c > exact == pytest.approx(c - (b - c) ** 2 / (a - 2 * b + c), 1e-4)


@pytest.mark.parametrize(
    "flags", [SOLID, POROUS, {"kappa": {1: 1, 0: 0}}, {"kappa": {1: 1e6, 0: 1}}]
)
@pytest.mark.parametrize("dim", [2, 3])
def test_a_shifted_or_tiled_cell_is_the_same_and_lies_below_linear_data(flags, dim):
    labels = gallery.pores_3d(14, porosity=0.45) if dim == 3 else gallery.pores_3d(48)[9]
    labels = labels if dim == 3 or "young" in flags else 1 - labels

    def solved(labels, boundary="periodic", **options):
        options["scheme"] = "both" if "young" in flags else "nodal"
        return matrix_of(edgems.upscale(labels, boundary=boundary, rtol=1e-5, **flags, **options))

    tensor, shifted = solved(labels), np.roll(labels, (3, 5, 8)[:dim], range(dim))
    assert tensor.diagonal().min() > 0
    assert close(solved(shifted, threads=3), tensor)
    assert close(solved(np.tile(labels, (2, 1, 2)[:dim]), threads=2), tensor)
    assert np.linalg.eigvalsh(solved(labels, "linear", threads=2) - tensor).min() > 0


def test_each_block_is_a_periodic_cell():
    labels, flags = (
        gallery.pores_3d(12, porosity=0.6),
        {"kappa": {1: 1, 0: 0}, "rtol": 1e-6, "refine": 1},
    )
    blocks = edgems.upscale(labels, boundary="periodic", blocks=(2, 1, 3), threads=2, **flags)
    for k, i in np.ndindex(3, 2):
        part = labels[4 * k : 4 * k + 4, :, 6 * i : 6 * i + 6]
        alone = edgems.upscale(part, boundary="periodic", **flags).effective_tensor
        assert close(blocks.block_tensors[k, 0, i], alone, 1e-5)


def test_a_path_that_wraps_around_and_one_that_only_crosses():
    stairs = np.eye(6, dtype=int) + np.roll(np.eye(6, dtype=int), 1, axis=1)
    result = edgems.upscale(stairs, kappa={1: 1, 0: 0}, boundary="periodic", scheme="two-point")
    assert close(result.effective_tensor, np.full((2, 2), 1 / 12))  # twelve resistors in a row
    stairs[-1, 0] = 0
    result = edgems.upscale(stairs, kappa={1: 1, 0: 0}, boundary="periodic")
    assert not result.effective_tensor.any() and result.connected_porosity == [0, 0]
    assert "no path leads on from one period to the next along x" in str(result)


@pytest.mark.parametrize("meshed", [False, True])
def test_a_rod_and_loose_grains(tmp_path, meshed):
    labels = np.ones((6, 6, 6), int)
    labels[:2, [0, 5], :] = labels[3, 2, [0, 5]] = labels[4, 3, 3] = 0
    source = as_mesh(labels, np.ones((3, 6)), tmp_path / "a.msh") if meshed else labels
    result = edgems.upscale(source, rtol=1e-6, **POROUS, **PLAIN)
    expected = np.diag([1 / 9, 0, 0, 0, 0, 0])
    assert np.array_equal(result.effective_stiffness == 0, expected == 0)
    assert close(result.effective_stiffness, expected) and result.loose_grains == 2
    assert result.young_moduli + result.shear_moduli == pytest.approx(expected.diagonal())
    assert result.solid_fraction == pytest.approx(27 / 216) and not result.reuss_bound.any()
    for words in ("does not span y, so its stiffness is zero", "2 loose grains", "stiff side"):
        assert words in str(result)
    assert "κ" not in str(result)


def test_nothing_but_loose_grains():
    result = edgems.upscale(np.pad([[0]], 2, constant_values=1), **POROUS)
    assert not result.effective_stiffness.any() and result.young_moduli == [0, 0]


def test_the_values_may_be_youngs_modulus():
    E = gallery.lognormal(12, contrast=100)
    laws = E[..., None, None] * cells.hooke(1, 0.25, 2)
    found = edgems.upscale(E, poisson=0.25, rtol=1e-5, **PLAIN).effective_stiffness
    assert close(found, cells.nodal(laws, np.full((2, 12), 1 / 12), "periodic"))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_mean_stress_is_the_stiffness(tmp_path, solve, dim):
    labels = gallery.pores_3d(10)[(0,) * (3 - dim)]
    np.save(tmp_path / "a.npy", labels)
    as_mesh(labels, np.ones((dim, 10)), tmp_path / "a.msh")
    words, found = ["--young=0=3", "--young=1=0", "--poisson=0.3", "--rtol=1e-7"], []
    words += "--scheme=nodal", "--boundary=periodic"
    for source, name, more in (("a.npy", "f.vti", ["--threads=2"]), ("a.msh", "f.xdmf", [])):
        files = "--fields", tmp_path / name, "--plot", tmp_path / "a.png"
        result = solve(tmp_path / source, *words, *more, *files, command="upscale")
        grid = pyvista.read(tmp_path / name)
        stress = grid["stress_xy"]
        stress = stress[:, [0, 3, 5, 3, 1, 4, 5, 4, 2]] if more else stress
        mean = stress.sum(axis=0).reshape(3, 3) / labels.size
        column = np.array(result["effective_stiffness"])[-1]
        assert close([mean[pair] for pair in cells.VOIGT[dim]], column, 1e-5)
        a, b, c = np.linalg.eigvalsh(stress.reshape(-1, 3, 3)).T
        mises = np.sqrt(((a - b) ** 2 + (b - c) ** 2 + (c - a) ** 2) / 2)
        assert close(grid["von_mises_xy"], mises, 1e-5) and grid["young"].max() == 3
        # E is even, and the stress under each unit strain is not.
        layout = ([(1, 4), (3, 3)] if source == "a.npy" else [(2, 2), (2, 4)])[dim - 2]
        counts = colours_by_panel(tmp_path / "a.png", *layout)
        assert 0 < counts[0] < 5 and (counts > 10).sum() == len(column)
        found.append(np.sort(grid["von_mises_xx"][grid["young"] > 0]))
    assert close(*found, 1e-5)


def test_tensors_and_ranges_for_groups_and_labels(tmp_path, solve):
    labels = np.tile([1, 2, 3, 7], (3, 1))
    np.save(tmp_path / "a.npy", labels)
    as_mesh(labels, [np.full(4, 1 / 4), np.full(3, 1 / 4)], tmp_path / "a.msh")
    words = "--kappa", "1..3=10.0,1.0", "--kappa", "2=5", "--kappa", "4..=2,8,99"
    expected = [4 / (0.1 + 0.2 + 0.1 + 0.5), (1 + 5 + 1 + 8) / 4]
    for path in (tmp_path / "a.npy", tmp_path / "a.msh"):
        tensor = solve(path, *words, "--boundary=periodic", command="upscale")["effective_tensor"]
        assert close(tensor, np.diag(expected), 1e-6)
        flow = solve(path, *words, "--source=0", "--dirichlet=ymin=1", "--dirichlet=ymax=0")
        assert flow["effective_permeability"] == pytest.approx(expected[1], 1e-6)


def test_a_function_on_a_periodic_mesh():
    values = gallery.lognormal(8, contrast=1e8)
    tensor = edgems.effective_tensor(edgems.sample(values, box(8)), "periodic", rtol=1e-4)
    assert close(tensor, edgems.upscale(values, rtol=1e-5, **PLAIN).effective_tensor)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--young 0=1 --young 1=2", "needs Poisson's ratio too"),
        ("--poisson 1=0.3", "needs Young's modulus too"),
        ("--kappa 0=1 --young 1=2 --poisson 0.3", "give one or the other"),
        ("--young 0=1 --poisson 0.3", "label 1 has no E: .*give --young LABEL=VALUE"),
        ("--young ..=1 --poisson 0=0.3", "label 1 has no Poisson's ratio"),
        ("--young ..=1 --poisson 0.5", "between −1 and 0.5"),
        ("--young 0=-1 --poisson 0.3", "E is negative"),
        ("--young 0=1 --young 1=1e12 --poisson 0.3", "contrast of E is 1e"),
        ("--young ..=1 --poisson 0.3 --boundary no-flow", "use mirror, periodic or linear"),
        ("--young ..=1 --poisson 0.3 --scheme two-point", "is for conduction"),
        ("--young ..=1 --poisson 0.3 --directions x", "is for conduction"),
        ("--young ..=1 --poisson 0.3 --blocks 2 --json", "is for conduction"),
        ("--young ..=1 --poisson 0.3 --refine 200", "GB of memory"),
        ("--kappa ..=1.0,2.0", "2 components, and the medium is 3-D"),
        ("--kappa ..=1,2,3,4", "KX,KY"),
        ("--kappa ..=1 --kappa nan=1,2,3", "one number, not a tensor"),
    ],
)
def test_refusals(tmp_path, refused, words, message):
    np.save(tmp_path / "a.npy", gallery.pores_3d(8))
    assert re.search(message, refused(tmp_path / "a.npy", *words.split(), command="upscale"))


@pytest.mark.parametrize("strip", [5, 0])
def test_sides_that_do_not_match(tmp_path, strip):
    path = generate("fibre_cell", tmp_path / "a.msh", 2, 0.1)
    mesh = meshio.read(path)
    x = mesh.points
    x[np.argmin(np.abs(x - [1, 0.8, 0]).sum(axis=1)), 1] += 0.02
    meshio.write(path, mesh, "gmsh22", binary=False)
    with pytest.raises(
        InputError, match=r"xmin and xmax do not match.* at \(1, 0\.\d+\).*Periodic"
    ):
        edgems.upscale(path, kappa={1: 1, 2: strip}, boundary="periodic")


def test_a_node_that_is_nearly_on_a_side(tmp_path):
    mesh = meshio.read(path := generate("fibre_cell", tmp_path / "a.msh", 2, 0.1))
    mesh.points[np.argmin(np.abs(mesh.points - [1, 0.8, 0]).sum(axis=1)), 0] += 1e-5
    meshio.write(path, mesh, "gmsh22", binary=False)
    with pytest.raises(InputError, match=r"lies 1\.0e-05 off xmax"):
        edgems.upscale(path, young={1: 1, 2: 0}, poisson=0.3)
    assert "1.0e-05 off xmax" in str(edgems.upscale(path, kappa={1: 1, 2: 0}))
    with pytest.raises(InputError, match=r"'matrix' \(1\) is given two values"):
        edgems.upscale(path, kappa={1: 1, "matrix": 3, 2: 1})


@pytest.mark.parametrize("meshed", [False, True])
def test_the_moduli_of_a_solid_with_a_soft_mode(tmp_path, meshed):
    labels = gallery.pores_3d(16)[3].astype(int)
    source = as_mesh(labels, np.ones((2, 16)), tmp_path / "a.msh") if meshed else labels
    laws = np.array([cells.hooke(E, 0.4999, 2) for E in (1, 20)])[labels]
    exact = 1 / np.linalg.inv(cells.nodal(laws, np.ones((2, 16)), "periodic")).diagonal()
    result = edgems.upscale(source, young={0: 1, 1: 20}, poisson=0.4999, rtol=0.01, **PLAIN)
    assert result.estimate <= 1e-4
    assert result.young_moduli + result.shear_moduli == pytest.approx(exact, 1e-3)


def test_a_long_iteration_does_not_drift():
    """Rounding feeds the free translations, and after a thousand steps they would take over."""
    labels = np.random.default_rng(0).uniform(size=(60, 40)) < 0.8
    hard = {"young": {0: 1, 1: 1e3}, "poisson": 0.49, "size": (40, 180)} | PLAIN
    assert edgems.upscale(labels, rtol=1e-5, **hard).estimate < 1e-8


def test_cells_of_nan_take_a_ratio_too():
    labels, options = np.array([[1, 2], [np.nan, 1]]), {"young": {1: 1, 2: 3, "nan": 7}}
    expected = stiffness(
        np.nan_to_num(labels), young={1: 1, 2: 3, 0: 7}, poisson={0: 0, "1..": 0.3}
    )
    assert close(stiffness(labels, poisson={"nan": 0, "1..": 0.3}, **options), expected)
    with pytest.raises(InputError, match="needs Young's modulus too"):
        stiffness(labels, young={"nan": 0}, poisson={1: 0.1, 2: 0.3})


def answers(folder):
    found = []
    for seed in range(10):
        labels, widths, physics = drawn(seed, 2 + seed % 2)
        for _, flags in physics:
            flags |= {"boundary": "linear" if seed > 7 else "periodic", "rtol": 1e-6}
            found.append(edgems.upscale(labels, size=[*map(sum, widths)], refine=2, **flags))
            found.append(edgems.upscale(folder / f"{seed}.msh", scheme="nodal", **flags))
            # A mesh's lower bound comes from a rough solve, so it depends on the ranks.
            if "kappa" in flags and seed % 3:  # else the mesh is uneven, and the voxels are not
                low = np.transpose(edgems.upscale(folder / f"{seed}.msh", **flags).bounds)[0]
                high = found[-2].nodal.diagonal()
                assert (low <= high * (1 + 1e-9)).all() and (low >= high / 30).all()
    rock = gallery.pores_3d(56, porosity=0.4)
    found.append(edgems.upscale(rock, kappa={1: 1, 0: 0}, boundary="periodic", rtol=1e-5, refine=1))
    found.append(
        edgems.upscale(rock, boundary="periodic", rtol=1e-5, fields=folder / "f.vti", **POROUS)
    )
    numbers = [(matrix_of(x), x.bounds or 0, x.loose_grains or 0) for x in found]
    numbers.append([pyvista.read(folder / "f.vti")["stress_zz"].sum(axis=0, dtype=float)])
    return [np.ravel(x).tolist() for some in numbers for x in some]


@pytest.mark.slow
def test_three_ranks_agree_with_one(run_on, tmp_path):
    for seed in range(10):
        as_mesh(*drawn(seed, 2 + seed % 2)[:2], tmp_path / f"{seed}.msh")
    for theirs, ours in zip(run_on(3, answers, tmp_path), answers(tmp_path), strict=True):
        assert close(theirs, ours, 1e-5)
