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
from ..runtime import PETSc
from .fit_inverse import FitInverse
from .host_matrix import HostMatrix
from .layout import GridLayout
from .matrix_fit import POOR_MISFIT, MatrixFit
from .smoother import Smoother

# An inverse is exact if its error is below this. Rounding can give 1e-11 on 500 points a side.
EXACT_ERROR = 1e-9
# The residual of a rough solution that rounding alone leaves. No solver could do better.
_ROUNDING = 2e-14
# Beyond this misfit the components do not share one operator, as those of elasticity do not.
_UNLIKE_COMPONENTS = 0.05
# The largest eigenvalue of B A, over the grid's size, at which B still beats a smoother alone.
_MOST_GROWTH = 10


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
        """The relative residual for a random solution, or the error for a smooth one if larger.

        A slow change of a coefficient hardly shows in the first. The second is measured only if the
        first is more than rounding, since it would otherwise show the condition number alone.
        """
        matrix, sizes = self.matrix, np.abs(self.matrix.diagonal)
        sizes[sizes == 0] = sizes.max(initial=0) or 1
        rhs = matrix.product(matrix.random_vector() - 1.5)
        residual = rhs - matrix.product(self._solution(rhs))
        rough = matrix.norm(residual / sizes) / matrix.norm(rhs / sizes)
        if rough <= _ROUNDING:
            return rough
        smooth = self._solution(sizes * matrix.random_vector())
        error = smooth - self._solution(matrix.product(smooth))
        return float(np.max([rough, matrix.norm(error) / matrix.norm(smooth)]))

    def _solution(self, rhs: Array) -> Array:
        rhs = rhs.astype(PETSc.ScalarType, copy=False)
        self.apply(rhs, solution := np.empty_like(rhs), transposed=False)
        return solution


def invert(
    matrix: HostMatrix, layout: GridLayout, settings: Settings, previous: Sequence[Any]
) -> AssembledInverse:
    """Return the inverse of a matrix on a grid. `previous` are an earlier one's `solvers`."""
    if layout.box_count > matrix.comm.size:
        return _Reordered(matrix, layout, settings, previous)
    fit = MatrixFit(matrix, layout)
    if layout.has_components and fit.largest_misfit > _UNLIKE_COMPONENTS:
        return _ByComponents(matrix, layout, settings, previous)
    for is_flat in (False, True):
        fit = MatrixFit(matrix, layout, is_flat) if is_flat else fit
        if fit.model is None or not fit.model.is_void:
            fitted = _Fitted(fit, settings, previous[0] if previous else None)
            if fitted.is_sound(fit):
                return fitted
    return SmootherAlone(matrix)


class _Fitted(AssembledInverse):
    """The inverse of a fit, between two smoothings of the rows where that is poor."""

    def __init__(self, fit: MatrixFit, settings: Settings, previous: Any) -> None:
        super().__init__(fit.matrix)
        self._inverse = FitInverse(fit, settings, previous)
        self.solvers = [self._inverse.solver]
        self._largest_misfit = fit.largest_misfit
        self._smoother: Smoother | None = None
        if fit.largest_misfit > POOR_MISFIT:
            seeds, allowed = map(fit.mask_of_rows, (fit.misfit > POOR_MISFIT, ~fit.fixed))
            # The condition number is about the grid's size over the band's width.
            smoother = Smoother(fit.matrix, seeds, allowed, math.isqrt(max(fit.layout.shape)))
            self._smoother = smoother if smoother.degree else None

    def is_sound(self, fit: MatrixFit) -> bool:
        """Return False if B is far too large for some modes, of a matrix that may be definite.

        A KSP would be slow then, and its preconditioned norm would hide the error.
        """
        model, matrix, inverse = fit.model, self.matrix, self._inverse
        if model is None or inverse.is_indefinite or inverse.is_far_too_low:
            return not inverse.is_far_too_low
        if fit.largest_misfit <= POOR_MISFIT:
            return True
        roots = np.sqrt(np.abs(matrix.diagonal)) * fit.mask_of_rows(~fit.fixed)
        with np.errstate(all="ignore"):
            x = self._solution(roots * matrix.random_vector())
            image = matrix.product(x)
            # The energy norm, where there is one, is blind to a null mode in x.
            dual = image if model.symmetry == "Hermitian" else roots**2 * x
            grown, size = matrix.dot(dual, self._solution(image)), matrix.dot(dual, x)
        return abs(grown) <= _MOST_GROWTH * max(fit.layout.shape) * abs(size)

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


class _Reordered(AssembledInverse):
    """The inverse, in the natural order, of a matrix on one process that is numbered box by box."""

    def __init__(
        self, matrix: HostMatrix, layout: GridLayout, settings: Settings, previous: Sequence[Any]
    ) -> None:
        super().__init__(matrix)
        self._order = layout.rows(np.indices(layout.shape).reshape(len(layout.shape), -1))
        natural = GridLayout.natural(layout.shape, layout.has_components)
        self._inverse = invert(matrix.reordered(self._order), natural, settings, previous)
        self.solvers = self._inverse.solvers

    def apply(self, rhs: Array, out: Array, transposed: bool) -> None:
        self._inverse.apply(rhs[self._order], solution := np.empty_like(out), transposed)
        out[self._order] = solution

    def describe(self) -> list[str]:
        return self._inverse.describe()


class SmootherAlone(AssembledInverse):
    """The inverse of a matrix that has no grid, or that no Kronecker sum is near."""

    def __init__(self, matrix: HostMatrix) -> None:
        super().__init__(matrix)
        every_row = np.ones(matrix.local_size, bool)
        self._smoother = Smoother(matrix, every_row, every_row, 0)

    def apply(self, rhs: Array, out: Array, transposed: bool) -> None:
        """Set `out` to the smoother, or its transpose, times `rhs`."""
        out[:] = 0
        self._smoother.improve(rhs, out, transposed)

    def describe(self) -> list[str]:
        """Return the line of the PC's view."""
        return [f"no Kronecker sum fits, so there is only a {self._smoother.describe()}"]
