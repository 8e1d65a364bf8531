"""The expression tree, which Python's operators and the problem files' parser both build.

Nodes are immutable and may be shared, so a tree is really a graph without cycles. Derivatives of
an unknown stay as they were written: ∂(a ∂u) is two `Derivative` nodes around a product.
"""

import cmath
import inspect
import operator
from collections.abc import Callable, Container
from functools import partial
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..fields.box import axis_name
from ..fields.sampling.data import as_number, depends_on_time, is_number
from ..fields.sampling.delta import Delta

NORMAL = -1  # the axis of a derivative that points out of whichever face it is taken on


def _binary(method: Callable[[Any, "Expression"], "Expression"]) -> Callable[..., "Expression"]:
    """An arithmetic method that takes data too, and leaves an operator to its own class."""

    def with_data(self: "Expression", other: Any) -> "Expression":
        is_known = isinstance(other, Expression | Delta) or is_number(other) or callable(other)
        if not is_known or hasattr(other, "_monomials"):
            return NotImplemented
        return method(self, as_expression(other, "a number in an expression"))

    return with_data


class _SignatureAsData:
    """What `inspect` sees of an expression: a parameter t if it depends on the time."""

    def __get__(self, expression: "Expression | None", owner: type) -> inspect.Signature | None:
        if expression is None:
            return None
        parameters = [inspect.Parameter("coordinates", inspect.Parameter.VAR_POSITIONAL)]
        if TIME.name in expression.symbols or has_moving_data(expression):
            default = inspect.Parameter.empty if TIME.name in expression.symbols else None
            parameters.append(
                inspect.Parameter("t", inspect.Parameter.KEYWORD_ONLY, default=default)
            )
        return inspect.Signature(parameters)


class Expression:
    """A node of the tree. Arithmetic builds new nodes, and works out constants at once.

    NumPy's ufuncs, `np.where` and comparisons build nodes too. A known expression is data, and can
    be called.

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
    __signature__ = _SignatureAsData()

    def __init__(self, *operands: "Expression") -> None:
        self.operands = operands
        self.symbols: frozenset[str] = frozenset().union(*(part.symbols for part in operands))
        self.unknowns: frozenset[str] = frozenset().union(*(part.unknowns for part in operands))
        self.is_complex = any(part.is_complex for part in operands)

    def __call__(self, *coordinates: Any, t: float | None = None) -> Any:
        """The values of a known expression at points."""
        from .formula import values_of  # which is written in terms of this class

        return values_of(self, coordinates, t)

    @_binary
    def __add__(self, other: "Expression") -> "Expression":
        if other.value == 0:
            return self
        return other if self.value == 0 else apply(np.add, self, other)

    @_binary
    def __mul__(self, other: "Expression") -> "Expression":
        if 0 in (self.value, other.value):
            return ZERO
        if other.value == 1:
            return self
        return other if self.value == 1 else apply(np.multiply, self, other)

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __pos__(self) -> "Expression":
        return self

    def __abs__(self) -> "Expression":
        return apply(np.abs, self)

    @_binary
    def __sub__(self, other: "Expression") -> "Expression":
        return self + -other

    @_binary
    def __truediv__(self, other: "Expression") -> "Expression":
        # An unknown's coefficient is always a factor, never a divisor.
        is_coefficient = self.unknowns and not other.unknowns
        return self * (ONE / other) if is_coefficient else apply(np.divide, self, other)

    @_binary
    def __pow__(self, other: "Expression") -> "Expression":
        return self if other.value == 1 else apply(np.power, self, other)

    __radd__ = _binary(lambda self, other: other + self)
    __rsub__ = _binary(lambda self, other: other - self)
    __rmul__ = __and__ = __rand__ = _binary(lambda self, other: other * self)
    __rtruediv__ = _binary(lambda self, other: other / self)
    __rpow__ = _binary(lambda self, other: other**self)
    __or__ = __ror__ = _binary(lambda self, other: apply(np.maximum, self, other))
    __lt__ = _binary(lambda self, other: compared("<", self, other))
    __le__ = _binary(lambda self, other: compared("<=", self, other))
    __gt__ = _binary(lambda self, other: compared(">", self, other))
    __ge__ = _binary(lambda self, other: compared(">=", self, other))

    def __bool__(self) -> bool:
        raise ProblemError(
            "an expression is neither true nor false: use np.where, np.maximum, & and | in place "
            "of if, max, and, or"
        )

    def __float__(self) -> float:
        raise ProblemError("an expression is no number: use NumPy's functions, and not math's")

    @property
    def real(self) -> "Expression":
        return apply(np.real, self)

    @property
    def imag(self) -> "Expression":
        return apply(np.imag, self)

    def conj(self) -> "Expression":
        return apply(np.conj, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method != "__call__" or keywords or ufunc.nout != 1 or ufunc.signature:
            raise ProblemError(f"np.{ufunc.__name__} can take an expression only point by point")
        operands = [*map(as_expression, inputs)]
        return ARITHMETIC[ufunc](*operands) if ufunc in ARITHMETIC else apply(ufunc, *operands)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function not in _FUNCTIONS or keywords:
            raise ProblemError(
                f"np.{function.__name__} cannot take an expression: NumPy's ufuncs can, and where, "
                "clip, real and imag"
            )
        return _FUNCTIONS[function](*map(as_expression, arguments))

    def __repr__(self) -> str:
        names = sorted(name for name in self.symbols if name.isidentifier())
        return f"<expression{' in ' if names else ''}{', '.join(names)}>"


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


class Placeholder(Symbol):
    """Something that an equation is solved for."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.unknowns = self.symbols


