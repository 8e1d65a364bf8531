"""What a problem file may do with its unknowns: stay linear in u, and within the limits."""

from collections import Counter

from ..equations.calculus import substitute
from ..equations.expression import EIGENVALUE, ZERO, Expression, Impulse, U
from ..equations.strong_form import Expander
from ..errors import ProblemError

# The product rule makes the strong form grow exponentially, and a file must not take for ever.
MAX_ORDER, MAX_TERMS = 6, 1000

_NONLINEAR = "kronspec solves linear equations, where u is multiplied by known functions only"


def require_known(expression: Expression, use: str) -> Expression:
    """The expression, if it has no unknown. `use` names the operation that needs it so."""
    if expression.unknowns:
        unknown = EIGENVALUE if expression.unknowns == EIGENVALUE.unknowns else U
        raise ProblemError(f"{use} {unknown.name.strip('<>')} is nonlinear: {_NONLINEAR}")
    return expression


def require_linear_product(left: Expression, right: Expression) -> None:
    """Raise `ProblemError` unless one factor is known, or they are in lambda and in u alone."""
    for first in sorted(left.unknowns):
        for second in sorted(right.unknowns):
            if {first, second} != {EIGENVALUE.name, U.name}:
                names = " and ".join(sorted(name.strip("<>") for name in (first, second)))
                raise ProblemError(f"the product of {names} is nonlinear: {_NONLINEAR}")
    for coefficient, operand in ((left, right), (right, left)):
        if Impulse.NAME in coefficient.symbols and operand.unknowns:
            raise ProblemError("a delta function can be a source or u0, but no coefficient")


class SizeCheck:
    """The limits on the strong form of a file's expressions, checked as each is built."""

    def __init__(self) -> None:
        self._expander = Expander()
        self._known_parts: dict[Expression, Expression] = {}

    def within_limits(self, expression: Expression) -> Expression:
        """The expression, if its terms in u are few enough and of low enough order."""
        # Working out the part without u now puts any fault in it at its own place.
        substitute(expression, U, ZERO, self._known_parts)
        terms = self._expander.monomials(expression)
        if any(order > MAX_ORDER for term in terms for order in Counter(term.axes).values()):
            raise ProblemError(f"its order along one axis passes the limit, {MAX_ORDER}")
        operators = 2 if EIGENVALUE.name in expression.symbols else 1  # the limit is for each
        if sum(1 + len(term.factors) for term in terms) > operators * MAX_TERMS:
            raise ProblemError(f"it expands to more terms and factors than the limit, {MAX_TERMS}")
        return expression
