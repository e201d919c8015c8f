"""A mass matrix condensed onto a box's boundary: EᵀM E, for the κ-harmonic extension E."""

import numpy as np
import ufl

from edgems.kernels.frontal import Cholesky
from edgems.kernels.fronts import Summands
from edgems.kernels.packed import Triangle
from edgems.multiscale.local.condensation import Condensation
from edgems.multiscale.local.products import BoxForm, box_forms
from edgems.operator import Operator, cells
from edgems.runtime.memory import Room


def exact_masses(
    operator: Operator, condensation: Condensation, changed: np.ndarray
) -> dict[int, np.ndarray]:
    """For this rank's ``changed`` boxes, with the weights 1 and κ. Collective."""
    u, v, forms = ufl.TrialFunction(operator.V), ufl.TestFunction(operator.V), []
    for weight in np.ones(operator.elements.count), cells.kappa(operator):
        mass = operator.elements_of(
            cells.function(operator, weight, "w") * ufl.inner(u, v) * ufl.dx
        )
        mass.refresh(np.ones(mass.count, bool))
        forms.append(box_forms(condensation.boxes, mass, changed))
    found = {}
    for number, box in condensation.boxes.mine.items():
        if changed[number]:
            E = condensation.extend(number, np.eye(len(box.boundary), dtype=operator.dtype))
            found[number] = np.array([E.conj().T @ form(number)(E) for form in forms])
    return found


def rough_mass(
    condensation: Condensation, box: int, stiffness: BoxForm, mass: BoxForm, lowest: float
) -> np.ndarray:
    """To 1 %, as the values of a `Triangle`, given the ``lowest`` eigenvalue inside the box.

    It is the slope in σ of the condensed A + σM, which takes one factorisation, and not a solve for
    each dof of the boundary.
    """
    S, shift = condensation.schur[box].values, lowest / 100
    matrix = Summands(
        stiffness.matrices + shift * mass.matrices, stiffness.sums + shift * mass.sums
    )
    Cholesky(condensation.factors[box].plan, Room()).factorise(matrix, shifted := np.empty_like(S))
    return (shifted - S) / shift


def triangle(values: np.ndarray, n: int) -> Triangle:
    matrix = Triangle(n, Room())
    matrix.values = values
    return matrix
