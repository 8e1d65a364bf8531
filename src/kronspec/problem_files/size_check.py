"""The limits on a problem file's expressions, so that no file takes for ever to read."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..equations.calculus import substitute
from ..equations.expression import (
    EIGENVALUE,
    U_T,
    U_TT,
    ZERO,
    Derivative,
    Expression,
    Operation,
    U,
    nodes,
)
from ..equations.strong_form import Expander
from ..errors import ProblemError

# The product rule makes the strong form grow exponentially.
MAX_ORDER, MAX_TERMS = 6, 1000
# Of operations on unknowns, where there is no strong form. A Jacobian's cost is about its square.
MAX_SIZE = 5000

_OF_LINEAR_EQUATION = frozenset(symbol.name for symbol in (U, U_T, U_TT, EIGENVALUE))
_EIGENVALUE_AND_U = {EIGENVALUE.unknowns, U.unknowns}


class _Measure(NamedTuple):
    """An expression's order along each axis, and its size when written out.

    It `is_rigid` if a derivative passes through it with no product or chain rule.
    """

    orders: Counter[int]
    size: int
    is_linear: bool
    is_rigid: bool


_OF_DATA = _Measure(Counter(), size=0, is_linear=True, is_rigid=True)


class SizeCheck:
    """The limits, checked as each expression is built. No subtree is visited twice."""

    def __init__(self) -> None:
        self._expander = Expander()
        self._known_parts: dict[Expression, Expression] = {}
        self._measures: dict[Expression, _Measure] = {}

    def is_linear(self, expression: Expression) -> bool:
        """Whether the unknowns have only known factors, or a single one lambda too."""
        return not expression.unknowns or self._measure(expression).is_linear

    def within_limits(self, expression: Expression) -> Expression:
        """The expression, if its terms with unknowns are few enough and of low enough order."""
        if not expression.unknowns:
            return expression
        measure = self._measure(expression)
        if measure.is_linear and expression.unknowns <= _OF_LINEAR_EQUATION:
            self._check_strong_form(expression)
            return expression
        _check_order(max(measure.orders.values(), default=0))
        if measure.size > MAX_SIZE:
            raise ProblemError(
                f"it expands to more operations on unknowns than the limit, {MAX_SIZE}"
            )
        return expression

    def _check_strong_form(self, expression: Expression) -> None:
        # Working out the part without u now puts any fault in it at its own place.
        substitute(expression, U, ZERO, self._known_parts)
        terms = self._expander.monomials(expression)
        _check_order(max((n for term in terms for n in Counter(term.axes).values()), default=0))
        operators = 2 if EIGENVALUE.name in expression.symbols else 1  # the limit is for each
        if sum(1 + len(term.factors) for term in terms) > operators * MAX_TERMS:
            raise ProblemError(f"it expands to more terms and factors than the limit, {MAX_TERMS}")

    def _measure(self, expression: Expression) -> _Measure:
        for node in nodes(expression, done=self._measures):
            parts = [self._measures[one] for one in node.operands if one.unknowns]
            self._measures[node] = _measured(node, parts) if node.unknowns else _OF_DATA
        return self._measures[expression]


def _check_order(order: int) -> None:
    if order > MAX_ORDER:
        raise ProblemError(f"its order along one axis passes the limit, {MAX_ORDER}")


def _measured(node: Expression, parts: list[_Measure]) -> _Measure:
    """The measure of a node, from those of its operands that have unknowns."""
    orders: Counter[int] = Counter()
    for part in parts:
        orders |= part.orders
    size = sum(part.size for part in parts)
    is_linear, is_rigid = all(p.is_linear for p in parts), all(p.is_rigid for p in parts)
    if isinstance(node, Derivative):
        orders[node.axis] += 1
        size *= 1 if is_rigid else 2
    elif isinstance(node, Operation) and node.function is not np.add:
        is_product = node.function is np.multiply
        factors = {one.unknowns for one in node.operands}
        is_linear &= is_product and (len(parts) == 1 or factors == _EIGENVALUE_AND_U)
        is_rigid &= is_product and any(one.value is not None for one in node.operands)
    return _Measure(orders, min(size, MAX_SIZE) + 1, is_linear, is_rigid)