class Unknown(Placeholder):
    """A function to solve for, from which expressions are built.

    As the key of a dict it is the same as its `name`.

    Examples
    --------
    >>> import numpy as np, kronspec as ks
    >>> u = ks.Unknown("u")
    >>> solution = ks.solve((ks.Dx**2)(u) - np.exp(u), box=[(-1, 1)])
    >>> round(float(solution(0)), 12)
    -0.368056024441
    """

    def __init__(self, name: str) -> None:
        if not (isinstance(name, str) and name.isidentifier()):
            raise ProblemError(f"an unknown's name must be a word such as 'u', not {name!r}")
        if name in ("x", "y", "z", "t"):
            raise ProblemError(f"an unknown cannot be named {name}, which is a coordinate")
        super().__init__(name)

    def __eq__(self, other: object) -> bool:
        return self.name == (other.name if isinstance(other, Unknown) else other)

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Unknown, (self.name,)

    def __repr__(self) -> str:
        return self.name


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
x, y, z = map(Coordinate, range(3))
# What an operator acts on, and a problem file's other symbols. No `Unknown` can have these names.
U, U_T, U_TT, EIGENVALUE = map(Placeholder, ("<u>", "<u_t>", "<u_tt>", "<lambda>"))


def as_expression(value: Any, label: str = "a coefficient") -> Expression:
    """A user's data as a node of the tree."""
    if isinstance(value, Expression):
        return value
    if is_number(value):
        return Constant(as_number(value, label))
    if isinstance(value, Delta):
        return _from_delta(value)
    if hasattr(value, "_monomials"):
        raise ProblemError(f"{label} is an operator: apply it to an unknown, as in Dx(u)")
    if callable(value):
        return Given(value)
    raise ProblemError(
        f"{label} must be a number, a callable, a Field or a Separable, not {type(value).__name__}"
    )


def _from_delta(delta: Delta) -> Expression:
    total: Expression = ZERO
    for place, factors, powers in delta._terms:
        term: Expression = ONE
        for axis, position in place:
            term *= Impulse(axis, position)
        for factor, power in zip(factors, powers):
            term *= as_expression(factor) ** power
        total += term
    return total


def has_moving_data(expression: Expression) -> bool:
    """Whether a callable within has a parameter named t."""
    found = nodes(expression, containing=Given.NAME)
    return any(isinstance(node, Given) and depends_on_time(node.function) for node in found)


def compared(sign: str, left: Expression, right: Expression) -> Expression:
    """1 where a comparison holds, and else 0."""
    excess = left - right if sign.startswith(">") else right - left
    return apply(np.heaviside, excess, Constant(sign.endswith("=")))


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


def _clipped(a: Expression, low: Expression, high: Expression) -> Expression:
    return apply(np.minimum, apply(np.maximum, a, low), high)


# The ufuncs that Python's operators stand for, which simplify zeros and ones away.
ARITHMETIC: dict[Any, Callable[..., Expression]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.float_power: operator.pow,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.fabs: operator.abs,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.logical_and: operator.and_,
    np.logical_or: operator.or_,
    np.square: lambda a: a**2,
    np.reciprocal: lambda a: 1 / a,
}
_FUNCTIONS: dict[Any, Callable[..., Expression]] = {
    np.where: partial(apply, select),
    np.clip: _clipped,
    np.real: partial(apply, np.real),
    np.imag: partial(apply, np.imag),
}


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
