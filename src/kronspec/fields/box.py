"""Boxes, degrees and tolerances, checked once where they come in."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Shape
from ..errors import ProblemError

AXIS_NAMES = "xyz"
DEFAULT_TOL = 1e-12
MAX_DEGREES = {"full": 256, "tucker": 16384}


class Interval(NamedTuple):
    low: float
    high: float

    @property
    def half(self) -> float:
        return (self.high - self.low) / 2

    def place(self, reference: Array) -> Array:
        """The points of this interval that correspond to points of [-1, 1]."""
        return np.clip((self.low + self.high) / 2 + self.half * reference, self.low, self.high)

    def reference(self, points: Array) -> Array:
        return ((points - self.low) - (self.high - points)) / (self.high - self.low)

    def __repr__(self) -> str:
        return f"({self.low!r}, {self.high!r})"


Box = tuple[Interval, ...]


def as_box(box: Any) -> Box:
    if box is None:
        return (Interval(-1.0, 1.0),) * 3
    try:
        ends = np.asarray(box)
        ends = ends.astype(float) if ends.dtype.kind in "iufO" else np.empty(0)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.ndim != 2 or ends.shape[1] != 2 or not 1 <= len(ends) <= 3:
        raise ProblemError(
            f"box must be 1 to 3 pairs (low, high), such as [(0, 1), (0, 2)], not {box!r}"
        )
    for name, (low, high) in zip(AXIS_NAMES, ends.tolist()):
        if not math.isfinite(high - low):
            raise ProblemError(f"the box is not finite along {name}: ({low}, {high})")
        if low >= high:
            fault = "empty" if low == high else "reversed"
            raise ProblemError(f"the box is {fault} along {name}: ({low}, {high})")
    return tuple(Interval(low, high) for low, high in ends.tolist())


def box_offset(box: Box) -> float:
    """The distance from the origin in half-widths, by which coordinates lose precision."""
    return max(abs(side.low + side.high) / (2 * side.half) for side in box)


def as_degree(degree: Any, dim: int, name: str = "degree") -> Shape:
    listed = isinstance(degree, Sequence | np.ndarray) and np.ndim(degree) > 0
    degrees = list(degree) if listed else [degree] * dim
    if len(degrees) != dim:
        raise ProblemError(f"{name} has {len(degrees)} entries, but the box has {dim} axes")
    for n in degrees:
        if isinstance(n, bool) or not isinstance(n, Integral):
            raise ProblemError(f"{name} must be an integer or one for each axis, not {degree!r}")
        if n < 0:
            raise ProblemError(f"{name} must not be negative, but is {degree!r}")
    return tuple(map(int, degrees))


def as_format(name: Any) -> str:
    if not isinstance(name, str) or name not in MAX_DEGREES:
        raise ProblemError(f"format must be 'full' or 'tucker', not {name!r}")
    return name


def degree_limit(max_degree: Any, dim: int, format: str = "full") -> Shape:
    return as_degree(MAX_DEGREES[format] if max_degree is None else max_degree, dim, "max_degree")


def as_tolerance(tol: Any) -> float:
    if tol is None:
        return DEFAULT_TOL
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise ProblemError(f"tol must be a number between 0 and 1, not {tol!r}")
    return float(tol)


def as_axis(axis: Any, dim: int) -> int:
    names = list(AXIS_NAMES[:dim])
    if isinstance(axis, str) and axis in names:
        return names.index(axis)
    if isinstance(axis, Integral) and -dim <= int(axis) < dim:
        return int(axis) % dim
    raise ProblemError(f"axis must be 0 to {dim - 1} or one of {names}, not {axis!r}")
