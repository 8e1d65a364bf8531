"""Data to full coefficient tensors."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .._types import Array, Comm, Matrix, Shape
from ..chebyshev import decay, series
from ..tensor.cp import CP
from ..tensor.full import FullTensor
from .box import Box
from .grid import Grid
from .survey import GridFunction, needed_degree, separated


def column_series(values: Array) -> Array:
    """Chebyshev coefficients of columns of values, exact for a constant column."""
    coefficients = series.to_coefficients(values)
    constant = (values == values[0]).all(axis=0)
    coefficients[:, constant] = series.resized(values[:1, constant], len(values))
    return coefficients


def interpolate(
    function: GridFunction, grid: Grid, then: Sequence[Matrix] | None = None
) -> FullTensor:
    """The coefficients of the interpolant on a Chebyshev grid, times a matrix along each axis."""
    then = then or [sp.identity(n, format="csr") for n in grid.shape]
    if (terms := separated(function, grid)) is not None:
        terms = terms.mapped([column_series] * len(then)).mapped(then)
        return terms.to_full(grid.comm) if isinstance(terms, CP) else terms.to_full()
    values = grid.tensor(function(grid))
    transforms: dict[tuple[int, int], Matrix] = {}
    for matrix, n in zip(then, values.shape):
        if (id(matrix), n) not in transforms:
            transforms[id(matrix), n] = matrix[:, :n] @ series.analysis(n - 1)
    return values.mapped([transforms[id(matrix), n] for matrix, n in zip(then, values.shape)])


def resolve(
    function: GridFunction, box: Box, comm: Comm, tol: float, limit: Shape
) -> tuple[FullTensor, bool]:
    """The interpolant of the lowest degree that reaches `tol`, and whether `limit` allowed it."""
    found = needed_degree(function, box, comm, tol, limit)
    degree = [top if n is None else min(top, n + n // 3 + 4) for n, top in zip(found, limit)]
    while True:
        tensor = interpolate(function, Grid.chebyshev(box, tuple(degree), comm))
        profiles, scale = tensor.profiles(), tensor.norm()
        found = [decay.resolving_degree(profile, scale, tol) for profile in profiles]
        raised = [
            min(top, 3 * n // 2) if f is None else n for f, n, top in zip(found, degree, limit)
        ]
        if raised == degree:
            cuts = [None if f is None else np.eye(f + 1, n + 1) for f, n in zip(found, degree)]
            return tensor.mapped(cuts), None not in found
        degree = raised
