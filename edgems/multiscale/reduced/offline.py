"""Adding responses and bubbles to the skeleton's edge functions. Collective.

The edge functions are κ-harmonic in every box, and each solve adds the response to its own load.
A reduced model must hold such responses beforehand. Each box's lowest modes, with its mass matrix
condensed onto its boundary, make a small model of it, as in Craig and Bampton's method. On those
models the neighbourhoods find their responses, with no fine solve.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from edgems.multigrid.nullspace import shortest
from edgems.multiscale.bases import Hierarchical
from edgems.multiscale.local.cross import Cross
from edgems.multiscale.local.masses import rough_mass, triangle
from edgems.multiscale.local.products import BoxForm, box_forms
from edgems.multiscale.reduced import patch
from edgems.multiscale.reduced.model import ReducedModel
from edgems.multiscale.reduced.patch import REACH, Aim, Patch
from edgems.multiscale.skeleton import SkeletonFormulation
from edgems.operator.elements import Elements
from edgems.runtime import workers
from edgems.runtime.parallel import together

_TOLERANCE, _LOOSEST = 0.12, 0.02  # over the root of the number of boxes, so errors fall with H
_LEVELS = {2: 2, 3: 1}  # by dimension: of the harmonic functions that are taken as loads
_FIRST_MODES = 6  # of each box and component


class BoxModel(NamedTuple):
    """A box's mass, on its boundary dofs and its low modes, which are orthonormal in energy."""

    mass: np.ndarray  # see `rough_mass`
    couplings: np.ndarray  # boundary dofs × modes
    values: np.ndarray  # of the modes
    sources: list[np.ndarray]  # `_Offline._sources`, on the boundary dofs and then the modes


def add_responses(
    skeleton: SkeletonFormulation, mass: Elements, modes: int, fluxes: np.ndarray | None
) -> None:
    """Make its space serve so many of the lowest modes of a and the mass.

    With the loads of some ``fluxes`` through the boundary, as owned dofs × columns, it also serves
    smooth sources and smooth multiples of those fluxes.
    """
    offline = _Offline(skeleton, mass, fluxes)
    space, layout = skeleton.space, skeleton.decomposition
    top, mine = offline.find_box_modes(modes), list(layout.boxes.mine)
    with together(layout.comm):
        found = workers.mapped(partial(offline.model_of, top=top), mine, "coarse cells")
    space.settle()
    # Ritz's values in the space so far lie a little above the true ones.
    reduced, models = ReducedModel(skeleton), layout.share(dict(zip(mine, found, strict=True)))
    del found  # so that each model can go once it is used
    blocks = workers.streamed(lambda box: offline.mass_block(box, models[box]), mine)
    if reduced.dim >= modes:
        masses = reduced.matrix(space.numbers(), blocks, reduced.dim)
        top = min(top, reduced.lowest(masses, modes, 0.05)[0][modes - 1])
    tolerance = min(_TOLERANCE / layout.numbering.boxes**0.5, _LOOSEST)
    aim = Aim(offline.highest if top == np.inf else top, tolerance)

    def widen_around(cross: Cross) -> None:
        found = _responses_around(cross, [models[box] for box in cross.omega.boxes], aim)
        energies, functions = novel_at_vertex(skeleton, cross, found)
        widen(skeleton, cross, functions[:, energies > tolerance**2])

    def add_bubbles(i: int) -> None:
        offline.add_bubbles(mine[i], models.pop(mine[i]), skeleton.Q.matrix.blocks[i], aim)

    with together(layout.comm):
        workers.mapped(widen_around, skeleton.neighbourhoods.values(), "neighbourhoods")
    skeleton.Q.factorise(skeleton.project_stiffness)
    with together(layout.comm):
        workers.mapped(add_bubbles, range(len(mine)), "bubbles")
    space.settle()


