"""Adding the parts of some errors to V_off, only where they are large. Collective."""

from functools import partial

import numpy as np

from edgems.multiscale.local.products import BoxForm, box_forms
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
            old = np.pad(space.bubbles[number], ((0, len(box.boundary)), (0, 0)))
            in_boxes[number] = patch.novel(old, bubbles, partial(_gram, stiffness(number)))
    own = [energies for energies, _ in (*at_vertices.values(), *in_boxes.values())]
    energies = np.sort(np.concatenate(comm.allgather(np.concatenate([[], *own]))).clip(0))
    least = energies[energies.cumsum() <= allowed].max(initial=0.0)
    with together(comm):
        for vertex, (energies, functions) in at_vertices.items():
            widen(skeleton, skeleton.neighbourhoods[vertex], functions[:, energies > least])
        for number, (energies, functions) in in_boxes.items():
            if (energies > least).any():
                old = space.bubbles[number]
                both = (
                    np.pad(old, ((0, len(functions) - len(old)), (0, 0))),
                    functions[:, energies > least],
                )
                gram = partial(_gram, stiffness(number))
                space.put_bubbles(number, patch.unit(np.hstack(both), gram)[: len(old)])
    skeleton.Q.factorise(skeleton.project_stiffness)


def _gram(form: BoxForm, functions: np.ndarray) -> np.ndarray:
    return functions.T @ form(functions)
