"""Complex arrays for code that takes only real ones."""

from collections.abc import Callable

import numpy as np

from .._types import Array


def by_parts(linear: Callable[[Array], Array], array: Array) -> Array:
    """A real linear function of an array, which gets the two parts of a complex one in turn."""
    if not np.iscomplexobj(array):
        return linear(array)
    return linear(array.real.copy()) + 1j * linear(array.imag.copy())
