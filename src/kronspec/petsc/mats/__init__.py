"""A Kronecker operator as a PETSc Mat: a matrix-free shell, or assembled."""
