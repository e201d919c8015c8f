"""Oversampled MsFEM (Hou and Wu, 1997), assembled coarse cell by coarse cell.

Its functions jump between coarse cells. The solution is returned with the jumps averaged, and
kept with them for the paper's broken-norm errors.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from edgems.coarse.boxes import Box
from edgems.coarse.overlay import Overlay
from edgems.exceptions import InputError
from edgems.linalg.sparse import SparseCholesky, sparse_plans
from edgems.paper.formulation import PaperFormulation
from edgems.paper.submeshes import Piece, assemble_patches, join
from edgems.runtime.parallel import allreduce, together
from edgems.runtime.progress import track
from edgems.twolevel import iteration
from edgems.twolevel.task import Task


def check_grid(overlay: Overlay) -> None:
    """Refuse a mesh on which the coarse cells are not rectangles with dofs at their corners."""
    lines = overlay.fine_lines
    if (
        lines is None
        or math.prod(map(len, lines)) != overlay.space.size
        or not all(
            np.abs(coarse[:, None] - fine).min(axis=1).max() < 1e-9 * np.ptp(fine)
            for coarse, fine in zip(overlay.grid.lines, lines, strict=True)
        )
    ):
        raise InputError(
            "oversampled MsFEM needs a full rectangular grid with the coarse lines on it: on "
            "this mesh use oversampling 0, or another basis"
        )


class OversampledFormulation(PaperFormulation):
    """Plain MsFEM's machinery, beneath, gives the estimate and the iteration."""

    def update(self, cells: np.ndarray) -> np.ndarray:
        boxes = super().update(cells)
        if boxes.any():
            with self.clock("basis"):
                self._plans = sparse_plans()
                self._functions = dict(self._oversample())
                self._assemble_broken()
        return boxes

    def _oversample(self) -> Iterator[tuple[int, np.ndarray]]:
        boxes, space, reach = self.cover.boxes, self.fine.space, self.basis._oversampling
        numbering, lines = self.cover.numbering, boxes.overlay.grid.lines
        midpoints = space.x[space.dofmap].min(axis=1) / 2 + space.x[space.dofmap].max(axis=1) / 2
        t = np.column_stack(
            [
                np.interp(x, axis, range(len(axis)))
                for x, axis in zip(midpoints.T, lines, strict=True)
            ]
        )
        stride = math.ceil(2 * reach) + 2  # a whole layer of boxes lies between two patches
        colours = list(product(*(range(min(stride, n)) for n in numbering.box_shape)))
        for colour in track(colours, "oversampling"):
            index = np.rint((t - 0.5 - colour) / stride).astype(int) * stride + colour
            within = (np.abs(t - 0.5 - index) < 0.5 + reach - 1e-9).all(axis=1)
            patch_of_cell = np.where(within, numbering.box_at(index), -1)
            pieces = assemble_patches(self.fine, patch_of_cell, boxes.owner, None)
            with together(self.comm):
                solved = [(b, self._local_functions(boxes.mine[b], p)) for b, p in pieces.items()]
            yield from solved

    def _local_functions(self, box: Box, pieces: list[Piece]) -> np.ndarray:
        """κ-harmonic on K⁺ with multilinear traces, recombined to be nodal at K's corners."""
        boxes = self.cover.boxes
        numbers, first = np.unique(np.concatenate([p.dofs for p in pieces]), return_index=True)
        x = np.concatenate([piece.x for piece in pieces])[first]
        s = np.round((x - x.min(axis=0)) / np.ptp(x, axis=0), 9)
        order = np.lexsort(s.T)  # by position, so that congruent patches share a plan
        place, s = np.argsort(order), s[order]
        matrix, _ = join(pieces, [place[np.searchsorted(numbers, p.dofs)] for p in pieces], len(s))
        inner = ((s > 0) & (s < 1)).all(axis=1)
        functions = np.where(self.cover.numbering.corners, s[:, None], 1 - s[:, None]).prod(axis=2)
        functions[inner] = 0.0
        factor = SparseCholesky(matrix, inner, s, self._plans)
        functions[inner] = factor.solve(-(matrix @ functions)[inner])
        functions = functions[place[np.searchsorted(numbers, boxes.halo.to_global(box.dofs))]]
        return functions @ np.linalg.inv(functions[self._corners(box)])

    def _corners(self, box: Box) -> np.ndarray:
        x = self.cover.boxes.x[box.dofs]
        s = (x - x.min(axis=0)) / np.ptp(x, axis=0)
        return np.abs(s[:, None] - self.cover.numbering.corners).sum(axis=2).argmin(axis=0)

    def _on_cells(self, box: Box, values: np.ndarray) -> np.ndarray:
        order = np.argsort(box.dofs)
        return values[order[np.searchsorted(box.dofs[order], self.cover.boxes.dofmap[box.cells])]]

    def _assemble_broken(self) -> None:
        boxes, numbering = self.cover.boxes, self.cover.numbering
        matrices_of = boxes.fetch_matrices(self.fine.elements, np.ones(numbering.boxes, dtype=bool))
        fixed = boxes.halo.gather(boxes.fixed)
        self._blocks = {}
        held, diagonal = np.zeros((2, numbering.vertices))
        sharing = np.zeros(boxes.halo.size)
        for number, box in boxes.mine.items():
            phi = self._on_cells(box, self._functions[number])
            block = np.einsum("cai,caj->ij", phi, matrices_of(box) @ phi)
            vertices, corners = numbering.vertices_of(np.array([number]))[0], self._corners(box)
            self._blocks[number] = vertices, box.dofs[corners], block
            held[vertices] = fixed[box.dofs[corners]]
            diagonal[vertices] += block.diagonal()
            sharing[box.dofs] += 1
        self._sharing = boxes.halo.gather(boxes.halo.reduce(sharing))[:, None]
        self._scale = np.where(
            allreduce(self.comm, held), 0.0, allreduce(self.comm, diagonal) ** -0.5
        )
        self._solver = self._petsc_solver()
        for vertices, _, block in self._blocks.values():
            scale = self._scale[vertices]
            self._solver.add(vertices, block * np.outer(scale, scale) + np.diag(scale == 0))
        self._solver.factorise()

    def _solve(
        self, task: Task, local_loads: np.ndarray | None, rtol: float | None, limit: int
    ) -> iteration.Report:
        u = task.u = self._broken_solve(task.loads, task.values)
        u[self._fixed] = task.values[self._fixed]
        if rtol is not None:
            self.jumps = None
            return iteration.improve(self, task, rtol, limit)
        return iteration.assess(self, task, galerkin=False)[0]

    def _broken_solve(self, loads: np.ndarray, values: np.ndarray) -> np.ndarray:
        boxes, mine, columns = self.cover.boxes, self.cover.vertices, loads.shape[1]
        # The boxes that meet at a dof share its load equally.
        loads, values = boxes.halo.gather(loads) / self._sharing, boxes.halo.gather(values)
        coarse = np.zeros((self.cover.numbering.vertices, columns))
        for number, (vertices, corners, block) in self._blocks.items():
            load = self._functions[number].T @ loads[boxes.mine[number].dofs]
            coarse[vertices] += load - block @ values[corners]
        scale = self._scale[mine, None]
        solved = self._solver.solve((allreduce(self.comm, coarse)[mine] * scale)[:, None], 1)
        coarse[:] = 0.0
        coarse[mine] = solved[:, 0] * scale
        coarse = allreduce(self.comm, coarse)
        u, broken = np.zeros((boxes.halo.size, columns)), np.zeros(boxes.dofmap.shape)
        for number, (vertices, corners, _) in self._blocks.items():
            box = boxes.mine[number]
            local = self._functions[number] @ (coarse[vertices] + values[corners])
            u[box.dofs] += local
            broken[box.cells] = self._on_cells(box, local[:, -1])
        u = boxes.halo.reduce(u / self._sharing)
        averaged = self.fine.halo.gather(np.where(boxes.fixed, values[: len(u), 0], u[:, -1]))
        self.jumps = boxes.to_cell_owners(broken) - averaged[self.fine.space.dofmap]
        return u
