"""The local spaces. Each is written once, against `protocol.LocalProblem`."""

from edgems.bases.haar import Haar
from edgems.bases.hierarchical import Hierarchical
from edgems.bases.msfem import MsFEM
from edgems.bases.steklov import Steklov

__all__ = ["Haar", "Hierarchical", "MsFEM", "Steklov"]
