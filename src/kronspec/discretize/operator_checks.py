"""What any problem asks of the operators that a user gave."""

from typing import Any

from .._types import Shape
from ..equations.expression import NORMAL, U
from ..equations.operators import Operator
from ..equations.strong_form import orders_along
from ..errors import ProblemError
from ..fields.box import axis_name


def orders_of(operator: Any, dim: int, label: str) -> Shape:
    """The order along each axis of what should be an operator on a box of some dimension."""
    if not isinstance(operator, Operator):
        raise ProblemError(
            f"{label} must be an operator, such as laplacian() or Dx**2 + Id, not {operator!r}"
        )
    terms = operator._monomials
    if names := sorted(operator._expression.unknowns - U.unknowns):
        raise ProblemError(
            f"{label} has the unknown {names[0]} in a coefficient, so apply it to its unknown, "
            f"as in div_grad(1 + {names[0]}**2)({names[0]})"
        )
    if any(NORMAL in term.axes for term in terms):
        raise ProblemError(f"{label} has a Dn, which only a Condition can have")
    if not terms:
        raise ProblemError(f"{label} is the zero operator")
    if beyond := [axis for term in terms for axis in term.axes if axis >= dim]:
        raise ProblemError(
            f"{label} differentiates along {axis_name(min(beyond))}, but the box has "
            f"dimension {dim}; laplacian and div_grad take dim={dim}"
        )
    return tuple(map(max, zip(*(orders_along(term.axes, dim) for term in terms))))


def require_lower_orders(orders: Shape, of_equation: Shape, label: str) -> None:
    """Raise `ProblemError` if a second operator has a higher order than L along some axis."""
    if any(its > mine for its, mine in zip(orders, of_equation)):
        raise ProblemError(f"{label} must not exceed the orders of L, {of_equation}")


def outline(operator: Operator | None) -> Any:
    """What can be compared of an operator between processes: all but its callables."""
    if operator is None:
        return None
    return [(term.scalar, term.axes, len(term.factors)) for term in operator._monomials]
