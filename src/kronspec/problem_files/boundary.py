"""A problem file's table [boundary], read into conditions."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ..equations.conditions import (
    BoundaryCondition,
    Bounded,
    FaceCondition,
    Periodic,
    Robin,
    face_keys,
)
from ..equations.formula import to_data
from ..equations.linear_equation import LinearEquation
from ..equations.strong_form import Monomial
from ..errors import ProblemError
from ..fields.box import Face, axis_names
from ..fields.sampling.data import Data, at_time, depends_on_time
from .document import Entry
from .reader import Reader, as_list

_NAMED_CONDITIONS: dict[str, Callable[[], BoundaryCondition]] = {
    "periodic": Periodic,
    "bounded": Bounded,
}
_LIKELY_MEANT = {"all": "*"}


def read_boundary(table: Entry, reader: Reader) -> dict[str, list[BoundaryCondition]]:
    """The `bc` with a key for each face that has an entry, since u_n depends on the face."""
    faces = [Face(axis, side) for axis in range(reader.dim) for side in (-1, 1)]
    keys = [*(face.name for face in faces), *axis_names(reader.dim), "*"]
    entries = table.entries(keys, _LIKELY_MEANT)

    def condition(entry: Entry, text: Any, face: Face) -> BoundaryCondition:
        if isinstance(text, str) and (word := text.strip().lower()) in _NAMED_CONDITIONS:
            return _NAMED_CONDITIONS[word]()
        return reader.equation(entry, text, partial(_face_condition, face), face)

    bc = {}
    for face in faces:
        entry = next((entries[key] for key in face_keys(face) if key in entries), None)
        if entry is not None:
            bc[face.name] = [condition(entry, text, face) for text in as_list(entry.value)]
    return bc


def _face_condition(face: Face, equation: LinearEquation) -> FaceCondition:
    terms = equation.L._monomials
    has_eigenvalue = equation.stray.value != 0 or equation.B._monomials
    if equation.has_time_derivative or has_eigenvalue or not terms:
        raise ProblemError(
            "a condition needs u or u_n, and no u_t, u_tt or lambda, as in 'u + 2*u_n = x'"
        )
    if any(axis != face.axis for term in terms for axis in term.axes):
        raise ProblemError(f"a condition on {face.name} can differentiate only across it: use u_n")
    by_order: dict[int, list[Monomial]] = {}
    for term in terms:
        outward = term._replace(scalar=term.scalar * face.side ** len(term.axes))
        by_order.setdefault(len(term.axes), []).append(outward)
    weights: dict[int, Any] = {order: _weight(alike) for order, alike in by_order.items()}
    if not any(map(callable, weights.values())):
        return FaceCondition(weights, to_data(equation.source))
    if max(weights) > 1:
        raise ProblemError(
            f"the coefficients of a condition with u_{'n' * max(weights)} must be numbers: they "
            "may vary only in a condition a*u + b*u_n = g"
        )
    return Robin(weights.get(0, 0.0), weights.get(1, 0.0), to_data(equation.source))


def _weight(terms: Sequence[Monomial]) -> Data:
    """The sum of some terms' coefficients, which has a parameter t if one of them has."""
    factors = [factor for term in terms for factor in term.factors]
    if not factors:
        return sum(term.scalar for term in terms)
    if any(factor.axes for factor in factors):
        raise ProblemError(
            "a condition cannot differentiate a product with u: write it out as a*u + b*u_n = g"
        )

    def values(points: Sequence[Any], time: float | None) -> Any:
        return sum(
            term.scalar * math.prod(at_time(data, time)(*points) for data, _ in term.factors)
            for term in terms
        )

    if any(depends_on_time(factor.data) for factor in factors):
        return lambda *points, t: values(points, t)
    return lambda *points: values(points, None)
