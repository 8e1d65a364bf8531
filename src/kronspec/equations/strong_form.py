"""The strong form of an expression that is linear in u: Σ c ∂^α u, by the product rule."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .expression import Derivative, Expression, Operation, U, nodes
from .formula import to_data

# A derivative, as the axes along which it is taken, in ascending order: (0, 0, 2) is ∂x² ∂z.
Axes = tuple[int, ...]


def with_axis(axes: Axes, axis: int) -> Axes:
    """One more derivative."""
    return tuple(sorted((*axes, axis)))


def orders_along(axes: Axes, dim: int) -> tuple[int, ...]:
    """How often a derivative is taken along each axis of a box."""
    return tuple(axes.count(axis) for axis in range(dim))


class DataFactor(NamedTuple):
    """A derivative of some data."""

    data: Callable[..., Any]
    axes: Axes


class Monomial(NamedTuple):
    """The term scalar · Π factors · ∂^axes u."""

    scalar: complex
    factors: tuple[DataFactor, ...]
    axes: Axes


# Monomials by what makes them alike. They stay in order of appearance, which unlike the `id` of
# their data is the same on every process.
_Sum = dict[Hashable, Monomial]


class Expander:
    """The expansion into monomials, which remembers the subtrees that it has seen.

    A subtree without u is a coefficient where it multiplies u, and is left out elsewhere.
    """

    def __init__(self, known: Mapping[Expression, Iterable[Monomial]] = {}) -> None:
        self._sums = {expression: _plus({}, terms) for expression, terms in known.items()}
        self._data: dict[Expression, Any] = {}

    def monomials(self, expression: Expression) -> list[Monomial]:
        """The terms in u, with like ones added together and none that is zero."""
        for node in nodes(expression, containing=U.name, done=self._sums):
            self._sums[node] = self._expanded(node)
        return list(self._sums.get(expression, {}).values())

    def _expanded(self, node: Expression) -> _Sum:
        if not node.operands:
            return _plus({}, [Monomial(1.0, (), ())])
        sums = [self._sums.get(operand, {}) for operand in node.operands]
        if isinstance(node, Derivative):
            return _plus({}, product_rule(sums[0].values(), node.axis))
        assert isinstance(node, Operation)
        if node.function is np.add:
            return _plus(sums[0], sums[1].values())
        coefficients = [operand for operand in node.operands if U.name not in operand.symbols]
        assert node.function is np.multiply and coefficients, "the expression is not linear in u"
        return _plus({}, self._scaled((sums[0] or sums[1]).values(), coefficients[0]))

    def _scaled(self, terms: Iterable[Monomial], coefficient: Expression) -> Iterator[Monomial]:
        if coefficient not in self._data:
            self._data[coefficient] = to_data(coefficient)
        data = self._data[coefficient]
        for term in terms:
            if callable(data):
                yield term._replace(factors=(DataFactor(data, ()), *term.factors))
            else:
                yield term._replace(scalar=data * term.scalar)


def product_rule(terms: Iterable[Monomial], axis: int) -> Iterator[Monomial]:
    """The terms of the derivative of a sum."""
    for term in terms:
        yield term._replace(axes=with_axis(term.axes, axis))
        for k, (data, axes) in enumerate(term.factors):
            factor = DataFactor(data, with_axis(axes, axis))
            yield term._replace(factors=(*term.factors[:k], factor, *term.factors[k + 1 :]))


def _plus(start: _Sum, terms: Iterable[Monomial]) -> _Sum:
    """A new sum, with more terms."""
    result = dict(start)
    for term in terms:
        factors = Counter((id(data), axes) for data, axes in term.factors)
        key = term.axes, frozenset(factors.items())
        if key in result:
            term = result[key]._replace(scalar=result[key].scalar + term.scalar)
        result[key] = term
        if not term.scalar:
            del result[key]
    return result
