"""The local problems of one neighbourhood ω: χ, κ̃, vⁱ, a wavelet's extension, a Steklov mode."""

from pathlib import Path

import numpy as np
from dolfinx import fem

import edgems
from demos.unit_box import OUT, diffusion, file_in, say


def main(cells: int = 256, out: Path = OUT) -> tuple[np.ndarray, dict[str, fem.Function]]:
    """Returns the lowest Steklov eigenvalues, and the panels."""
    a, L, bcs, *_ = diffusion(edgems.gallery.channels_2d(), cells)
    omega = edgems.MultiscaleProblem(a, L, bcs, coarse=4).neighbourhood((2, 2))  # [¼, ¾]²

    def wavelet(x: np.ndarray) -> np.ndarray:
        """The hat of level 1 on the lower side of ω."""
        return edgems.wavelets.hierarchical(1, 2 * x[0] - 0.5)[:, 2] * np.isclose(x[1], 0.25)

    values, modes = omega.steklov(6)
    say(f"Steklov eigenvalues: {np.round(values, 3) + 0.0}")
    panels = {
        "χ": omega.chi,
        "the weight κ Σ|∇χ|² H²": omega.kappa_tilde,
        "the Neumann function": omega.neumann,
        "a hat on ∂ω, extended": omega.extend(wavelet),
        f"the Steklov mode of λ = {values[1]:.3g}": modes[1],
        f"the Steklov mode of λ = {values[5]:.3g}": modes[5],
    }
    edgems.plot.save(file_in(out, "local_basis_functions.png"), panels, log=list(panels)[1:2])
    return values, panels


if __name__ == "__main__":
    main()
