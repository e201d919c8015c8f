"""Isotropic elasticity in 3-D and in plane strain. Matrices are in Voigt's order.

A strain is listed with its engineering shears, which are twice the tensor's entries.
"""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ufl.core.expr import Expr

STRAINS = {2: ("xx", "yy", "xy"), 3: ("xx", "yy", "zz", "yz", "xz", "xy")}


def unit_strains(dim: int) -> np.ndarray:
    """As tensors."""
    rows, columns = (np.eye(dim)[["xyz".index(name[i]) for name in STRAINS[dim]]] for i in (0, 1))
    strains = rows[:, :, None] * columns[:, None]
    return (strains + strains.mT) / 2


def lame[T: (np.ndarray, Expr)](poisson: T) -> tuple[T, T]:
    """λ and μ, for a Young's modulus of 1."""
    return poisson / ((1 + poisson) * (1 - 2 * poisson)), 1 / (2 * (1 + poisson))


def moduli(young: np.ndarray, poisson: np.ndarray, dim: int) -> np.ndarray:
    """As columns: the bulk and the shear modulus, and their inverses."""
    lam, mu = lame(poisson)
    both = np.column_stack([young * (lam + 2 * mu / dim), young * mu])
    return np.hstack([both, 1 / both])


def isotropic(moduli: np.ndarray, dim: int) -> np.ndarray:
    """The stiffness, from the bulk and the shear modulus."""
    (bulk, shear), strains = moduli, unit_strains(dim)
    volumetric = np.outer(*[np.einsum("saa->s", strains)] * 2)
    return (bulk - 2 * shear / dim) * volumetric + 2 * shear * np.einsum(
        "sab,tab->st", strains, strains
    )


def stresses(gradients: np.ndarray, young: np.ndarray, poisson: np.ndarray) -> np.ndarray:
    """3 × 3 tensors, from a displacement's gradients. Plane strain has a stress along z."""
    dim, (lam, mu) = gradients.shape[-1], lame(poisson)
    result = np.zeros((*gradients.shape[:-2], 3, 3))
    result[..., :dim, :dim] = (young * mu)[..., None, None] * (gradients + gradients.mT)
    pressure = young * lam * np.einsum("...aa->...", gradients)
    np.einsum("...aa->...a", result)[:] += pressure[..., None]
    return result


def von_mises(stresses: np.ndarray) -> np.ndarray:
    deviators = stresses - np.einsum("...aa->...", stresses)[..., None, None] / 3 * np.eye(3)
    return np.sqrt(1.5 * np.einsum("...ab,...ab->...", deviators, deviators))


def resisted(spans: np.ndarray) -> np.ndarray:
    """An orthonormal basis, as columns, of the strains that some part feels. See `spans`."""
    felt = np.einsum("pab,sbc,pcd->psad", spans, unit_strains(spans.shape[1]), spans)
    values, vectors = np.linalg.eigh(np.einsum("psab,ptab->st", felt, felt))
    return np.where(np.abs(vectors) > 1e-13, vectors, 0.0)[:, values > 1e-9]


def _compliance(stiffness: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return basis @ np.linalg.inv(basis.T @ stiffness @ basis) @ basis.T


def sensitivity(stiffness: np.ndarray, spans: np.ndarray) -> float:
    """The most that a modulus's relative error can be, over that of the stiffness's diagonal.

    It is large if some mixture of strains is far softer than each, as when ν is near 0.5.
    """
    compliance = np.abs(_compliance(stiffness, resisted(spans)))
    felt = compliance.diagonal() > 0
    spread = compliance[felt] @ np.sqrt(np.abs(stiffness.diagonal()))
    return float((spread**2 / compliance.diagonal()[felt]).max(initial=1.0))


def by_axis(stiffness: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit stress over its own strain, and the Poisson's ratios νᵢⱼ = −εⱼ / εᵢ under σᵢ.

    Only strains in the ``basis`` are resisted. A stress that is not borne has modulus 0, and NaN.
    """
    dim, borne = 2 if len(basis) == 3 else 3, (basis**2).sum(axis=1) > 1 - 1e-9
    compliance = _compliance(stiffness, basis)
    own = np.divide(1.0, compliance.diagonal(), out=np.zeros(len(basis)), where=borne)
    defined = np.outer(borne, borne) & ~np.eye(len(basis), dtype=bool)
    return own, np.where(defined, -compliance * own[:, None], np.nan)[:dim, :dim]
