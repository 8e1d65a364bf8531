"""The approximate inverses of an assembled matrix that the PC chooses from. All is collective."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Array
from ...errors import ProblemError
from ...laplace.settings import Settings
from .fit_inverse import FitInverse
from .host_matrix import HostMatrix
from .layout import GridLayout
from .matrix_fit import POOR_MISFIT, MatrixFit
from .smoother import Smoother

# An inverse is exact if its error is below this. Rounding stays a hundred times lower, and a
# coefficient that varies by a hundredth over 2000 points is above.
EXACT_ERROR = 1e-10


class AssembledInverse(ABC):
    """An approximate inverse B of a host's matrix A, for vectors of this process's rows."""

    def __init__(self, matrix: HostMatrix) -> None:
        self.matrix = matrix
        self.solvers: list[Any] = []  # of the models, for the next matrix to keep what it can

    @abstractmethod
    def apply(self, rhs: Array, out: Array, transposed: bool) -> None:
        """Set `out` to B, or its transpose, times `rhs`."""

    @abstractmethod
    def describe(self) -> list[str]:
        """Return the lines of the PC's view."""

    @cached_property
    def error(self) -> float:
        """‖b − A B b‖ / ‖b‖ for a random b that A can reach, with rows scaled by the diagonal."""
        matrix = self.matrix
        rhs = matrix.product(matrix.random_vector() - 1.5)
        solution, sizes = np.empty_like(rhs), np.abs(matrix.diagonal)
        self.apply(rhs, solution, transposed=False)
        sizes[sizes == 0] = sizes.max(initial=0) or 1
        return matrix.norm((rhs - matrix.product(solution)) / sizes) / matrix.norm(rhs / sizes)


def invert(
    matrix: HostMatrix, layout: GridLayout, settings: Settings, previous: Sequence[Any]
) -> AssembledInverse:
    """Return the inverse of a matrix on a grid. `previous` are an earlier one's `solvers`."""
    fit = MatrixFit(matrix, layout)
    if layout.has_components and fit.largest_misfit > POOR_MISFIT:
        return _ByComponents(matrix, layout, settings, previous)
    return _Fitted(fit, settings, previous[0] if previous else None)


class _Fitted(AssembledInverse):
    """The inverse of a fit, between two smoothings of the rows where that is poor."""

    def __init__(self, fit: MatrixFit, settings: Settings, previous: Any) -> None:
        super().__init__(fit.matrix)
        self._inverse = FitInverse(fit, settings, previous)
        self.solvers = [self._inverse.solver]
        self._largest_misfit = fit.largest_misfit
        self._smoother: Smoother | None = None
        if fit.largest_misfit > POOR_MISFIT:
            seeds, allowed = (
                fit.to_rows(rows.view(np.uint8)) > 0
                for rows in (fit.misfit > POOR_MISFIT, ~fit.fixed)
            )
            # The condition number is about the grid's size over the band's width.
            smoother = Smoother(fit.matrix, seeds, allowed, math.isqrt(max(fit.layout.shape)))
            self._smoother = smoother if smoother.degree else None

    def apply(self, rhs: Array, out: Array, transposed: bool) -> None:
        if self._smoother is None:
            return self._inverse.apply(rhs, out, transposed)
        smoothed = np.zeros_like(out)
        self._smoother.improve(rhs, smoothed, transposed)
        self._inverse.apply(rhs - self.matrix.product(smoothed, transposed), out, transposed)
        out += smoothed
        self._smoother.improve(rhs - self.matrix.product(out, transposed), out, transposed)

    def describe(self) -> list[str]:
        lines = [f"largest misfit of a row: {self._largest_misfit:.1e}", *self._inverse.describe()]
        return [*lines, self._smoother.describe()] if self._smoother else lines


class _ByComponents(AssembledInverse):
    """The inverses of the components' own blocks, without the couplings between them."""

    def __init__(
        self, matrix: HostMatrix, layout: GridLayout, settings: Settings, previous: Sequence[Any]
    ) -> None:
        super().__init__(matrix)
        count = layout.shape[-1]
        self._rows = [slice((k - matrix.first_row) % count, None, count) for k in range(count)]
        self._blocks = []
        for k, rows in enumerate(self._rows):
            if not matrix.any(matrix.diagonal[rows]):
                raise ProblemError(
                    f"component {k} of the matrix has zeros on its diagonal, as a constraint does: "
                    "use PCFIELDSPLIT, and give LaplaceLikePC to the other components"
                )
            block = matrix.part(np.arange(matrix.local_size)[rows])
            self._blocks.append(
                invert(block, layout.of_one_component(), settings, previous[k : k + 1])
            )
        self.solvers = [solver for block in self._blocks for solver in block.solvers]

    def apply(self, rhs: Array, out: Array, transposed: bool) -> None:
        for rows, block in zip(self._rows, self._blocks):
            part = np.ascontiguousarray(rhs[rows])
            block.apply(part, solution := np.empty_like(part), transposed)
            out[rows] = solution

    def describe(self) -> list[str]:
        lines = []
        for k, block in enumerate(self._blocks):
            lines += [f"component {k}, on its own:", *(f"  {line}" for line in block.describe())]
        return lines


class SmootherAlone(AssembledInverse):
    """The inverse of a matrix that has no grid."""

    def __init__(self, matrix: HostMatrix) -> None:
        super().__init__(matrix)
        every_row = np.ones(matrix.local_size, bool)
        self._smoother = Smoother(matrix, every_row, every_row, 0)

    def apply(self, rhs: Array, out: Array, transposed: bool) -> None:  # noqa: D102
        out[:] = 0
        self._smoother.improve(rhs, out, transposed)

    def describe(self) -> list[str]:  # noqa: D102
        return [self._smoother.describe()]
