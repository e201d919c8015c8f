"""The cell problem on a dolfinx mesh."""
