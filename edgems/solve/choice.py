"""Which method is tried first, and which comes next after each kind of setback."""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.multiscale.bases import Basis, Hierarchical, MsFEM
from edgems.multiscale.bases.basis import pieces_a_side, recipe_of
from edgems.multiscale.decomposition import Overlay
from edgems.multiscale.decomposition.grid import CoarseGrid
from edgems.multiscale.decomposition.lines import Coarse, GridPreference
from edgems.multiscale.formulation import CoarseOptions, Formulation, Method
from edgems.multiscale.oversampling import OversampledFormulation
from edgems.multiscale.paper import PaperFormulation
from edgems.multiscale.skeleton import SkeletonFormulation
from edgems.operator import Operator, contrast
from edgems.operator.wavenumber import wavenumbers
from edgems.solve.multilevel import MultilevelFormulation
from edgems.solve.transport import TransportFormulation

FORMULATIONS: dict[str, type[Formulation]] = {
    "skeleton": SkeletonFormulation,
    "multilevel": MultilevelFormulation,
    "paper": PaperFormulation,
}
_HIGHEST_DEFAULT = {
    2: 6,
    3: 3,
}  # the traces then outnumber a vertex's dofs, and the solve is direct
_STIFF = 500.0  # the contrast of an elastic body, near which the cycles run out of patience
_RADIANS = 3.0  # kH for each piece of a trace along a side; past it the sweeps soon stagnate


class Setback(Enum):
    """Why a method was given up, in the summary's words."""

    TOO_LARGE = "would not fit in memory"
    NO_PIECES = "could not coarsen"
    UNSTABLE = "was unstable under so strong a convection"
    SLOW = "was too slow to converge"
    STAGNATED = "stagnated"
    BLURRED = "blurred the answer by sharing quadrature among cells"


type History = Sequence[tuple[Method, Setback]]


class Options(NamedTuple):
    """What the user has chosen. The rest is left to the `Chooser`."""

    formulation: str | None = None
    coarse: Coarse = None
    basis: Basis | None = None
    steering: CoarseOptions = CoarseOptions()
    boxes: int | None = None  # as in `GridPreference`


