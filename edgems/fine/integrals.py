"""The compiled integrals of a form, which dolfinx does not expose."""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import fem


class Integral(NamedTuple):
    """One compiled integral of a form."""

    kind: fem.IntegralType
    number: int
    address: int
    entities: np.ndarray  # rows of (cell,) or (cell, local facet)
    coefficients: np.ndarray  # those of the form that it reads


def integrals(form: fem.Form) -> Iterator[Integral]:
    """The cell and exterior-facet integrals, numbered as dolfinx numbers them."""
    ufcx, ffi = form.ufcx_form, form.module.ffi
    for kind, columns in ((fem.IntegralType.cell, 1), (fem.IntegralType.exterior_facet, 2)):
        first, last = (ufcx.form_integral_offsets[kind.value + end] for end in (0, 1))
        for i in range(last - first):
            integral = ufcx.form_integrals[first + i]
            read = [c for c in range(ufcx.num_coefficients) if integral.enabled_coefficients[c]]
            yield Integral(
                kind,
                i,
                int(ffi.cast("uintptr_t", integral.tabulate_tensor_float64)),
                form._cpp_object.domains(kind, i).reshape(-1, columns),
                np.array(read, dtype=np.int8),
            )
