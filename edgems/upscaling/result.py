"""What `edgems.upscale` returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, repr=False, eq=False)
class Upscaled:
    """The keys of the command's JSON, as attributes. Printing it gives the command's summary.

    Lists are by axis, x first. What was not asked for, or does not apply, is None.

    Attributes:
        effective_tensor: An array: the geometric mean of the `bounds`, or one scheme's value if
            only that ran.
        bounds: [lower, upper] for the exact diagonal of the medium as given, at any ``rtol``.
        refinement: The parts that each cell was cut into, for `effective_tensor` and `bounds`.
        nodal: An array: the finite-element tensor, on cells that only ``refine`` has cut.
        two_point: The finite-volume values of the diagonal, on the same cells.
        estimate: The solver's relative error in each scheme's value. It is not a bound.
        wiener_bounds: The harmonic and the arithmetic mean of κ, for a box.
        iterations: The steps of the nodal scheme, or of the only one; or by strain.
        fine_dofs: Its unknowns, with those in closed pores.
        seconds: By phase.
        porosity: The share of the sample that conducts, if κ is a scalar and there are voids.
        connected_porosity: The share in parts that join the axis's two sides.
        formation_factor: The mean κ of the pores over `effective_tensor`; None with no path.
        tortuosity: κ × `connected_porosity` over `effective_tensor`; None with no path.
        nodal_tortuosity: The same for `nodal`.
        two_point_tortuosity: The same for `two_point`.
        tortuosity_bounds: [lower, upper] for its exact value.
        blocks: Their counts.
        block_tensors: An array indexed [(z,) y, x], and then by row and column.
        block_bounds: Indexed [(z,) y, x], by axis, and then by the lower and the upper. Some
            blocks of a corner-point grid have none.
        block_porosity: Indexed [(z,) y, x], if there is a `porosity`.
        block_estimate: The largest `estimate` of any block.
        effective_stiffness: An array in Voigt's order, for engineering shears. 2-D is plane
            strain.
        voigt_bound: The same for the mean stiffness, which lies above it.
        reuss_bound: The same for the inverse of the mean compliance, which lies below it.
        young_moduli: Under a stress along one axis. Zero for one that the solid cannot bear.
            A core has only these, and only along the axes that it spans.
        shear_moduli: The same for shears, in Voigt's order.
        poisson_ratios: Row i has −εⱼ / εᵢ under a stress along axis i. It is None on the
            diagonal, and for such a stress.
        solid_fraction: The share of the box with E > 0.
        loose_grains: The number of parts that nothing holds, and that are left out.
    """

    _summary: str
    estimate: float
    iterations: list[int | None]
    fine_dofs: int
    seconds: dict[str, float]
    effective_tensor: np.ndarray | None = None
    nodal: np.ndarray | None = None
    refinement: list[int] | None = None
    two_point: list[float | None] | None = None
    bounds: list[list[float] | None] | None = None
    wiener_bounds: list[list[float]] | None = None
    porosity: float | None = None
    connected_porosity: list[float] | None = None
    formation_factor: list[float | None] | None = None
    nodal_tortuosity: list[float | None] | None = None
    tortuosity: list[float | None] | None = None
    two_point_tortuosity: list[float | None] | None = None
    tortuosity_bounds: list[list[float] | None] | None = None
    blocks: list[int] | None = None
    block_tensors: np.ndarray | None = None
    block_bounds: np.ndarray | None = None
    block_porosity: np.ndarray | None = None
    block_estimate: float | None = None
    effective_stiffness: np.ndarray | None = None
    voigt_bound: np.ndarray | None = None
    reuss_bound: np.ndarray | None = None
    young_moduli: list[float | None] | None = None
    shear_moduli: list[float] | None = None
    poisson_ratios: list[list[float | None]] | None = None
    solid_fraction: float | None = None
    loose_grains: int | None = None

    def __repr__(self) -> str:
        return self._summary
