"""One solver's options, in PETSc's global database for as long as that solver is at work."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

from ..errors import ProblemError
from ..parallel.threads import limited_blas_threads
from .arguments import options_from_dict
from .error_translation import translated_errors
from .runtime import PETSc, adopt_command_line


class SolverOptions:
    """The `options` and `prefix` that a user gave one solver, with kronspec's `defaults`.

    What is in PETSc's database already, as from the command line, overrides `options`, and they
    override `defaults`. Names are given without the prefix. Read values inside `active()`.
    """

    # The solvers at work, the innermost last. Only its options are in the database.
    _active_stack: ClassVar[list["SolverOptions"]] = []

    def __init__(self, options: Any, prefix: str | None, defaults: Mapping[str, Any] = {}) -> None:
        if not isinstance(options, Mapping | None):
            raise ProblemError(
                f"options must be a dict such as {{'ksp_type': 'gmres'}}, not {options!r}"
            )
        self.prefix = prefix or ""
        values = {**options_from_dict(defaults), **options_from_dict(options or {})}
        self._values = {self.prefix + name: value for name, value in values.items()}
        self._names_before: set[str] = set()
        self._names_inserted: list[str] = []

    @contextmanager
    def active(self) -> Iterator[None]:
        """Put the options in the database, limit BLAS's threads, and translate PETSc's errors.

        Every entry point works inside this. If it is run from another solver's callback, that
        solver's options are taken out meanwhile.
        """
        adopt_command_line()
        outer = self._active_stack[-1] if self._active_stack else None
        if outer is not None:
            outer._remove()
        self._active_stack.append(self)
        try:
            with limited_blas_threads(), translated_errors():
                self._insert()
                yield
        finally:
            self._active_stack.pop()._remove()
            if outer is not None:
                outer._insert()

    def _insert(self) -> None:
        """Add to the database those options that it does not have."""
        database = PETSc.Options()
        self._names_before = set(database.getAll())
        for name, value in self._values.items():
            if not database.hasName(name):
                database[name] = value
                self._names_inserted.append(name)

    def _remove(self) -> None:
        """Take out of the database what `_insert` added."""
        database = PETSc.Options()
        # PETSc moves the value of a deprecated option to its new name.
        if not all(map(database.hasName, self._names_inserted)):
            self._names_inserted = list(set(database.getAll()) - self._names_before)
        while self._names_inserted:
            del database[self._names_inserted.pop()]

    def matching(self, pattern: str) -> dict[str, str]:
        """Return the options whose names, without the prefix, match a regular expression."""
        options = PETSc.Options(self.prefix).getAll()
        return {name: value for name, value in options.items() if re.match(pattern, name)}

    def has(self, name: str) -> bool:
        """Return whether an option is set, with or without a value."""
        return PETSc.Options(self.prefix).hasName(name)

    def text(self, name: str, default: str) -> str:
        """Return an option's value as a string."""
        return PETSc.Options(self.prefix).getString(name, default)

    def real(self, name: str, default: float) -> float:
        """Return an option's value as a real number."""
        return PETSc.Options(self.prefix).getReal(name, default)

    def choice(self, name: str, choices: Sequence[str]) -> str:
        """Return an option's value, which must be one of `choices`. The first is the default."""
        return read_choice(self.prefix, name, choices, choices[0])


def read_choice(prefix: str | None, name: str, choices: Sequence[str], default: str) -> str:
    """Return an option's value, or raise ProblemError if it is none of `choices`."""
    value = PETSc.Options(prefix).getString(name, default)
    if value not in choices:
        raise ProblemError(f"-{prefix or ''}{name} must be {' or '.join(choices)}, not {value!r}")
    return value


def read_integers(prefix: str | None, name: str) -> list[int] | None:
    """Return an option's comma-separated positive integers, or None if it is not set."""
    database = PETSc.Options(prefix)
    if not database.hasName(name):
        return None
    text = database.getString(name, "")
    words = text.split(",")
    if not all(word.strip().isdecimal() and int(word) > 0 for word in words):
        raise ProblemError(f"-{prefix or ''}{name} takes positive integers, not {text!r}")
    return [int(word) for word in words]
