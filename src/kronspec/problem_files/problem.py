"""A problem file, read into the arguments of `solve`, `eigs` or `evolve`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ..equations.expression import ONE
from ..equations.formula import to_data
from ..equations.linear_equation import LinearEquation
from ..equations.operators import Operator
from ..errors import ProblemError
from ..fields.box import DEFAULT_BOX, MAX_DIMENSION, Box, as_box, axis_names
from ..fields.request import AUTO, as_breaks, as_degree, as_format, as_tolerance
from ..fields.sampling.data import at_time
from .boundary import read_boundary
from .document import Document, Entry, FileError
from .petsc_options import read_options
from .reader import Reader, as_list

KEYS = ["equation", "box", "degree", "max_degree", "tol", "format", "points", "exact"]
_TABLES = ["breaks", "define", "boundary", "time", "eigen", "petsc"]
_TIME_KEYS = ["u0", "velocity", "dt", "times"]
_LIKELY_MEANT = {
    "pde": "equation", "domain": "box", "n": "degree", "tolerance": "tol", "bc": "boundary",
    "options": "petsc", "initial": "u0", "end": "times", "t_end": "times",
    "step": "dt", "count": "k", "nev": "k", "shift": "target", "cuts": "breaks",
    "v0": "velocity", "u1": "velocity", "u_t": "velocity",
}  # fmt: skip

Entries = dict[str, Entry]


@dataclass
class ProblemFile:
    """What a file asks for.

    Attributes
    ----------
    kind : {"solve", "eigs", "evolve"}
        The entry point that takes `arguments` and `keywords`.
    points : list
        Where to print the solution.
    exact : data or None
        A known solution.
    petsc : dict
        PETSc's options.
    """

    kind: str
    arguments: tuple[Any, ...]
    keywords: dict[str, Any] = field(default_factory=dict)
    points: list[list[float]] = field(default_factory=list)
    exact: Any = None
    petsc: dict[str, Any] = field(default_factory=dict)


def read_problem(name: str, raw: bytes) -> ProblemFile:
    """The problem in a file's bytes, or a `FileError` of one line."""
    top = Document(name, raw, KEYS).root.entries(KEYS + _TABLES, _LIKELY_MEANT)
    if "equation" not in top:
        raise FileError(f'{name}:1:1: the file needs a line such as equation = "-lap(u) = 1"')
    dim = _dimension(top)
    definitions = top["define"].entries(fold_case=False) if "define" in top else {}
    _refuse_misplaced_breaks(top)
    reader = Reader(definitions, dim, has_time="time" in top)

    settings = _read_settings(top, reader)
    build = partial(_problem_of, top, reader)
    problem = reader.equation(top["equation"], top["equation"].value, build)
    if problem.kind != "solve" and settings.pop("format", "full") != "full":
        raise top["format"].error("only a stationary problem can be solved in low rank")
    problem.keywords |= settings
    if "boundary" in top:
        problem.keywords["bc"] = read_boundary(top["boundary"], reader)
    if "points" in top:
        problem.points = _read_points(top["points"], settings["box"], reader)
    if "exact" in top and problem.kind == "eigs":
        raise top["exact"].error("an eigenproblem has no single exact solution: remove this key")
    if "exact" in top:
        problem.exact = reader.data(top["exact"], top["exact"].value)
    if "petsc" in top:
        problem.petsc = read_options(top["petsc"])
    return problem


def _dimension(top: Entries) -> int:
    """That of the box, which is needed before any expression can be read."""
    if "box" not in top:
        return len(DEFAULT_BOX)
    sides = top["box"].value
    is_nested = isinstance(sides, list) and all(isinstance(side, list) for side in sides)
    if not is_nested or not 1 <= len(sides) <= MAX_DIMENSION:
        raise top["box"].error(f"this must be 1 to {MAX_DIMENSION} pairs, as in [[0, 1], [0, 2]]")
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
            entry = Entry(table.document, name, "breaks", values["breaks"])
            raise entry.error(f"this key belongs above the first table, not under [{name}]")


def _problem_of(top: Entries, reader: Reader, equation: LinearEquation) -> ProblemFile:
    """The entry point that an equation calls for, with the arguments from it and its table."""
    if not equation.L._monomials:
        raise ProblemError("the equation has no term in u, such as lap(u)")
    has_rate, has_eigenvalue = equation.has_time_derivative, bool(equation.B._monomials)
    _match_table(top, "time", "u_t or u_tt", has_rate, "u0 and times")
    _match_table(top, "eigen", "lambda*u", has_eigenvalue, "k")
    if equation.stray.value != 0 or (has_eigenvalue and (has_rate or equation.source.value != 0)):
        raise ProblemError("every term of an eigenproblem must have u in it, and none u_t or u_tt")
    if has_eigenvalue:
        return _eigenproblem(equation, top["eigen"], reader)
    if has_rate:
        return _evolution(equation, top["time"], reader)
    return ProblemFile("solve", (equation.L, to_data(equation.source)))


def _match_table(top: Entries, table: str, term: str, has_term: bool, keys: str) -> None:
    """Refuse a term without its table, and a table without its term."""
    if has_term and table not in top:
        raise ProblemError(f"an equation with {term} needs a table [{table}] with {keys}")
    if table in top and not has_term:
        raise top[table].error(f"this table needs an equation with {term}, whose factor is not 0")


def _eigenproblem(equation: LinearEquation, table: Entry, reader: Reader) -> ProblemFile:
    entries = table.entries(["k", "target"], _LIKELY_MEANT)
    count = reader.whole_numbers(entries["k"]) if "k" in entries else 1
    keywords: dict[str, Any] = {"B": equation.B}
    if "target" in entries:
        keywords["target"] = reader.complex_number(entries["target"], entries["target"].value)
    return ProblemFile("eigs", (equation.L, count), keywords)


def _evolution(equation: LinearEquation, table: Entry, reader: Reader) -> ProblemFile:
    is_wave = equation.inertia.value != 0
    if is_wave and equation.rate.value != 0:
        raise ProblemError(
            "an equation may have u_t or u_tt, but not both: damping is not supported"
        )
    entries = table.entries(_TIME_KEYS, _LIKELY_MEANT)
    if missing := [key for key in ("u0", "times") if key not in entries]:
        raise table.error(f"this table lacks {' and '.join(missing)}")
    if "velocity" in entries and not is_wave:
        raise entries["velocity"].error("only an equation with u_tt starts with a velocity")

    def at_start(key: str) -> Any:
        return at_time(reader.data(entries[key], entries[key].value), 0.0)

    leading = equation.inertia if is_wave else equation.rate
    operator = Operator(-ONE / leading * equation.L._expression)
    try:
        operator._at(0.0)
    except ProblemError as error:
        name = "u_tt" if is_wave else "u_t"
        raise ProblemError(f"a coefficient, divided by that of {name}, at t = 0: {error}") from None
    initial = at_start("u0")
    times = reader.numbers(entries["times"], entries["times"].value)
    keywords = {"f": to_data(equation.source / leading)}
    if "dt" in entries:
        keywords["dt"] = reader.number(entries["dt"], entries["dt"].value)
    if is_wave:
        keywords["velocity"] = at_start("velocity") if "velocity" in entries else 0.0
    return ProblemFile("evolve", (operator, initial, times), keywords)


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
