"""Linear differential operators: expressions in a placeholder u, which `*` composes."""

from functools import reduce
from numbers import Integral
from typing import Any

from ..errors import ProblemError
from ..fields.box import MAX_GRID_DIMENSION, axis_name
from ..fields.field import Field
from ..fields.sampling.data import Data, as_number, depends_on_time
from .calculus import frozen, substitute
from .expression import NORMAL, Derivative, Expression, Impulse, U, as_expression, nodes
from .on_fields import applied_to_field
from .strong_form import Expander, Monomial


class Operator:
    """A linear differential operator.

    Build one from `Dx`, `Dy`, `Dz` and `Id` with ``+``, ``-``, ``**`` and ``*``, which is
    composition. Data acts by multiplication: ``a * Dx`` is a ∂x, ``Dx * a`` is ∂x(a ·), and
    ``Dx - a`` is ``Dx - a * Id``. Calling an operator applies it.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times an Operator is an Operator

    def __init__(self, expression: Expression, *parts: "Operator") -> None:
        # `parts` are operators whose trees lie within this one, and need not be expanded again.
        expander = Expander({part._expression: part._monomials for part in parts})
        self._expression: Expression = expression  # the operator applied to u, as written
        self._monomials: list[Monomial] = expander.monomials(expression)  # its strong form

    def __call__(self, argument: Any) -> Any:
        """The operator applied: a `Field` for a `Field`, and otherwise an expression."""
        symbols = self._expression.unknowns - U.unknowns
        is_normal = any(NORMAL in term.axes for term in self._monomials)
        if isinstance(argument, Field) and not (symbols or is_normal):
            return applied_to_field(self._expression, argument)
        inner = as_expression(argument, "the argument of an operator")
        return substitute(self._expression, U, inner)

    @property
    def _moves(self) -> bool:
        """Whether a coefficient has a parameter named t."""
        return any(depends_on_time(f.data) for term in self._monomials for f in term.factors)

    def _at(self, time: float) -> "Operator":
        try:
            return Operator(frozen(self._expression, time))
        except ProblemError as error:
            raise ProblemError(f"a coefficient fails at t = {time:.6g}: {error}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        # Operands first, so that pickle need not recurse down a long sum.
        return _from_nodes, (nodes(self._expression),)

    def __add__(self, other: "Operator | Data") -> "Operator":
        if getattr(other, "unknowns", None):
            raise ProblemError(
                "an operator cannot be added to an expression with an unknown: apply it first, "
                "as in laplacian()(u) + u**2"
            )
        term = as_operator(other)
        return Operator(self._expression + term._expression, self, term)

    def __radd__(self, other: Data) -> "Operator":
        return self + other if getattr(other, "unknowns", None) else as_operator(other) + self

    def __sub__(self, other: "Operator | Data") -> "Operator":
        return self + -(other if isinstance(other, Expression) else as_operator(other))

    def __rsub__(self, other: Data) -> "Operator":
        return (-self).__radd__(other)

    def __neg__(self) -> "Operator":
        return Operator(-self._expression, self)

    def __pos__(self) -> "Operator":
        return self

    def __mul__(self, other: "Operator | Data") -> "Operator":
        inner = as_operator(other)
        return Operator(substitute(self._expression, U, inner._expression), inner)

    def __rmul__(self, other: Data) -> "Operator":
        return as_operator(other) * self

    def __truediv__(self, divisor: complex) -> "Operator":
        return (1 / as_number(divisor, "the divisor of an operator")) * self

    def __pow__(self, power: int) -> "Operator":
        if not isinstance(power, Integral) or power < 0:
            raise ProblemError(f"an operator's power must be a whole number, not {power!r}")
        return reduce(Operator.__mul__, [self] * power, Id)

    def __repr__(self) -> str:
        return " + ".join(map(_as_text, self._monomials)).replace("+ -", "- ") or "0*Id"


def _from_nodes(listed: list[Expression]) -> Operator:
    return Operator(listed[-1])


def _as_text(term: Monomial) -> str:
    parts = (
        [f"({term.scalar:g})" if term.scalar.imag else f"{term.scalar:g}"]
        if term.scalar != 1
        else []
    )
    for data, axes in term.factors:
        name = getattr(data, "__name__", "data")
        parts.append(
            f"{name}_{''.join('n' if k == NORMAL else axis_name(k) for k in axes)}"
            if axes
            else name
        )
    for axis in sorted(set(term.axes)):
        order = term.axes.count(axis)
        name = "Dn" if axis == NORMAL else f"D{axis_name(axis)}"
        name = name if axis < MAX_GRID_DIMENSION else f"D({axis})"
        parts.append(f"{name}**{order}" if order > 1 else name)
    return "*".join(parts if term.axes else [*parts, "Id"])


def as_operator(value: Any) -> Operator:
    """An operator as it is, and data as the operator that multiplies by it."""
    if isinstance(value, Operator):
        return value
    coefficient = as_expression(value)
    if Impulse.NAME in coefficient.symbols:
        raise ProblemError("a coefficient cannot be a Delta: only a source or an initial state can")
    return Operator(coefficient * U)


def D(k: int) -> Operator:
    """The derivative along axis k, counted from 0, so that ``D(0)`` is `Dx`.

    Examples
    --------
    >>> import kronspec as ks
    >>> ks.D(2) ** 2 + ks.D(7)
    Dz**2 + D(7)
    """
    if not isinstance(k, Integral) or isinstance(k, bool) or k < 0:
        raise ProblemError(f"D takes the number of an axis, from 0 up, not {k!r}")
    return Operator(Derivative(U, int(k)))


Id = Operator(U)
Dx, Dy, Dz = map(D, range(3))
Dn = Operator(Derivative(U, NORMAL))


def div_grad(a: Data, dim: int = 3) -> Operator:
    """The operator u ↦ ∇·(a ∇u) on a box of `dim` dimensions.

    Examples
    --------
    >>> import kronspec as ks
    >>> ks.div_grad(2, dim=2)
    2*Dx**2 + 2*Dy**2
    """
    if not isinstance(dim, Integral) or dim < 1:
        raise ProblemError(f"dim must be a whole number from 1 up, not {dim!r}")
    return reduce(Operator.__add__, (d * a * d for d in map(D, range(dim))))


def laplacian(dim: int = 3) -> Operator:
    """The operator Δ on a box of `dim` dimensions.

    Examples
    --------
    >>> import kronspec as ks
    >>> ks.laplacian()
    Dx**2 + Dy**2 + Dz**2
    """
    return div_grad(1, dim)
