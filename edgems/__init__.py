"""Edge multiscale finite elements for −∇·(κ∇u) = f with rough, high-contrast κ."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from edgems.exceptions import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from edgems.dynamics.eigenpairs import eigenpairs
    from edgems.dynamics.evolve import evolve
    from edgems.io.medium import read
    from edgems.multiscale.bases import Basis, Haar, Hierarchical, MsFEM, Steklov
    from edgems.multiscale.decomposition.grid import CoarseGrid
    from edgems.problem import MultiscaleProblem
    from edgems.reduced import MultiscaleSpace
    from edgems.sampling import sample
    from edgems.upscaling.call import upscale
    from edgems.upscaling.darcy import darcy_velocity
    from edgems.upscaling.tensor import effective_tensor

__version__ = "0.1.0"
__all__ = [
    "Basis",
    "CoarseGrid",
    "ConvergenceWarning",
    "Haar",
    "Hierarchical",
    "InputError",
    "MsFEM",
    "MultiscaleProblem",
    "MultiscaleSpace",
    "Steklov",
    "darcy_velocity",
    "effective_tensor",
    "eigenpairs",
    "evolve",
    "read",
    "sample",
    "upscale",
]

# Loaded on first use, so that `edgems --help` does not wait for dolfinx.
_HOMES = {
    "CoarseGrid": "multiscale.decomposition.grid",
    "MultiscaleProblem": "problem",
    "MultiscaleSpace": "reduced",
    "eigenpairs": "dynamics.eigenpairs",
    "evolve": "dynamics.evolve",
    "darcy_velocity": "upscaling.darcy",
    "effective_tensor": "upscaling.tensor",
    "read": "io.medium",
    "sample": "sampling",
    "upscale": "upscaling.call",
    **dict.fromkeys(["Basis", "Haar", "Hierarchical", "MsFEM", "Steklov"], "multiscale.bases"),
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"edgems.{_HOMES[name]}"), name)
    if name in ("gallery", "plot", "wavelets"):
        return import_module(f"edgems.{name}")
    raise AttributeError(f"module 'edgems' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "gallery", "plot", "wavelets", "__version__"]
