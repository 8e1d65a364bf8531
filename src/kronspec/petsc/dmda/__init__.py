"""The Laplace-like PC for matrices that other codes assemble on a grid.

`layout` places the rows on the grid, by a DMDA or by a `grid_search` of the sparsity. `host_matrix`
is the Mat as seen through arrays. `matrix_fit` fits a Kronecker sum to it and measures the misfit,
`fit_inverse` solves with that sum, `smoother` mends the rows that it misses, and `inverse` puts
those together. The numerics are in `kronspec.stencils`.
"""
