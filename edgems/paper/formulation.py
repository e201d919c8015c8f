"""ESMsFEM, WEMsFEM and MsFEM as published: Galerkin in span{χᵢ × local functions}."""

from collections.abc import Iterator, Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem

from edgems.coarse.boxes import Boxes
from edgems.coarse.cover import Cover
from edgems.coarse.sites import sites
from edgems.fine import cells
from edgems.linalg.sparse import differences, sparse_plans
from edgems.paper import partition
from edgems.paper.patch import Patch
from edgems.paper.submeshes import assemble_patches, local_matrix
from edgems.runtime.parallel import together
from edgems.runtime.progress import track
from edgems.twolevel.formulation import Formulation


class PaperFormulation(Formulation[Patch]):
    """Solves on all fine dofs. The source enters the space only through vⁱ."""

    local_problem = Patch
    takes_any_load = False

    def _lay_out(self, boxes: Boxes) -> tuple[Cover, list[Patch]]:
        cover, plans = Cover(boxes, skeleton_only=False), sparse_plans()
        return cover, [Patch(cover, site, plans) for site in sites(cover)]

    def _numbers_needed(self) -> float:
        inner = np.array([patch.inner for patch in self.neighbourhoods], dtype=float) + 2
        dim = self.cover.numbering.dim
        fill = 3.5 * np.log2(inner) if dim == 2 else 12 * inner ** (1 / 3)
        return float(inner @ (fill + self.width)) + 4 * 3**dim * self.cover.halo.size

    def _allocate(self) -> None:
        self._weight = fem.Function(self.fine.cell_space)
        self._weight_load = self.fine.compile(self._weight * ufl.TestFunction(self.fine.V) * ufl.dx)
        self._robin = None  # a(1, v) on the boundary, which a level takes out of the data there
        if on_facets := self.fine.a.integrals_by_type("exterior_facet"):
            one = fem.Function(self.fine.V)
            one.x.array[:] = 1.0
            self._robin = self.fine.compile(ufl.action(ufl.Form(on_facets), one))

    def _prepare(self, boxes: np.ndarray, vertices: np.ndarray) -> Iterator[Sequence[Patch]]:
        fine, cover, numbering = self.fine, self.cover, self.cover.numbering
        self._matrix = local_matrix(fine.elements.form, fine.halo.size)
        chi = partition.partition_of_unity(cover, self.condensation)
        self._weight.x.array[:] = cells.function(fine, partition.weight(fine, chi), "").x.array
        chi = cover.halo.gather(chi)
        patches = {patch.vertex: patch for patch in self.neighbourhoods}
        changed = np.flatnonzero(vertices)
        # Neighbourhoods three vertices apart share no dof.
        colours = numbering.vertex_index(changed) % 3 @ 3 ** np.arange(numbering.dim)
        for colour in track(np.unique(colours), "submeshes"):
            some = changed[colours == colour]
            patch_of_box = np.full(numbering.boxes + 1, -1)
            patch_of_box[numbering.boxes_around(some)] = some[:, None]
            pieces = assemble_patches(
                fine,
                patch_of_box[cover.boxes.overlay.box],
                cover.boxes.vertex_owner,
                self._weight_load,
            )
            batch = [patches[vertex] for vertex in sorted(pieces)]
            with together(self.comm):
                for patch in batch:
                    patch.receive(pieces.pop(patch.vertex), chi)
            yield batch

    def _local_loads(
        self, loads: np.ndarray, boundary: np.ndarray | None, level: np.ndarray
    ) -> np.ndarray | None:
        # The paper has no Neumann data. Traces cannot carry it, so it is lifted as u_D is.
        if self._robin is not None:
            shift = self.fine.assemble(self._robin)[:, None] * level
            boundary = -shift if boundary is None else boundary - shift
        return None if boundary is None else np.ascontiguousarray(boundary)

    def apply(self, x: np.ndarray) -> np.ndarray:
        product = self.fine.halo.reduce(differences(self._matrix, self.fine.halo.gather(x)))
        sums = self.fine.constants.sums
        return product if sums is None else product + sums[:, None] * x

    def condense(self, loads: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        return np.ascontiguousarray(loads), None, np.zeros(loads.shape[1])

    def expand(self, u: np.ndarray, state: Any = None) -> np.ndarray:
        return u
