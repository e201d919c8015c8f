"""Boxes, neighbourhoods, their dofs and owners. Nothing here knows the equation."""

from edgems.decomposition.decomposition import Decomposition
from edgems.decomposition.omega import Omega
from edgems.decomposition.overlay import Overlay

__all__ = ["Decomposition", "Omega", "Overlay"]
