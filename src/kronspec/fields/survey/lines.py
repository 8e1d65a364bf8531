"""Scattered lines through the box, and the series of a function along them."""

import numpy as np

from ..._types import Array
from ...basis.decay import EPS
from ...basis.interface import Basis
from ...formats.mode_product import unfolding
from ..box import Face
from ..grid import Grid
from ..sampling.grid_function import GridFunction
from ..space import Space

# By dimension: the lines across each other axis, and the first degree along them. In three
# dimensions that finds a peak a hundredth of the box wide, and in fewer the same effort finds
# narrower ones.
_LINES = {1: 1, 2: 128, 3: 20}
FIRST_LINE_DEGREE = {1: 4095, 2: 255, 3: 47}
TRANSFORM_NOISE = 50 * EPS  # relative to the largest coefficient on any line


def survey_lines(space: Space, face: Face | None) -> Grid:
    """The points through which the lines of a survey go."""
    return Grid.scattered(space.box, _LINES[space.dim], space.comm).on_face(face)


def layer_line(lines: Grid) -> Grid:
    """One of the points through which the lines go, off the centre, where data often vanishes."""
    return lines.part([np.array([2 * n // 3]) for n in lines.shape])


def points_surveyed(dim: int) -> int:
    """How many samples a survey takes at least. A larger grid may see what it has not."""
    return dim * _LINES[dim] ** (dim - 1) * (FIRST_LINE_DEGREE[dim] + 1)


def line_series(function: GridFunction, lines: Grid, axis: int, basis: Basis) -> Array:
    """One column of coefficients for each line along `axis` through a grid."""
    return series_along(function.all_values(lines.with_axis(axis, basis.points)), axis, basis)


def series_along(values: Array, axis: int, basis: Basis) -> Array:
    """One column of coefficients for each fibre of values at the points of a basis."""
    return basis.padded(basis.to_coefficients(unfolding(values, axis)))
