"""kronspec's operators and solvers as PETSc objects.

- `runtime` starts PETSc at the first call, if `compatibility` accepts it. Import PETSc from there.
- `c_api` and `c_operations` reach what petsc4py does not.
- `shell` makes a Mat of an operator, matrix-free or through `aij`. `vectors` does so for tensors.
- `pc` is the Laplace-like preconditioner, which `dmda` extends to other codes' matrices.
- `low_order` is the second preconditioner, with the choice between the two.
- `krylov` has the defaults of a KSP, and `options`, `arguments` and `command_line` the user's
  choices.
- `error_translation` turns PETSc's errors into kronspec's.
"""
