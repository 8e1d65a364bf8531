"""From the equation of one condition to the simplest kind of condition that states it."""

import math
from collections.abc import Sequence
from typing import Any

from ..equations.calculus import substitute
from ..equations.conditions import Condition, FaceCondition, Robin
from ..equations.expression import Expression, U, Unknown
from ..equations.formula import to_data
from ..equations.linear_equation import LinearEquation, split_linear
from ..equations.strong_form import Monomial
from ..errors import ProblemError
from ..fields.box import Face
from ..fields.sampling.data import Data, at_time, depends_on_time
from .linearity import is_parameter
from .reader import Reader


def face_condition(
    expression: Expression, name: str, face: Face, reader: Reader
) -> FaceCondition | Condition:
    """The condition `expression` = 0 for the unknown with this name."""
    symbol = reader.unknowns.symbols[name]
    refusal = ProblemError(
        f"a condition of {name} needs {name} or {name}_n, and no {name}_t, {name}_tt or lambda, "
        f"as in '{name} + 2*{name}_n = x'"
    )
    if symbol.name not in expression.unknowns or any(map(is_parameter, expression.unknowns)):
        raise refusal
    if expression.unknowns == symbol.unknowns and reader.algebra.is_linear(expression):
        in_u = expression if symbol is U else substitute(expression, symbol, U)
        equation = split_linear(reader.algebra.checked(in_u))
        if not (terms := equation.L._monomials):
            raise refusal
        if all(axis == face.axis for term in terms for axis in term.axes):
            return _across(face, equation)
    return Condition(substitute(expression, U, Unknown(name)))


def _across(face: Face, equation: LinearEquation) -> FaceCondition:
    """A linear condition whose derivatives are all across the face."""
    terms = equation.L._monomials
    by_order: dict[int, list[Monomial]] = {}
    for term in terms:
        outward = term._replace(scalar=term.scalar * face.side ** len(term.axes))
        by_order.setdefault(len(term.axes), []).append(outward)
    weights: dict[int, Any] = {order: _weight(alike) for order, alike in by_order.items()}
    if not any(map(callable, weights.values())):
        return FaceCondition(weights, to_data(equation.source))
    if max(weights) > 1:
        raise ProblemError(
            f"the coefficients of a condition with u_{'n' * max(weights)} must be numbers: they "
            "may vary only in a condition a*u + b*u_n = g"
        )
    return Robin(weights.get(0, 0.0), weights.get(1, 0.0), to_data(equation.source))


def _weight(terms: Sequence[Monomial]) -> Data:
    """The sum of some terms' coefficients, which has a parameter t if one of them has."""
    factors = [factor for term in terms for factor in term.factors]
    if not factors:
        return sum(term.scalar for term in terms)
    if any(factor.axes for factor in factors):
        raise ProblemError(
            "a condition cannot differentiate a product with u: write it out as a*u + b*u_n = g"
        )

    def values(points: Sequence[Any], time: float | None) -> Any:
        return sum(
            term.scalar * math.prod(at_time(data, time)(*points) for data, _ in term.factors)
            for term in terms
        )

    if any(depends_on_time(factor.data) for factor in factors):
        return lambda *points, t: values(points, t)
    return lambda *points: values(points, None)
