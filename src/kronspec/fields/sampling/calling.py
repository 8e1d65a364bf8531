"""The ways to call a user's callable, and how to tell which of them read it as it is meant.

A callable means what it gives point by point. Arrays are only a faster way to ask for that.
"""

import cmath
import math
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..._types import Array, Comm, Shape
from ...errors import ProblemError
from ...parallel.collective import checked_allgather, collective_errors
from ...parallel.turns import in_force
from .data import is_number

Function = Callable[..., Any]
Style = Callable[[Function, Sequence[Array], Comm], Any]

# The two ways to compute a value may round differently, by far less than this share of the data.
AGREEMENT = 1e-11
# A spot check takes the extreme values and so many more. A callable that needs dense grids often
# stacks its coordinates to reduce over them, and is slow anyway, so it gets more.
_SPOTS, _DENSE_SPOTS = 2, 100
# Square roots of primes: their multiples, modulo 1, spread the spots evenly in a cube.
_SPOT_STEPS = 2**0.5, 3**0.5, 5**0.5

_filters_lock = threading.RLock()  # two threads that restore the warnings' filters would mix them


class _Disagreement(Exception):
    """Raised to tell all the processes that the spot check has failed on one."""


def on_open_grid(function: Function, points: Sequence[Array], comm: Comm) -> Any:
    last = len(points) - 1
    shapes = ((1,) * axis + (-1,) + (1,) * (last - axis) for axis in range(len(points)))
    # Copies, since the callable may change its arguments.
    return with_arrays(function, [x.reshape(shape).copy() for x, shape in zip(points, shapes)])


def with_arrays(function: Function, arrays: Sequence[Array]) -> Any:
    if any(x.size > 1 for x in arrays):
        return function(*arrays)
    # `math.sin` takes an array of one number, but NumPy objects.
    with _filters_lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Conversion of an array", DeprecationWarning)
        return function(*arrays)


def on_dense_grid(function: Function, points: Sequence[Array], comm: Comm) -> Any:
    grids = np.meshgrid(*points, indexing="ij")
    values = with_arrays(function, grids)
    if np.shape(values) != grids[0].shape:
        raise ValueError("the callable reduced over its points")
    return values


def point_by_point(function: Function, points: Sequence[Array], comm: Comm) -> Any:
    grids = np.meshgrid(*points, indexing="ij")
    most = max(checked_allgather(comm, "count", grids[0].size))
    values = np.frompyfunc(forgiving(function), len(points), 1)(*grids)
    for _ in range(most - grids[0].size):  # to stay in step with a process that has more points
        forgiving(function)(*(float(x[0]) for x in points))
    return np.array(values.tolist())


def in_arrays_of_one(function: Function, points: Sequence[Array], comm: Comm) -> Any:
    return point_by_point(taking_scalars(function), points, comm)


# Each way to call is slower than the one before it, and suits more callables. The third takes
# those written with `math.sin` or an `if`, and the last those that reduce but take no scalars.
STYLES: tuple[Style, ...] = (on_open_grid, on_dense_grid, point_by_point, in_arrays_of_one)


def taking_scalars(function: Function) -> Function:
    def wrapped(*point: float) -> Any:
        return np.asarray(function(*(np.full((1,) * len(point), x) for x in point))).item()

    return wrapped


def forgiving(function: Function) -> Function:
    """The function with NaN where Python's arithmetic raises and NumPy's would not."""

    def wrapped(*point: float) -> Any:
        try:
            return function(*point)
        except ZeroDivisionError:
            return math.nan
        except ValueError as error:
            if str(error).startswith(("math domain error", "expected a positive input")):
                return math.nan
            raise

    return wrapped


def as_values(result: Any, shape: Shape, label: str) -> Array:
    """What some data returned, as doubles that broadcast to the shape of its points."""
    values = np.asarray(result)
    if values.dtype.kind == "O" and result is not None:
        values = np.array(values.tolist())
    if values.dtype.kind not in "biufc":
        raise ProblemError(f"{label} must return numbers, not {type(result).__name__}")
    if values.ndim == 0:
        values = values.reshape((1,) * len(shape))
    if values.ndim != len(shape) or any(n not in (1, m) for n, m in zip(values.shape, shape)):
        raise ProblemError(
            f"{label} returned the wrong shape, {values.shape}, for coordinates that "
            f"broadcast to {shape}; it must return one number for each point"
        )
    return values.astype(complex if values.dtype.kind == "c" else float, copy=False)


