"""Mesh files, and dolfinx meshes from them or from grids."""
