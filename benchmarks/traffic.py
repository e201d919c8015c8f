"""The time that a solve would take if moving its arrays to and from memory were all it did."""

import numpy as np

from benchmarks.measure import best_of
from edgems.multiscale.formulation import Formulation
from edgems.multiscale.skeleton import SkeletonFormulation
from edgems.solve.multilevel import MultilevelFormulation

_VECTORS = 20  # that a step of conjugate gradients with its cycle reads or writes


def bandwidth() -> float:
    """The bytes a second that one core reads."""
    x = np.ones(10**8)
    return x.nbytes / best_of(5, lambda: x @ x)[0]


def least_bytes(formulation: Formulation, steps: int) -> float | None:
    """For a definite form. All that is stored is written once; the rest depends on the method."""
    if isinstance(formulation, MultilevelFormulation):  # a step reads the finest edges three times
        edges = [level.graph.edges for level in formulation.levels]
        graph = sum(some.weights.nbytes + some.ends.nbytes for some in edges)
        step = 3 * graph + _VECTORS * 8 * len(formulation.rows.dofs)
        return formulation.bytes_needed + (steps + 2) * step
    if not (isinstance(formulation, SkeletonFormulation) and formulation.operator.kind.definite):
        return None
    # The boxes' factors are read on the way to the skeleton and back. A sweep reads each Schur
    # complement twice, and the neighbourhoods' factors forwards and backwards.
    boxes = sum(8 * factor.plan.size for factor in formulation.condensation.factors.values())
    schur = sum(S.values.nbytes for S in formulation.condensation.schur.values())
    number = 4 if formulation.operator.space.dim == 3 else 8  # bytes
    crosses = sum(number * cross.plan.size for cross in formulation.neighbourhoods.values())
    return formulation.bytes_needed + 2 * boxes + (steps + 2) * 2 * (schur + crosses)
