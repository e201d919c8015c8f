"""Any bilinear form on the cells of one box."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edgems.kernels import cellwise
from edgems.kernels.scalars import bincount, narrowed, viewed_as
from edgems.multiscale.decomposition.boxes import Boxes
from edgems.operator.elements import Elements


class BoxForm(NamedTuple):
    """Calling it multiplies functions on the box's dofs by the form's matrix there."""

    matrices: np.ndarray
    dofmap: np.ndarray  # into the box's dofs
    sums: np.ndarray  # of the matrix's rows

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Differences, with the row sums apart, lose no digits where κ is high."""
        x = np.ascontiguousarray(x, np.result_type(x, self.matrices, self.sums))
        y = self.sums[:, None] * x
        views = viewed_as(x, self.matrices), viewed_as(y, self.matrices)
        cellwise.add_differences(self.matrices, self.dofmap, *views)
        return y

    def gram(self, functions: np.ndarray) -> np.ndarray:
        return functions.T @ self(functions)


def box_forms(boxes: Boxes, elements: Elements, wanted: np.ndarray) -> Callable[[int], BoxForm]:
    """From one of this rank's ``wanted`` boxes to the form in it. Only this call is collective."""
    matrices_of = boxes.fetch(elements.matrices, wanted)
    by_cell = None if elements.sums is None else boxes.with_arrivals(elements.sums)

    def in_box(number: int) -> BoxForm:
        box = boxes.mine[number]
        dofmap, sums = boxes.local_dofmap(box), np.zeros(len(box.dofs))
        if by_cell is not None:
            sums = bincount(dofmap.ravel(), narrowed(by_cell[box.cells]).ravel(), len(sums))
        return BoxForm(narrowed(matrices_of(box)), dofmap, sums)

    return in_box
