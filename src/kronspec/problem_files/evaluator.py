"""From the parser's syntax to the expression tree: what each name and operation stands for."""

import math
import operator
import re
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np
import scipy.special

from ..equations.calculus import derivative
from ..equations.expression import (
    EIGENVALUE,
    ONE,
    TIME,
    U_T,
    U_TT,
    Constant,
    Coordinate,
    Expression,
    Impulse,
    U,
    apply,
    compared,
    select,
)
from ..errors import ProblemError, counted
from ..fields.box import MAX_DIMENSION, Face, axis_names
from .document import FileError, suggestion
from .linearity import SizeCheck, require_known, require_linear_product
from .piecewise import delta_of, joined
from .syntax import Node, TextError

Value = Expression | list[Expression]  # a scalar or a vector

FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "log2", "sqrt", "abs", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        prefix + name: getattr(np, "arc" + name)
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
    "ln": np.log,
    "min": np.minimum,
    "max": np.maximum,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
}
_REAL_ONLY = ("min", "max", "sign", "atan2", "arctan2")  # which need the order of the real line
_COMPLEX_PARTS: dict[str, Callable[..., Any]] = {"real": np.real, "imag": np.imag, "conj": np.conj}
_CONSTANTS = {"pi": math.pi, "e": math.e, "i": 1j}
_CALCULUS = {"lap": 1, "grad": 1, "div": 1, "dot": 2}  # with their numbers of arguments
# Likewise. A file may define these names for itself.
_UNRESERVED = {"where": 3, "delta": 1, **dict.fromkeys(_COMPLEX_PARTS, 1)}
_LIKELY_MEANT = {
    "laplacian": "lap", "laplace": "lap", "nabla": "grad", "δu": "lap(u)", "δ": "lap", "pow": "^",
    "if": "where", "heaviside": "where", "step": "where", "dirac": "delta",
    "uxx": "u_xx", "uyy": "u_yy", "uzz": "u_zz", "ut": "u_t", "un": "u_n", "dudn": "u_n",
    "utt": "u_tt", "j": "i", "re": "real", "im": "imag",
}  # fmt: skip
_VARIABLES = [*axis_names(MAX_DIMENSION), TIME.name]
_UNKNOWN = re.compile(f"u(_[{''.join(_VARIABLES)}n]+)?")  # u and its derivatives


def is_reserved(name: str) -> bool:
    """Whether a file may not define this name."""
    words = {*_VARIABLES, "lambda", "pi", *FUNCTIONS, *_CALCULUS}
    return name in words or bool(_UNKNOWN.fullmatch(name))


