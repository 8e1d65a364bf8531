"""From the parser's syntax to the expression tree: what each name and operation stands for."""

import re
from collections.abc import Callable, Iterable
from functools import reduce

from ..equations.expression import (
    EIGENVALUE,
    ONE,
    TIME,
    Constant,
    Coordinate,
    Expression,
    Impulse,
    apply,
    compared,
    select,
)
from ..errors import ProblemError, counted
from ..fields.box import MAX_GRID_DIMENSION, Face, axis_names
from .algebra import Algebra, Value, entries_of, kind_of, mapped, rank_of
from .document import FileError, suggestion
from .linearity import is_parameter, require_plain
from .piecewise import delta_of, joined
from .syntax import Node, TextError
from .unknowns import Unknowns, split_derivative
from .vocabulary import (
    CALCULUS,
    COMPLEX_PARTS,
    CONSTANTS,
    FUNCTIONS,
    IDENTITY,
    LIKELY_MEANT,
    NORMAL,
    REAL_ONLY,
    UNRESERVED,
    VARIABLES,
    is_free_name,
)

_DECLARE = "give it a value under [define], or an equation under [equations]"


class Evaluator:
    """The builder of expressions from syntax. It raises `TextError` at the place of a fault.

    `definition` gives the value of one of the `defined` names. On a `face`, u_n and n exist.
    """

    def __init__(
        self,
        algebra: Algebra,
        unknowns: Unknowns,
        has_time: bool,
        defined: Iterable[str],
        definition: Callable[[str], Value],
        face: Face | None = None,
    ) -> None:
        self._algebra, self._unknowns = algebra, unknowns
        self._coordinates, self._has_time, self._face = axis_names(algebra.dim), has_time, face
        self._defined, self._definition = list(defined), definition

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
            raise TextError(
                f"this is a {kind_of(value)}, where a scalar is needed: use div(...) or "
                "dot(..., ...)",
                node.offset,
            )
        return value

    def _array(self, node: Node) -> list[Value]:
        value = self.value(node)
        if not isinstance(value, list):
            message = "this is a scalar, where a vector such as grad(u) or [1, 0, 0] is needed"
            raise TextError(message, node.offset)
        return value

    def _real(self, node: Node, use: str) -> Expression:
        """A scalar that is not complex. `use` names the operation that needs it so."""
        value = require_plain(self.scalar(node), use)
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

    def _list(self, node: Node) -> Value:
        if len(node.parts) != len(self._coordinates):
            raise ProblemError(f"a vector needs {len(self._coordinates)} entries on this box")
        rows = [self.value(part) for part in node.parts]
        if {*map(rank_of, rows)} not in ({0}, {1}):
            raise ProblemError("the entries must be all scalars, or for a matrix all vectors")
        return rows

    def _negation(self, node: Node) -> Value:
        return mapped(lambda entry: -entry, self.value(node.parts[0]))

    def _power(self, node: Node) -> Expression:
        base, exponent = map(self.scalar, node.parts)
        if require_plain(exponent, "an exponent with").value == 1:
            return base
        return self._algebra.checked(require_plain(base, "a power of") ** exponent)

    def _conditions(self, nodes: Iterable[Node]) -> list[Expression]:
        return [self._real(node, "a comparison with") for node in nodes]

    def _where(self, *parts: Node) -> Value:
        (condition,), (first, second) = self._conditions(parts[:1]), map(self.value, parts[1:])
        if isinstance(first, Expression) and isinstance(second, Expression):
            symbols = first.symbols | second.symbols
            is_linear = not condition.unknowns and all(
                map(self._algebra.is_linear, (first, second))
            )
            # A sum keeps an equation linear, but a choice lets the other branch be undefined.
            needs_sum = is_linear and (first.unknowns or second.unknowns)
            has_parameter = any(map(is_parameter, first.unknowns | second.unknowns))
            if not (needs_sum or has_parameter or Impulse.NAME in symbols):
                return self._algebra.checked(apply(select, condition, first, second))
        holds, join = joined("and", [condition]), self._algebra.joined
        return join("+", join("*", holds, first), join("*", ONE - holds, second))

    def _chain(self, node: Node) -> Value:
        result = self.value(node.parts[0])
        for sign, part in zip(node.text, node.parts[1:]):
            result = self._algebra.joined(sign, result, self.value(part))
        return result

    def _call(self, node: Node) -> Value:
        name, parts = "delta" if node.text == "δ" else node.text.lower(), node.parts
        count = FUNCTIONS[name].nin if name in FUNCTIONS else CALCULUS.get(name)
        is_own = node.text in self._defined or self._unknowns.find(node.text)
        if not is_own:
            count = UNRESERVED.get(name, count)
        if count is None:
            advice = suggestion(name, [*FUNCTIONS, *CALCULUS, *UNRESERVED], LIKELY_MEANT)
            if is_own or not is_free_name(name) or name in CONSTANTS or advice is None:
                advice = f"write {node.text}*(...) for a product"
            raise ProblemError(f"unknown function {node.text[:40]!r}: {advice}")
        if len(parts) != count:
            raise ProblemError(f"{name} takes {counted(count, 'argument')}, not {len(parts)}")
        if name in REAL_ONLY:
            operands = [self._real(part, f"{name} of") for part in parts]
            return self._algebra.checked(apply(FUNCTIONS[name], *operands))
        if function := FUNCTIONS.get(name) or COMPLEX_PARTS.get(name):
            operand = require_plain(self.scalar(parts[0]), f"{name} of")
            return self._algebra.checked(apply(function, operand))
        if name == "where":
            return self._where(*parts)
        if name == "delta":
            return delta_of(self._real(parts[0], "delta of"), len(self._coordinates))
        return self._vector_call(name, parts)

    def _vector_call(self, name: str, parts: tuple[Node, ...]) -> Value:
        algebra, first = self._algebra, parts[0]
        if name == "dot":
            left, right = map(self._array, parts)
            is_gradient = first.kind == "call" and first.text.lower() == "grad"
            if is_gradient and (rank_of(left), rank_of(right)) == (2, 1):
                raise ProblemError(
                    "books differ on what dot(grad(U), V) is: write dot(V, grad(U)) for the "
                    "derivative of U along V"
                )
            return algebra.dot(left, right)
        if name == "div":
            return algebra.divergence(self._array(first))
        value = self.value(first)
        if name in ("grad", "lap"):
            gradient = algebra.gradient(value)
            return gradient if name == "grad" else algebra.divergence(gradient)
        if rank_of(value) != 2:
            raise ProblemError(f"{name} takes a matrix such as grad(U), not a {kind_of(value)}")
        of_matrix = {"sym": algebra.symmetric_part, "transpose": algebra.transpose}
        return of_matrix.get(name, algebra.trace)(value)

    def _name(self, node: Node) -> Value:
        """A definition in its own letter case comes first, and one in another case last."""
        word, name = node.text, node.text.lower()
        alike = [other for other in self._defined if other.lower() == name]
        if word in alike:
            return self._definition(word)
        if found := self._unknowns.find(word):
            return self._differentiated(self._unknowns.symbols[found[0]], *found)
        if name in self._coordinates:
            return Coordinate(self._coordinates.index(name))
        # Among unknowns with other names than u, a T is likelier to be one that was left out.
        if name == TIME.name and self._has_time and (word == name or self._unknowns.is_usual):
            return TIME
        if name == "lambda":
            return EIGENVALUE
        if len(alike) > 1:
            raise ProblemError(f"{word!r} could be any of {', '.join(alike)}: match the case")
        if alike:
            return self._definition(alike[0])
        if name in CONSTANTS:
            return Constant(CONSTANTS[name])
        numbered = [f"x{axis}" for axis in range(len(self._coordinates))]
        # In few dimensions, x1 is likelier to be meant as x.
        if name in numbered and len(numbered) > MAX_GRID_DIMENSION:
            return Coordinate(numbered.index(name))
        stem, _, along = word.rpartition("_")
        axes = re.findall(r"x\d+", along)
        is_numbered = axes and "".join(axes) == along and {*axes} <= {*numbered}
        if is_numbered and len(numbered) > MAX_GRID_DIMENSION and stem in self._unknowns.names:
            symbol: Expression = self._unknowns.symbols[stem]
            return reduce(self._algebra.derivative, map(numbered.index, axes), symbol)
        if name in IDENTITY:
            return self._algebra.identity()
        if (word in NORMAL) and self._face is not None:
            return self._algebra.normal(self._face)
        stem, letters = split_derivative(word)
        # Beside a known k, a k_x is likelier to be a coefficient that was left out.
        if stem in self._defined and any(e.unknowns for e in entries_of(self._definition(stem))):
            return mapped(lambda e: self._differentiated(e, stem, letters), self._definition(stem))
        raise ProblemError(f"unknown name {word[:40]!r}: {self._advice(word)}")

    def _advice(self, word: str) -> str:
        """What to do about an unknown name."""
        name, names = word.lower(), self._unknowns.names
        if name == TIME.name and word != name:
            return _DECLARE
        if name == TIME.name:
            own = "".join(f", or did you mean {one!r}?" for one in names if one.lower() == name)
            return f"only an equation with u_t or u_tt and a [time] table has a time{own}"
        if name in VARIABLES:
            return f"the box has only {', '.join(self._coordinates)}"
        if name in FUNCTIONS or name in CALCULUS:
            return f"it is a function, so write {name}(...)"
        if 1 < len(name) < 4 and set(word) <= set(VARIABLES):
            return f"did you mean {'*'.join(name)!r}?"
        letters = split_derivative(word)[1]
        endings = dict.fromkeys(["", "_x", "_xx", f"_{letters}" if letters else ""])
        own_words = [one + ending for one in names for ending in endings]
        known = [*self._defined, *CONSTANTS, "lambda", *own_words]
        if word in ("u", f"u_{letters}") and self._unknowns.is_single:
            return f"did you mean {names[0] + word[1:]!r}?"
        return suggestion(word, known, LIKELY_MEANT) or _DECLARE

    def _differentiated(self, value: Expression, stem: str, letters: str) -> Expression:
        """The derivative of a value that the letters after its underscore name."""
        unknowns = self._unknowns
        if "t" in letters:
            name = next((n for n, symbol in unknowns.symbols.items() if symbol is value), None)
            if name is None:
                raise ProblemError(f"{stem} is no unknown, so write its time derivative out")
            if letters not in ("t", "tt"):
                raise ProblemError(
                    f"{stem}_t and {stem}_tt are the only time derivatives; or let z be the time"
                )
            return (unknowns.rates if letters == "t" else unknowns.accelerations)[name]
        for letter in letters:
            if letter == "n" and self._face is not None:
                value = self._algebra.derivative(value, self._face.axis) * self._face.side
            elif letter == "n":
                raise ProblemError(f"{stem}_n exists only in a condition under [boundary]")
            elif letter in self._coordinates:
                value = self._algebra.derivative(value, self._coordinates.index(letter))
            else:
                raise ProblemError(f"{stem}_{letters} needs an axis {letter}, which the box lacks")
        return value
