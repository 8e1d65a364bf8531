"""The expression tree, which Python's operators and the problem files' parser both build.

Nodes are immutable and may be shared, so a tree is really a graph without cycles. Derivatives of
an unknown stay as they were written: ∂(a ∂u) is two `Derivative` nodes around a product.
"""

import cmath
from collections.abc import Callable, Container
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..fields.box import axis_name


class Expression:
    """A node of the tree. Arithmetic builds new nodes, and works out constants at once.

    Attributes
    ----------
    operands : tuple of Expression
    symbols : frozenset of str
        The names of all the `Symbol`s within.
    unknowns : frozenset of str
        Those among them that an equation is solved for. With none, the expression is *known*.
    value : number or None
        The value of a `Constant`.
    is_complex : bool
        Whether a complex constant within can make its values complex. A `Given` does not count.
    """

    value: Any = None
    is_complex = False

    def __init__(self, *operands: "Expression") -> None:
        self.operands = operands
        self.symbols: frozenset[str] = frozenset().union(*(part.symbols for part in operands))
        self.unknowns: frozenset[str] = frozenset().union(*(part.unknowns for part in operands))
        self.is_complex = any(part.is_complex for part in operands)

    def __add__(self, other: "Expression | complex") -> "Expression":
        other = _as_expression(other)
        if other.value == 0:
            return self
        return other if self.value == 0 else apply(np.add, self, other)

    def __mul__(self, other: "Expression | complex") -> "Expression":
        other = _as_expression(other)
        if 0 in (self.value, other.value):
            return ZERO
        if other.value == 1:
            return self
        return other if self.value == 1 else apply(np.multiply, self, other)

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __sub__(self, other: "Expression | complex") -> "Expression":
        return self + -_as_expression(other)

    def __truediv__(self, other: "Expression | complex") -> "Expression":
        other = _as_expression(other)
        # An unknown's coefficient is always a factor, never a divisor.
        return self * (ONE / other) if self.unknowns else apply(np.divide, self, other)

    def __pow__(self, other: "Expression | complex") -> "Expression":
        other = _as_expression(other)
        return self if other.value == 1 else apply(np.power, self, other)


class Constant(Expression):
    """A finite number, which is a float unless it has an imaginary part."""

    def __init__(self, value: complex) -> None:
        if cmath.isinf(value):
            raise ProblemError(
                "its value is infinite: a division by zero, or past the limit of 1.8e308"
            )
        if cmath.isnan(value):
            raise ProblemError("its value is not a real number")
        super().__init__()
        self.value = complex(value) if value.imag else float(value.real)
        self.is_complex = bool(value.imag)


class Symbol(Expression):
    """A variable, which `substitute` and the derivatives find by its name."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.symbols = name, frozenset([name])


class Coordinate(Symbol):
    """The position along an axis."""

    def __init__(self, axis: int) -> None:
        super().__init__(axis_name(axis))
        self.axis = axis


class Unknown(Symbol):
    """Something that an equation is solved for."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.unknowns = self.symbols


class Given(Symbol):
    """A user's callable, `Field` or `Separable`: a function that the tree cannot look into.

    All share one name, which only tells that a tree has some in it.
    """

    NAME = "<data>"

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(self.NAME)
        self.function = function


class Impulse(Symbol):
    """Dirac's delta function of one coordinate. All share one name, as `Given`s do."""

    NAME = "<delta>"

    def __init__(self, axis: int, position: float) -> None:
        super().__init__(self.NAME)
        self.axis, self.position = axis, position


class Operation(Expression):
    """A NumPy function of its operands, or `select`, point by point. `apply` makes one."""

    def __init__(self, function: Callable[..., Any], *operands: Expression) -> None:
        super().__init__(*operands)
        self.function = function
        self.is_complex &= function not in (np.abs, np.real, np.imag)


class Derivative(Expression):
    """The derivative of its one operand along an axis. `calculus.derivative` makes one."""

    def __init__(self, operand: Expression, axis: int) -> None:
        super().__init__(operand)
        self.axis = axis


ZERO, ONE = Constant(0), Constant(1)
TIME = Symbol("t")
U, U_T, U_TT, EIGENVALUE = map(Unknown, ("u", "u_t", "u_tt", "lambda"))


def _as_expression(value: Expression | complex) -> Expression:
    return value if isinstance(value, Expression) else Constant(value)


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`np.where`, but NaN where the condition is, so that a fault in that does not pass as true."""
    return np.where(np.isnan(condition), np.nan, np.where(condition, chosen, otherwise))


def apply(function: Callable[..., Any], *operands: Expression) -> Expression:
    """A ufunc of expressions. Constants are worked out in floating point, so none takes long."""
    values = [operand.value for operand in operands]
    if None in values:
        return Operation(function, *operands)
    with np.errstate(all="ignore"):
        return Constant(complex(function(*values)))


def nodes(
    root: Expression, containing: str | None = None, done: Container[Expression] = ()
) -> list[Expression]:
    """Each node of a tree once, after its operands.

    Subtrees that lack the symbol `containing`, or whose roots are in `done`, are left out.
    """
    # A long sum is too deep to recurse on.
    listed: dict[Expression, None] = {}

    def is_waiting(node: Expression) -> bool:
        is_wanted = containing is None or containing in node.symbols
        return is_wanted and node not in listed and node not in done

    stack = [root] if is_waiting(root) else []
    while stack:
        operand = next(filter(is_waiting, stack[-1].operands), None)
        if operand is None:
            listed[stack.pop()] = None
        else:
            stack.append(operand)
    return list(listed)