class Evaluator:
    """The builder of expressions from syntax. It raises `TextError` at the place of a fault.

    `definition` gives the value of one of the `defined` names. On a `face`, u_n exists.
    """

    def __init__(
        self,
        dim: int,
        has_time: bool,
        defined: Iterable[str],
        definition: Callable[[str], Value],
        check: SizeCheck,
        face: Face | None = None,
    ) -> None:
        self._coordinates, self._has_time, self._face = axis_names(dim), has_time, face
        self._defined, self._definition, self._check = list(defined), definition, check

    def value(self, node: Node) -> Value:
        handlers: dict[str, Callable[[Node], Value]] = {
            "number": self._number,
            "name": self._name,
            "call": self._call,
            "list": self._list,
            "negation": self._negation,
            "power": self._power,
            "sum": self._chain,
            "product": self._chain,
            "comparison": lambda node: compared(node.text, *self._conditions(node.parts)),
            "and": lambda node: joined("and", self._conditions(node.parts)),
            "or": lambda node: joined("or", self._conditions(node.parts)),
        }
        try:
            return handlers[node.kind](node)
        except FileError:
            raise  # from a definition, with its own place
        except ProblemError as error:
            raise TextError(str(error), node.offset) from None

    def scalar(self, node: Node) -> Expression:
        value = self.value(node)
        if isinstance(value, list):
            message = "this is a vector, where a scalar is needed: use div(...) or dot(..., ...)"
            raise TextError(message, node.offset)
        return value

    def _vector(self, node: Node) -> list[Expression]:
        value = self.value(node)
        if not isinstance(value, list):
            message = "this is a scalar, where a vector such as grad(u) or [1, 0, 0] is needed"
            raise TextError(message, node.offset)
        return value

    def _real(self, node: Node, use: str) -> Expression:
        """A known scalar that is not complex. `use` names the operation that needs it so."""
        value = require_known(self.scalar(node), use)
        if value.is_complex:
            message = f"{use} a complex number has no meaning: take its real, imag or abs"
            raise TextError(message, node.offset)
        return value

    def _number(self, node: Node) -> Expression:
        digits = node.text.rstrip("jJ")
        if digits == node.text:
            return Constant(float(digits))
        if own := [name for name in self._defined if name.lower() == "j"]:
            raise ProblemError(
                f"this file defines {own[0]}, so {node.text[:40]} is ambiguous: write "
                f"{digits[:40]}*{own[0]} for a product, or rename {own[0]} for an imaginary number"
            )
        return Constant(complex(0, float(digits)))

    def _list(self, node: Node) -> list[Expression]:
        if len(node.parts) != len(self._coordinates):
            raise ProblemError(f"a vector needs {len(self._coordinates)} entries on this box")
        return [self.scalar(part) for part in node.parts]

    def _negation(self, node: Node) -> Value:
        value = self.value(node.parts[0])
        return [-part for part in value] if isinstance(value, list) else -value

    def _power(self, node: Node) -> Expression:
        base, exponent = map(self.scalar, node.parts)
        if require_known(exponent, "an exponent with").value == 1:
            return base
        return require_known(base, "a power of") ** exponent

    def _conditions(self, nodes: Iterable[Node]) -> list[Expression]:
        return [self._real(node, "a comparison with") for node in nodes]

    def _where(self, *parts: Node) -> Value:
        (condition,), (first, second) = self._conditions(parts[:1]), map(self.value, parts[1:])
        if isinstance(first, Expression) and isinstance(second, Expression):
            symbols = first.symbols | second.symbols
            if not (first.unknowns or second.unknowns or Impulse.NAME in symbols):
                return apply(select, condition, first, second)
        holds = joined("and", [condition])
        return self._joined(
            "+", self._joined("*", holds, first), self._joined("*", ONE - holds, second)
        )

    def _chain(self, node: Node) -> Value:
        result = self.value(node.parts[0])
        for sign, part in zip(node.text, node.parts[1:]):
            result = self._joined(sign, result, self.value(part))
        return result

    def _joined(self, sign: str, left: Value, right: Value) -> Value:
        """One of + - * / between scalars or vectors."""
        if isinstance(left, list) and isinstance(right, list):
            if sign in "+-":
                return [self._arithmetic(sign, a, b) for a, b in zip(left, right)]
            raise ProblemError(f"{sign} cannot join two vectors: write dot(a, b) for their product")
        if isinstance(left, list) and not isinstance(right, list) and sign in "*/":
            return [self._arithmetic(sign, part, right) for part in left]
        if isinstance(right, list) and not isinstance(left, list) and sign == "*":
            return [self._arithmetic(sign, left, part) for part in right]
        if isinstance(left, list) or isinstance(right, list):
            raise ProblemError(
                f"{sign} cannot join a vector and a scalar: use div(...) or dot(..., ...)"
            )
        return self._arithmetic(sign, left, right)

    def _arithmetic(self, sign: str, left: Expression, right: Expression) -> Expression:
        if sign == "/":
            require_known(right, "dividing by")
        if sign in "*/":
            require_linear_product(left, right)
        combine = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
        return self._check.within_limits(combine[sign](left, right))

    def _derivative(self, expression: Expression, axis: int) -> Expression:
        for unknown in (U_T, U_TT):
            if unknown.name in expression.symbols:
                raise ProblemError(f"{unknown.name.strip('<>')} cannot be differentiated in space")
        return self._check.within_limits(derivative(expression, axis))

    def _sum(self, terms: Iterable[Expression]) -> Expression:
        return reduce(lambda a, b: self._arithmetic("+", a, b), terms)

    def _call(self, node: Node) -> Value:
        name, parts = "delta" if node.text == "δ" else node.text.lower(), node.parts
        count = FUNCTIONS[name].nin if name in FUNCTIONS else _CALCULUS.get(name)
        if node.text not in self._defined:
            count = _UNRESERVED.get(name, count)
        if count is None:
            advice = suggestion(name, [*FUNCTIONS, *_CALCULUS, *_UNRESERVED], _LIKELY_MEANT)
            is_value = is_reserved(name) or name in _CONSTANTS or node.text in self._defined
            if is_value or advice is None:
                advice = f"write {node.text}*(...) for a product"
            raise ProblemError(f"unknown function {node.text[:40]!r}: {advice}")
        if len(parts) != count:
            raise ProblemError(f"{name} takes {counted(count, 'argument')}, not {len(parts)}")
        if name in _REAL_ONLY:
            return apply(FUNCTIONS[name], *(self._real(part, f"{name} of") for part in parts))
        if function := FUNCTIONS.get(name) or _COMPLEX_PARTS.get(name):
            return apply(function, require_known(self.scalar(parts[0]), f"{name} of"))
        if name == "where":
            return self._where(*parts)
        if name == "delta":
            return delta_of(self._real(parts[0], "delta of"), len(self._coordinates))
        if name == "dot":
            pairs = zip(*map(self._vector, parts))
            return self._sum(self._arithmetic("*", a, b) for a, b in pairs)
        if name == "div":
            return self._divergence(self._vector(parts[0]))
        scalar = self.scalar(parts[0])
        gradient = [self._derivative(scalar, axis) for axis in range(len(self._coordinates))]
        return gradient if name == "grad" else self._divergence(gradient)

    def _divergence(self, vector: list[Expression]) -> Expression:
        return self._sum(self._derivative(part, axis) for axis, part in enumerate(vector))

    def _name(self, node: Node) -> Value:
        """A definition in its own letter case comes first, and one in another case last."""
        name = node.text.lower()
        alike = [other for other in self._defined if other.lower() == name]
        if node.text in alike:
            return self._definition(node.text)
        if name in self._coordinates:
            return Coordinate(self._coordinates.index(name))
        if name == TIME.name and self._has_time:
            return TIME
        if name == "lambda":
            return EIGENVALUE
        if _UNKNOWN.fullmatch(name):
            return self._unknown(name.partition("_")[2])
        if len(alike) > 1:
            raise ProblemError(f"{node.text!r} could be any of {', '.join(alike)}: match the case")
        if alike:
            return self._definition(alike[0])
        if name in _CONSTANTS:
            return Constant(_CONSTANTS[name])
        raise ProblemError(f"unknown name {node.text[:40]!r}: {self._advice(name)}")

    def _advice(self, name: str) -> str:
        """What to do about an unknown name."""
        if name == TIME.name:
            return "only an equation with u_t or u_tt and a [time] table has a time"
        if name in _VARIABLES:
            return f"the box has only {', '.join(self._coordinates)}"
        if name in FUNCTIONS or name in _CALCULUS:
            return f"it is a function, so write {name}(...)"
        if 1 < len(name) < 4 and set(name) <= set(_VARIABLES):
            return f"did you mean {'*'.join(name)!r}?"
        known = [*self._defined, *_CONSTANTS, "lambda", "u_x", "u_xx"]
        return suggestion(name, known, _LIKELY_MEANT) or "give it a value under [define]"

    def _unknown(self, letters: str) -> Expression:
        """The derivative of u that the letters after its underscore name."""
        if letters in ("t", "tt"):
            return U_T if letters == "t" else U_TT
        if "t" in letters:
            raise ProblemError("u_t and u_tt are the only time derivatives; or let z be the time")
        result: Expression = U
        for letter in letters:
            if letter == "n" and self._face is not None:
                result = self._derivative(result, self._face.axis) * self._face.side
            elif letter == "n":
                raise ProblemError("u_n exists only in a condition under [boundary]")
            elif letter in self._coordinates:
                result = self._derivative(result, self._coordinates.index(letter))
            else:
                raise ProblemError(f"u_{letters} needs an axis {letter}, which the box lacks")
        return result
