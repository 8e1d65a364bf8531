"""Kronecker sums fitted to sparse matrices on a grid, and their fast solution. No PETSc.

`lines` samples a matrix along lines of its grid, `fit` takes a pencil for each axis from those, and
`pencils` brings them into the form of a `model`. `fast_solver` inverts a model by `transforms` on
all axes but one and a `line_solver` on that, and `pins` holds a few points at zero. `boxes` says
which process has which points. Axes run from the slowest to the fastest.
"""
