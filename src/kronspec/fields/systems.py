"""The results of systems: dicts whose keys are unknowns, or their names."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from ..errors import ProblemError

T = TypeVar("T")


def by_name(system: Mapping[Any, T]) -> dict[str, T]:
    """The same dict with plain strings as keys, in place of objects that have a `name`."""
    named: dict[str, T] = {}
    for key, value in system.items():
        name = getattr(key, "name", key)
        if not (isinstance(name, str) and name and name.isprintable()):
            raise ProblemError(f"a field's key must be an unknown or a printable name, not {key!r}")
        if name in named:
            raise ProblemError(f"two fields have the name {name!r}")
        named[str(name)] = value
    return named


def in_common_order(systems: Sequence[Mapping[Any, T]]) -> list[dict[str, T]]:
    """Dicts with the same unknowns, by name and in the order of the first."""
    first, *others = named = [by_name(system) for system in systems]
    for index, other in enumerate(others, start=1):
        if other.keys() != first.keys():
            raise ProblemError(
                f"all states must have the same unknowns, but state 0 has {list(first)} and state "
                f"{index} has {list(other)}"
            )
    return [{name: system[name] for name in first} for system in named]
