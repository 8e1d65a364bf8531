"""`Samples`: data from an array of values on a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._types import Array
from ...errors import ProblemError
from ..box import axis_name
from .data import Tabulated

_DEGREE = 3


class Samples(Tabulated):
    """Data from values on a tensor grid, joined by cubic splines.

    The splines are SciPy's, with not-a-knot ends, and of lower degree along an axis with fewer than
    four points. They reach half a step past the grid, so the values may be those of cells.

    Parameters
    ----------
    values : array of 1 to 3 dimensions
        ``values[i, j, k]`` is the value at ``(x[i], y[j], z[k])``.
    x, y, z : arrays
        The coordinates along each of its axes, ascending or descending.

    Examples
    --------
    >>> import numpy as np, kronspec as ks
    >>> x = np.linspace(0, 1, 5)
    >>> f = ks.Samples(np.outer(x**2, x), x, x)
    >>> round(float(f(0.1, 0.5)), 12)
    0.005
    """

    def __init__(self, values: Any, x: Any, y: Any = None, z: Any = None) -> None:
        from scipy.interpolate import NdBSpline, make_interp_spline  # slow to import

        table = _as_numbers(values, "values")
        given = [line for line in (x, y, z) if line is not None]
        lines = [_as_numbers(line, axis_name(axis)) for axis, line in enumerate(given)]
        if [line.shape for line in lines] != [(n,) for n in table.shape] or min(table.shape) < 2:
            raise ProblemError(
                f"Samples has values of shape {table.shape} and coordinates of shapes "
                f"{[line.shape for line in lines]}, but needs one list of at least two coordinates "
                "for each axis of the values, in the order x, y, z"
            )
        if any(map(np.iscomplexobj, lines)):
            raise ProblemError("the coordinates of Samples must be real, but are complex")
        splines, self._reach = [], []
        for axis, line in enumerate(lines):
            if line[0] > line[-1]:
                line, table = line[::-1], np.flip(table, axis)
            steps = np.diff(line)
            if steps.min() <= 0:
                raise ProblemError(f"the {axis_name(axis)} of Samples must rise or fall strictly")
            splines.append(make_interp_spline(line, table, min(_DEGREE, len(line) - 1), axis=axis))
            table = np.moveaxis(splines[-1].c, 0, axis)
            reach = 0.5 + 1e-9  # half a step, with room for the rounding of a cell's centre
            self._reach.append((line[0] - reach * steps[0], line[-1] + reach * steps[-1]))
        self._spline = NdBSpline(tuple(s.t for s in splines), table, tuple(s.k for s in splines))

    @property
    def _knots(self) -> Sequence[Sequence[float]]:
        return [np.unique(knots)[1:-1].tolist() for knots in self._spline.t]

    def __call__(self, *coordinates: Any) -> Array:
        """The values at points, whose coordinates broadcast."""
        if len(coordinates) != len(self._reach):
            raise ProblemError(
                f"these Samples take {len(self._reach)} coordinates, not {len(coordinates)}"
            )
        points = [np.asarray(x, float) for x in coordinates]
        for axis, (x, (low, high)) in enumerate(zip(points, self._reach)):
            if (outside := x[(x < low) | (x > high)]).size:
                raise ProblemError(
                    f"{axis_name(axis)} = {outside[0]:.6g} is beyond the Samples, which reach "
                    f"from {low:.6g} to {high:.6g}"
                )
        if all(x.ndim == len(points) and x.size == x.shape[k] for k, x in enumerate(points)):
            return self._on_grid(points)
        return self._spline(np.stack(np.broadcast_arrays(*points), axis=-1))[()]

    def _on_grid(self, points: list[Array]) -> Array:
        from scipy.interpolate import BSpline

        values = self._spline.c
        for axis, (x, knots, degree) in enumerate(zip(points, self._spline.t, self._spline.k)):
            values = BSpline(knots, values, degree, axis=axis)(x.ravel())
        return values


def _as_numbers(array: Any, name: str) -> Array:
    try:
        result = np.array(array, complex if np.iscomplexobj(array) else float)
    except (TypeError, ValueError):
        raise ProblemError(f"the {name} of Samples must be an array of numbers") from None
    if not np.isfinite(result).all():
        raise ProblemError(f"the {name} of Samples are not all finite: there is a NaN or infinity")
    return result
