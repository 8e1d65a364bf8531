"""The aliasing and the noise in the samples of a function on a grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...basis.interface import Basis
from ...basis.polynomial import ChebyshevBasis
from ...parallel.messages import global_max
from ...parallel.turns import in_force
from ..grid import Grid
from ..sampling.grid_function import GridFunction
from ..space import Space
from .lines import TRANSFORM_NOISE, series_along

_SHORT_AXIS = 300
# The lines across each other axis on which aliasing is measured, about a hundred in all.
_ALIASING_LINES = {1: 100, 2: 100, 3: 10}


class _Lines(NamedTuple):
    """Lines along one axis, with the points of a `finer` basis.

    `weights` has one for each mode that this adds, and then that of the lowest mode.
    """

    grid: Grid
    finer: Basis
    weights: Array


class AliasingLines:
    """Lines through a space's box, with twice its points, that show what its grid misses.

    `response(axis, modes)` weights each error by its effect in the mode that it lands on.
    """

    def __init__(self, space: Space, response: Callable[[int, Array], Array] | None = None) -> None:
        self._space, self._lines = space, []
        across = Grid.scattered(space.box, _ALIASING_LINES[space.dim], space.comm)
        for axis, basis in enumerate(space.bases):
            finer, aliases = ChebyshevBasis(basis.interval, basis.degree).oversampled()
            modes = np.concatenate([aliases, [0]])
            weights = np.ones(len(modes)) if response is None else response(axis, modes)
            self._lines.append(_Lines(across.with_axis(axis, finer.points), finer, weights))

    def errors(self, function: GridFunction) -> tuple[Array, float]:
        """The errors of sampling a function on the space's grid. Collective.

        They are the aliasing along each axis, and the noise that rounding leaves in a coefficient,
        which is known only if there is no aliasing.
        """
        with in_force(None):  # once, and not for each call of the user's code
            errors = [self._errors_along(axis, function) for axis in range(self._space.dim)]
        aliased, noise = global_max(self._space.comm, errors).T
        return aliased, float(noise.max())

    def _errors_along(self, axis: int, function: GridFunction) -> tuple[float, float]:
        (grid, finer, weights), size = self._lines[axis], self._space.bases[axis].size
        sizes = np.abs(series_along(function.all_values(grid), axis, finer))
        grid.samples.clear()  # a moving coefficient is another function at each time
        missed = sizes[size:]
        noise = weights[-1] * missed.mean()  # which the lowest mode has too
        # A long axis is there for fast waves, in which rounding the coordinates leaves more noise.
        missed[missed < TRANSFORM_NOISE * max(1, size / _SHORT_AXIS) * sizes.max()] = 0
        return (weights[:-1] @ missed).max(), noise
