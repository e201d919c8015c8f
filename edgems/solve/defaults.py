"""The basis and the coarse grid, where the user names none."""

from collections.abc import Sequence

import numpy as np

from edgems.bases import Hierarchical
from edgems.bases.basis import Basis, recipe_of
from edgems.decomposition import Overlay
from edgems.decomposition.choice import Coarse, Wish
from edgems.decomposition.grid import CoarseGrid
from edgems.exceptions import InputError
from edgems.formulations.formulation import Settings
from edgems.operator import Operator
from edgems.operator.loads import Load
from edgems.operator.wavenumber import wavenumbers

DEFAULT_RTOL = 1e-6  # with no basis named, but in the paper formulation
# The errors of time steps add up, and in a wave they grow as the square of the number of steps.
_STEP_RTOL = 1e-9

_MOST_LEVEL = {2: 6, 3: 3}  # the traces then outnumber a vertex's dofs, and the solve is direct
_RADIANS = 3.0  # kH for each piece of a trace along a side; past it the sweeps soon stagnate


def default_aim(operator: Operator, many: Sequence[Load]) -> float:
    """What the iteration aims at if no ``rtol`` is given. It must only reach `DEFAULT_RTOL`.

    A time step has a mass term, and a load that could hold the last solution.
    """
    steps = operator.nullspace.sums is not None and any(load.may_hold_a_solution for load in many)
    return _STEP_RTOL if steps else DEFAULT_RTOL


def default_level(dim: int) -> int:
    """For one shot. Level 2 in 3-D has a coarse solve dearer than the fine one."""
    return 2 if dim == 2 else 1


def choose_basis(basis: Basis | None, dim: int, iterates: bool) -> Basis:
    """The user's basis, or the default. In 3-D, sweeps cost less than any level above 0."""
    if basis is None:
        return Hierarchical(0 if iterates and dim == 3 else default_level(dim))
    if not isinstance(basis, Basis):
        raise InputError(
            f"unknown basis {basis!r}: use edgems.Hierarchical(level), Haar(level), "
            "Steklov(modes), MsFEM(oversampling), or an instance of your own edgems.Basis"
        )
    return basis


class Defaults:
    """Fills in what the user has left open, for the operator's current values. Collective.

    Attributes:
        raised: Levels added because the sweeps have stagnated.
        can_rise: Whether another may be added to the last choice.
    """

    def __init__(self, operator: Operator, coarse: Coarse, settings: Settings) -> None:
        self._operator, self._coarse, self._settings = operator, coarse, settings
        self._usual: Overlay | None = None
        self.raised, self.can_rise, self._room_to_rise = 0, False, True

    def _wish(self) -> Wish:
        """The paper's methods get boxes of as many cells along each axis."""
        even = self._coarse is not None or self._settings.formulation == "paper"
        return Wish(None if even else tuple(self._operator.reach), self._settings.iterates)

    def usual(self) -> Overlay:
        """The overlay that diffusion would get."""
        space, wish = self._operator.space, self._wish()
        # κ may have been filled in since the problem was made.
        if self._usual is None or (self._usual.space, self._usual.wish) != (space, wish):
            self._usual = Overlay(space, self._coarse, wish)
        return self._usual

    def choose(self, last: Overlay | None) -> tuple[Overlay, Basis]:
        """The ``last`` overlay serves again if it is the same."""
        operator, basis, overlay = self._operator, self._settings.basis, self.usual()
        level = getattr(basis, "level", 0)
        if not operator.kind.definite:
            k, movable = wavenumbers(operator), self._coarse is None
            if self._settings.iterates:
                level = _level_for_waves(k, overlay.grid, level, movable)
                basis = Hierarchical(level)
            if movable:
                overlay = self._with(_counts_for_waves(k, overlay.grid, basis), last)
        if self._settings.iterates:
            most = _MOST_LEVEL[operator.space.dim]
            basis = Hierarchical(min(level + self.raised, most))
            self.can_rise = self._room_to_rise and basis.level < most
        return overlay, basis

    def _with(self, counts: tuple[int, ...], last: Overlay | None) -> Overlay:
        usual = self.usual()
        for overlay in (usual, last):
            if overlay and overlay.space is usual.space and overlay.grid.shape == counts:
                return overlay
        try:
            return Overlay(usual.space, counts, usual.wish)
        except InputError:  # finer than the mesh
            return usual

    def lower(self) -> bool:
        """Take back, for good, a rise that memory does not allow. Returns whether there was one."""
        if not self.raised:
            return False
        self.raised, self._room_to_rise = self.raised - 1, False
        return True


def _level_for_waves(k: np.ndarray, grid: CoarseGrid, least: int, movable: bool) -> int:
    """The lowest whose traces resolve these wavenumbers, if need be on smaller boxes."""
    radians = max(kj * np.diff(x).mean() for kj, x in zip(k, grid.lines, strict=True))
    pieces = radians * (0.65 if movable else 1.0) / _RADIANS
    return int(np.clip(np.ceil(np.log2(max(pieces, 1.0))), least, _MOST_LEVEL[len(k)]))


def _counts_for_waves(k: np.ndarray, grid: CoarseGrid, basis: Basis) -> tuple[int, ...]:
    """Boxes as wide as the basis allows, in place of the default ``grid`` if that is near it.

    The coarse solve grows as the cube of the functions across the domain, so none is spared.
    """
    dim, usual = len(k), np.array(grid.shape)
    size = recipe_of(basis, dim, neumann=False).size
    if size is None:
        return grid.shape
    pieces = max(1.0, size / 2**dim) ** (1 / (dim - 1))
    counts = np.ceil(k * [np.ptp(x) for x in grid.lines] / (_RADIANS * pieces))
    counts = np.where(counts > 0.8 * usual, np.minimum(counts, 2 * usual), usual)
    return tuple(counts.astype(int).tolist())
