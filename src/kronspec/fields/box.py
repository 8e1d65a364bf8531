"""Boxes, their axes and their faces."""

import math
import re
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..basis.interval import Interval
from ..errors import ProblemError, brief

Box = tuple[Interval, ...]

MAX_GRID_DIMENSION = 3  # past which only a train holds a tensor, and no grid is surveyed
DEFAULT_BOX: Box = (Interval(-1.0, 1.0),) * 3
_LETTERS = "xyz"


def axis_name(axis: int) -> str:
    """The letter of an axis, or its number where the letters have run out."""
    return _LETTERS[axis] if axis < len(_LETTERS) else str(axis)


def axis_names(dim: int) -> list[str]:
    return [axis_name(axis) for axis in range(dim)]


class Face(NamedTuple):
    """The face across an axis at its low end (`side` −1) or its high end (`side` 1)."""

    axis: int
    side: int

    @property
    def name(self) -> str:
        return axis_name(self.axis) + ("+" if self.side > 0 else "-")


def as_box(box: Any) -> Box:
    """The box that a user gave as pairs (low, high), or the default for None."""
    if box is None:
        return DEFAULT_BOX
    try:
        ends = np.asarray(box)
        ends = ends.astype(float) if ends.dtype.kind in "iufO" else np.empty(0)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends):
        raise ProblemError(
            "box must be pairs (low, high), one for each axis, such as [(0, 1), (0, 2)], "
            f"not {box!r}"
        )
    for axis, (low, high) in enumerate(ends.tolist()):
        if not math.isfinite(high - low):
            raise ProblemError(f"the box is not finite along {axis_name(axis)}: ({low}, {high})")
        if low >= high:
            fault = "empty" if low == high else "reversed"
            raise ProblemError(f"the box is {fault} along {axis_name(axis)}: ({low}, {high})")
    return tuple(Interval(low, high) for low, high in ends.tolist())


def as_axis(axis: Any, dim: int) -> int:
    """The number of an axis that a user gave by number or by letter."""
    names = axis_names(dim)
    if isinstance(axis, str) and axis in names:
        return names.index(axis)
    if isinstance(axis, str) and axis in map(str, range(dim)):
        return int(axis)
    if isinstance(axis, Integral) and -dim <= int(axis) < dim:
        return int(axis) % dim
    raise ProblemError(
        f"axis must be 0 to {dim - 1} or one of {list(_LETTERS[:dim])}, not {axis!r}"
    )


def as_face(name: Any, dim: int) -> Face:
    """The face that a user gave by its name, such as "x+"."""
    faces = [Face(axis, side) for axis in range(dim) for side in (-1, 1)]
    names = [face.name for face in faces]
    if not isinstance(name, str) or lettered(name) not in names:
        known = names if dim <= MAX_GRID_DIMENSION else brief([*map(repr, names)])
        raise ProblemError(f"face must be one of {known}, not {name!r}")
    return faces[names.index(lettered(name))]


def lettered(key: Any) -> Any:
    """The name of an axis or a face, with its letter in place of its number if it has one."""
    text = str(key) if isinstance(key, Integral) and not isinstance(key, bool) else key
    found = re.fullmatch(r"(\d+)([-+]?)", text) if isinstance(text, str) else None
    return axis_name(int(found[1])) + found[2] if found else key


def volume(box: Box) -> float:
    return math.prod(2 * side.half_width for side in box)


def box_offset(box: Box) -> float:
    """The box's distance from the origin in half-widths, by which coordinates lose precision."""
    return max(abs(side.low + side.high) / (2 * side.half_width) for side in box)
