"""PETSc's options within a command line. Importing this does not start PETSc."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

Arguments = dict[str, str | None]


def split_arguments(words: Sequence[str]) -> tuple[Arguments, list[str]]:
    """The single-dash options, and the other words. Single letters are the program's own."""
    options: Arguments = {}
    others, name = [], None
    for word in words:
        if re.fullmatch(r"-[A-Za-z][\w.]+", word) and word not in ("-inf", "-nan"):
            name = word[1:]
            options[name] = None
            continue
        # PETSc would take a problem file after -ksp_monitor for a file to write to.
        if name is None or re.match(r"--|-[A-Za-z]$|.*\.toml$", word, re.IGNORECASE):
            others.append(word)
        else:
            options[name] = word
        name = None
    return options, others


def from_values(values: Mapping[Any, Any]) -> Arguments:
    """Options given as Python values. PETSc would read "true" after -ksp_view as a viewer."""
    options: Arguments = {}
    for key, value in values.items():
        name = str(key).lstrip("-")
        if value is False and re.search("view|monitor|converged_reason", name):
            continue
        if isinstance(value, list | tuple):
            value = ",".join(map(str, value))
        is_flag = value is None or value is True or value == ""
        options[name] = None if is_flag else "false" if value is False else str(value)
    return options


def as_words(options: Arguments) -> list[str]:
    return [word for name, value in options.items() for word in (f"-{name}", value) if word]
