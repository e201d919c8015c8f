"""The local spaces. Each is written once, for both formulations."""

from edgems.multiscale.bases.basis import Basis
from edgems.multiscale.bases.haar import Haar
from edgems.multiscale.bases.hierarchical import Hierarchical
from edgems.multiscale.bases.msfem import MsFEM
from edgems.multiscale.bases.steklov import Steklov

__all__ = ["Basis", "Haar", "Hierarchical", "MsFEM", "Steklov"]
