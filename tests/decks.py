"""Corner-point grids for the tests, and their decks."""

from typing import NamedTuple

import numpy as np


class Grid(NamedTuple):
    coord: np.ndarray  # [j, i, end, axis]
    depths: np.ndarray  # [k, j, i], and the same for the corner

    @property
    def shape(self):
        return self.depths.shape[:3]

    def corners(self):
        j, i = np.indices(self.shape[1:])
        around = np.array([[self.coord[j + b, i + a] for a in (0, 1)] for b in (0, 1)])
        first, last = np.moveaxis(around, (4, 0, 1), (0, 3, 4))[:, :, :, None]
        return (
            first
            + (last - first) * (self.depths[..., None] - first[..., 2:]) / (last - first)[..., 2:]
        )

    def write(self, path, more="", **arrays):
        given = {"COORD": self.coord, "ZCORN": self.depths.transpose(0, 3, 1, 4, 2, 5)}
        given |= {
            name: np.broadcast_to(x, self.shape) for name, x in ({"PERMX": 1} | arrays).items()
        }
        text = "GRID\nSPECGRID\n{2} {1} {0} 1 F /\n".format(*self.shape)
        for name, values in given.items():
            text += (
                name.replace("_", "-") + "\n" + "\n".join(f"{x:.17g}" for x in values.flat) + " /\n"
            )
        path.write_text(text + more + "\n")
        return path


def upright(x, y, surfaces, blocks=None):
    """From depths at the pillars, as [k, j, i]; or several such, and each column's choice."""
    plan = np.stack(np.meshgrid(np.asarray(x, float), np.asarray(y, float)), axis=2)
    coord = np.stack(
        [np.pad(plan, ((0, 0), (0, 0), (0, 1)), constant_values=z) for z in (0, 10)], 2
    )
    j, i = np.indices((len(y) - 1, len(x) - 1))
    if blocks is None:
        surfaces, blocks = np.asarray(surfaces, float)[None], 0 * j
    surfaces = np.broadcast_to(surfaces, (*surfaces.shape[:2], len(y), len(x)))
    depths = np.empty((surfaces.shape[1] - 1, *j.shape, 2, 2, 2))
    for c, b, a in np.ndindex(2, 2, 2):
        depths[..., c, b, a] = np.moveaxis(surfaces[blocks, :, j + b, i + a], 2, 0)[c:][
            : len(depths)
        ]
    return Grid(coord, depths)


def level(x, y, z):
    return upright(x, y, np.reshape(z, (-1, 1, 1)))


def random_grid(seed, box=False, lean=0.0):
    """Three fault blocks with layers of their own, pinched out at a third of the corners.

    Only the inner pillars lean. A ``box`` is 5 deep.
    """
    random = np.random.default_rng(seed)
    nx, ny, nz = random.integers((2, 1, 2), 6)
    shape = 3, nz + 1, ny + 1, nx + 1
    steps = random.random(shape) * (random.random(shape) > 1 / 3)
    steps[:, random.integers(1, nz + 1)] += 0.5
    surfaces = np.cumsum(steps, axis=1)
    if box:
        surfaces = 5 * ((surfaces - surfaces[:, :1]) / (surfaces[:, -1:] - surfaces[:, :1]))
    x, y = (np.cumsum([0, *random.uniform(5, 15, n)]) for n in (nx, ny))
    grid = upright(x, y, surfaces, random.integers(0, 3, (ny, nx)))
    grid.coord[1:-1, 1:-1, 1, :2] += 10 * lean * random.uniform(-1, 1, (ny - 1, nx - 1, 2))
    return grid
