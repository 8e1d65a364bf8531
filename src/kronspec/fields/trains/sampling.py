"""Calling a user's callable at points that form no grid, in any number of dimensions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._types import Array, Comm
from ...errors import ProblemError, brief
from ...parallel.collective import checked_allgather, collective_errors
from ...parallel.meeting import outdate_agreements
from ...parallel.turns import in_force
from ..sampling import calling
from ..sampling.calling import Function
from ..sampling.data import Tabulated
from ..sampling.sampler import RECHECK_GROWTH

_DENSE_ENTRIES = 2**22  # of all the coordinates in one call with dense arrays


def _broadcasting(function: Function, points: Sequence[Array]) -> Any:
    return calling.with_arrays(function, [x.copy() for x in points])


def _dense(function: Function, points: Sequence[Array]) -> Any:
    shape = np.broadcast_shapes(*(x.shape for x in points))
    count, parts = math.prod(shape), []
    step = max(_DENSE_ENTRIES // len(points), 1)
    for first in range(0, count, step):
        flat = [np.broadcast_to(x, shape).flat[first : first + step] for x in points]
        parts.append(calling.with_arrays(function, flat))
        if np.shape(parts[-1]) != flat[0].shape:
            raise ValueError("the callable reduced over its points")
    return np.concatenate(parts).reshape(shape)


def _point_by_point(function: Function, points: Sequence[Array]) -> Any:
    shape, single = np.broadcast_shapes(*(x.shape for x in points)), calling.forgiving(function)
    columns = [np.broadcast_to(x, shape) for x in points]
    values = np.array([single(*(x.item(i) for x in columns)) for i in range(math.prod(shape))])
    return values.reshape(shape) if values.size == math.prod(shape) else values


def _in_arrays_of_one(function: Function, points: Sequence[Array]) -> Any:
    return _point_by_point(calling.taking_scalars(function), points)


_STYLES = _broadcasting, _dense, _point_by_point, _in_arrays_of_one  # as in `calling`


class PointSampler:
    """A callable's values at points, which the processes share out. Calls are collective.

    Every process calls it equally often, so it may evaluate a `Field`.
    """

    def __init__(self, function: Function, label: str, comm: Comm) -> None:
        self._function, self._label, self._comm = function, label, comm
        self._style = 0  # the first that has not failed
        if isinstance(function, np.vectorize) and function.otypes is None:
            # It would give all its values the type of the first, which may be an int.
            self._function, self._style = function.pyfunc, _STYLES.index(_point_by_point)
        self._checked_size = math.inf if isinstance(function, Tabulated) else 0

    def __call__(self, points: Sequence[Array]) -> Array:
        """All the values, at coordinates that broadcast and have equally many axes."""
        comm, shape = self._comm, np.broadcast_shapes(*(x.shape for x in points))
        share = math.ceil(shape[0] / comm.size)
        # A process that has run out of points repeats the last, to stay in step.
        own = np.minimum(comm.rank * share + np.arange(share), shape[0] - 1)
        with np.errstate(all="ignore"):
            values = self._call([x[own] if len(x) > 1 else x for x in points])
        values = np.concatenate(checked_allgather(comm, "sample", values))[: shape[0]]
        if not np.isfinite(values).all():
            index = tuple(np.argwhere(~np.isfinite(values))[0])
            place = brief([f"{np.broadcast_to(x, shape)[index]:.6g}" for x in points])
            value = "NaN" if np.isnan(values[index]) else "infinity"
            raise ProblemError(f"{self._label} is not finite: {value} at {place}")
        return values if values.imag.any() else values.real

    def _call(self, points: list[Array]) -> Array:
        """The values by the fastest style that is right."""
        failures: list[Exception] = []
        for index in range(self._style, len(_STYLES)):
            try:
                with collective_errors(self._comm), in_force(None):
                    result = _STYLES[index](self._function, points)
                with collective_errors(self._comm):
                    values = self._numbers(result, points)
                if _STYLES[index] in (_broadcasting, _dense):
                    self._require_pointwise(values, points, np.ndim(result) == 0)
            except (TypeError, ValueError, IndexError) as error:
                if isinstance(error, ProblemError) and not failures:
                    raise
                failures.append(error)
                continue
            self._style = index
            return values
        outdate_agreements(self._comm)
        raise failures[0]

    def _numbers(self, result: Any, points: list[Array]) -> Array:
        shape = np.broadcast_shapes(*(x.shape for x in points))
        return np.broadcast_to(calling.as_values(result, shape, self._label), shape)

    def _require_pointwise(self, values: Array, points: list[Array], is_bare: bool) -> None:
        """Raise ValueError if the values are not those that the callable gives at single points."""
        if values.size <= RECHECK_GROWTH * self._checked_size:
            return
        comm, is_right = self._comm, True
        if any(checked_allgather(comm, "sample", is_bare)):
            is_right = calling.is_constant(self._function, len(points), comm)
        spots = [int(np.abs(values).argmax()), values.size // 3, values.size - 1]
        places = [np.broadcast_to(x, values.shape).flat[spots] for x in points]
        for style in (_point_by_point, _in_arrays_of_one):
            try:
                with collective_errors(comm), in_force(None):
                    meant = np.asarray(style(self._function, places), complex)
            except Exception:
                continue  # it does not take points in this form
            gaps = np.abs(meant - values.flat[spots])
            is_right &= not (gaps > calling.AGREEMENT * abs(values.flat[spots[0]])).any()
            if not all(checked_allgather(comm, "sample", is_right)):
                raise ValueError("the callable reduced over its points")
            break
        self._checked_size = values.size