class Chooser:
    """Its choices depend only on the options and on the operator's current values. Collective."""

    def __init__(self, operator: Operator, options: Options) -> None:
        name, coarse, basis, steering, _ = options
        if name is not None and name not in list(FORMULATIONS):
            *others, last = map(repr, FORMULATIONS)
            raise InputError(f"unknown formulation {name!r}: use {', '.join(others)} or {last}")
        if not isinstance(basis, Basis | None):
            raise InputError(
                f"unknown basis {basis!r}: use edgems.Hierarchical(level), Haar(level), "
                "Steklov(modes), MsFEM(oversampling), or an instance of your own edgems.Basis"
            )
        given = coarse is not None or basis is not None or steering.given()
        if name and given and not FORMULATIONS[name].has_boxes:
            raise InputError(
                f"the {name} formulation takes no coarse grid, basis or petsc_options: leave them "
                "out, or use the skeleton formulation"
            )
        self._operator, self.options, self._overlays = operator, options, list[Overlay]()
        self._named = name or ("skeleton" if given else None)
        self._iterates = basis is None and name != "paper"

    def first(self) -> Method:
        """The formulation that is named, or else the faster: in 3-D, mostly the multilevel one."""
        operator = self._operator
        elastic = operator.block_size > 1 and operator.kind.definite
        stiff = elastic and contrast.of_matrices(operator) > _STIFF
        leaner = operator.V.mesh.topology.dim == 3 and not stiff
        method = self._method(self._named or ("multilevel" if leaner else "skeleton"))
        if objection := self._objection(method):
            if self._named:
                raise InputError(objection)
            return self._method("skeleton")
        return method

    def fallbacks(self, method: Method, history: History) -> dict[Setback, Callable[[], Method]]:
        """What to try after each setback. One that is not listed ends in an error or a warning."""
        name, basis, sharing = method.formulation, method.basis, method.shares_quadrature
        cramped = any(setback is Setback.TOO_LARGE for _, setback in history)
        stagnated = [before for before, setback in history if setback is Setback.STAGNATED]
        found: dict[Setback, Callable[[], Method]] = {}
        if sharing:
            found[Setback.BLURRED] = lambda: method._replace(shares_quadrature=False)
        if name == "multilevel" and not (self._named or cramped):
            for setback in Setback.NO_PIECES, Setback.UNSTABLE, Setback.SLOW:
                found[setback] = lambda: self._method("skeleton", sharing)
        if name == "skeleton" and self._iterates and isinstance(basis, Hierarchical):
            if basis.level < _HIGHEST_DEFAULT[self._operator.space.dim] and not cramped:
                higher = Hierarchical(basis.level + 1)
                found[Setback.STAGNATED] = lambda: method._replace(basis=higher)
            if stagnated and not cramped:
                found[Setback.TOO_LARGE] = lambda: stagnated[-1]
            elif not (self._named or self._objection(lean := self._method("multilevel", sharing))):
                found[Setback.TOO_LARGE] = lambda: lean
        return found

    def _objection(self, method: Method) -> str | None:
        return formulation_of(method).objection(self._operator, method)

    def _method(self, name: str, sharing: bool = True) -> Method:
        basis, overlay = self._basis_and_overlay() if FORMULATIONS[name].has_boxes else (None, None)
        convects = name == "multilevel" and self._operator.kind.convects
        return Method(
            name, basis, overlay, self._iterates, self.options.steering, sharing, convects
        )

    def _basis_and_overlay(self) -> tuple[Basis, Overlay]:
        """In 3-D, sweeps cost less than any level above 0. Waves need finer traces."""
        operator, (_, coarse, basis, *_) = self._operator, self.options
        dim, overlay = operator.space.dim, self.overlay(coarse)
        level = 0 if self._iterates and dim == 3 else default_level(dim)
        if operator.kind.definite:
            return Hierarchical(level) if basis is None else basis, overlay
        k = wavenumbers(operator)
        if basis is None:
            basis = Hierarchical(_level_for_waves(k, overlay.grid, level, movable=coarse is None))
        counts = _counts_for_waves(k, overlay.grid, basis) if coarse is None else overlay.grid.shape
        try:
            return basis, overlay if counts == overlay.grid.shape else self.overlay(counts)
        except InputError:  # those boxes would be finer than the mesh
            return basis, overlay

    def overlay(self, coarse: Coarse = None) -> Overlay:
        """A recent overlay serves again if it suits. The paper's boxes are never stretched."""
        space, stretched = self._operator.space, self._named != "paper"
        reach = tuple(self._operator.reach) if stretched else None
        preference = GridPreference(reach, self._iterates, self.options.boxes)
        recent = [overlay for overlay in self._overlays if overlay.space is space]
        found = next((overlay for overlay in recent if overlay.suits(coarse, preference)), None)
        found = found or Overlay(space, coarse, preference)
        self._overlays = [found, *(overlay for overlay in recent if overlay is not found)][:2]
        return found


def formulation_of(method: Method) -> type[Formulation]:
    if method.convects:
        return TransportFormulation
    oversampled = method.formulation == "paper" and is_oversampled(method.basis)
    return OversampledFormulation if oversampled else FORMULATIONS[method.formulation]


def is_oversampled(basis: Basis | None) -> bool:
    return isinstance(basis, MsFEM) and basis.oversampling > 0


def default_level(dim: int) -> int:
    """For one shot. Level 2 in 3-D has a coarse solve dearer than the fine one."""
    return 2 if dim == 2 else 1


def _level_for_waves(k: np.ndarray, grid: CoarseGrid, least: int, movable: bool) -> int:
    """The lowest whose traces resolve these wavenumbers, if need be on smaller boxes."""
    radians = max(kj * np.diff(x).mean() for kj, x in zip(k, grid.lines, strict=True))
    pieces = radians * (0.65 if movable else 1.0) / _RADIANS
    return int(np.clip(np.ceil(np.log2(max(pieces, 1.0))), least, _HIGHEST_DEFAULT[len(k)]))


def _counts_for_waves(k: np.ndarray, grid: CoarseGrid, basis: Basis) -> tuple[int, ...]:
    """Boxes as wide as the basis allows, in place of the default ``grid`` if that is near it.

    The coarse solve grows as the cube of the functions across the domain, so none is spared.
    """
    dim, usual = len(k), np.array(grid.shape)
    size = recipe_of(basis, dim, neumann=False).size
    if size is None:
        return grid.shape
    pieces = pieces_a_side(size, dim)
    counts = np.ceil(k * [np.ptp(x) for x in grid.lines] / (_RADIANS * pieces))
    counts = np.where(counts > 0.8 * usual, np.minimum(counts, 2 * usual), usual)
    return tuple(counts.astype(int).tolist())
