"""One side of a box."""

from typing import NamedTuple

import numpy as np

from .._types import Array


class Interval(NamedTuple):
    """The range of one coordinate. *Reference* points are those of its image, [-1, 1]."""

    low: float
    high: float

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    def from_reference(self, reference: Array) -> Array:
        """The coordinates of reference points, which rounding never puts outside."""
        centre = (self.low + self.high) / 2
        return np.minimum(np.maximum(centre + self.half_width * reference, self.low), self.high)

    def to_reference(self, points: Array) -> Array:
        """The reference points of coordinates, exactly ±1 at the ends."""
        return ((points - self.low) - (self.high - points)) / (self.high - self.low)

    def __repr__(self) -> str:
        return f"({self.low!r}, {self.high!r})"
