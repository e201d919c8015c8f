"""Coefficient files, mesh files and output. The core imports none of it."""
