"""What a problem file has for data that is not smooth: comparisons, choices and deltas."""

from collections.abc import Sequence

from ..equations.calculus import partial_derivative, substitute
from ..equations.expression import (
    ONE,
    ZERO,
    Coordinate,
    Expression,
    Impulse,
    apply,
    select,
)
from ..errors import ProblemError


def joined(word: str, conditions: Sequence[Expression]) -> Expression:
    """The "and" or the "or" of conditions. One may be undefined where those before it decide."""
    result: Expression = ONE if word == "and" else ZERO
    for condition in reversed(conditions):
        result = apply(select, condition, *((result, ZERO) if word == "and" else (ONE, result)))
    return result


def delta_of(argument: Expression, dim: int) -> Expression:
    """δ(a x + b), for any one coordinate x."""
    for x in map(Coordinate, range(dim)):
        if argument.symbols == x.symbols and (slope := partial_derivative(argument, x).value):
            offset = substitute(argument, x, ZERO).value
            assert offset is not None
            return Impulse(x.axis, 0.0 - offset / slope) * (1 / abs(slope))
    raise ProblemError(
        "delta takes a coordinate less a number, and a point is a product, as in "
        "delta(x - 0.2)*delta(y)"
    )
