"""The local spaces. Each is written once, for both formulations."""

from edgems.bases.basis import Basis
from edgems.bases.haar import Haar
from edgems.bases.hierarchical import Hierarchical
from edgems.bases.msfem import MsFEM
from edgems.bases.steklov import Steklov

__all__ = ["Basis", "Haar", "Hierarchical", "MsFEM", "Steklov"]
