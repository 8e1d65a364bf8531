"""The expressions of a problem file, with their errors put down to a place in it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..equations.expression import Expression
from ..equations.formula import to_data
from ..errors import ProblemError, counted
from ..fields.box import Face
from .algebra import Algebra, Value, entries_of, kind_of, rank_of
from .document import Entry
from .evaluator import Evaluator
from .syntax import TextError, parse_equation, parse_expression
from .unknowns import Unknowns
from .vocabulary import is_free_name

MAX_DEFINITIONS = 200
_LARGEST_WHOLE_NUMBER = 2**31


class Reader:
    """The reader of one file's entries, which knows its definitions. It raises `FileError`."""

    def __init__(
        self, definitions: dict[str, Entry], unknowns: Unknowns, dim: int, has_time: bool
    ) -> None:
        self._definitions, self.dim, self._has_time = definitions, dim, has_time
        self._values: dict[str, Value] = {}
        self._pending: list[str] = []  # the definitions being read, each for the one before
        self.unknowns, self.algebra = unknowns, Algebra(dim)
        for count, (name, entry) in enumerate(definitions.items()):
            if count >= MAX_DEFINITIONS:
                raise entry.error(f"there are more definitions than the limit, {MAX_DEFINITIONS}")
            if not is_free_name(name):
                raise entry.error("this name is built in or is no name: choose another")
            if (found := unknowns.find(name)) and name in (found[0], "_".join(found)):
                raise entry.error("this name is built in, as that of an unknown: choose another")
        for name in definitions:
            self._definition(name)

    def equation(self, entry: Entry, text: Any, face: Face | None = None) -> list[Expression]:
        """An equation's left side minus its right: one scalar, or the components of a vector."""
        with self._reading(entry, text) as text:
            value = self._evaluator(face).value(parse_equation(text))
            if rank_of(value) > 1:
                raise ProblemError("the sides are matrices: use div(...) or dot(..., ...)")
            return [*map(self.algebra.checked, entries_of(value))]

    def data(self, entry: Entry, value: Any) -> Any:
        """A value of an entry as a number or a callable."""
        with self._reading(entry, value) as text:
            return self._as_data(self._evaluator().scalar(parse_expression(text)))

    def components(self, entry: Entry, value: Any, count: int) -> list[Any]:
        """Data for each of some unknowns, from a list, a vector, or a zero for them all."""
        if isinstance(value, list) and len(value) == count:
            return [self.data(entry, item) for item in value]
        if count == 1:
            return [self.data(entry, value)]
        with self._reading(entry, vector_text(value)) as text:
            vector = self._evaluator().value(parse_expression(text))
            if isinstance(vector, Expression) and vector.value == 0:
                return [0.0] * count
            if rank_of(vector) != 1 or count != self.dim:
                wanted = counted(count, "unknown")
                raise ProblemError(f"this is a {kind_of(vector)}, but it is for {wanted}")
            return [*map(self._as_data, entries_of(vector))]

    def data_by_unknown(self, entry: Entry, may_share: bool = False) -> dict[str, Any]:
        """Data by name, from a table, a list in order, or if they `may_share` it one value."""
        names, value = self.unknowns.names, entry.value
        if isinstance(value, dict):
            return {
                name: data
                for keys, own in self.unknowns.keyed(entry)
                for name, data in zip(keys, self.components(own, own.value, len(keys)))
            }
        if isinstance(value, list) and len(value) == len(names):
            return dict(zip(names, self.components(entry, value, len(names))))
        if self.unknowns.is_single or (may_share and not isinstance(value, list)):
            return dict.fromkeys(names, self.data(entry, value))
        raise entry.error(
            f'give this for each of {", ".join(names)}, as in {{ {names[0]} = "sin(x)", ... }}'
        )

    def _as_data(self, expression: Expression) -> Any:
        if expression.unknowns:
            names = ", ".join(self.unknowns.names)
            raise ProblemError(f"this must be a known function, without {names} or lambda")
        return to_data(expression)

    def complex_number(self, entry: Entry, value: Any) -> complex:
        """A number, which is a float unless it has an imaginary part."""
        if not isinstance(number := self.data(entry, value), float | complex):
            raise entry.error("this must be a number, which cannot depend on x, y, z or t")
        return number

    def number(self, entry: Entry, value: Any) -> float:
        if not isinstance(number := self.complex_number(entry, value), float):
            raise entry.error(f"this must be a real number, but it is {number:g}", str(value))
        return number

    def numbers(self, entry: Entry, value: Any) -> list[float]:
        """A list of numbers, or a single one as a list."""
        return [self.number(entry, item) for item in as_list(value)]

    def whole_numbers(self, entry: Entry) -> Any:
        """An entry's int, or its list of them."""
        numbers = self.numbers(entry, entry.value)
        if not all(n.is_integer() and 0 <= n < _LARGEST_WHOLE_NUMBER for n in numbers):
            raise entry.error("this must be a whole number, from 0 to the limit of 2^31")
        return list(map(int, numbers)) if isinstance(entry.value, list) else int(numbers[0])

    def _evaluator(self, face: Face | None = None) -> Evaluator:
        return Evaluator(
            self.algebra, self.unknowns, self._has_time, self._definitions, self._definition, face
        )

    def _definition(self, name: str) -> Value:
        if name in self._pending:
            # In U = "[u, v]", a u that is no unknown is taken for U in another letter case.
            is_vector = str(self._definitions[name].value).lstrip().startswith("[")
            advice = "; a vector of unknowns needs a key under [equations]" if is_vector else ""
            chain = " -> ".join([*self._pending, name])
            raise ProblemError(f"{name} is defined by way of itself: {chain}{advice}")
        if name not in self._values:
            entry = self._definitions[name]
            self._pending.append(name)
            with self._reading(entry, vector_text(entry.value)) as text:
                self._values[name] = self._evaluator().value(parse_expression(text))
            self._pending.pop()
        return self._values[name]

    @contextmanager
    def _reading(self, entry: Entry, value: Any) -> Iterator[str]:
        """A block that gets a value's text, and whose errors get the entry's place."""
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise entry.error('this must be a number, or an expression in quotes, as in "2*x"')
        try:
            with entry.placing_errors():
                yield str(value)
        except TextError as error:
            raise entry.error(str(error), str(value), error.offset) from None
        except RecursionError:
            raise entry.error(
                "definitions are nested too deeply: put each after those it uses"
            ) from None


def vector_text(value: Any) -> Any:
    """A TOML list as the text of a vector or a matrix, and any other value as it is."""
    if not isinstance(value, list):
        return value
    rows = (f"[{', '.join(map(str, row))}]" if isinstance(row, list) else str(row) for row in value)
    return f"[{', '.join(rows)}]"


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
