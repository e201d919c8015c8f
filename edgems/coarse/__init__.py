"""Which fine cells and dofs make each coarse cell and neighbourhood, and on which rank."""
