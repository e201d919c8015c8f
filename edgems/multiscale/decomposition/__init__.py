"""Boxes, neighbourhoods, their dofs and owners. Nothing here knows the equation."""

from edgems.multiscale.decomposition.decomposition import Decomposition
from edgems.multiscale.decomposition.omega import Omega
from edgems.multiscale.decomposition.overlay import Overlay

__all__ = ["Decomposition", "Omega", "Overlay"]
