"""How fast a function grows towards the faces of the box."""

from collections.abc import Sequence

import numpy as np

from ..._types import Array
from ..grid import Grid
from ..sampling.grid_function import GridFunction
from ..space import Space

_POINTS = 6  # along each other axis
# The two distances from a face, in half-widths. Rounding leaves the nearer one eight digits.
_NEAR, _NEARER = 1e-6, 1e-8
_LEAST_POWER = 0.05  # a logarithm grows about like this power there


def powers_at_faces(function: GridFunction, space: Space, axis: int) -> Array:
    """For the low and the high face, p if the function grows like distance⁻ᵖ, or 0. Collective."""
    if function.constant is not None:
        return np.zeros(2)
    points = np.array([-1 + _NEAR, 1 - _NEAR, -1 + _NEARER, 1 - _NEARER])
    grid = Grid.scattered(space.box, _POINTS, space.comm).with_axis(axis, points)
    values = np.moveaxis(np.broadcast_to(function.all_values(grid), grid.shape), axis, 0)
    near, nearer = np.abs(values).reshape(2, 2, -1).max(axis=2)
    growth = np.divide(nearer, near, out=np.ones(2), where=(nearer > near) & (near > 0))
    powers = np.log(growth) / np.log(_NEAR / _NEARER)
    return np.where(powers > _LEAST_POWER, powers, 0.0)


def apart_from_poles(
    needs: Sequence[int | None], function: GridFunction, space: Space
) -> list[int | None]:
    """A survey's degrees, with 0 where none would do because the function is infinite on a face.

    Every grid sees that, and the solution may be smooth all the same. A higher degree would then
    only add rounding errors. Collective.
    """
    return [
        0 if n is None and powers_at_faces(function, space, axis).any() else n
        for axis, n in enumerate(needs)
    ]
