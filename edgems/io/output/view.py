"""How a medium is drawn, so that it looks as its users know it."""

from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

THINNEST = 0.3  # of the longest side. A thinner one is stretched, until it can be seen
STRETCHED = 1.05  # a factor that is worth a label
LOG_SCALE = 100  # a contrast of κ that needs one


class View(NamedTuple):
    """``downward`` is the axis that runs down a picture, if any, and ``unit`` that of lengths."""

    downward: int | None = None
    unit: str | None = None
    is_depth: bool = False
    from_outside: bool = False  # whether its surface is shown, as slices would miss most of it

    def label(self, axis: int, stretch: float = 1.0) -> str:
        depth = "depth from top" if self.is_depth else "depth" if self.from_outside else None
        name = (axis == self.downward and depth) or "xyz"[axis]
        stretched = f", stretched × {float(f'{stretch:.2g}'):g}" * bool(stretch > STRETCHED)
        return name + f" ({self.unit})" * bool(self.unit) + stretched

    def frame(self, panel: "Axes", shown: list[int], x: np.ndarray, y: np.ndarray) -> None:
        """Shape and label a panel that shows two axes, with these lines."""
        true = np.ptp(y) / np.ptp(x)
        panel.set_box_aspect(aspect := np.clip(true, THINNEST, 1 / THINNEST))
        panel.set(
            xlabel=self.label(shown[0], true / aspect), ylabel=self.label(shown[1], aspect / true)
        )
        panel.set(xlim=x[[0, -1]], ylim=y[[-1, 0] if shown[1] == self.downward else [0, -1]])


PLAIN = View()
VIEWS = WeakKeyDictionary[Any, View]()  # of the meshes that were read from files
