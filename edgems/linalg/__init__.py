"""Factors and Krylov methods. Nothing here knows of meshes."""
