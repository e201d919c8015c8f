"""A pulse runs ahead in channels that are three times as fast as the rock, as an animation."""

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem

import edgems
from demos.unit_box import OUT, diffusion, file_in


def pulse(x: np.ndarray) -> np.ndarray:
    return np.exp(-((x[0] - 0.45) ** 2 + (x[1] - 0.5) ** 2) / 0.05**2)


def main(cells: int = 256, frames: int = 24, out: Path = OUT, rtol: float = 1e-2) -> fem.Function:
    """Returns the wave at t = 0.3. A per cent is finer than a picture shows."""
    a, _, _, kappa, V = diffusion(edgems.gallery.channels_2d(contrast=9), cells)
    m, start = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx, fem.Function(V)
    start.interpolate(pulse)
    times = np.linspace(0, 0.3, frames + 1)

    waves = edgems.evolve(a, m, start=start, velocity=0, times=times, rtol=rtol)

    shown = {f"t = {t:.2f}": u for t, u in zip(times, waves, strict=True)}
    first, *rest = (edgems.plot.image({title: u}) for title, u in shown.items())
    if first:  # on rank 0
        path = file_in(out, "wave_in_channels.gif")
        first.save(path, save_all=True, append_images=rest, duration=120, loop=0)
    early, last = (list(shown)[i] for i in (frames // 3, frames))
    panels = {"κ": kappa, early: shown[early], last: shown[last]}
    edgems.plot.save(file_in(out, "wave_in_channels.png"), panels)
    return shown[last]


if __name__ == "__main__":
    main()
