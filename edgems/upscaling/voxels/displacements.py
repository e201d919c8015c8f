"""The displacements of a lattice of one box under all the unit strains, and their stresses."""

from collections.abc import Iterator, Sequence

import numpy as np

from edgems.kernels import voxels
from edgems.linalg.krylov import ratio
from edgems.multigrid.blocks import HELD, BlockGraph
from edgems.multigrid.level import Level
from edgems.multigrid.nullspace import NearNullspace
from edgems.runtime.parallel import allreduce
from edgems.runtime.progress import stages
from edgems.upscaling import elasticity
from edgems.upscaling.cell_problem import CellProblem, Effective, Found
from edgems.upscaling.voxels import schemes
from edgems.upscaling.voxels.lattice import GHOSTS, Lattice, Viewer
from edgems.upscaling.voxels.minimiser import Minimiser
from edgems.upscaling.voxels.network import Network, count_nodes

_HIDDEN = 2.0  # rᵀz shows about half as much of the error as it does of a potential's
# Over the diagonal: the springs that keep a part that could slide or turn from blowing rounding up.
_LOOSE = 1e-9
_PARAVIEW = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]  # its order for a symmetric tensor


class Displacements(Minimiser):
    """Under some ``strains``, which have the same conditions. Collective.

    They are solved for together, as the matrix is then read once for all.
    """

    most_steps = 2000

    def __init__(self, network: Network, problem: CellProblem, strains: list[int]) -> None:
        super().__init__(network)
        graph, lattice, axes = network.graph, network.lattice, range(network.lattice.dim)
        assert isinstance(graph, BlockGraph)
        lengths = np.array([axis.lengths[0] for axis in lattice.axes])
        self._x = x = np.column_stack([*map(network.coordinates, axes)])
        self._graph, self.loads = graph, len(strains)
        self._problem, self._strains = problem, strains
        sides = np.zeros(x.shape, bool)
        for axis in problem.held_axes(lattice.dim):
            sides[:, axis] = network.on_side(axis, 0) | network.on_side(axis, 1)
        if problem.boundary == "linear":
            graph.fixed = sides.any(axis=1)
            self.pinned = np.flatnonzero(graph.fixed)
        else:
            anchors = self.anchors(self.seam) if self.seam else np.zeros(len(x), bool)
            nodes = np.flatnonzero(sides.any(axis=1) | anchors)
            held = sides[nodes] @ problem.held_components(strains[0], lattice.dim)
            graph.sprung = nodes, np.where(held, HELD, np.where(anchors[nodes, None], 1.0, _LOOSE))
            if held.any():
                self.held_components = nodes[held.nonzero()[0]], held.nonzero()[1]
        motions = NearNullspace(x, lengths * np.isin(axes, lattice.periodic))
        self.level = Level(self.seam.merged(graph) if self.seam else graph, motions, np.inf).hold()

    def start(self) -> np.ndarray:
        """Each part, evenly strained."""
        x, groups = self._x, self.network.lattice.groups
        spans, which = np.unique(groups.reach.spans, axis=0, return_inverse=True)
        u = np.empty((len(x), x.shape[1] * self.loads))
        for kind, gradients in enumerate(self._problem.gradients(spans)[:, self._strains]):
            nodes = np.flatnonzero((which == kind)[self.network.groups])
            for some in np.array_split(nodes, len(nodes) // 2**14 + 1):
                u[some] = x[some] @ gradients.T.reshape(x.shape[1], -1)
        return u.ravel()

    def measure(self, u: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each two strains, and for each."""
        energies = self.by_load(u).T @ self._graph.product(self.by_load(u), self.by_load(room))
        energies = allreduce(self._graph.comm, energies + energies.T) / 2
        return energies, energies.diagonal().clip(0)

    def seen(self, r: np.ndarray, z: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The worst strain's, as each has its own."""
        both = allreduce(self._graph.comm, r.reshape(-1, len(sizes)).T @ z.reshape(-1, len(sizes)))
        worst = ratio(np.abs(both.diagonal()), sizes).max(keepdims=True)
        return _HIDDEN * worst * sizes.min(where=sizes > 0, initial=sizes.max())

    def scale(self, u: np.ndarray, factors: np.ndarray) -> None:
        u.reshape(-1, len(factors))[:] *= factors


def strain(lattice: Lattice, problem: CellProblem, viewers: Sequence[Viewer] = ()) -> Found:
    """Collective."""
    scheme = schemes.elastic(lattice.dim, problem.unlocked)
    dofs = lattice.dim * count_nodes(lattice, scheme)
    for name, values in {"young": lattice.material, "poisson": lattice.poisson[:, None]}.items():
        if viewers:
            lattice.show(viewers, {name: values.astype(np.float32)[lattice.kinds]})
    lattice.leave_out(lattice.groups.reach.loose)
    found, u = _solve(network := Network(lattice, scheme), problem, dofs)
    if viewers:
        for name, stress in zip(problem.names(lattice.dim), _stresses(network, u), strict=True):
            fields = {f"stress_{name}": stress[..., :-1], f"von_mises_{name}": stress[..., -1:]}
            lattice.show(viewers, fields)
    return Found(found)


def _solve(network: Network, problem: CellProblem, dofs: int) -> tuple[Effective, list[np.ndarray]]:
    """Also returns the displacement under each strain, as nodes × components."""
    lattice, count = network.lattice, len(problem.loadings)
    sets, fields = problem.alike(lattice.dim), dict[int, np.ndarray]()
    # One solver at a time is kept, to spare memory. So only a lone set keeps its own.
    lone = Displacements(network, problem, sets[0]) if len(sets) == 1 else None

    def to(rtol: float) -> Effective:
        C, worst, steps = np.zeros((count, count)), 0.0, np.zeros(count, int)
        for i in stages(range(len(sets)), "sets of strains"):
            solver = lone or Displacements(network, problem, sets[i])
            if i not in fields:
                fields[i] = solver.start()
            energies, estimate, steps[sets[i]] = solver.solve(fields[i], rtol)
            del solver
            C[np.ix_(sets[i], sets[i])] = energies * lattice.unit / lattice.volumes[0]
            worst = max(worst, estimate)
        return Effective(C[None], C.diagonal(), worst, steps.tolist(), dofs)

    found = problem.settled(to, lattice.groups.reach.spans)
    columns = {
        strain: u.reshape(-1, lattice.dim, len(sets[i]))[..., place]
        for i, u in fields.items()
        for place, strain in enumerate(sets[i])
    }
    return found, [columns[strain] for strain in problem.loadings]


def _stresses(network: Network, u: list[np.ndarray]) -> Iterator[np.ndarray]:
    """For each strain, each cell's mean stress, and then von Mises's measure of it."""
    lattice, dim = network.lattice, network.lattice.dim
    around, shape = network.scheme.around @ lattice.strides, np.shape(lattice.kinds)
    widths = np.meshgrid(*(axis.widths for axis in lattice.axes[::-1]), indexing="ij", copy=False)
    for column in u:
        sums, result = np.zeros((*shape, dim, dim)), np.zeros((*shape, 7), np.float32)
        voxels.add_slopes(
            network.points, network.members, around, column, sums.reshape(-1, dim, dim)
        )
        lattice.layers.combine(sums[GHOSTS:], sums[GHOSTS - len(lattice.layers.ghosts) : GHOSTS])
        for k in range(GHOSTS, len(sums)):  # a layer at a time, to spare memory
            steps = np.stack([x[k] for x in widths[::-1]], axis=-1)[..., None, :] * 2 ** (dim - 1)
            kinds = lattice.kinds[k]
            stress = elasticity.stresses(
                ratio(sums[k], steps), lattice.material[kinds, 0], lattice.poisson[kinds]
            )
            result[k, ..., :-1], result[k, ..., -1] = (
                stress[..., *_PARAVIEW],
                elasticity.von_mises(stress),
            )
        yield result
