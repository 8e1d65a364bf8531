"""One solver's options, in PETSc's global database for as long as that solver is at work."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from .._types import Comm
from ..errors import ProblemError, warn_caller
from ..laplace.settings import DEFAULT_SETTINGS, METHODS, Settings
from ..parallel import status
from ..parallel.collective import collective_errors, require_same
from ..parallel.communicator import same_processes
from ..parallel.threads import limited_blas_threads
from ..parallel.turns import in_force
from . import c_api, command_line
from .arguments import PetscOptions, options_from_dict
from .error_translation import translated_errors
from .runtime import PETSc

# The options that steer a solver's collective calls. Blocks of one process may differ, and so may
# the reports that need no communication.
_STEERING = (
    r"(?!.*sub_|.*(monitor|converged_reason)$)"
    r"(kronspec|ksp|pc|eps|st|bv|ts|snes|error|low_order|fieldsplit)_"
)
_PRINTING = r".*(monitor|_view|converged_reason)"  # options whose lines a status line would garble
# PETSc reads these as it starts or ends, so they cannot hold for one call.
_WHOLE_RUN = (
    "options_left", "options_view", "memory_view", "malloc_dump", "malloc_debug", "log_trace",
    "info", "history", "fp_trap",
)  # fmt: skip


class SolverOptions:
    """The `options` and `prefix` that a user gave one solver, with kronspec's `defaults`.

    The command line and what is in PETSc's database override `options`, and they override
    `defaults`. Names are given without the prefix. Read values inside `active()`.
    """

    def __init__(self, options: Any, prefix: str | None, defaults: Mapping[str, Any] = {}) -> None:
        if not isinstance(options, Mapping | None):
            raise ProblemError(
                f"options must be a dict such as {{'ksp_type': 'gmres'}}, not {options!r}"
            )
        if not isinstance(prefix, str | None):
            raise ProblemError(f"options_prefix must be a string, not {prefix!r}")
        self.prefix = prefix or ""
        with translated_errors():
            self._given = command_line.expanded(options_from_dict(options or {}).items())
        values = {**options_from_dict(defaults), **self._given}
        self._values = {self.prefix + name: values[name] for name in values if name != "log_view"}
        self._database = PETSc.Options()
        self._names_before: set[str] | None = None  # None unless the options are in force
        self._lent: list[str] = []  # the names that have been added from the command line
        self._overridden: PetscOptions = {}

    @classmethod
    def checked(
        cls, comm: Comm, options: Any, prefix: str | None, defaults: Mapping[str, Any] = {}
    ) -> "SolverOptions":
        """The options fresh from the user, which may be bad on some processes only. Collective."""
        with collective_errors(comm):
            settings = cls(options, prefix, defaults)
            with settings.active():
                steering = settings.matching(_STEERING) if comm.size > 1 else {}
        named = {f"-{settings.prefix}{name}": value or "set" for name, value in steering.items()}
        require_same(comm, **named, log_view=settings._given.get("log_view", False))
        for name in settings._given.keys() & _WHOLE_RUN:
            warn_caller(
                f"the option {name} has no effect in a dict, since it concerns PETSc's whole run: "
                "give it on the command line or in PETSC_OPTIONS",
                UserWarning,
            )
        return settings

    @contextmanager
    def active(self) -> Iterator[None]:
        """Put the options in the database, limit BLAS's threads, and translate PETSc's errors.

        Every entry point works inside this. An enclosing solver's options are taken out meanwhile,
        and these are while the user's code runs.
        """
        with limited_blas_threads(), translated_errors(), in_force(self):
            yield

    @contextmanager
    def logged(self, comm: Comm, is_shown: bool = True) -> Iterator[None]:
        """`active`, for a whole call, with the log that PETSc has not been started to keep.

        One from the command line is shown as PETSc ends, if all its processes are here. Any other
        is shown after the block. Collective.
        """
        with translated_errors():
            missing = command_line.missing_options()
        is_overridden = "log_view" in missing or "log_view" in self._database.getAll()
        wanted = self._given if "log_view" in self._given and not is_overridden else {}
        if same_processes(comm, PETSc.COMM_WORLD.tompi4py()):
            if command_line.needs_exit_report(missing):
                command_line.report_at_exit()
        elif "log_view" in missing:
            wanted = missing
        if wanted or "log_view" in missing:
            PETSc.Log.begin()
        with self.active():
            if status.is_shown() and self.matching(_PRINTING):
                status.hide()
            yield
            if wanted and is_shown:
                self._show_log(comm, wanted["log_view"])

    def _show_log(self, comm: Comm, viewer: str | None) -> None:
        if not self._database.hasName("log_view"):
            self._database["log_view"] = viewer
        with c_api.as_world(comm):
            c_api.call("PetscLogViewFromOptions")

    def impose(self) -> None:
        """Add the command line's options that the database lacks, and then the solver's."""
        database = self._database
        self._names_before = set(database.getAll())
        for name, value in command_line.missing_options().items():
            if database.hasName(name):
                self._overridden[name] = database.getString(name, "") or None
            database[name] = value
            self._lent.append(name)
        for name, value in self._values.items():
            if not database.hasName(name):
                database[name] = value

    def withdraw(self) -> None:
        """Leave the database as `impose` found it."""
        if self._names_before is None:
            return
        database = self._database
        command_line.note_use(self._lent)
        # Not only those that were added: PETSc renames deprecated ones, and adds some of its own.
        for name in database.getAll().keys() - self._names_before:
            del database[name]
        for name, value in self._overridden.items():
            database[name] = value
        self._names_before, self._lent, self._overridden = None, [], {}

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


def read_settings(prefix: str | None, defaults: Settings = DEFAULT_SETTINGS) -> Settings:
    """Return the options of the Laplace-like solver under a prefix."""
    sizes = read_integers(prefix, "pc_laplace_block_size") or [defaults.block_size]
    return Settings(read_choice(prefix, "pc_laplace_method", METHODS, defaults.method), sizes[0])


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
