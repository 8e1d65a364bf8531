"""PETSc's options within a command line. Importing this does not start PETSc."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

# An option's name, without its dash, and its value. A flag has the value None.
Option = tuple[str, str | None]
PetscOptions = dict[str, str | None]

_OPTION_NAME = re.compile(r"-[A-Za-z][\w.]+")
_NUMBERS_LIKE_NAMES = ("-inf", "-nan")
# Words that are never an option's value: the program's own options, and a problem file, which
# PETSc would take after -ksp_monitor for a file to write to.
_PROGRAM_WORD = re.compile(r"--|-[A-Za-z]$|.*\.toml$", re.IGNORECASE)
# Options whose value names a viewer, so that "true" or "false" would be taken for one.
_TAKES_VIEWER = re.compile("view|monitor|converged_reason")


def split_arguments(words: Sequence[str]) -> tuple[list[Option], list[str]]:
    """Return PETSc's options in a command line, and the words that are left for the program.

    PETSc's have a single dash and more than one letter. They stay in order, repeats included.
    """
    options: list[Option] = []
    others = []
    awaiting_value = None
    for word in words:
        if _OPTION_NAME.fullmatch(word) and word not in _NUMBERS_LIKE_NAMES:
            awaiting_value = word[1:]
            options.append((awaiting_value, None))
            continue
        if awaiting_value is None or _PROGRAM_WORD.match(word):
            others.append(word)
        else:
            options[-1] = awaiting_value, word
        awaiting_value = None
    return options, others


def options_from_dict(values: Mapping[Any, Any]) -> PetscOptions:
    """Return PETSc's options for a dict of Python values.

    True, None and "" give a flag, and a list gives its items with commas between. False leaves out
    an option that takes a viewer.
    """
    options: PetscOptions = {}
    for key, value in values.items():
        name = str(key).lstrip("-")
        if isinstance(value, list | tuple):
            value = ",".join(map(str, value))
        if value is False:
            if not _TAKES_VIEWER.search(name):
                options[name] = "false"
        elif value is None or value is True or value == "":
            options[name] = None
        else:
            options[name] = str(value)
    return options


def as_words(options: Iterable[Option]) -> list[str]:
    """Return options as the words of a command line."""
    words = []
    for name, value in options:
        words.append(f"-{name}")
        if value:
            words.append(value)
    return words
