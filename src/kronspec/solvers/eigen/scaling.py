"""The substitution u = exp(φ) v, which takes strong convection out of an eigenproblem.

For A:∇∇u + b·∇u, it does so if ∇φ = −A⁻¹b / 2. Any φ leaves the eigenvalues as they are, so a
polynomial near that one does as well.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ..._types import Array
from ...basis.decay import EPS
from ...discretize.coefficients import pure_orders
from ...discretize.problem import Problem
from ...equations.calculus import rewritten
from ...equations.conditions import Constraint, FaceCondition, Periodic, Robin
from ...equations.expression import Derivative, Expression, as_expression
from ...equations.operators import Operator
from ...fields.box import axis_name
from ...fields.field import Field
from ...fields.grid import Grid
from ...fields.pointwise import PointwiseData, resolved
from ...fields.sampling.data import Data
from ...fields.sampling.interpolators import interpolator_for
from ...fields.sampling.sampler import Sampler
from ...fields.space import Space
from ...formats.full import FullTensor
from ...parallel.messages import broadcast, global_max
from ..estimator.attempt import Solution
from .eigenpairs import normalized

_DEGREE = 24  # of φ: what that leaves of a smooth velocity is too weak to matter
# Eigenvalues have a condition number of up to exp(max φ − min φ). Below this range it is harmless.
_LEAST_RANGE = 5.0
_NEGLIGIBLE = 1e-13  # a coefficient of φ, relative to the largest, that is only rounding error
_ROUGHLY = 0.1  # the relative error of an eigenfunction that only has to show its size
_LOW_RANK_GRID = 96  # the degree of a grid that shows that size, where the whole is too large
_NO_CONVECTION = 1e-6  # a Péclet number that is all that rounding has left
_LEAST_SHARE = 0.5  # of A⁻¹b that must be a gradient, or the rest keeps the problem as it was


class Scaling:
    """The substitution for one problem, by the coefficients of φ. Its methods are collective."""

    def __init__(self, problem: Problem, series: Array) -> None:
        self.problem = problem
        space = Space.of_polynomials(problem.box, tuple(n - 1 for n in series.shape), problem.comm)
        own = series[space.layout.owned]
        self._exponent = Field(space, FullTensor(own, series.shape, problem.comm))
        self._slopes: list[Data] = []
        for axis, side in enumerate(problem.box):
            slope = chebyshev.chebder(series, axis=axis) / side.half_width
            is_constant = not slope.ravel()[1:].any()
            self._slopes.append(float(slope.flat[0]) if is_constant else self._exponent.diff(axis))

    @classmethod
    def of(cls, problem: Problem) -> "Scaling | None":
        """The scaling that a problem needs, or None if it needs none or has none."""
        axes = [
            axis
            for axis, own in enumerate(problem.constraints)
            if len(own) == 2 and not (own[0].row.low and own[0].row.high)
        ]
        has_slope = any(pure_orders(k, 1, problem.dim) in problem.coefficients for k in axes)
        has_pole = any(constraint.is_bounded for constraint in problem.all_constraints)
        if not has_slope or has_pole or problem.is_degenerate:
            return None
        series = broadcast(problem.comm, _exponent(problem, axes))
        return None if series is None else cls(problem, series)

    def operator(self, original: Operator) -> Operator:
        """exp(−φ) L exp(φ), still in divergence form."""
        slopes = [as_expression(slope) for slope in self._slopes]

        def shifted(node: Expression) -> Expression:
            is_shifted = isinstance(node, Derivative) and node.unknowns
            return node + slopes[node.axis] * node.operands[0] if is_shifted else node  # type: ignore[attr-defined]

        return Operator(rewritten(original._expression, shifted))

    @property
    def conditions(self) -> dict[str, Any]:
        """The conditions on v, as a `bc`."""
        table: dict[str, Any] = {"*": []}
        for constraint in self.problem.all_constraints:
            if constraint.row.low and constraint.row.high:
                table[axis_name(constraint.face.axis)] = Periodic()
            else:
                table.setdefault(constraint.face.name, []).append(self._condition(constraint))
        return table

    def _condition(self, constraint: Constraint) -> FaceCondition:
        side, slope = constraint.face.side, self._slopes[constraint.face.axis]
        weights = {order: weight * side**order for order, weight in constraint.row.weights}
        if not constraint.varying and (1 not in weights or slope == 0):
            return FaceCondition(weights, 0.0)
        rate = constraint.varying[0] if constraint.varying else weights.get(0, 0) / weights[1]
        if not callable(rate) and not callable(slope):
            return Robin(rate + side * slope, 1)
        return Robin(lambda *x: _at(rate, x) + side * _at(slope, x), 1)

    @property
    def magnification(self) -> float:
        """About how far exp(φ) magnifies the errors of a v that vanishes on the faces."""
        sizes = (abs(s) if not callable(s) else s._largest_value() for s in self._slopes)  # type: ignore[attr-defined]
        return math.prod(1 + 2 * side.half_width * s for side, s in zip(self.problem.box, sizes))

    def condition(self, v: Field) -> float:
        """The logarithm of the condition number that an eigenvalue has without the scaling."""
        space = v._space
        if space.format.is_low_rank:
            space = space.with_degree([min(n, _LOW_RANK_GRID) for n in space.degree])
        grid = space.grid()
        exponent, size = self._exponent._slab_on(grid), np.abs(v._slab_on(grid))  # type: ignore[arg-type]
        size = size / v._largest_value()
        logarithm = np.where(size > _NEGLIGIBLE, np.log(size + _NEGLIGIBLE), -np.inf)
        # The left eigenfunction is exp(−φ) v.
        peaks = [(logarithm + sign * exponent).max(initial=-np.inf) for sign in (1, -1)]  # type: ignore[operator]
        return float(global_max(grid.comm, peaks).sum())

    def undone(self, solution: Solution, is_degree_fixed: bool) -> Solution:
        """The eigenfunction u = exp(φ) v, whose error is that of v times the largest exp(φ)."""
        v, accuracy, label = solution.field, solution.accuracy, "an eigenfunction"
        space = v._space.joined(self._exponent._space)
        product = PointwiseData(lambda phi, v: np.exp(phi) * v, [self._exponent, v], space)
        peak = Field(*resolved(product, label, _ROUGHLY))._largest_value()
        noise = min(EPS * accuracy.scale / peak, _ROUGHLY)
        u, lost = Field(*resolved(product, label, noise)), 0.0
        if is_degree_fixed:
            sampler = Sampler(u, space.dim, label)
            whole, u = u, Field(v._space, interpolator_for(v._space, 0.0).coefficients(sampler))
            lost = (whole - u)._largest_value()
        unit = normalized(u)
        gain = unit._largest_value() / u._largest_value()
        accuracy = replace(
            accuracy,
            degree=u.degree,
            scale=unit._largest_value(),
            by_axis=gain * (accuracy.by_axis + lost / space.dim),
            rounding=gain * accuracy.rounding,
            coefficients=gain * accuracy.coefficients,
            solver=gain * accuracy.solver,
        )
        method = f"{solution.method}, scaled to remove the convection"
        misfit = gain * solution.misfit
        return replace(solution, field=unit, accuracy=accuracy, method=method, misfit=misfit)


def nearer_target(scaled: Problem, target: complex) -> complex:
    """A target with the same nearest eigenvalues, at the foot of the spectrum if that is known.

    Convection lifts them all by b² / 4a, so that from afar they are hard to tell apart.
    """
    zero, mass, scales = (0,) * scaled.dim, scaled.mass or {}, scaled.scales
    is_plain = set(scaled.orders) == {2} and not scaled.is_complex and mass.keys() == {zero}
    has_flux = any(c.row.order and c.row.low != -1 for c in scaled.all_constraints)
    if not is_plain or has_flux or zero not in scaled.coefficients or target.imag:
        return target
    grid = Grid(scaled.box, [np.linspace(-1, 1, 2 * _DEGREE + 1)] * scaled.dim, scaled.comm)
    for orders, function in scaled.coefficients.items():
        size = np.abs(function.all_values(grid)).max() / scales.length_factor(orders)
        if sum(orders) == 1 and size > _NO_CONVECTION * scales.unit:
            return target
    density = mass[zero].all_values(grid)
    if density.min() <= 0:
        return target
    foot = (scales.sign * scaled.coefficients[zero].all_values(grid) / density).min()
    return scales.sign * max(scales.sign * target.real, float(foot))


def _at(data: Data, coordinates: Sequence[Any]) -> Any:
    return data(*coordinates) if callable(data) else data


def _exponent(problem: Problem, axes: list[int]) -> Array | None:
    """The coefficients of a φ that varies along some axes and peaks at 0, if it is worth having."""
    dim = problem.dim
    space = Space.of_polynomials(problem.box, (_DEGREE,) * dim, problem.comm)
    grid, others = space.grid(), tuple(k for k in range(dim) if k not in axes)

    def values(*derivative: int) -> Array:
        function = problem.undivided.get(tuple(map(derivative.count, range(dim))))
        return np.broadcast_to(0.0 if function is None else function.all_values(grid), grid.shape)

    # A mixed derivative's coefficient is two entries of A.
    twice = np.stack(
        [np.stack([values(j, k) * (1 + (j == k)) for j in axes], -1) for k in axes], -1
    )
    try:
        wanted = np.linalg.solve(twice, -np.stack([*map(values, axes)], -1)[..., None])
    except np.linalg.LinAlgError:
        return None
    slopes = np.moveaxis(wanted[..., 0].real.mean(others, keepdims=True), -1, 0)
    widths = [side.half_width for side in problem.box]
    analysis, synthesis = space.bases[0].analysis(), space.bases[0].synthesis()

    def transformed(matrix: Array, array: Array) -> Array:
        for axis in axes:
            array = np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
        return array

    # Along each axis in turn, integrate the part of the slope that does not vary along the earlier.
    series = np.zeros(slopes.shape[1:])
    for index, (axis, slope) in enumerate(zip(axes, slopes)):
        part = tuple(slice(1 if k in axes[:index] else None) for k in range(dim))
        integral = chebyshev.chebint(transformed(analysis, slope)[part], axis=axis) * widths[axis]
        series[part] += np.delete(integral, -1, axis)
    series[np.abs(series) <= _NEGLIGIBLE * np.abs(series).max()] = 0.0
    exponent = transformed(synthesis, series)
    # ∇·(a∇u) has the first derivatives ∇a·∇u, and is symmetric as it stands.
    leading = np.abs(np.diagonal(twice, 0, -2, -1)).prod(-1) ** (1 / len(axes))
    if not leading.all() or np.ptp(exponent) < _LEAST_RANGE + np.ptp(np.log(leading)) / 2:
        return None
    found = (chebyshev.chebder(series, axis=k) / widths[k] for k in axes)
    found = (np.insert(slope, _DEGREE, 0.0, axis) for axis, slope in zip(axes, found))
    misfit = np.array([transformed(synthesis, slope) for slope in found]) - slopes
    if np.linalg.norm(misfit) > (1 - _LEAST_SHARE) * np.linalg.norm(slopes):
        return None
    ends = space.bases[0].vandermonde(np.linspace(-1, 1, 2 * _DEGREE + 1))
    series.flat[0] -= transformed(ends, series).max()
    return series[tuple(slice(used.max() + 1) for used in np.nonzero(series))]
