"""The Galerkin solve in V_off, and the solvers of its matrix."""
