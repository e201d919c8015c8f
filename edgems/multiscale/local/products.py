"""Any bilinear form on the cells of one box, times functions on the box's dofs."""

from collections.abc import Callable

import numpy as np

from edgems.kernels import cellwise
from edgems.kernels.scalars import bincount, narrowed, viewed_as
from edgems.multiscale.decomposition.boxes import Boxes
from edgems.operator.elements import Elements

type Product = Callable[[np.ndarray], np.ndarray]


def box_products(boxes: Boxes, elements: Elements, wanted: np.ndarray) -> Callable[[int], Product]:
    """From one of this rank's ``wanted`` boxes to its product. Only this call is collective."""
    matrices_of, place = boxes.fetch(elements.matrices, wanted), np.empty(boxes.halo.size, np.int32)
    by_cell = None if elements.sums is None else boxes.with_arrivals(elements.sums)

    def in_box(number: int) -> Product:
        box = boxes.mine[number]
        matrices, place[box.dofs] = narrowed(matrices_of(box)), np.arange(len(box.dofs))
        dofmap, sums = place.take(boxes.dofmap[box.cells]), np.zeros(len(box.dofs))
        if by_cell is not None:
            sums = bincount(dofmap.ravel(), narrowed(by_cell[box.cells]).ravel(), len(sums))

        def product(x: np.ndarray) -> np.ndarray:
            """Differences, with the row sums apart, lose no digits where κ is high."""
            x = np.ascontiguousarray(x, np.result_type(x, matrices, sums))
            y = sums[:, None] * x
            cellwise.add_differences(
                matrices, dofmap, viewed_as(x, matrices), viewed_as(y, matrices)
            )
            return y

        return product

    return in_box
