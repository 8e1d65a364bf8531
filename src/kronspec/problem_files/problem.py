"""A problem file, read into the arguments of `solve`, `eigs` or `evolve`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..equations.conditions import Condition
from ..equations.linear_equation import split_linear
from ..fields.box import DEFAULT_BOX, MAX_GRID_DIMENSION, Box, as_box, axis_names
from ..fields.request import AUTO, as_breaks, as_degree, as_format, as_tolerance
from ..fields.systems import by_name
from ..formats.format import TRAIN
from .boundary import Conditions, read_boundary
from .declarations import declared_unknowns, read_equations
from .document import Document, Entries, Entry, FileError
from .linear_problem import linear_call
from .petsc_options import read_options
from .reader import Reader, as_list
from .system_problem import free_levels, system_call
from .tables import Call

_MAX_TRAIN_DIMENSION = 200  # so that lap(u) and a term for each axis are within a file's limits
_RESERVED_KEYS = ["equation", "box", "degree", "max_degree", "tol", "format", "points", "exact"]
KEYS = [*_RESERVED_KEYS, "equations", "unknown", "unknowns", "guess"]
_TABLES = ["breaks", "define", "boundary", "time", "eigen", "petsc"]
_LIKELY_MEANT = {
    "pde": "equation", "domain": "box", "n": "degree", "tolerance": "tol", "bc": "boundary",
    "options": "petsc", "cuts": "breaks", "system": "equations", "variables": "unknowns",
    "fields": "unknowns", "initial_guess": "guess", "initial": "time", "u0": "time",
}  # fmt: skip


@dataclass
class ProblemFile:
    """What a file asks for.

    Attributes
    ----------
    kind : {"solve", "eigs", "evolve"}
        The entry point that takes `arguments` and `keywords`.
    unknowns : list of str
        With several, the entry point takes and gives dicts by these names.
    points : list
        Where to print the solution.
    exact : data or None
        A known solution. In a system it is a dict, for some of the unknowns.
    free_levels : list of str
        The unknowns, such as a pressure, that are determined only up to a constant.
    petsc : dict
        PETSc's options.
    """

    kind: str
    arguments: tuple[Any, ...]
    keywords: dict[str, Any] = field(default_factory=dict)
    unknowns: list[str] = field(default_factory=lambda: ["u"])
    points: list[list[float]] = field(default_factory=list)
    exact: Any = None
    free_levels: list[str] = field(default_factory=list)
    petsc: dict[str, Any] = field(default_factory=dict)

    def named(self, given: Any) -> dict[str, Any]:
        """A state or `exact` by the names of the unknowns, even if there is only one."""
        return by_name(given) if len(self.unknowns) > 1 else {self.unknowns[0]: given}


def read_problem(name: str, raw: bytes) -> ProblemFile:
    """The problem in a file's bytes, or a `FileError` of one line."""
    document = Document(name, raw, KEYS, _RESERVED_KEYS)
    top = document.root.entries(KEYS + _TABLES, _LIKELY_MEANT)
    if not {"equation", "equations"} & {*top}:
        raise FileError(f'{name}:1:1: the file needs a line such as equation = "-lap(u) = 1"')
    dim = _dimension(top)
    definitions = top["define"].entries(fold_case=False) if "define" in top else {}
    _refuse_misplaced_breaks(top)
    unknowns = declared_unknowns(top, definitions)
    reader = Reader(definitions, unknowns, dim, has_time="time" in top)

    settings = _read_settings(top, reader)
    equations = read_equations(top, reader)
    bc = read_boundary(top["boundary"], reader, equations) if "boundary" in top else {}
    first = equations[0]
    if unknowns.is_single and reader.algebra.is_linear(first.expression) and _is_plain(bc):
        with first.placing_errors():
            call = linear_call(top, reader, split_linear(first.expression))
    else:
        if "guess" in definitions and "guess" not in top:
            definitions["guess"].refuse_if_misplaced()
        call = system_call(top, reader, equations, bc)
        if settings.pop("format", "full") != "full":
            raise top["format"].error(
                "only one linear equation, with linear conditions across the faces, can be solved "
                "in low rank"
            )
    problem = ProblemFile(call.kind, call.arguments, call.keywords | settings, unknowns.names)
    if bc:
        problem.keywords["bc"] = bc[first.name] if unknowns.is_single else bc
    if "guess" in top:
        problem.keywords["guess"] = _read_guess(top["guess"], call, reader)
    if "points" in top:
        problem.points = _read_points(top["points"], settings["box"], reader)
    if "exact" in top and problem.kind == "eigs":
        raise top["exact"].error("an eigenproblem has no single exact solution: remove this key")
    if "exact" in top:
        exact = reader.data_by_unknown(top["exact"])
        problem.exact = exact.get(first.name) if unknowns.is_single else exact
        problem.free_levels = [] if unknowns.is_single else free_levels(equations, bc)
    if "petsc" in top:
        problem.petsc = read_options(top["petsc"])
    return problem


