"""Sphinx: `make docs`."""

from mpi4py import MPI  # noqa: F401  (autodoc imports dolfinx, which needs libmpi loaded)

import edgems

project = "edgems"
release = edgems.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"edgems {release}"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["style.css"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
