"""The arithmetic and calculus of a problem file's scalars, vectors and matrices."""

import operator
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any, TypeAlias

from ..equations.calculus import derivative
from ..equations.expression import Constant, Expression
from ..errors import ProblemError
from ..fields.box import Face
from .linearity import parameters_in, require_plain, require_product
from .size_check import SizeCheck

Value: TypeAlias = "Expression | list[Value]"  # a scalar, a vector, or a matrix by rows

# In a whole file. Each is up to 45 operations on scalars, for as few as two characters.
MAX_MATRIX_OPERATIONS = 2000

_KINDS = ("scalar", "vector", "matrix")
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def rank_of(value: Value) -> int:
    """The number of a value's indices."""
    return 1 + rank_of(value[0]) if isinstance(value, list) else 0


def kind_of(value: Value) -> str:
    return _KINDS[rank_of(value)]


def entries_of(value: Value) -> list[Expression]:
    """All the scalars in a value."""
    return [e for row in value for e in entries_of(row)] if isinstance(value, list) else [value]


def mapped(function: Callable[[Expression], Expression], value: Value) -> Value:
    """A function of each scalar in a value."""
    return [mapped(function, row) for row in value] if isinstance(value, list) else function(value)


class Algebra:
    """The operations on a box of `dim` dimensions, which keep each result within the limits.

    A derivative's index comes first: row i of a vector's gradient is its derivative along axis i,
    and a divergence sums over rows. So dot(U, grad(U)) is (U·∇)U, and div(grad(U)) is lap(U).
    """

    def __init__(self, dim: int) -> None:
        self.dim, self._matrix_operations = dim, 0
        check = SizeCheck()
        self.checked, self.is_linear = check.within_limits, check.is_linear

    def joined(self, sign: str, left: Value, right: Value) -> Value:
        """One of + - * / between values. A zero may be added to any."""
        self._count(left, right)
        if isinstance(left, list) and isinstance(right, list):
            if sign in "*/":
                raise ProblemError(
                    f"{sign} cannot join two vectors or matrices: write dot(a, b) for their product"
                )
            if rank_of(left) == rank_of(right):
                return [self.joined(sign, a, b) for a, b in zip(left, right)]
        elif isinstance(right, Expression) and isinstance(left, Expression):
            return self._arithmetic(sign, left, right)
        elif isinstance(right, Expression) and (sign in "*/" or right.value == 0):
            return mapped(lambda entry: self._arithmetic(sign, entry, right), left)
        elif isinstance(left, Expression) and (sign == "*" or (sign in "+-" and left.value == 0)):
            return mapped(partial(self._arithmetic, sign, left), right)
        ranks = sorted(map(rank_of, (left, right)))
        advice = "the identity matrix is Id" if ranks == [0, 2] else "use div(...) or dot(..., ...)"
        raise ProblemError(
            f"{sign} cannot join a {_KINDS[ranks[1]]} and a {_KINDS[ranks[0]]}: {advice}"
        )

    def derivative(self, expression: Expression, axis: int) -> Expression:
        if rates := [name for name in parameters_in(expression) if name != "lambda"]:
            raise ProblemError(f"{rates[0]} cannot be differentiated in space")
        return self.checked(derivative(expression, axis))

    def gradient(self, value: Value) -> list[Value]:
        if rank_of(value) > 1:
            raise ProblemError("grad and lap take a scalar or a vector, not a matrix")
        rows = [mapped(partial(self.derivative, axis=axis), value) for axis in range(self.dim)]
        self._count(rows)
        return rows

    def divergence(self, rows: list[Value]) -> Value:
        self._count(rows)
        return self._sum(
            mapped(partial(self.derivative, axis=axis), row) for axis, row in enumerate(rows)
        )

    def dot(self, left: list[Any], right: list[Value]) -> Value:
        """The sum over the last index of one and the first of the other."""
        self._count(left, right)
        if rank_of(left) > 1:
            return [self.dot(row, right) for row in left]
        return self._sum(self.joined("*", a, b) for a, b in zip(left, right))

    def transpose(self, matrix: Any) -> Value:
        return [list(column) for column in zip(*matrix)]

    def symmetric_part(self, matrix: Any) -> Value:
        return self.joined("*", Constant(0.5), self.joined("+", matrix, self.transpose(matrix)))

    def trace(self, matrix: Any) -> Value:
        return self._sum(row[k] for k, row in enumerate(matrix))

    def identity(self) -> Value:
        return [self.normal(Face(axis, 1)) for axis in range(self.dim)]

    def normal(self, face: Face) -> Value:
        """The unit vector that points out of a face."""
        return [Constant(face.side * (axis == face.axis)) for axis in range(self.dim)]

    def _arithmetic(self, sign: str, left: Expression, right: Expression) -> Expression:
        if sign == "/":
            require_plain(right, "dividing by")
        if sign in "*/":
            require_product(left, right)
        return self.checked(_OPERATORS[sign](left, right))

    def _sum(self, terms: Iterable[Value]) -> Value:
        return reduce(partial(self.joined, "+"), terms)

    def _count(self, *operands: Value) -> None:
        self._matrix_operations += any(rank_of(operand) > 1 for operand in operands)
        if self._matrix_operations > MAX_MATRIX_OPERATIONS:
            raise ProblemError(
                f"the file has more operations on matrices than the limit, {MAX_MATRIX_OPERATIONS}"
            )
