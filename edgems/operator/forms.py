"""Checking and compiling the user's forms."""

import platform
import zlib
from collections.abc import Sequence
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from llvmlite import binding

from edgems.exceptions import InputError

_CELLS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
_FAMILIES = {
    "N1E": "H(curl) (Nédélec)",
    "N2E": "H(curl) (Nédélec)",
    "RT": "H(div) (Raviart–Thomas)",
    "BDM": "H(div) (Brezzi–Douglas–Marini)",
    "CR": "nonconforming (Crouzeix–Raviart)",
    "HHJ": "Hellan–Herrmann–Johnson",
    "iso": "iso-refined (macro)",
}


def fast_jit_options() -> dict[str, Any]:
    """Compile element kernels for this processor. Its name keys the cache of the kernels."""
    if platform.machine() != "x86_64":
        return {}
    processor = zlib.crc32(binding.get_host_cpu_features().flatten().encode())
    return {"cffi_extra_compile_args": ["-O3", "-g0", "-march=native", f"-DCPU={processor}"]}


def space_of(a: ufl.Form) -> fem.FunctionSpace:
    """The space of a bilinear form that we can solve. Refuses any other by name."""
    if isinstance(a, ufl.Form) and any(argument.part() is not None for argument in a.arguments()):
        raise InputError("mixed spaces are not supported: use one continuous Lagrange space")
    _check_rank(a, "a", 2)
    V, trial = (argument.ufl_function_space() for argument in a.arguments())
    if trial != V:
        raise InputError("the trial and test functions of a must share one space")
    if V.mesh.topology.cell_name() not in _CELLS:
        raise InputError(
            f"{V.mesh.topology.cell_name()} cells are not supported: use {', '.join(_CELLS)} cells"
        )
    if what := unsupported(V.ufl_element()):
        raise InputError(
            f"{what} elements are not supported: use continuous Lagrange elements, scalar or "
            "vector-valued, of any degree"
        )
    if dolfinx.default_real_type != np.float64:
        raise InputError("this dolfinx is built for single precision: use a double-precision build")
    if V.mesh.geometry.x.dtype != np.float64:
        raise InputError("single-precision meshes are not supported: build it with float64")
    _check_terms(a, "a", V, ("cell", "exterior_facet"))
    return V


def unsupported(element: Any) -> str | None:
    """What an element is, in plain words, unless it is one that we solve for."""
    if element.is_mixed:
        return "mixed"
    if element.is_quadrature:
        return "quadrature"
    if element.discontinuous:
        return "discontinuous"
    if element.is_custom_element:
        return "enriched or custom"
    if (family := element.element_family) != basix.ElementFamily.P:
        return _FAMILIES.get(family.name, family.name)
    return None if element.basix_element.interpolation_is_identity else "Bernstein and other modal"


def check_options(kind: object, entity_maps: object, P: object) -> None:
    """LinearProblem's, which change nothing here."""
    if P is not None:
        _check_rank(P, "P", 2, "leave it out, as edgems builds its own preconditioner")
    if not isinstance(kind, str | None):
        raise InputError("kind names the blocks of a system, and those are not supported: drop it")
    if not isinstance(entity_maps, Sequence | None):
        raise InputError("entity_maps must be a list, as in LinearProblem")


def check_bilinear(form: ufl.Form, name: str, V: fem.FunctionSpace) -> None:
    """Refuse anything but a bilinear form on V."""
    _check_rank(form, name, 2, "write it as a is written, as in inner(u, v) * dx")
    if any(argument.ufl_function_space() != V for argument in form.arguments()):
        raise InputError(f"{name} and a are on different spaces: use the u and v of a in it")
    _check_terms(form, name, V, ("cell", "exterior_facet"))


def is_zero(L: object) -> bool:
    """Whether a load is like 0 * v * dx, which UFL strips of its test function."""
    if isinstance(L, ufl.Form):
        return all(isinstance(term.integrand(), ufl.classes.Zero) for term in L.integrals())
    return isinstance(L, ufl.ZeroBaseForm)


def check_load(L: ufl.Form, V: fem.FunctionSpace) -> None:
    """Refuse anything but a linear form on V."""
    _check_rank(L, "L", 1)
    if L.arguments()[0].ufl_function_space() != V:
        raise InputError("L and a are on different spaces: use the test function of a in L")
    # dolfinx assembles any load that we cannot, so any kind of integral will do.
    _check_terms(L, "L", V, None)


def _check_rank(form: object, name: str, rank: int, cure: str = "pass a, then L") -> None:
    wanted = f"{name} must be a {'bilinear' if rank == 2 else 'linear'} UFL form"
    if isinstance(form, fem.Form):
        raise InputError(f"{wanted}, not compiled: pass the UFL form that you gave to fem.form")
    if isinstance(form, list | tuple):
        raise InputError(f"{wanted}, not a list: mixed and block systems are not supported")
    if not isinstance(form, ufl.Form):
        raise InputError(f"{wanted}, an integrand times dx or ds, not {type(form).__name__}")
    if len(form.arguments()) != rank:
        raise InputError(
            f"{wanted}, and has {len(form.arguments())} test and trial functions, not {rank}: "
            + cure
        )


def _check_terms(
    form: ufl.Form, name: str, V: fem.FunctionSpace, kinds: tuple[str, ...] | None
) -> None:
    for integral in form.integrals():
        kind = integral.integral_type()
        if kinds and kind not in kinds:
            raise InputError(
                f"{name} has {kind.replace('_', '-')} terms, which are not supported: use dx "
                "and ds terms only"
            )
        tagged = integral.subdomain_id() not in ("everywhere", "otherwise")
        if tagged and integral.subdomain_data() is None:
            raise InputError(
                f"{name} integrates over subdomain {integral.subdomain_id()} of no tags: give "
                "the measure its subdomain_data"
            )
    values = [c.x.array for c in form.coefficients()] + [c.value for c in form.constants()]
    scalar = np.dtype(dolfinx.default_scalar_type)
    if scalar.kind != "c" and (
        any(map(np.iscomplexobj, values))
        or ufl.algorithms.extract_type(form, ufl.classes.ComplexValue)
    ):
        raise InputError(
            f"{name} has complex scalars, and this dolfinx is built for real ones: use a complex "
            "build, such as that of make install-complex"
        )
    for dtype in {value.dtype for value in values} - {scalar}:
        what = "real" if dtype == np.float64 else "single-precision"
        raise InputError(f"{name} has {what} coefficients: use {scalar}, as this dolfinx does")
    if any(domain != V.mesh.ufl_domain() for domain in ufl.domain.extract_domains(form)):
        raise InputError(f"{name} has coefficients on another mesh: interpolate them onto this one")
