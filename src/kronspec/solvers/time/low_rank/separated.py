"""An equation at any time as sums of products of functions of one axis, for any bases to test."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import cast

import numpy as np
import scipy.sparse as sp
from scipy.fft import next_fast_len

from ...._types import Array
from ....basis import chebyshev
from ....basis.interface import Basis
from ....discretize.assembly import DiscreteOperator, assemble
from ....discretize.discrete_problem import DiscreteProblem
from ....discretize.trial_space import TrialSpace
from ....formats.tensor import Tensor
from ....formats.tucker import Tucker
from ....kronecker.operators import LinearCombination, kronecker_terms
from ....kronecker.terms import map_matrices

# A stretch is crossed several times, and its samples are kept until they come to so many entries.
_MOST_KEPT_ENTRIES = 2**25


class Quadrature:
    """Fejér's rule on an axis, exact for a product of so many of its polynomials.

    A *symbol* stands for the operator Σ c_m ∂^m. Its row m is the series of c_m.
    """

    def __init__(self, basis: Basis, factors: int) -> None:
        self.basis, self.size = basis, next_fast_len(factors * basis.size, real=True)
        self.weights = chebyshev.quadrature_weights(self.size - 1)[:, None] / 2

    def values(self, coefficients: Array, order: int = 0) -> Array:
        """A derivative of the series in each column, at the rule's points."""
        for _ in range(order):
            coefficients = self.basis.derivative(coefficients)
        return np.ascontiguousarray(chebyshev.to_values(chebyshev.resized(coefficients, self.size)))

    def image(self, symbol: Array, coefficients: Array) -> Array:
        """An operator applied to the series in each column, at the rule's points."""
        total = np.zeros((self.size, coefficients.shape[1]))
        for order in np.flatnonzero(symbol.any(axis=1)):
            total = total + self.values(symbol[order, :, None]) * self.values(coefficients, order)
        return total


def is_identity(symbol: Array) -> bool:
    return bool(symbol[0, 0] == 1 and np.count_nonzero(symbol) == 1)


class _Symbols:
    """An axis whose `matrix` of a term is its symbol. Symbols add and scale as matrices do."""

    def __init__(self, size: int, order: int) -> None:
        self._shape = order + 1, size
        self._known: dict[tuple[int, np.dtype, bytes], Array] = {}

    def matrix(self, order: int, coefficient: Array | None = None) -> Array:
        series = np.ones(1) if coefficient is None else coefficient
        symbol = np.zeros(self._shape, np.result_type(float, series))
        symbol[order, : len(series)] = series
        return self._known.setdefault((order, series.dtype, series.tobytes()), symbol)


@dataclass
class Instant:
    """The equation u̇ + A u = f at one time, where u is a trial function plus a lift.

    Attributes
    ----------
    operator : DiscreteOperator
        A, with symbols for matrices.
    terms : list of tuple
        Its Kronecker terms.
    lift : list of Tensor
        Coefficients whose sum takes the boundary data.
    lift_values, loads : list of Tensor
        Values at the quadrature's points, whose sums are the lift and f − A lift.
    """

    operator: DiscreteOperator
    terms: list[tuple[Array, ...]]
    lift: list[Tensor]
    lift_values: list[Tensor]
    loads: list[Tensor]


class SeparatedEquation:
    """The `Instant`s of a problem whose mass is a constant. Methods are collective."""

    def __init__(self, discrete: DiscreteProblem, tol: float) -> None:
        self.discrete, self._tol = discrete, tol
        problem = discrete.problem
        is_constant = all(c.constant is not None for c in problem.coefficients.values())
        factors = 2 if is_constant and not problem.has_moving_operator else 3
        self.rules = [Quadrature(basis, factors) for basis in discrete.space.bases]
        self._steady_operator = None if problem.has_moving_operator else self._operator(0.0)
        self._kept: dict[float, Instant] = {}
        self._kept_entries = 0

    def at(self, time: float) -> Instant:
        time = 0.0 if self.discrete.is_steady else time
        if time in self._kept:
            return self._kept[time]
        if self._kept_entries > _MOST_KEPT_ENTRIES:
            self._kept_entries -= _entries(self._kept.popitem()[1])
        self._kept[time] = instant = self._sampled(time)
        self._kept_entries += _entries(instant)
        return instant

    def forget(self) -> None:
        """Let go of the times so far."""
        if not self.discrete.is_steady:
            self._kept, self._kept_entries = {}, 0

    def values(self, coefficients: Tensor) -> Tensor:
        """Those of a function at the quadrature's points."""
        return coefficients.mode_products([rule.values for rule in self.rules])

    def _operator(self, time: float) -> DiscreteOperator:
        discrete, space = self.discrete, self.discrete.space
        problem = discrete.problem.at(time)
        axes = [*map(_Symbols, space.shape, problem.orders)]
        symbolic = SimpleNamespace(
            space=space,
            shape=space.shape,
            axes=axes,
            masses=[axis.matrix(0) for axis in axes],
            recombinations=[sp.identity(n, format="csr") for n in space.shape],
        )
        trial, interpolator = cast(TrialSpace, symbolic), discrete.interpolator
        return assemble(problem.coefficients, problem, trial, interpolator, self._tol, "kronecker")

    def _sampled(self, time: float) -> Instant:
        discrete, rate = self.discrete, 1 / self.discrete.mass_size
        operator = self._steady_operator or self._operator(time)
        terms = kronecker_terms(LinearCombination(operator.parts).scaled(rate))[0]
        lift, loads = discrete.lift(time), []
        if (source := discrete.source.at(time)).constant != 0:
            loads.append(self.values(discrete.interpolator.coefficients(source)) * rate)
        for part in lift:
            loads += self._images(terms, part * -1.0)
        return Instant(operator, terms, lift, [*map(self.values, lift)], loads)

    def _images(self, terms: list[tuple[Array, ...]], function: Tensor) -> list[Tucker]:
        assert isinstance(function, Tucker)
        images = map_matrices(terms, lambda k, one: self.rules[k].image(one, function.factors[k]))
        return [Tucker(function.core, factors, function.comm) for factors in images]


def _entries(instant: Instant) -> int:
    tensors = cast(list[Tucker], [*instant.lift, *instant.lift_values, *instant.loads])
    arrays = [array for one in tensors for array in (one.core, *one.factors)]
    arrays += [symbol for term in instant.terms for symbol in term]
    return sum(array.size for array in arrays)
