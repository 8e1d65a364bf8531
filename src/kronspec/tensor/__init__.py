"""Tensors over MPI, Kronecker operators and Laplace-like solvers. No PDEs and no PETSc."""