def novel_at_vertex(
    skeleton: SkeletonFormulation, cross: Cross, functions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`patch.novel`, for χ times some functions on the inner dofs. Not collective."""
    own, old = np.flatnonzero(cross.chi), skeleton.space.of_vertex(cross.vertex)[1]
    return patch.novel(old, functions[own] * cross.chi[own, None], lambda x: cross.gram(own, x))


def widen(skeleton: SkeletonFormulation, cross: Cross, functions: np.ndarray) -> None:
    """Append these functions, from `novel_at_vertex`, to the vertex's own. Not collective."""
    if functions.shape[1]:
        old = skeleton.space.of_vertex(cross.vertex)[1]
        skeleton.put(cross, np.flatnonzero(cross.chi), np.hstack([old, functions]))
    cross.release()


class _Offline:
    """The work within this rank's boxes."""

    def __init__(
        self, skeleton: SkeletonFormulation, mass: Elements, fluxes: np.ndarray | None
    ) -> None:
        self._condensation, self._space = skeleton.condensation, skeleton.space
        self._boxes, self._fine = skeleton.decomposition.boxes, skeleton.operator.space
        every = np.ones(self._boxes.overlay.numbering.boxes, bool)
        self._stiffness = box_forms(self._boxes, skeleton.operator.elements, every)
        self._mass = box_forms(self._boxes, mass, every)
        self._modes: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._fluxes = None if fluxes is None else self._shared_out(fluxes)
        self.highest = 0.0  # stands in for the top where the mesh has fewer modes than are wanted

    def _shared_out(self, loads: np.ndarray) -> np.ndarray:
        """Split each dof's load evenly among the boxes that have it."""
        halo, dofs = self._boxes.halo, [box.dofs for box in self._boxes.mine.values()]
        counts = np.bincount(np.concatenate([np.empty(0, int), *dofs]), minlength=halo.size)
        return halo.gather(loads / halo.reduce(counts)[:, None])

    def _patch(self, box: int, mass: BoxForm) -> Patch:
        return Patch(lambda loads: self._condensation.inside(box, loads), mass.__call__)

    def _offsets(self, box: int) -> tuple[np.ndarray, np.ndarray]:
        """Its dofs' places, with the box as a unit box about the origin, and their components."""
        dofs, overlay = self._boxes.mine[box].dofs, self._boxes.overlay
        index = overlay.numbering.box_index(box)
        low, high = np.transpose(
            [x[i : i + 2] for x, i in zip(overlay.grid.lines, index, strict=True)]
        )
        x = shortest(self._boxes.x[dofs] - (low + high) / 2, self._fine.period) / (high - low)
        return x, self._boxes.halo.to_global(dofs) % self._fine.block_size

    def _sources(self, box: int, mass: BoxForm) -> list[np.ndarray]:
        """Quadratic sources, then any linear fluxes, as rows × weights × monomials × components."""
        if self._fluxes is None:
            return []
        x, component = self._offsets(box)
        each = component[:, None, None] == np.arange(self._fine.block_size)
        shapes = (patch.quadratics(x)[:, :, None] * each)[:, None]
        sources = [mass(shapes.reshape(len(x), -1)).reshape(shapes.shape)]
        if (fluxes := self._fluxes[self._boxes.mine[box].dofs]).any():
            sources += [fluxes[:, :, None, None] * shapes[:, :, : 1 + x.shape[1]]]
        return sources

    def find_box_modes(self, modes: int) -> float:
        """Returns an upper bound on the whole mesh's eigenvalue of that rank."""
        comm, top, growing = self._boxes.comm, np.inf, dict.fromkeys(self._boxes.mine, 0)
        while comm.allreduce(len(growing)):
            growing = {
                b: max(2 * n, _FIRST_MODES * self._fine.block_size) for b, n in growing.items()
            }
            with together(comm):
                found = workers.mapped(lambda item: self._more_modes(*item), growing.items())
            self._modes.update(zip(growing, found, strict=True))
            own = np.concatenate([[], *(values for values, _ in self._modes.values())])
            top = np.sort(np.concatenate([*comm.allgather(own), [np.inf] * modes]))[modes - 1]
            for box, count in list(growing.items()):
                values = self._modes[box][0]
                if len(values) < count or values[-1] > 1.5 * REACH * top:
                    del growing[box]
        self.highest = 100 * comm.allreduce(own.max(initial=0.0), op=max) or 1.0
        return top

    def _more_modes(self, box: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        x, component = self._offsets(box)
        known = self._modes[box][1] if box in self._modes else np.empty((len(x), 0))
        # The random start goes by position, so that the ranks do not matter.
        order = np.argsort(np.argsort(x @ np.sqrt([2.0, 3.0, 5.0])[: x.shape[1]] + 10 * component))
        noise = np.random.default_rng(count).uniform(-1, 1, (len(x), count - known.shape[1]))
        return self._patch(box, self._mass(box)).modes(np.hstack([known, noise[order]]), 3)

    def model_of(self, box: int, top: float) -> BoxModel:
        """Its low modes become its bubbles for the time being."""
        (values, modes), stiffness, mass = (
            self._modes.pop(box),
            self._stiffness(box),
            self._mass(box),
        )
        # A box with no interior has no modes, and its matrices give the scale.
        lowest = (
            values[0] if len(values) else stiffness.matrices.trace(0, 1, 2).sum() / mass.sums.sum()
        )
        count = np.count_nonzero(values < REACH * top) + 1
        values, modes = values[:count], np.ascontiguousarray(modes[:, :count])
        self._space.put_bubbles(box, modes[: self._boxes.mine[box].plan.eliminated])

        def reduced(loads: np.ndarray) -> np.ndarray:
            columns = _columns(loads)
            parts = self._condensation.condensed(box, columns.copy()), modes.T @ columns
            return np.vstack(parts).reshape(-1, *loads.shape[1:])

        couplings = self._condensation.condensed(box, mass(modes))
        condensed = rough_mass(self._condensation, box, stiffness, mass, lowest)
        return BoxModel(condensed, couplings, values, [*map(reduced, self._sources(box, mass))])

    def _on_boundary(self, box: int, model: BoxModel) -> tuple[np.ndarray, np.ndarray]:
        """The corners' functions there, and their Gram matrix in the mass."""
        functions = self._space.on_rows(box)
        products, n = np.zeros_like(functions), len(functions)
        if functions.size:
            triangle(model.mass, n).apply(np.arange(n, dtype=np.int32), functions, products, True)
        return functions, functions.T @ products

    def mass_block(self, box: int, model: BoxModel) -> np.ndarray:
        functions, gram = self._on_boundary(box, model)
        across = functions.T @ model.couplings
        return np.block([[gram, across], [across.T, np.diag(1 / model.values)]])

    def add_bubbles(self, box: int, model: BoxModel, energies: np.ndarray, aim: Aim) -> None:
        """``energies`` starts with the Gram matrix in a of the corners' functions."""
        (functions, gram), mass = self._on_boundary(box, model), self._mass(box)
        loads = functions @ patch.heavy(energies[: len(gram), : len(gram)], gram, aim)
        harmonic, modes = self._condensation.extend(box, loads), self._space.bubbles[box]
        probes = mass(self._space.bubbles_on_dofs(box))
        sources = [*map(_columns, self._sources(box, mass))]
        found = self._patch(box, mass).responses(sources, harmonic, probes, aim)
        self._space.put_bubbles(box, patch.unit(found, self._stiffness(box).gram)[: len(modes)])


def _columns(loads: np.ndarray) -> np.ndarray:
    return loads.reshape(len(loads), -1)


def _responses_around(cross: Cross, models: list[BoxModel], aim: Aim) -> np.ndarray:
    """`Patch.responses` of a neighbourhood, whose rows are its dofs and its boxes' low modes."""
    if not cross.inner:
        return np.empty((0, 0))
    n, places = len(cross.dofs), cross.omega.places_by_box
    ends = np.cumsum([n, *(len(model.values) for model in models)])
    spans, size = [slice(*span) for span in pairwise(ends)], ends[-1]
    masses = [triangle(model.mass, len(some)) for model, some in zip(models, places, strict=True)]
    couplings, groups = np.zeros((n, size - n)), max((model.sources for model in models), key=len)
    sources = [np.zeros((size, *group.shape[1:])) for group in groups]
    for model, some, span, side in zip(models, places, spans, cross.sides(), strict=True):
        couplings[some, span.start - n : span.stop - n] = model.couplings
        for whole, own in zip(sources, model.sources, strict=False):
            whole[np.r_[some, span]] += (
                patch.recentred(side)[: own.shape[2], : own.shape[2]].T @ own
            )
    inverses = 1 / np.concatenate([model.values for model in models])[:, None]

    def mass(x: np.ndarray) -> np.ndarray:
        on_dofs = cross.times(np.ascontiguousarray(x[:n]), masses) if x.size else x[:n]
        return np.vstack([on_dofs + couplings @ x[n:], couplings.T @ x[:n] + inverses * x[n:]])

    def solve(loads: np.ndarray) -> np.ndarray:
        x = loads.copy()
        x[: cross.inner], x[cross.inner : n] = cross.solve(x[: cross.inner].copy()), 0.0
        return x

    wavelets = Hierarchical(_LEVELS[cross.boundary.shape[1]])
    harmonic = cross.harmonic(wavelets._traces(cross.boundary))
    energies = harmonic.T @ cross.times(harmonic)
    harmonic = np.pad(harmonic, ((0, size - n), (0, 0)))
    harmonic = harmonic @ patch.heavy(energies, harmonic.T @ mass(harmonic), aim)
    low = np.flatnonzero(inverses * REACH * aim.top > 0.5)
    probes = mass(np.eye(size - n, size, n)[low].T)
    return Patch(solve, mass).responses([*map(_columns, sources)], harmonic, probes, aim)[
        : cross.inner
    ]