def _is_plain(bc: Conditions) -> bool:
    """Whether an operator can take all these conditions."""
    listed = (one for faces in bc.values() for own in faces.values() for one in own)
    return not any(isinstance(one, Condition) for one in listed)


def _read_guess(entry: Entry, call: Call, reader: Reader) -> Any:
    if call.kind != "solve":
        raise entry.error("only a stationary problem starts from a guess: remove this key")
    guess = reader.data_by_unknown(entry, may_share=True)
    return guess.get(reader.unknowns.names[0]) if reader.unknowns.is_single else guess


def _dimension(top: Entries) -> int:
    """That of the box, which is needed before any expression can be read."""
    if "box" not in top:
        return len(DEFAULT_BOX)
    sides = top["box"].value
    is_nested = isinstance(sides, list) and all(isinstance(side, list) for side in sides)
    is_train = "format" in top and str(top["format"].value).strip().lower() == TRAIN.name
    most = _MAX_TRAIN_DIMENSION if is_train else MAX_GRID_DIMENSION
    if not is_nested or not 1 <= len(sides) <= most:
        more = "" if is_train else ', or more with format = "tt"'
        raise top["box"].error(f"this must be 1 to {most} pairs, as in [[0, 1], [0, 2]]{more}")
    return len(sides)


def _read_settings(top: Entries, reader: Reader) -> dict[str, Any]:
    """The keywords that stand above the first table."""
    readers: dict[str, Callable[[Entry], Any]] = {
        "box": lambda entry: as_box([reader.numbers(entry, side) for side in entry.value]),
        "degree": lambda entry: as_degree(reader.whole_numbers(entry), reader.dim),
        "max_degree": lambda entry: as_degree(
            reader.whole_numbers(entry), reader.dim, "max_degree"
        ),
        "tol": lambda entry: as_tolerance(reader.number(entry, entry.value)),
        "format": lambda entry: as_format(str(entry.value).strip().lower()).name,
    }
    settings: dict[str, Any] = {"box": DEFAULT_BOX}
    for key, entry in top.items():
        if key in readers:
            with entry.placing_errors():
                settings[key] = readers[key](entry)
    if "breaks" in top:
        settings["breaks"] = _read_breaks(top["breaks"], settings["box"], reader)
    return settings


def _read_breaks(entry: Entry, box: Box, reader: Reader) -> Any:
    if str(entry.value).strip().lower() == AUTO:
        return AUTO
    if not isinstance(entry.value, dict):
        raise entry.error('this must be "auto", or cuts by axis, as in { z = [0, 0.5] }')
    breaks = {}
    for name, cuts in entry.entries(list(axis_names(reader.dim))).items():
        with cuts.placing_errors():
            breaks[name] = reader.numbers(cuts, cuts.value)
            as_breaks(breaks, box)
    return breaks


def _refuse_misplaced_breaks(top: Entries) -> None:
    """Unlike the other keys, this one is also a name that a file may define."""
    for name, table in top.items():
        values = table.value if isinstance(table.value, dict) else {}
        is_key = values.get("breaks") == AUTO or isinstance(values.get("breaks"), dict)
        if is_key and AUTO not in map(str.lower, values):
            entry = table.child("breaks", values["breaks"])
            raise entry.error(f"this key belongs above the first table, not under [{name}]")


def _read_points(entry: Entry, box: Box, reader: Reader) -> list[list[float]]:
    rows = as_list(entry.value)
    if len(box) > 1 and rows and not any(isinstance(row, list) for row in rows):
        rows = [rows]  # a single point
    points = [reader.numbers(entry, row) for row in rows]
    for point in points:
        if len(point) != len(box):
            raise entry.error(
                f"each point needs {len(box)} coordinates, and {point[:9]} has {len(point)}"
            )
        if not all(low <= x <= high for x, (low, high) in zip(point, box)):
            raise entry.error(f"{point} is outside the box {list(box)}")
    return points
