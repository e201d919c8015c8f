"""Which formulation runs."""

from collections.abc import Callable

from edgems.bases import MsFEM
from edgems.bases.basis import Basis, recipe_of
from edgems.decomposition import Overlay
from edgems.decomposition.choice import Coarse
from edgems.exceptions import InputError
from edgems.formulations import multilevel
from edgems.formulations.coarse.petsc_solver import steering
from edgems.formulations.formulation import Formulation, Settings
from edgems.formulations.skeleton import SkeletonFormulation
from edgems.operator import Operator
from edgems.runtime.progress import Clock

type Constructor = Callable[[Operator, Overlay, Settings, Clock], Formulation]

FORMULATIONS = "multilevel", "skeleton", "paper"


class Choice:
    """The formulation that the user has named, or else the faster one for the operator.

    That is the multilevel one in 3-D, wherever it serves, and the skeleton everywhere else. The
    skeleton takes over for good if the multilevel one stagnates, and gives way if it does not fit.
    """

    def __init__(self, operator: Operator, coarse: Coarse, settings: Settings) -> None:
        self._operator, self._named = operator, settings.formulation
        if self._named is not None and self._named not in FORMULATIONS:
            raise InputError(
                f"unknown formulation {self._named!r}: use 'skeleton', 'multilevel' or 'paper'"
            )
        given = coarse is not None or not settings.iterates or steering(settings)
        self._named = self._named or ("skeleton" if given else None)
        if self._named == "multilevel" and given:
            raise InputError(
                "the multilevel formulation takes no coarse grid, basis or petsc_options, as it "
                "finds its own levels: leave them out, or use the skeleton formulation"
            )
        self._stagnated = self._too_large = False

    def name(self) -> str:
        """For the operator's current values. Refuses those that a named one cannot serve."""
        operator, objection = self._operator, multilevel.objection(self._operator)
        if self._named == "multilevel" and objection:
            raise InputError(
                f"{objection}: the multilevel formulation needs a real, symmetric, positive form "
                "on scalar elements of degree 1; use the skeleton formulation"
            )
        faster = operator.V.mesh.topology.dim == 3 and not self._stagnated
        serves = not objection and (faster or self._too_large)
        return self._named or ("multilevel" if serves else "skeleton")

    @property
    def may_turn(self) -> bool:
        """Whether the skeleton may yet take over from the multilevel formulation."""
        return not (self._named or self._too_large) and self.name() == "multilevel"

    def stagnated(self) -> None:
        self._stagnated = True

    def too_large(self) -> bool:
        """Take note that the one in use does not fit. Returns whether there is another to try."""
        before = self.name()
        self._too_large |= before == "skeleton"
        return self.name() != before


def two_level(operator: Operator, overlay: Overlay, settings: Settings) -> Constructor:
    """The skeleton or the paper formulation. Refuses a basis or a space that it cannot take."""
    paper_named = settings.formulation == "paper"
    oversampled = is_oversampled(settings.basis)
    recipe_of(settings.basis, operator.space.dim, paper_named)
    if not paper_named:
        if oversampled:
            raise InputError("oversampled MsFEM is nonconforming: use the formulation 'paper'")
        return SkeletonFormulation
    from edgems.formulations import oversampling, paper  # with SciPy modules that are slow to load

    operator.require_simple()
    if not oversampled:
        return paper.PaperFormulation
    oversampling.check_grid(overlay)
    return oversampling.OversampledFormulation


def is_oversampled(basis: Basis) -> bool:
    return isinstance(basis, MsFEM) and basis.oversampling > 0
