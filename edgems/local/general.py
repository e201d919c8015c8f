"""Boxes and crosses of a form that is not symmetric and positive.

Each is real wherever the form is, as it mostly is inside an absorbing boundary.
"""

from typing import Any

import numpy as np
import scipy.linalg

from edgems.decomposition.boxes import Boxes
from edgems.kernels import lu
from edgems.kernels.square import Square
from edgems.local.condensation import Condensation
from edgems.local.condensed import CondensedNeighbourhood
from edgems.local.facets import Facets
from edgems.operator import Operator
from edgems.runtime.memory import Pool

# A cross that swells a trace by more than the inverse of this is at resonance. Its pivots are then
# kept above this share of their rows, or the one mode would drown all the others in rounding.
_DETUNED = 1e-5


class GeneralCondensation(Condensation):
    """By LU; with ``lean``, as in `lu.Factor`."""

    def __init__(self, operator: Operator, boxes: Boxes, lean: bool) -> None:
        self._lean = lean
        super().__init__(operator, boxes)

    @staticmethod
    def sizes(operator: Operator, boxes: Boxes) -> tuple[list[int], list[int]]:
        mine = boxes.mine.values()
        return [2 * box.plan.size for box in mine], [len(box.boundary) ** 2 for box in mine]

    def _allocate(self) -> None:
        pool = Pool(8 * sum(map(sum, self.sizes(self._operator, self.boxes))))
        for number, box in self.boxes.mine.items():
            self._factors[number] = lu.Factor(box.plan, pool, self._lean)
            self.schur[number] = Square(len(box.boundary), pool)

    def _prepare(self) -> None:
        pass

    def _eliminate(self, number: int, matrices: np.ndarray) -> None:
        self._factors[number].factorise(matrices, self.schur[number].blank(matrices.dtype))
        self._factors[number].keep()

    def row_sizes(self, number: int) -> np.ndarray:
        """Σⱼ |Aᵢⱼ| within a box, on its boundary."""
        factor = self._factors[number]
        return factor.scale[factor.plan.eliminated :]

    @property
    def least_pivot(self) -> float:
        """Of this rank's boxes, over its row."""
        return min((factor.least for factor in self._factors.values()), default=np.inf)


class GeneralNeighbourhood(CondensedNeighbourhood):
    """Its local solutions only precondition, so at resonance it may solve a problem nearby."""

    def hold(
        self,
        schur: dict[int, Square],
        facets: dict[int, Facets],
        factor: lu.Factor,
        sizes: np.ndarray,
    ) -> None:
        """As `attach`. ``sizes`` are those of A's rows, on the decomposition."""
        self._schur, self._facets = [schur[box] for box in self.omega.boxes], facets
        self._factor, self._sizes, self._stale = factor, sizes, True

    def couple(self, traces: np.ndarray) -> np.ndarray:
        assert len(traces) == len(self.boundary)
        own = np.result_type(*(S.values for S in self._schur))
        traces = np.ascontiguousarray(traces, np.result_type(own, traces))
        products, k = (
            np.zeros((self.inner, traces.shape[1]), traces.dtype),
            self.plan.slots.shape[1],
        )
        matrices = np.empty((len(self._schur), *[k * self._stale] * 2), own)
        for S, places, block in zip(self._schur, self.omega.places_by_box, matrices, strict=True):
            S.couple(places, traces.view(own), products.view(own), block)
        if self._stale:
            sizes, self._stale = self._sizes.take(self.inner_dofs), False
            self._factor.factorise(matrices, scale=sizes)
            if self._factor.least < _DETUNED and self._resonates():
                self._factor.factorise(matrices, scale=sizes, floor=_DETUNED)
        return products

    def _resonates(self) -> bool:
        """A small pivot may also be that of an island of high κ, which swells no trace."""
        trace = np.cos(self.boundary @ (1e3 * np.sqrt([2.0, 3.0, 5.0]))[: self.boundary.shape[1]])
        return not np.abs(self.solve(self.couple(trace[:, None]))).max() < 0.1 / _DETUNED

    def release(self) -> None:
        self._pairs.clear()
        self._refresh()
        self._factor.keep()

    @staticmethod
    def _lowest(stiffness: np.ndarray, mass: np.ndarray, count: int) -> tuple[Any, ...]:
        """Those of the real, symmetric part. For waves the lowest are negative."""
        has_mass, modes = mass.diagonal() > 0, np.zeros((len(mass), count))
        block = np.ix_(has_mass, has_mass)
        pencil = (stiffness + stiffness.T).real[block] / 2, mass[block]
        values, modes[has_mass] = scipy.linalg.eigh(*pencil, subset_by_index=(0, count - 1))
        return values, modes
