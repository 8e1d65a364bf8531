"""A problem file's table [boundary], read into the conditions of each unknown on each face."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..equations.conditions import BoundaryCondition, Bounded, Periodic, face_keys
from ..equations.expression import Expression
from ..errors import ProblemError, counted
from ..fields.box import MAX_GRID_DIMENSION, Face, axis_names, lettered
from .declarations import Equation
from .document import Entry
from .face_condition import face_condition
from .reader import Reader, as_list

Conditions = dict[str, dict[str, list[BoundaryCondition]]]  # by unknown and face

_NAMED_CONDITIONS: dict[str, Callable[[], BoundaryCondition]] = {
    "periodic": Periodic,
    "bounded": Bounded,
}
_LIKELY_MEANT = {"all": "*"}


class _Line(NamedTuple):
    """An entry with conditions, its face key, and any unknowns that it is expressly for."""

    key: str
    names: list[str]
    entry: Entry


def read_boundary(table: Entry, reader: Reader, equations: list[Equation]) -> Conditions:
    """The conditions of the unknowns that have any.

    Each unknown takes those of the most specific key that has some for it. The result has a key for
    each face, since u_n depends on the face.
    """
    unknowns = reader.unknowns
    faces = [Face(axis, side) for axis in range(reader.dim) for side in (-1, 1)]
    keys = [*(f.name for f in faces), *axis_names(reader.dim), "*"]
    if reader.dim > MAX_GRID_DIMENSION:
        keys += [f"{axis}{side}" for axis in range(MAX_GRID_DIMENSION) for side in ("-", "+", "")]
    lines = [line._replace(key=lettered(line.key)) for line in _lines(table, reader, keys)]
    # A pressure is not in its own equation, and takes no conditions.
    takers = [e.name for e in equations if e.name in unknowns.among(e.expression.unknowns)]
    bc: Conditions = {name: {} for name in unknowns.names}
    for face in faces:
        for key in face_keys(face):
            waiting = [name for name in unknowns.names if face.name not in bc[name]]
            own = [line for line in lines if line.key == key and waiting]
            for name, conditions in _on_face(own, face, waiting, takers, reader).items():
                bc[name][face.name] = conditions
    # One that is only periodic, like all the others, keeps its default on the other axes.
    stated = {name: own for name, own in bc.items() if not _is_only_periodic(own)}
    expressly = {name: bc[name] for line in lines for name in line.names}
    return stated | expressly if stated else bc


def _is_only_periodic(faces: dict[str, list[BoundaryCondition]]) -> bool:
    return all(isinstance(one, Periodic) for own in faces.values() for one in own)


def _lines(table: Entry, reader: Reader, keys: list[str]) -> Iterator[_Line]:
    """The entries of [boundary], of tables such as [boundary.T], and of a face's own table."""
    unknowns, by_face = reader.unknowns, {}
    for entry in table.entries(fold_case=False).values():
        if not (names := unknowns.of_key(entry.key)):
            by_face[entry.key] = entry.value
        elif isinstance(entry.value, dict):
            own = entry.entries(keys, _LIKELY_MEANT)
            yield from (_Line(face, names, one) for face, one in own.items())
        else:
            yield _Line("*", names, entry)
    known = keys if unknowns.is_single else [*keys, *unknowns.names, *unknowns.vectors]
    rest = Entry(table.document, table.tables, table.key, by_face)
    for key, entry in rest.entries(known, _LIKELY_MEANT).items():
        if key not in keys:  # which got here by being in another letter case
            raise entry.error(f"unknown key: did you mean {key!r}?")
        if isinstance(entry.value, dict):
            yield from (_Line(key, names, one) for names, one in unknowns.keyed(entry))
        else:
            yield _Line(key, [], entry)


def _on_face(
    lines: list[_Line], face: Face, waiting: list[str], takers: list[str], reader: Reader
) -> dict[str, list[BoundaryCondition]]:
    """What the lines with one key give the `waiting` unknowns on a face."""
    unknowns = reader.unknowns
    found: dict[str, list[BoundaryCondition]] = {}
    shared: dict[str, list[BoundaryCondition]] = {}  # for those with nothing of their own
    for _, names, entry in lines:
        names = unknowns.names if unknowns.is_single else names
        own: dict[str, list[BoundaryCondition]] = {name: [] for name in names}
        if entry.value == [] and not names:
            shared = {name: [] for name in waiting}
        for text in as_list(entry.value):
            if kind := _NAMED_CONDITIONS.get(str(text).strip().lower()):
                for name in names:
                    own[name].append(kind())
                if not names:
                    shared |= {n: [kind()] for n in (waiting if kind is Periodic else takers)}
                continue
            parts = reader.equation(entry, text, face)
            with entry.placing_errors(text if _is_among_others(entry.value, reader) else None):
                for name, part in zip(_owners(parts, names, reader), parts):
                    if name in waiting:
                        own.setdefault(name, []).append(face_condition(part, name, face, reader))
        if repeated := [name for name in own if name in found]:
            raise entry.error(f"{repeated[0]} has conditions for this key elsewhere too: keep one")
        found |= own
    return {name: listed for name, listed in (shared | found).items() if name in waiting}


def _is_among_others(value: Any, reader: Reader) -> bool:
    return isinstance(value, list) and not reader.unknowns.is_single


def _owners(parts: list[Expression], names: list[str], reader: Reader) -> list[str]:
    """The unknown that each component of a condition is for, among any `names` of its line."""
    unknowns = reader.unknowns
    if len(parts) == len(names):
        return names
    within = [unknowns.among(part.unknowns) for part in parts]
    if len(names) == 1:
        raise ProblemError(f"this is {counted(len(parts), 'condition')}, for {names[0]} alone")
    if all(len(own) == 1 and own[0] in (names or own) for own in within):
        return [own[0] for own in within]
    present = [name for name in unknowns.names if any(name in own for own in within)]
    vectors = [own for own in unknowns.vectors.values() if {*own} & {*present}]
    if not names and len(vectors) == 1 and len(vectors[0]) == len(parts):
        return vectors[0]
    if not present:
        raise ProblemError("a condition needs an unknown, and no time derivative or lambda")
    raise ProblemError(
        f"this condition has {' and '.join(present)} in it, so say whose it is: put it in a table "
        f"such as [boundary.{present[0]}]"
    )
