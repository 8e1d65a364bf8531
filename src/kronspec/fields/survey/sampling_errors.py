"""The aliasing and the noise in the samples of a function on a grid."""

from collections.abc import Callable

import numpy as np

from ..._types import Array
from ...basis.polynomial import ChebyshevBasis
from ...parallel.messages import global_max
from ..grid import Grid
from ..sampling.grid_function import GridFunction
from ..space import Space
from .lines import TRANSFORM_NOISE, line_series

_SHORT_AXIS = 300
# The lines across each other axis on which aliasing is measured, about a hundred in all.
_ALIASING_LINES = {1: 100, 2: 100, 3: 10}


def sampling_errors(
    function: GridFunction, space: Space, response: Callable[[int, Array], Array] | None = None
) -> tuple[Array, float]:
    """The errors of sampling on the space's grid, from finer lines. Collective.

    They are the aliasing along each axis, and the noise that rounding leaves in a coefficient,
    which is known only if there is no aliasing. `response(axis, modes)` weights each error by its
    effect in the mode that it lands on.
    """
    lines = Grid.scattered(space.box, _ALIASING_LINES[space.dim], space.comm)
    errors = np.zeros((2, space.dim))
    for axis, basis in enumerate(space.bases):
        finer, aliases = ChebyshevBasis(basis.interval, basis.degree).oversampled()
        sizes = np.abs(line_series(function, lines, axis, finer))
        modes = np.append(aliases, 0)
        weights = np.ones(len(modes)) if response is None else response(axis, modes)
        noise = weights[-1] * sizes[basis.size :].mean()  # which the lowest mode has too
        # A long axis is there for fast waves, in which rounding the coordinates leaves more noise.
        sizes[sizes < TRANSFORM_NOISE * max(1, basis.size / _SHORT_AXIS) * sizes.max()] = 0
        errors[:, axis] = (weights[:-1] @ sizes[basis.size :]).max(), noise
    aliased, noise = global_max(space.comm, errors)
    return aliased, float(noise.max())
