"""Sphinx: `make docs`."""

from mpi4py import MPI  # noqa: F401  (autodoc imports dolfinx, which needs libmpi loaded)

project = "edgems"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
