"""A Chebyshev smoother on a band of rows round those that a fit misses."""

import math

import numpy as np

from ..._types import Array
from ...parallel.messages import global_sum
from .host_matrix import HostMatrix

# The products of one smoothing may cost as much as this many with the whole matrix, which is about
# what the model's solver costs.
_BUDGET = 4
# The lower end of the interval of eigenvalues, times the square of the degree. It gave the fewest
# iterations for holes and jumps, as did a degree equal to the band's half width.
_LOWER_END = 4.0


class Smoother:
    """An approximate inverse S of the matrix's block on a band. All of it is collective.

    It is a polynomial in the matrix scaled by its diagonal and then by its rows' 1-norms, whose
    spectrum is within (0, 1] if it is positive definite. So S is definite and I − S A a
    contraction, on any number of processes. For another matrix, the degree is lowered until a
    random error shrinks.

    The band starts from the rows `seeds`, keeps to the rows `allowed`, and grows by up to `width`
    neighbours.
    """

    def __init__(self, matrix: HostMatrix, seeds: Array, allowed: Array, width: int) -> None:
        total, band, probe = matrix.mat.getSize()[0], seeds, matrix.random_vector()

        def affordable_degree(rows: Array) -> int:
            return math.floor(
                _BUDGET * total / int(global_sum(matrix.comm, np.count_nonzero(rows)))
            )

        grown = 0
        while grown < width:
            wider = band | (allowed & (matrix.product(probe * band) != 0))
            if grown and grown > affordable_degree(wider):
                break
            band, grown = wider, grown + 1
        self._rows = np.flatnonzero(band)
        self._row_count = int(global_sum(matrix.comm, len(self._rows)))
        self._block = matrix if self._row_count == total else matrix.part(self._rows)
        self.degree = max(_BUDGET, min(grown, affordable_degree(band)))

        block = self._block
        sizes = np.abs(block.diagonal)
        roots = np.sqrt(np.where(sizes > 0, sizes, 1))
        norms = roots * block.moduli_times(1 / roots)
        signs = np.conj(block.diagonal) / roots**2
        self._weights = signs / np.where(norms > 0, norms, 1)
        # In these units the error of a Hermitian matrix shrinks in the 2-norm too.
        units = np.sqrt(norms)
        error = (block.random_vector() - 1.5) / np.where(units > 0, units, 1)
        while self.degree and not block.norm(
            units * (error - self._solve(block.product(error), False))
        ) <= block.norm(units * error):
            self.degree //= 2

    def improve(self, residual: Array, out: Array, transposed: bool) -> None:
        """Add S, or its transpose, times a residual to `out`."""
        out[self._rows] += self._solve(residual[self._rows], transposed)

    def describe(self) -> str:
        """Return the line of the PC's view."""
        return f"Chebyshev smoother of degree {self.degree} on {self._row_count} rows"

    def _solve(self, residual: Array, transposed: bool) -> Array:
        lower = _LOWER_END / (self.degree + 1) ** 2
        centre, radius = (1 + lower) / 2, (1 - lower) / 2
        step = self._weights * residual / centre
        solution, ratio = step.copy(), radius / centre
        for _ in range(self.degree - 1):
            residual = residual - self._block.product(step, transposed)
            last, ratio = ratio, 1 / (2 * centre / radius - ratio)
            step = ratio * (last * step + 2 / radius * self._weights * residual)
            solution = solution + step
        return solution
