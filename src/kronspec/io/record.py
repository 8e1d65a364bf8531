"""What passes between a field and its file."""

from typing import Any, NamedTuple

from .._types import Array
from ..formats.tensor import Tensor

Pieces = dict[int, tuple[tuple[float, ...], tuple[int, ...]]]


class Record(NamedTuple):
    """One field as a file holds it. `box` has the shape (dim, 2).

    `pieces` has, for each axis with cuts, their coordinates and the degree of each piece.
    """

    box: Array
    tensor: Tensor
    report: dict[str, Any] | None
    pieces: Pieces
