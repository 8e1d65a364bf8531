"""What passes between a field and its file."""

from typing import Any, NamedTuple

from .._types import Array
from ..formats.tensor import Tensor


class Record(NamedTuple):
    """One field as a file holds it. `box` has the shape (dim, 2)."""

    box: Array
    tensor: Tensor
    report: dict[str, Any] | None
