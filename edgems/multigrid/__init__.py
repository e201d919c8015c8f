"""One aggregation multigrid, for a graph and its near-nullspace. It knows nothing of meshes."""
