"""One neighbourhood's submesh, and its local problems as dolfinx Functions."""

import gc
import weakref
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from edgems.checks import whole_number
from edgems.exceptions import InputError
from edgems.multiscale.decomposition import Decomposition, Overlay
from edgems.multiscale.local.forms import LocalForms, objection_to_forms
from edgems.multiscale.local.meshed import MeshedNeighbourhood
from edgems.multiscale.local.partition import partition_of_unity, weight
from edgems.multiscale.local.submesh import Submesh
from edgems.operator import Operator, cells
from edgems.runtime.parallel import together
from edgems.runtime.threads import one_thread

_MOST_ALIVE = 150  # submeshes; some hundreds use up MPI's communicators, and it aborts
_alive: weakref.WeakSet[Any] = weakref.WeakSet()


class LocalFunctions:
    """What `MultiscaleProblem.neighbourhood` returns, for κ as it was then. Calls are collective.

    Its submesh is shared among the ranks as the mesh is. Up to 150 may be kept at once.

    Attributes:
        mesh: The submesh of ω.
        chi: χ of its vertex.
        kappa_tilde: κ̃, constant on each cell. H is the longest side of any coarse cell.
        neumann: vⁱ. Unless a boundary holds it, it is fixed only up to a constant.
    """

    def __init__(
        self,
        operator: Operator,
        submesh: Submesh,
        local: MeshedNeighbourhood | None,
        owner: int,
        dofs: np.ndarray | None,
        kappa_tilde: np.ndarray,
    ) -> None:
        self._comm, self._submesh, self._local, self._owner = operator.comm, submesh, local, owner
        self.mesh, self._parent, dofs = submesh.mesh, operator.V, self._comm.bcast(dofs, root=owner)
        self._here, order = np.flatnonzero(submesh.patch >= 0), np.argsort(dofs)
        numbers = operator.halo.to_global(submesh.parent_dof[self._here])
        self._places, self._size = order[np.searchsorted(dofs[order], numbers)], len(dofs)
        self.kappa_tilde = submesh.on_cells(kappa_tilde)
        [self.chi] = self._functions(lambda o: np.pad(o.chi, (0, len(o.boundary)))[:, None])
        [self.neumann] = self._functions(MeshedNeighbourhood.neumann)

    def extend(self, trace: Any) -> fem.Function:
        """The κ-harmonic function with this trace on ∂ω, as `Neighbourhood.extend` finds it.

        Args:
            trace: A Function on `mesh` or in the problem's space, or a function of the points x.
        """
        given, space = fem.Function(self._submesh.V), getattr(trace, "function_space", None)
        ours = space is not None and space.mesh is self.mesh
        if space is not None and space == self._parent:
            given.x.array[:] = trace.x.array[self._submesh.parent_dof]
        elif ours or (callable(trace) and not isinstance(trace, ufl.classes.Expr)):
            with together(self._comm):
                given.interpolate(trace)
        else:
            raise InputError(
                "a trace is a function of x, or a Function on the neighbourhood's mesh or in the "
                "space of a"
            )
        values = np.zeros((self._size, 1), given.x.array.dtype)
        for places, some in self._comm.allgather((self._places, given.x.array[self._here])):
            values[places, 0] = some
        return self._functions(lambda o: _extended(o, values[o.inner :]))[0]

    def steklov(self, count: int, weighted: bool = False) -> tuple[np.ndarray, list[fem.Function]]:
        """Up to ``count`` lowest Steklov eigenvalues, and their modes.

        These are orthonormal on ∂ω; with ``weighted``, in the weight κ.
        """
        values, traces = self._on_owner(lambda o: o.steklov(count, weighted))
        return values, self._functions(lambda o: _extended(o, traces))

    def _on_owner[T](self, work: Callable[[MeshedNeighbourhood], T]) -> T:
        with one_thread(), together(self._comm):
            result = self._local and work(self._local)
        return self._comm.bcast(result, root=self._owner)

    def _functions(self, work: Callable[[MeshedNeighbourhood], np.ndarray]) -> list[fem.Function]:
        functions = []
        for column in self._on_owner(work).T:
            functions.append(u := fem.Function(self._submesh.V))
            u.x.array[self._here] = column[self._places]
            u.x.scatter_forward()
        return functions


def _extended(local: MeshedNeighbourhood, traces: np.ndarray) -> np.ndarray:
    inner = local.extend(np.ascontiguousarray(traces).view(float))
    return np.vstack(
        [np.ascontiguousarray(inner).view(traces.dtype), traces * local.free_boundary[:, None]]
    )


class LocalProblems:
    """What all vertices' `LocalFunctions` share, for the operator's present values. Collective."""

    def __init__(self, operator: Operator, overlay: Overlay) -> None:
        if objection := objection_to_forms(operator, "look at basis_function instead"):
            raise InputError(objection)
        layout = Decomposition(overlay, operator.nullspace.fixed, skeleton_only=False)
        self._operator, self._decomposition = operator, layout
        self._forms = LocalForms(operator, layout)
        chi = partition_of_unity(operator, layout, layout.vertex_owner >= 0)
        self._weights = chi, weight(operator, layout, chi), cells.kappa(operator)

    def at(self, vertex: int | Sequence[int]) -> LocalFunctions:
        layout, number = self._decomposition, self._number(vertex)
        if layout.comm.allreduce(len(_alive), op=MPI.MAX) >= _MOST_ALIVE:
            gc.collect()
            if layout.comm.allreduce(len(_alive), op=MPI.MAX) >= _MOST_ALIVE:
                raise InputError(
                    f"MPI has room for only {_MOST_ALIVE} neighbourhoods at once: keep the arrays "
                    "that you need, and let the earlier ones and their Functions go"
                )
        [(submesh, mine)] = self._forms.neighbourhoods([np.array([number])], *self._weights)
        _alive.add(submesh.mesh)
        local, owner = mine[0] if mine else None, int(layout.vertex_owner[number])
        dofs = None if local is None else layout.halo.to_global(local.dofs)
        return LocalFunctions(self._operator, submesh, local, owner, dofs, self._weights[1])

    def _number(self, vertex: Any) -> int:
        numbering = self._decomposition.numbering
        if isinstance(vertex, Sequence | np.ndarray) and len(vertex) == numbering.dim:
            ends = zip(vertex, numbering.box_shape, strict=True)
            index = [whole_number("a vertex's index", i, 0, last) for i, last in ends]
            vertex = int(numbering.vertex_at(np.array(index)))
        last = numbering.vertices - 1
        number = whole_number("the vertex, unless it is an index an axis,", vertex, 0, last)
        if self._decomposition.vertex_owner[number] < 0:
            raise InputError(f"no cell of the mesh lies around vertex {number}: choose another")
        return number
