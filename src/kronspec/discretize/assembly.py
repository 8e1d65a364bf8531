"""From coefficients to Kronecker terms: a Laplace-like part, and whatever does not fit in it."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._types import Array, Matrix
from ..fields.sampling.grid_function import GridFunction
from ..fields.sampling.interpolator import Interpolator
from ..kronecker.kronecker_sum_fit import fit_kronecker_sum
from ..kronecker.operators import KroneckerProducts, KroneckerSum, LinearCombination, TensorMap
from ..kronecker.pointwise import GridTerm, Pointwise
from ..kronecker.terms import merge_terms
from .coefficients import Coefficients, Orders
from .problem import Problem
from .splitting import Splitting, TabulatedCoefficient, UnivariatePart
from .trial_space import TrialSpace

# How a coefficient that is not Laplace-like is applied: by the cheaper way, as Kronecker
# products, or point by point on the grid.
ROUTES = ("auto", "kronecker", "grid")

_NEGLIGIBLE = 1e-15  # a coefficient this far below the leading one is rounding error
_NEGLIGIBLE_MEAN = 1e-8  # a mean this far below its coefficient is taken for zero
_SPLITTING_SHARE = 1 / 100  # of the tolerance, so that the splitting never limits the accuracy
_LONGEST_GRID = 4096  # along a longer axis the square matrices to the grid would be too large
_ALWAYS_SPLIT = 3  # so few products beat the grid at any degree
# The cost of a mode product, in multiplications for each entry: a pass over memory, the padding
# of a band's dense blocks, and a transform for each degree, which symmetry nearly halves.
_PASS_COST, _BAND_PADDING, _TRANSFORM_COST = 16, 16, 0.6


@dataclass
class DiscreteOperator:
    """The matrices of one differential operator on a trial space.

    Attributes
    ----------
    on_coefficients : TensorMap
        From all the coefficients of a function to the equations.
    parts : list of (float, TensorMap)
        The weighted maps whose sum goes from the unknowns to the equations.
    preconditioning_operator : KroneckerSum or None
        The Laplace-like operator that has each coefficient's mean across the other axes. It is
        None where a mixed derivative dominates, since it would then precondition badly.
    is_laplace_like : bool
        Whether that is the operator itself.
    has_zeroth_order : bool
        Whether there is a term in u itself.
    notes : list of str
        Lines for ``-ksp_view``.
    """

    on_coefficients: TensorMap
    parts: list[tuple[complex, TensorMap]]
    preconditioning_operator: KroneckerSum | None
    is_laplace_like: bool
    has_zeroth_order: bool
    notes: list[str]


class _AxisTerm(NamedTuple):
    """The term c(x_axis) ∂^order along one axis, for a series c."""

    axis: int
    order: int
    series: Array

    @property
    def is_shift(self) -> bool:
        return self.order == 0 and len(self.series) == 1


def assemble(
    coefficients: Coefficients,
    problem: Problem,
    trial: TrialSpace,
    interpolator: Interpolator,
    tol: float,
    route: str,
) -> DiscreteOperator:
    """The discrete form of one of a problem's operators. Collective."""
    # A mixed derivative dominates if it takes more than a whole axis's share of the orders.
    is_dominated = any(
        sum(k / most for k, most in zip(orders, problem.orders) if k) > 1 for orders in coefficients
    )
    if is_dominated or trial.space.format.is_low_rank or max(trial.shape) > _LONGEST_GRID:
        route = "kronecker"
    terms = _SortedTerms(problem, trial, interpolator, tol, route)
    for orders, function in coefficients.items():
        terms.add(orders, function)
    result = terms.operator(needs_preconditioner=not is_dominated)
    if problem.is_degenerate and problem.mass is None and not trial.space.format.is_low_rank:
        # A coefficient that changes sign has a useless mean, but may serve as an axis's mass
        # matrix, as x does in u_xx − x u_yy. The PC finds that in the terms themselves.
        fit = fit_kronecker_sum(LinearCombination(result.parts))
        if fit is not None and fit[1] and not result.is_laplace_like:
            result.preconditioning_operator = None
    return result


