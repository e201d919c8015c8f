"""What kind of form a is, and the element matrices that are plain mistakes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.kernels import positivity
from edgems.kernels.scalars import narrowed
from edgems.linalg.factor import CHOLESKY, LU, Factorisation
from edgems.operator.elements import Elements
from edgems.operator.fine_space import FineSpace
from edgems.runtime.parallel import allreduce
from edgems.text import describe

type Locate = Callable[[int], np.ndarray]  # from a matrix's place in its chunk to its cell's dofs

NOT_FINITE, NONSYMMETRIC, ZERO, NEGATIVE, COMPLEX = range(5)
_OBJECTIONS = {NONSYMMETRIC: "nonsymmetric", NEGATIVE: "indefinite", COMPLEX: "complex"}


class Kind(NamedTuple):
    """Whether a is real, symmetric and positive. It is found once for each set of coefficients.

    Attributes:
        objection: Why a is not real, symmetric and positive, or None if it is.
        span: If it is, bounds on the mean diagonal entries of this rank's cells.
        stiffness: If it is, each owned cell's mean diagonal entry. A scalar's is rounded to single
            precision, to save memory.
        convects: Whether the first objection that was found is a lack of symmetry.
    """

    objection: str | None
    span: tuple[float, float] = (np.inf, 0.0)
    stiffness: np.ndarray = np.empty(0)
    convects: bool = False

    @property
    def definite(self) -> bool:
        return self.objection is None

    @property
    def factorisation(self) -> Factorisation:
        return CHOLESKY if self.definite else LU


def find_kind(
    space: FineSpace, elements: Elements, reciprocal: bool, changed: np.ndarray, before: Kind
) -> Kind:
    """Refuses a mistake in the ``changed`` cells. The rest are as ``before``. Collective."""
    cells = None if changed.all() else np.flatnonzero(changed)
    vectors, found = space.block_size > 1, []
    read = cells if before.definite else None
    least, most = (np.inf, 0.0) if read is None else before.span
    stiffness = np.empty(len(changed), float if vectors else np.float32)
    if read is not None:
        stiffness[:] = before.stiffness if len(before.stiffness) else 0.0

    def survey(some: np.ndarray) -> tuple[np.ndarray, tuple[int, str], np.ndarray]:
        matrices = narrowed(elements.matrices(some))
        sizes = np.einsum("caa->c", matrices) / matrices.shape[1]
        return some, first_fault(matrices, space.locator(some)), sizes

    for some, (fault, where), sizes in elements.each(survey, read):
        if fault >= 0:
            found.append((fault, where))
            break
        least, most = min(least, sizes.min()), max(most, sizes.max())
        stiffness[some] = sizes if vectors else sizes.clip(max=np.finfo(np.float32).max)
    found = [first for ranks in space.comm.allgather(found) for first in ranks]
    if not reciprocal:
        found.append((NONSYMMETRIC, "in how its fields act on each other"))
    # A negative mass may be too weak to show in any matrix.
    if space.block_size == 1 and elements.sums is not None:
        mass = allreduce(space.comm, elements.sums.real.sum())
        found += [(NEGATIVE, "as a whole")] * bool(mass < 0)
    if not found:
        return Kind(None, (least, most), stiffness)
    fault, where = found[0]
    space.inspect(elements.chunks(cells=cells), _refuse_void)
    if elements.plain or (fault == NEGATIVE and not _may_be_waves(space, elements)):
        real = (c for c in elements.chunks(diffusion=True, cells=cells) if c[1].dtype.kind != "c")
        space.inspect(real, _refuse_negative_stiffness if vectors else _refuse_negative)
    return Kind(f"a is {_OBJECTIONS[fault]} {where}", convects=fault == NONSYMMETRIC)


def first_fault(matrices: np.ndarray, locate: Locate) -> tuple[int, str]:
    """What keeps a matrix from being symmetric and positive, or −1, and in which cell."""
    if matrices.dtype.kind == "c":
        cell, fault = int(np.argmax((matrices.imag != 0).any(axis=(1, 2)))), COMPLEX
    else:
        cell, fault = positivity.first_fault(matrices)
    return (fault, _place(locate, cell)) if cell >= 0 else (-1, "")


def without_voids(matrices: np.ndarray) -> np.ndarray:
    """With the identity for each that is zero, in place, so that `first_fault` passes it."""
    matrices[~matrices.any(axis=(1, 2))] = np.eye(matrices.shape[1])
    return matrices


def check_positive(name: str, cure: str, matrices: np.ndarray, locate: Locate) -> None:
    """Refuse element matrices that are not real and symmetric, or have a negative direction."""
    if matrices.dtype.kind == "c":  # rounding may leave |k|² a little complex
        sizes = [np.abs(x).max(axis=(1, 2), keepdims=True) for x in (matrices.imag, matrices)]
        matrices = np.where(sizes[0] <= 1e-12 * sizes[1], matrices.real, np.nan)
    fault, where = first_fault(without_voids(matrices), locate)
    if fault >= 0:
        raise InputError(f"{name} is not real, finite, symmetric and positive {where}: {cure}")


def _place(locate: Locate, cell: int) -> str:
    return f"in the cell at {describe(locate(cell).mean(axis=0))}"


def _may_be_waves(space: FineSpace, elements: Elements) -> bool:
    """Whether a mass term is negative or complex anywhere, or opposes κ in most cells."""
    if elements.sums is None:
        return False
    masses = np.einsum("ck->c", elements.sums)
    kappas = elements.energies(space.x, diffusion=True, cells=space.sample).sum(axis=1)
    opposed = (kappas < 0) & (masses[space.sample].real > 0)
    counts = (masses != np.abs(masses)).sum(), 2 * opposed.sum() - len(opposed)
    return bool((allreduce(space.comm, counts) > 0).any())


def _refuse_void(matrices: np.ndarray, locate: Locate) -> None:
    cell, finite = positivity.first_void(matrices.view(float).reshape(len(matrices), -1))
    if cell >= 0 and finite:
        raise InputError(
            f"κ is zero {_place(locate, cell)}: it must be positive; leave impermeable cells out "
            "of the mesh, and let the measures of a cover every cell"
        )
    if cell >= 0:
        raise InputError(
            f"κ or another coefficient of a is NaN or infinite {_place(locate, cell)}: every "
            "value must be finite (and no cell may have zero volume)"
        )


def _refuse_negative(diffusion: np.ndarray, locate: Locate) -> None:
    """Refuse real matrices of diffusion whose symmetric part is negative in any direction."""
    fault, where = first_fault(without_voids(diffusion + diffusion.transpose(0, 2, 1)), locate)
    if fault == NEGATIVE:
        raise InputError(
            f"κ is negative, or an indefinite tensor, {where}: κ must be positive in every "
            "direction and in every cell (or, if both a and L are negated, negative in all)"
        )


def _refuse_negative_stiffness(matrices: np.ndarray, locate: Locate) -> None:
    """The same for vectors, by the trace: under compression a tangent is rightly indefinite."""
    negative = np.flatnonzero(np.einsum("caa->c", matrices) < 0)
    if len(negative):
        raise InputError(
            f"the stiffness is negative {_place(locate, negative[0])}: keep Young's modulus or κ "
            "positive, and Poisson's ratio below 0.5"
        )
