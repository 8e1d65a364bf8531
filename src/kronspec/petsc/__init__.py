"""kronspec's operators and solvers as PETSc objects.

- `runtime` starts PETSc, once `compatibility` has accepted it. Import PETSc from there.
- `shell` makes a Mat of an operator, matrix-free or through `aij`. `vectors` does so for tensors.
- `pc` is the Laplace-like preconditioner, which `dmda` extends to other codes' matrices.
- `low_order` is the second preconditioner, with the choice between the two.
- `krylov` has the defaults of a KSP, and `options` and `arguments` the user's choices.
- `error_translation` turns PETSc's errors into kronspec's.
"""