class _SortedTerms:
    """The terms of an operator, sorted by how they will be applied."""

    def __init__(
        self,
        problem: Problem,
        trial: TrialSpace,
        interpolator: Interpolator,
        tol: float,
        route: str,
    ) -> None:
        self._scales, self._trial, self._interpolator = problem.scales, trial, interpolator
        self._tol, self._route = _SPLITTING_SHARE * tol, route
        self._laplace_like: list[_AxisTerm] = []
        self._products: list[Sequence[Matrix]] = []
        self._on_grid: list[GridTerm] = []
        self._averaged: list[_AxisTerm] = []  # the last two kinds, as the preconditioner has them
        self._splitting_error = 0.0
        self._has_zeroth_order = False

    def add(self, orders: Orders, function: GridFunction) -> None:
        """Add the term function · ∂^orders."""
        axes = [axis for axis, order in enumerate(orders) if order]
        if function.constant is not None:
            self._has_zeroth_order |= not axes
            self._add_constant(orders, axes, function.constant)
            return
        scales = self._scales
        stiffness = scales.stiffness(axes[0]) if len(axes) == 1 else 0.0
        reference = (stiffness or scales.unit) * scales.length_factor(orders)
        table = TabulatedCoefficient(function, self._interpolator, reference)
        if table.size <= _NEGLIGIBLE * reference:
            return
        self._has_zeroth_order |= not axes
        if len(axes) <= 1 and self._add_univariate_part(orders, axes, table):
            return
        if (splitting := self._split(table)) is not None:
            self._add_products(orders, splitting)
        else:
            to_grid = [axis.to_grid(order) for axis, order in zip(self._trial.axes, orders)]
            from_grid = [axis.from_grid for axis in self._trial.axes]
            self._on_grid.append(GridTerm(from_grid, table.slab(), to_grid))

    def _add_constant(self, orders: Orders, axes: list[int], value: complex) -> None:
        if len(axes) <= 1:
            axis = axes[0] if axes else 0
            self._laplace_like.append(_AxisTerm(axis, orders[axis], np.array([value])))
        else:
            factors = [np.array([value]), *[np.ones(1)] * (len(orders) - 1)]
            self._add_products(orders, Splitting([factors], 0.0))

    def _add_univariate_part(
        self, orders: Orders, axes: list[int], table: TabulatedCoefficient
    ) -> bool:
        """Add the Laplace-like part of an unmixed term, and return whether that is all of it."""
        part = table.univariate_part(axes or list(range(len(orders))))
        mean, axis = part.mean, axes[0] if axes else 0
        if not part.is_whole and abs(mean) <= _NEGLIGIBLE_MEAN * table.size:
            mean = 0.0  # rounding error here would make the preconditioner all but singular
        if not part.is_whole and not axes:
            mean += self._definiteness_lost(table, mean, part)
        terms = self._laplace_like if part.is_whole else self._averaged
        terms.append(_AxisTerm(axis, orders[axis], np.array([mean])))
        terms.extend(_AxisTerm(k, orders[axis], series) for k, series in part.lines.items())
        return part.is_whole

    def _definiteness_lost(
        self, table: TabulatedCoefficient, mean: complex, part: UnivariatePart
    ) -> float:
        """How far the univariate part of a reaction dips below the reaction's own least value.

        For a reaction that varies much, the dip would make the preconditioner indefinite.
        """
        sign, bases = self._scales.sign, self._trial.space.bases
        least = min(sign * value for value in table.value_range())
        dip = sign * mean.real + sum(
            min(sign * value for value in bases[axis].value_range(series.real))
            for axis, series in part.lines.items()
        )
        is_lost = dip < min(least, 0) - _NEGLIGIBLE_MEAN * table.size
        return sign * (least - dip) if is_lost else 0.0

    def _split(self, table: TabulatedCoefficient) -> Splitting | None:
        """The coefficient as a sum of products, or None if it goes to the grid."""
        degree = self._trial.space.degree
        if self._route == "grid":
            return None
        if self._route == "kronecker":
            return table.split_at_any_rank(self._tol)
        grid_cost = 2 * sum(_TRANSFORM_COST * n + _PASS_COST for n in degree)  # there and back
        cheapest_product = (_BAND_PADDING + _PASS_COST) * len(degree)
        splitting = table.split(self._tol, max(_ALWAYS_SPLIT, int(grid_cost / cheapest_product)))
        if splitting is None or len(splitting.terms) <= _ALWAYS_SPLIT:
            return splitting
        cost = sum(
            min(n, 2 * len(series) + _BAND_PADDING) + _PASS_COST
            for term in splitting.terms
            for n, series in zip(degree, term)
        )
        return splitting if cost <= grid_cost else None

    def _add_products(self, orders: Orders, splitting: Splitting) -> None:
        self._splitting_error = max(self._splitting_error, splitting.error)
        for term in splitting.terms:
            factors = zip(self._trial.axes, orders, term)
            self._products.append([axis.matrix(order, series) for axis, order, series in factors])

    def operator(self, needs_preconditioner: bool) -> DiscreteOperator:
        """The operator that the terms so far add up to."""
        trial, is_laplace_like = self._trial, not (self._products or self._on_grid)
        parts: list[KroneckerProducts | Pointwise] = []
        if self._products:
            own = self._kronecker_sum(self._laplace_like).terms if self._laplace_like else []
            parts.append(KroneckerProducts(merge_terms([*own, *self._products])))
        elif self._laplace_like or is_laplace_like:
            parts.append(self._kronecker_sum(self._laplace_like))
        if self._on_grid:
            parts.append(Pointwise(self._on_grid, trial.space.comm))
        on_unknowns = [part.composed_with(trial.recombinations) for part in parts]

        preconditioning_operator = None
        if is_laplace_like and isinstance(on_unknowns[0], KroneckerSum):
            preconditioning_operator = on_unknowns[0]
        elif needs_preconditioner:
            averaged = self._kronecker_sum(self._laplace_like + self._averaged)
            preconditioning_operator = averaged.composed_with(trial.recombinations)
        return DiscreteOperator(
            LinearCombination([(1.0, part) for part in parts]),
            [(1.0, part) for part in on_unknowns],
            preconditioning_operator,
            is_laplace_like,
            self._has_zeroth_order,
            self._notes(),
        )

    def _kronecker_sum(self, terms: Sequence[_AxisTerm]) -> KroneckerSum:
        # A constant goes into the shift, so that equal axes keep equal pencils.
        shift = sum(term.series[0].item() for term in terms if term.is_shift)
        pencils = []
        for k, (axis, mass) in enumerate(zip(self._trial.axes, self._trial.masses)):
            own = [axis.matrix(t.order, t.series) for t in terms if t.axis == k and not t.is_shift]
            pencils.append((reduce(operator.add, own) if own else 0 * mass, mass))
        return KroneckerSum(pencils, shift)

    def _notes(self) -> list[str]:
        routes = []
        if self._laplace_like or self._products:
            routes.append("Kronecker terms")
        if self._on_grid:
            routes.append("pointwise on a grid")
        error = f"{self._splitting_error:.1e}" if self._splitting_error else "0 (exact)"
        return [f"route: {' and '.join(routes)}", f"splitting error: {error}"]
