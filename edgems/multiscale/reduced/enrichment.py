"""Adding the parts of some errors to V_off, only where they are large. Collective."""

import numpy as np

from edgems.multiscale.local.products import box_forms
from edgems.multiscale.reduced import patch
from edgems.multiscale.reduced.offline import novel_at_vertex, widen
from edgems.multiscale.skeleton import SkeletonFormulation
from edgems.runtime.parallel import together


def add_errors(skeleton: SkeletonFormulation, errors: np.ndarray, allowed: float) -> None:
    """Cut fine ``errors`` into vertices' parts and bubbles, and add all but an allowed energy."""
    layout, space, comm = skeleton.decomposition, skeleton.space, skeleton.comm
    boxes, errors = layout.boxes, np.ascontiguousarray(errors)
    on_rows, on_dofs = layout.halo.gather(errors[layout.fine_dofs]), boxes.halo.gather(errors)
    stiffness = box_forms(boxes, skeleton.operator.elements, np.ones(layout.numbering.boxes, bool))
    at_vertices, in_boxes = {}, {}
    with together(comm):
        for vertex, cross in skeleton.neighbourhoods.items():
            at_vertices[vertex] = novel_at_vertex(skeleton, cross, on_rows[cross.inner_dofs])
            cross.release()
        for number, box in boxes.mine.items():
            bubbles = on_dofs[box.dofs] - skeleton.condensation.extend(
                number, on_dofs[box.boundary]
            )
            old = space.bubbles_on_dofs(number)
            in_boxes[number] = patch.novel(old, bubbles, stiffness(number).gram)
    own = [energies for energies, _ in (*at_vertices.values(), *in_boxes.values())]
    energies = np.sort(np.concatenate(comm.allgather(np.concatenate([[], *own]))).clip(0))
    least = energies[energies.cumsum() <= allowed].max(initial=0.0)
    with together(comm):
        for vertex, (energies, functions) in at_vertices.items():
            widen(skeleton, skeleton.neighbourhoods[vertex], functions[:, energies > least])
        for number, (energies, functions) in in_boxes.items():
            if (energies > least).any():
                both = np.hstack([space.bubbles_on_dofs(number), functions[:, energies > least]])
                both = patch.unit(both, stiffness(number).gram)
                space.put_bubbles(number, both[: len(space.bubbles[number])])
    skeleton.Q.factorise(skeleton.project_stiffness)
