"""The values of a coefficient tensor at points, which may differ from process to process."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Array, Shape
from ..basis.interval import Interval
from ..errors import ProblemError
from ..formats.tensor import Tensor, apply_to_columns
from ..formats.trains.train import TensorTrain
from ..parallel.collective import checked_allgather, collective_errors
from ..parallel.messages import broadcast
from .box import Box, axis_name
from .scattered import patches_for, values_by_patches
from .space import Space

# Scattered points go in batches whose Vandermonde matrices stay in cache, but are worth a GEMM.
_VANDERMONDE_ENTRIES, _SMALLEST_BATCH = 2**18, 64
# An axis of a grid of points is taken at once if it is no longer than so many batches.
_BATCHES_IN_A_GRID_AXIS = 16
# On a line of more points than this, it pays to contract the other axes first.
_LONG_LINE = 1000
# A point that rounding has put just outside is taken: by so much of the half-width, and so many
# spacings of the floating-point numbers at the ends.
_SLACK, _SLACK_IN_SPACINGS = 1e-13, 4


def evaluate(space: Space, tensor: Tensor, coordinates: Sequence[Any]) -> Any:
    """The values at coordinates that broadcast together. Collective for a distributed tensor."""
    if space.format.is_low_rank or space.comm.size == 1:
        points, shape = _reference_points(space.box, coordinates)
        values = _values(space, tensor, points)
    else:
        with collective_errors(space.comm):
            points, shape = _reference_points(space.box, coordinates)
        values = _values_for_each_process(space, tensor, points)
    if values.shape != shape:
        values = np.broadcast_to(values, shape).copy()
    return values[()]


def on_long_line(space: Space, tensor: Tensor, points: Sequence[Array]) -> Array | None:
    """All the values at reference points that are many along one axis and one along the others.

    None for any other points. They must be the same on every process. Collective.
    """
    axis = int(np.argmax([x.size for x in points]))
    if points[axis].size <= _LONG_LINE or sum(x.size > 1 for x in points) > 1:
        return None
    maps = [basis.evaluation(x.ravel()) for basis, x in zip(space.bases, points)]
    series = tensor.contracted([None if k == axis else m for k, m in enumerate(maps)])
    return apply_to_columns(maps[axis], series.reshape(-1, 1)).ravel()


def _values_for_each_process(space: Space, tensor: Tensor, points: list[Array]) -> Array:
    """The values at this process's points. If those differ, the processes take turns."""
    comm = space.comm
    digest = hashlib.sha1(usedforsecurity=False)
    for x in points:
        digest.update(repr(x.shape).encode() + x.tobytes())
    if len(set(checked_allgather(comm, "evaluate", digest.digest()))) == 1:
        return _values(space, tensor, points)
    for process in range(comm.size):
        values = _values(space, tensor, broadcast(comm, points, root=process))
        if process == comm.rank:
            own_values = values
    return own_values


def _reference_points(box: Box, coordinates: Sequence[Any]) -> tuple[list[Array], Shape]:
    """The coordinates on [-1, 1], cut to length 1 where they repeat, and the result's shape."""
    if len(coordinates) != len(box):
        raise ProblemError(f"the field takes {len(box)} coordinates, not {len(coordinates)}")
    try:
        if any(map(np.iscomplexobj, coordinates)):
            raise TypeError("they are complex")
        arrays = [np.asarray(x, float) for x in coordinates]
        shape = np.broadcast_shapes(*(x.shape for x in arrays))
    except (TypeError, ValueError) as error:
        raise ProblemError(f"coordinates must be real and broadcast together: {error}") from None
    points = []
    for axis, (interval, x) in enumerate(zip(box, arrays)):
        x = x.reshape((1,) * (len(shape) - x.ndim) + x.shape)
        _require_inside(axis_name(axis), interval, x)
        points.append(interval.to_reference(_without_repeats(x)))
    return points, shape


def _require_inside(name: str, interval: Interval, x: Array) -> None:
    spacing = np.spacing(max(map(abs, interval)))
    slack = _SLACK * interval.half_width + _SLACK_IN_SPACINGS * spacing
    is_outside = ~((x >= interval.low - slack) & (x <= interval.high + slack))
    if is_outside.any():
        raise ProblemError(
            f"{name} = {x[is_outside][0]} is outside the box, where {name} is in {interval}"
        )


def _without_repeats(x: Array) -> Array:
    """The smallest array that broadcasts to x, so that a dense mesh is seen to be a grid."""
    for axis in range(x.ndim):
        if x.shape[axis] > 1 and (x == x.take([0], axis)).all():
            x = x.take([0], axis)
    return x


def _values(space: Space, tensor: Tensor, points: list[Array]) -> Array:
    """The values at reference points that are the same on every process."""
    shape = np.broadcast_shapes(*(x.shape for x in points))
    if 0 in shape:
        return np.zeros(shape)
    if (line := on_long_line(space, tensor, points)) is not None:
        return line.reshape(shape)
    if isinstance(tensor, TensorTrain) and max(x.size for x in points) <= _LONG_LINE:
        # A train's partial products need span only the coordinates that they have met.
        rows = [b.vandermonde(x.ravel()).reshape(*x.shape, -1) for b, x in zip(space.bases, points)]
        return tensor.contracted_by_rows(rows)
    batch = max(_SMALLEST_BATCH, _VANDERMONDE_ENTRIES // max(space.shape))
    varying = [axis for x in points for axis, n in enumerate(x.shape) if n > 1]
    is_grid = len(varying) == len(set(varying))  # no two coordinates vary together
    if is_grid and max(x.size for x in points) <= _BATCHES_IN_A_GRID_AXIS * batch:
        values = tensor.contracted([b.evaluation(x.ravel()) for b, x in zip(space.bases, points)])
        values = values.reshape([shape[axis] for axis in varying]).transpose(np.argsort(varying))
        return values.reshape(shape)
    flat = [np.broadcast_to(x, shape).ravel() for x in points]
    if patches := patches_for(space, len(flat[0])):
        return values_by_patches(space, tensor, patches, flat).reshape(shape)
    parts = []
    for first in range(0, len(flat[0]), batch):
        rows = [basis.vandermonde(x[first : first + batch]) for basis, x in zip(space.bases, flat)]
        parts.append(tensor.contracted_by_rows(rows))
    return np.concatenate(parts).reshape(shape)
