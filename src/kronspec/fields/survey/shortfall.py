"""Why a degree does not resolve a function: it is rough, too fast, or hides a feature."""

from typing import NamedTuple

import numpy as np

from ...basis.decay import EPS
from ...parallel.messages import broadcast
from ..box import Face, axis_name
from ..sampling.grid_function import GridFunction
from ..space import Space
from .lines import (
    FIRST_LINE_DEGREE,
    TRANSFORM_NOISE,
    layer_line,
    line_series,
    series_along,
    survey_lines,
)

# The degree of the look that tells fast variation from roughness.
_CLOSEST_DEGREE = 2**16 - 1
# Halfway to rounding error, geometric decay has reached about 1e-8. Coefficients that are below
# this share of the largest by then fall only algebraically.
_ALGEBRAIC_HALFWAY = 1e-11
# A degree has not seen a feature if what it misses is this many times its own last quarter. That
# ratio is about 3 for a kink that it does see, and 20 for a jump.
_UNSEEN_RATIO = 200
# It is larger at a pole, but there the last quarter is above this share of the largest coefficient.
_PLAIN_TAIL = 1e-3


class Shortfall(NamedTuple):
    """Why a degree does not resolve a function along one axis.

    Attributes
    ----------
    degree : int or None
        The degree that would, or None if the function is not smooth.
    unseen : float
        The relative size of detail that falls between the points of the degree, or 0.
    """

    axis: int
    degree: int | None
    unseen: float

    def outruns(self, space: Space) -> bool:
        """Whether the fault is the space's degree, as opposed to roughness that it can see."""
        return self.unseen > 0 or (self.degree or 0) > space.degree[self.axis]

    def reason(self, label: str, space: Space) -> str:
        """A clause for a message, about a function that outruns a space."""
        along = f" along {axis_name(self.axis)}" if space.dim > 1 else ""
        degree = space.degree[self.axis]
        if self.degree is None:
            return f"{label} has a feature{along} that falls between the points of degree {degree}"
        return (
            f"{label} varies too fast{along} for degree {degree}, and needs {self.degree} or more"
        )


def shortfall(
    function: GridFunction, space: Space, axis: int, tol: float, face: Face | None = None
) -> Shortfall:
    """A very close look at the worst line of an axis that `space` does not resolve. Collective."""
    basis, lines = space.bases[axis], survey_lines(space, face)
    finer = basis.with_degree(max(2 * basis.degree + 1, FIRST_LINE_DEGREE[space.dim]))
    values = function.all_values(lines.with_axis(axis, finer.points))
    sizes = np.abs(series_along(values, axis, finer))
    shape = [1 if k == axis else n for k, n in enumerate(values.shape)]
    index = np.unravel_index(sizes[basis.size :].max(axis=0).argmax(), shape)
    worst = lines.part([np.array([i]) for i in broadcast(space.comm, index)])

    closest = basis.with_degree(max(_CLOSEST_DEGREE, 2 * finer.degree + 1))
    looks = []
    for line in (worst, layer_line(lines)):
        own, close = (np.abs(line_series(function, line, axis, b))[:, 0] for b in (basis, closest))
        scale = max(sizes.max(), close.max()) or 1.0
        tail = close[basis.size :]
        missing = float(tail[tail > max(tol, TRANSFORM_NOISE) * scale].sum())
        last = own[-max(2, len(own) // 4) :]
        is_unseen = missing > _UNSEEN_RATIO * last.sum() and last.max() <= _PLAIN_TAIL * own.max()
        # Only decay to rounding error shows smoothness: a jump too falls below a loose tolerance.
        degree = None
        if (smooth := closest.resolving_degree(close, scale, EPS)) is not None:
            degree = closest.resolving_degree(close, scale, tol) or smooth
            half = close[smooth // 2 : smooth + 1].max(initial=0.0)
            if smooth > basis.degree and half < _ALGEBRAIC_HALFWAY * close[1:].max():
                degree = None
        looks.append((degree, missing / scale if is_unseen else 0.0))
    degrees, unseen = zip(*looks)
    return broadcast(
        space.comm, Shortfall(axis, None if None in degrees else max(degrees), max(unseen))
    )
