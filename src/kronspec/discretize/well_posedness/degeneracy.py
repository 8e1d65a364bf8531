"""Finding where a leading coefficient changes sign or vanishes inside the box."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._types import Array, Comm, Shape
from ...errors import ProblemError
from ...fields.box import Box, axis_name
from ...fields.grid import Grid
from ...fields.sampling.grid_function import GridFunction
from ..coefficients import Coefficient

# The search for the least value: points along each axis on the whole box, by dimension, then on the
# cells around the least so far. Each of those is a quarter as wide, so 24 reach rounding level.
_FIRST_POINTS, _ZOOM_POINTS, _ZOOMS = {1: 1024, 2: 128, 3: 32}, 8, 24
_ON_A_FACE = 1e-3  # a least value this near a face, in half-widths, lies on it and is allowed
_CLEARLY_POSITIVE = 0.1  # a first least value above this share of the peak needs no closer look
_VANISHING = 1e-7  # a value that falls by this factor under zooming is taken for zero
_SETTLED = 0.8  # one that keeps this share of itself over three zooms is a positive minimum


class Degeneracy(NamedTuple):
    """A zero, inside the box, of the coefficient of `term`.

    `where` lists its coordinates, and `point` has them on [−1, 1]. If the sign changes, that
    point lies past the change.
    """

    term: str
    changes_sign: bool
    where: str
    point: Array

    def __str__(self) -> str:
        fault = "changes sign" if self.changes_sign else "vanishes"
        return (
            f"the leading coefficient, that of {self.term}, {fault} inside the box, "
            f"near ({self.where})"
        )

    def refusal(self, consequence: str) -> ProblemError:
        return ProblemError(f"{self}: {consequence}")


def find_degeneracies(
    leading: Mapping[int, Coefficient], orders: Shape, box: Box, comm: Comm
) -> dict[int, Degeneracy]:
    """A zero for each axis whose leading coefficient has one inside the box. Collective."""
    zeros: dict[int, tuple[bool, str, Array] | None] = {}
    for axis, coefficient in leading.items():
        if coefficient.constant is None:
            alike = [k for k in zeros if coefficient.ratio(leading[k]) is not None]
            zeros[axis] = zeros[alike[0]] if alike else _find_zero(coefficient, box, comm)
    return {
        axis: Degeneracy(f"D{axis_name(axis)}**{orders[axis]}" if any(orders) else "Id", *zero)
        for axis, zero in zeros.items()
        if zero is not None
    }


def _find_zero(function: GridFunction, box: Box, comm: Comm) -> tuple[bool, str, Array] | None:
    """Whether the function changes sign at a zero inside the box, and where that is."""
    low, high = np.full(len(box), -1.0), np.full(len(box), 1.0)
    least: list[float] = []  # at each zoom, relative to the peak
    peak = 0.0
    for count in (_FIRST_POINTS[len(box)], *[_ZOOM_POINTS] * _ZOOMS):
        midpoints = [np.linspace(a, b, 2 * count + 1)[1::2] for a, b in zip(low, high)]
        grid = Grid(box, midpoints, comm)
        values = np.broadcast_to(function.all_values(grid), grid.shape)
        if not least:
            peak = values.flat[np.abs(values).argmax()]
        values = values / (peak or 1)
        if np.iscomplexobj(values):
            values = np.abs(values) if np.abs(values.imag).max() > _VANISHING else values.real
        least.append(float(values.min()))
        # Of equal values take the most central, so that only a real slope leads to a face.
        ties = np.argwhere(values == least[-1])
        index = ties[np.abs(ties - (count - 1) / 2).sum(axis=1).argmin()]
        centre = np.array([x[i] for x, i in zip(midpoints, index)])
        is_inside = np.abs(centre).max() < 1 - _ON_A_FACE
        if least[-1] < 0 or (is_inside and least[-1] <= _VANISHING * least[0]):
            where = ", ".join(f"{x[i]:.3g}" for x, i in zip(grid.points, index))
            return least[-1] < 0, where, centre
        has_settled = len(least) > 3 and least[-1] > _SETTLED * least[-4]
        if least[0] > _CLEARLY_POSITIVE or not is_inside or has_settled:
            break
        cell = (high - low) / count
        low, high = np.maximum(centre - cell, -1), np.minimum(centre + cell, 1)
    return None
