"""Norms that neither overflow nor underflow, whatever the units of the data."""

import math
import sys

import numpy as np

from .._types import Array


def power_of_two_near(size: float) -> float:
    """The largest power of two that is at most `size`, or 1 if that is zero.

    Dividing data of that size by it is exact, and keeps their squares in range. It is never
    subnormal, since its inverse would overflow.
    """
    return max(2.0 ** (math.frexp(size)[1] - 1), sys.float_info.min) if size else 1.0


def scaled_norm(array: Array, axis: int | None = None) -> Array:
    """The Frobenius norm, or the 2-norms along `axis`, safe from overflow and underflow."""
    unit = power_of_two_near(float(np.abs(array).max(initial=0)))
    return np.asarray(unit * np.linalg.norm(array / unit, axis=axis))
