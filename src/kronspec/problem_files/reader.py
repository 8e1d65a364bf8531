"""The expressions of a problem file, with their errors put down to a place in it."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from ..equations.formula import to_data
from ..equations.linear_equation import LinearEquation, split_linear
from ..errors import ProblemError
from ..fields.box import Face
from .document import Entry
from .evaluator import Evaluator, Value, is_reserved
from .linearity import SizeCheck
from .syntax import TextError, parse_equation, parse_expression

Built = TypeVar("Built")

MAX_DEFINITIONS = 200
_LARGEST_WHOLE_NUMBER = 2**31


class Reader:
    """The reader of one file's entries, which knows its definitions. It raises `FileError`."""

    def __init__(self, definitions: dict[str, Entry], dim: int, has_time: bool) -> None:
        self._definitions, self.dim, self._has_time = definitions, dim, has_time
        self._values: dict[str, Value] = {}
        self._pending: list[str] = []  # the definitions being read, each for the one before
        self._check = SizeCheck()
        for count, (name, entry) in enumerate(definitions.items()):
            if count >= MAX_DEFINITIONS:
                raise entry.error(f"there are more definitions than the limit, {MAX_DEFINITIONS}")
            if is_reserved(name) or not re.fullmatch(r"[^\W\d]\w*", name) or name in "πλ":
                raise entry.error("this name is built in or is no name: choose another")
        for name in definitions:
            self._definition(name)

    def equation(
        self,
        entry: Entry,
        text: Any,
        build: Callable[[LinearEquation], Built],
        face: Face | None = None,
    ) -> Built:
        """What `build` makes of an equation. It may raise `ProblemError`, which gets the place."""
        with self._reading(entry, text) as text:
            return build(split_linear(self._evaluator(face).scalar(parse_equation(text))))

    def data(self, entry: Entry, value: Any) -> Any:
        """A value of an entry as a number or a callable."""
        with self._reading(entry, value) as text:
            expression = self._evaluator().scalar(parse_expression(text))
            if expression.unknowns:
                raise ProblemError("this must be a known function, without u or lambda")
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
            self.dim, self._has_time, self._definitions, self._definition, self._check, face
        )

    def _definition(self, name: str) -> Value:
        if name in self._pending:
            raise ProblemError(
                f"{name} is defined by way of itself: {' -> '.join(self._pending)} -> {name}"
            )
        if name not in self._values:
            entry = self._definitions[name]
            self._pending.append(name)
            with self._reading(entry, entry.value) as text:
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


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
