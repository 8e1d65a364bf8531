"""What must stay linear in a problem file: time derivatives, lambda and delta functions."""

from ..equations.expression import Expression, Impulse, U
from ..errors import ProblemError

_RULE = "a time derivative or lambda can only have a factor"


def is_parameter(symbol: str) -> bool:
    """Whether the name of something to solve for is that of a time derivative or of lambda."""
    return symbol != U.name and not symbol.isidentifier()


def parameters_in(expression: Expression) -> list[str]:
    """The time derivatives and any lambda in an expression, as a file spells them."""
    return sorted(name.strip("<>") for name in expression.unknowns if is_parameter(name))


def require_plain(expression: Expression, use: str) -> Expression:
    """The expression, if a function may be taken of it. `use` names that function."""
    if names := parameters_in(expression):
        raise ProblemError(f"{use} {names[0]} is nonlinear: {_RULE}")
    if expression.unknowns and Impulse.NAME in expression.symbols:
        raise ProblemError("a delta function can only be added to data and multiplied by it")
    return expression


def require_product(left: Expression, right: Expression) -> None:
    """Raise `ProblemError` unless these may be multiplied."""
    if (first := parameters_in(left)) and (second := parameters_in(right)):
        raise ProblemError(f"the product of {first[0]} and {second[0]} is nonlinear: {_RULE}")
    for coefficient, operand in ((left, right), (right, left)):
        if Impulse.NAME in coefficient.symbols and operand.unknowns:
            raise ProblemError("a delta function can be a source or u0, but no coefficient")
