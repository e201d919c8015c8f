"""Corner-point grids, and their conforming meshes. Nothing here knows a deck's syntax.

`grid` holds the cells, `pieces` cuts them, `faces` overlays the two sides of each fault,
`tetrahedra` fills the pieces, `barriers` carries the multipliers, and `blocks` coarsens.
"""
