"""The command line's options, where a host has started PETSc without them.

`from petsc4py import PETSc` alone does that. PETSc must be running.
"""

import atexit
import os
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from mpi4py import MPI

from . import c_api
from .arguments import Option, PetscOptions, split_arguments
from .runtime import PETSc, has_read_command_line

# These are instructions to PETSc's parser, and stand for other options.
_DIRECTIVES = (
    "options_file", "options_file_yaml", "options_string_yaml", "prefix_push", "prefix_pop",
)  # fmt: skip
_AT_EXIT = ("log_view", "options_left", "options_view")  # PETSc acts on these as it ends

_used: set[str] = set()  # the names that a solver has read while they were lent to the database


def expanded(options: Iterable[Option]) -> PetscOptions:
    """Return what PETSc makes of some options, with files read and prefixes put in."""
    options = list(options)
    if not any(name.lower() in _DIRECTIVES for name, _ in options):
        return {name.lower(): value for name, value in options}
    return _parsed(f'-{name} "{value}"' if value else f"-{name}" for name, value in options)


def missing_options() -> PetscOptions:
    """Return the command line's options that would be in the database if PETSc had read it.

    They override the environment and the files that PETSc reads, but not what the host has set.
    """
    if has_read_command_line() or not (given := _given(tuple(sys.argv[1:]))):
        return {}
    present = {name.lower(): value for name, value in PETSc.Options().getAll().items()}
    ambient = _ambient()
    return {
        name: value
        for name, value in given.items()
        if name not in present or (name in ambient and present[name] == ambient[name] != value)
    }


@cache
def adopt_command_line() -> None:
    """Add the missing options to the database for good, for the host's own solvers. Once only."""
    database = PETSc.Options()
    for name, value in missing_options().items():
        if name not in _AT_EXIT:
            database[name] = value


def note_use(names: Iterable[str]) -> None:
    """Remember which of some options in the database have been read, before they are taken out."""
    _used.update(filter(c_api.was_used, names))


@cache
def report_at_exit() -> None:
    """Have PETSc act on -log_view and its like as it ends. All its processes must call this."""

    @atexit.register
    def insert() -> None:
        if not PETSc.Sys.isFinalized():
            database = PETSc.Options()
            for name, value in missing_options().items():
                if name in _AT_EXIT or name not in _used:
                    database[name] = value


def needs_exit_report(options: PetscOptions) -> bool:
    """Return whether any of the options asks for a report as PETSc ends."""
    return any(name in options for name in _AT_EXIT)


@cache
def _given(words: tuple[str, ...]) -> PetscOptions:
    return expanded(split_arguments(words)[0])


@cache
def _ambient() -> PetscOptions:
    """The options that PETSc takes from its usual files and from the environment."""
    files = Path(os.path.expanduser("~"), ".petscrc"), Path(".petscrc"), Path("petscrc")
    texts = [f'-options_file "{file}"' for file in files if file.is_file()]
    return _parsed([*texts, os.environ.get("PETSC_OPTIONS", "")])


def _parsed(texts: Iterable[str]) -> PetscOptions:
    """The options in some pieces of a command line, as read into a database of their own."""
    database = PETSc.Options().create()
    try:
        with c_api.as_world(MPI.COMM_SELF):  # each process reads the files itself
            database.insertString(" ".join(texts))
        names = [name for name in database.getAll() if name.lower() not in _DIRECTIVES]
        # `getAll` splits a value at its spaces.
        values = {name: database.getString(name, "") for name in names if database.hasName(name)}
        return {name.lower(): value or None for name, value in values.items()}
    finally:
        database.destroy()
