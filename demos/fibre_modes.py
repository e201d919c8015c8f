"""The lowest vibrations of the clamped strip of `fibre_composite`. Densities are in t/mm³."""

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem

import edgems
from demos.fibre_composite import strip
from demos.unit_box import OUT, file_in, say

EPOXY, GLASS = 1.2e-9, 2.55e-9


def main(h: float = 0.015, out: Path = OUT) -> np.ndarray:
    """Returns the lowest six frequencies, in Hz."""
    meshed, a, clamp, E, _ = strip(h)
    density = fem.Function(E.function_space)
    density.x.array[:] = EPOXY
    density.x.array[meshed.cell_tags.find(2)] = GLASS
    v, u = a.arguments()

    values, modes = edgems.eigenpairs(a, density * ufl.inner(u, v) * ufl.dx, [clamp], count=6)

    frequencies = np.sqrt(values) / (2 * np.pi)
    titles = [f"mode {k}: {f / 1e3:.1f} kHz" for k, f in enumerate(frequencies, 1)]
    say("\n".join(titles))
    panels = {"Young's modulus": E} | dict(zip(titles[:5], modes, strict=False))
    edgems.plot.save(file_in(out, "fibre_modes.png"), panels)
    return frequencies


if __name__ == "__main__":
    main()