class Sample(NamedTuple):
    """The `values` that a call in some `style` gave on the grid of `points`.

    `extremes` are the flat indices of the least and the largest. `is_reduced` is set if the values
    are already known to come from a reduction.
    """

    style: Style
    points: Sequence[Array]
    values: Array
    extremes: tuple[int, int]
    is_reduced: bool


def spot_check(function: Function, sample: Sample, comm: Comm) -> Style | None:
    """The style to take instead, if a sample's values are not those at single points.

    A callable that takes no single point in any form passes. Collective.
    """
    style, points, values, extremes, is_reduced = sample
    spots: list[Sequence[Any]] = [np.unravel_index(i, values.shape) for i in extremes]
    for k in range(1, 1 + (_SPOTS if style is on_open_grid else _DENSE_SPOTS)):
        spots.append([int(k * step % 1 * len(x)) for step, x in zip(_SPOT_STEPS, points)])
    found = [values.item(*[i % n for i, n in zip(spot, values.shape)]) for spot in spots]
    places = [[x.item(i) for x, i in zip(points, spot)] for spot in spots]
    allowed = AGREEMENT * max((abs(v) for v in found if cmath.isfinite(v)), default=0.0)

    for replacement, single in (
        (point_by_point, forgiving(function)),
        (in_arrays_of_one, taking_scalars(function)),
    ):
        try:
            with collective_errors(comm):
                meant = [complex(np.asarray(single(*place)).item()) for place in places]
                for a, b in zip(found, meant):
                    if (cmath.isfinite(a) or cmath.isfinite(b)) and not abs(a - b) <= allowed:
                        raise _Disagreement
        except _Disagreement:
            return replacement
        except Exception:
            continue  # it does not take points in this form
        return replacement if is_reduced else None
    return None


class _Anywhere(NDArrayOperatorsMixin):
    """A coordinate of unknown value, or a pointwise function of such.

    It `is_plain` if it is made by arithmetic and waves alone, with no comparison or underflow
    that could confine it to a small part of the box.
    """

    shape = ()
    _PLAIN = np.add, np.subtract, np.multiply, np.divide, np.negative, np.square, np.sin, np.cos
    _HIGHEST_PLAIN_POWER = 16  # one far higher underflows

    def __init__(self, is_plain: bool = True) -> None:
        self.is_plain = is_plain

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method != "__call__":
            return NotImplemented
        if ufunc is np.multiply and any(is_number(x) and x == 0 for x in inputs):
            return 0.0
        is_plain = ufunc in self._PLAIN or (
            ufunc is np.power and is_number(inputs[1]) and inputs[1] <= self._HIGHEST_PLAIN_POWER
        )
        return _Anywhere(is_plain and all(getattr(x, "is_plain", True) for x in inputs))

    def __array_function__(self, function: Function, types: Any, args: Any, keywords: Any) -> Any:
        answers: dict[Function, Any] = {np.zeros_like: 0.0, np.shape: ()}
        return answers.get(function, NotImplemented)

    def __array__(self, *args: Any, **keywords: Any) -> Array:
        raise TypeError("the value is unknown")

    def __bool__(self) -> bool:
        raise TypeError("the value is unknown")


def _holds_anywhere(
    function: Function, known: Sequence[float | None], comm: Comm, test: Function
) -> bool:
    """Whether the result passes a test on every process, where coordinates of None are unknown."""
    try:
        with collective_errors(comm), in_force(None), np.errstate(all="ignore"):
            if not test(function(*(_Anywhere() if x is None else x for x in known))):
                raise _Disagreement
    except Exception:
        return False
    return True


def is_constant(function: Function, dim: int, comm: Comm) -> bool:
    """Whether a callable gives a number without reading its arguments. Collective."""
    return _holds_anywhere(function, [None] * dim, comm, is_number)


def has_no_hiding_place(function: Function, known: Sequence[float | None], comm: Comm) -> bool:
    """Whether a callable that is zero at many points must be so everywhere.

    On a face, one coordinate is `known`. Collective.
    """
    return _holds_anywhere(function, known, comm, lambda value: is_number(value) or value.is_plain)
