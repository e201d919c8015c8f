"""Oversampled MsFEM (Hou and Wu, 1997), assembled coarse cell by coarse cell.

Its functions jump between coarse cells. The solution is returned with the jumps averaged, and
kept with them for the paper's broken-norm errors.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from edgems.kernels.sparse import sparse_plans
from edgems.linalg.factor import CHOLESKY, sparse_cholesky
from edgems.multiscale.coarse.petsc_solver import CoarseMatrix, PetscSolver
from edgems.multiscale.decomposition.boxes import Box
from edgems.multiscale.formulation import Method, Shot, Task
from edgems.multiscale.local.submesh import Piece, Submesh, join
from edgems.multiscale.paper import PaperFormulation
from edgems.operator import Operator
from edgems.runtime.parallel import allreduce, together
from edgems.runtime.progress import Clock, track


class OversampledFormulation(PaperFormulation):
    """One shot is oversampled. The estimate and the iteration use plain MsFEM's space."""

    @classmethod
    def objection(cls, operator: Operator, method: Method) -> str | None:
        """The coarse cells must be rectangles with dofs at their corners."""
        assert method.overlay
        grid, lines = method.overlay.grid, method.overlay.fine_lines
        if (
            lines is not None
            and math.prod(map(len, lines)) == operator.space.size
            and all(
                np.abs(coarse[:, None] - fine).min(axis=1).max() < 1e-9 * np.ptp(fine)
                for coarse, fine in zip(grid.lines, lines, strict=True)
            )
        ):
            return super().objection(operator, method)
        return super().objection(operator, method) or (
            "oversampled MsFEM needs a full rectangular grid with the coarse lines on it: on "
            "this mesh use oversampling 0, or another basis"
        )

    def __init__(self, operator: Operator, method: Method, clock: Clock) -> None:
        super().__init__(operator, method, clock)
        self._boxes, self._numbering = self.decomposition.boxes, self.decomposition.numbering
        self._plans = sparse_plans()
        self._solver = PetscSolver(self.decomposition, CHOLESKY, method.steering)
        self._functions: dict[int, np.ndarray] = {}
        self._blocks: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self._sharing = self._scale = np.empty(0)  # boxes at each dof; 1 / √diagonal by vertex

    def algorithm(self, boxes: np.ndarray) -> None:
        super().algorithm(boxes)
        with self.clock("basis"):
            self._functions = dict(self._oversample())
            self._assemble_broken()

    def _oversample(self) -> Iterator[tuple[int, np.ndarray]]:
        boxes, numbering, reach = self._boxes, self._numbering, self.recipe.oversampling
        x = self.operator.space.x[self.operator.space.dofmap]
        axes = zip((x.min(axis=1) / 2 + x.max(axis=1) / 2).T, boxes.overlay.grid.lines, strict=True)
        t = np.column_stack([np.interp(at, lines, range(len(lines))) for at, lines in axes])
        stride = math.ceil(2 * reach) + 2  # a whole layer of boxes lies between two patches
        colours = list(product(*(range(min(stride, n)) for n in numbering.box_shape)))
        for colour in track(colours, "oversampling"):
            index = np.rint((t - 0.5 - colour) / stride).astype(int) * stride + colour
            within = (np.abs(t - 0.5 - index) < 0.5 + reach - 1e-9).all(axis=1)
            patch_of_cell = np.where(within, numbering.box_at(index), -1)
            submesh = Submesh(self.operator, patch_of_cell)
            pieces = submesh.pieces(boxes.owner, [submesh.stiffness()])
            with together(self.comm):
                solved = [(b, self._local_functions(boxes.mine[b], p)) for b, p in pieces.items()]
            yield from solved

    def _local_functions(self, box: Box, pieces: list[Piece]) -> np.ndarray:
        """κ-harmonic on K⁺ with multilinear traces, recombined to be nodal at K's corners."""
        numbers, first = np.unique(np.concatenate([p.dofs for p in pieces]), return_index=True)
        x = np.concatenate([piece.x for piece in pieces])[first]
        s = np.round((x - x.min(axis=0)) / np.ptp(x, axis=0), 9)
        order = np.lexsort(s.T)  # by position, so that congruent patches share a plan
        place, s = np.argsort(order), s[order]
        [matrix], _ = join(pieces, numbers[order])
        inner = ((s > 0) & (s < 1)).all(axis=1)
        functions = np.where(self._numbering.corners, s[:, None], 1 - s[:, None]).prod(axis=2)
        functions[inner] = 0.0
        factor = sparse_cholesky(matrix, inner, s, self._plans)
        functions[inner] = factor.solve(-(matrix @ functions)[inner])
        functions = functions[place[np.searchsorted(numbers, self._boxes.halo.to_global(box.dofs))]]
        return functions @ np.linalg.inv(functions[self._corners(box)])

    def _corners(self, box: Box) -> np.ndarray:
        x = self._boxes.x[box.dofs]
        s = (x - x.min(axis=0)) / np.ptp(x, axis=0)
        return np.abs(s[:, None] - self._numbering.corners).sum(axis=2).argmin(axis=0)

    def _on_cells(self, box: Box, values: np.ndarray) -> np.ndarray:
        order = np.argsort(box.dofs)
        return values[order[np.searchsorted(box.dofs, self._boxes.dofmap[box.cells], sorter=order)]]

    def _assemble_broken(self) -> None:
        boxes, numbering, hats = self._boxes, self._numbering, self.decomposition.hats
        matrices_of = boxes.fetch(self.operator.elements.matrices, np.ones(numbering.boxes, bool))
        held, diagonal = np.zeros((2, numbering.vertices))
        sharing = np.zeros(boxes.halo.size)
        for number, box in boxes.mine.items():
            phi = self._on_cells(box, self._functions[number])
            block = np.einsum("cai,caj->ij", phi, matrices_of(box).real @ phi)
            vertices, corners = hats.corners(np.array([number]))[0], self._corners(box)
            self._blocks[number] = vertices, box.dofs[corners], block
            held[vertices] = boxes.fixed[box.dofs[corners]]
            diagonal[vertices] += block.diagonal()
            sharing[box.dofs] += 1
        self._sharing = boxes.halo.gather(boxes.halo.reduce(sharing))[:, None]
        held, diagonal = allreduce(self.comm, [held, diagonal])
        self._scale = np.where(held, 0.0, diagonal**-0.5)
        # A held vertex keeps a row, which only the solver's shift fills.
        vertices = np.reshape([v for v, _, _ in self._blocks.values()], (-1, 2**numbering.dim))
        blocks = np.reshape([b for _, _, b in self._blocks.values()], (-1, *[2**numbering.dim] * 2))
        scales = self._scale[vertices := vertices.astype(np.int64)]
        blocks *= scales[:, None] * scales[..., None]
        self._solver.factorise(CoarseMatrix(vertices, blocks, self.decomposition.vertex_owner))

    def one_shot(self, task: Task) -> Shot:
        boxes, mine, columns = self._boxes, self.decomposition.vertices, task.loads.shape[1]
        # The boxes that meet at a dof share its load equally.
        loads = boxes.halo.gather(task.loads) / self._sharing
        values, coarse = boxes.halo.gather(task.values), np.zeros((len(self._scale), columns))
        for number, (vertices, corners, block) in self._blocks.items():
            load = self._functions[number].T @ loads[boxes.mine[number].dofs]
            coarse[vertices] += load - block @ values[corners]
        scale = self._scale[mine, None]
        solved = self._solver.solve(allreduce(self.comm, coarse)[mine] * scale)
        coarse[:] = 0.0
        coarse[mine] = solved * scale
        coarse = allreduce(self.comm, coarse)
        u, broken = np.zeros((boxes.halo.size, columns)), np.zeros(boxes.dofmap.shape)
        for number, (vertices, corners, _) in self._blocks.items():
            box = boxes.mine[number]
            local = self._functions[number] @ (coarse[vertices] + values[corners])
            u[box.dofs] += local
            broken[box.cells] = self._on_cells(box, local[:, -1])
        u = boxes.halo.reduce(u / self._sharing)
        u[self.rows.fixed] = task.values[self.rows.fixed]
        if task.iterates:  # the iteration starts from a Galerkin solution
            return self.galerkin(task, u)
        averaged = self.operator.halo.gather(u[:, -1])[self.operator.space.dofmap]
        return Shot(u, boxes.to_cell_owners(broken) - averaged)
