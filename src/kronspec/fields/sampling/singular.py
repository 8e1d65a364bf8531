"""Values for the samples that land on a singular point, line or plane of finite data."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...parallel.messages import global_max
from ..grid import Grid

# Two ways out of a point, in half-widths. They lie in no plane of symmetry, and are not opposite,
# so that a limit which depends on the direction shows it.
_DIRECTIONS = (0.75, 0.5625, 0.34375), (-0.625, -0.8125, -0.46875)
# Data that is not finite this far from the sample, in half-widths, is so in a whole region.
_ISOLATION = 2.0**-20
# A limit is extrapolated from distances that halve: from where (1 − cos x)/x² has no cancellation
# yet, down to where x log x has reached rounding error. So many values go into each estimate.
_DISTANCES, _EXTRAPOLATED = 2.0 ** -np.arange(2, 51), 8
# So many later estimates must confirm one. Cancellation may spoil each by this factor more than
# the last, as it does a quotient by x³.
_CONFIRMATIONS, _NOISE_GROWTH = 12, 8.0
# A limit exists if it is known to this share of the values around, and both directions agree to
# the second share.
_SETTLED, _SAME_LIMIT = 1e-9, 1e-7
_PATIENCE = 4  # the later estimates that may still improve on one that has settled
# Where the data is smooth, means across the point give the limit from these few long distances,
# with less cancellation. Their estimate is taken if it has settled to this share.
_CENTRAL_DISTANCES, _CENTRAL_SETTLED = _DISTANCES[:5], 1e-11
# Where there is no limit, the value this share of the grid's spacing away is about the mean over
# the sample's cell, for 1/r in a plane and for log r.
_SHARE_OF_SPACING = 0.38


class Mended(NamedTuple):
    """Values that are finite unless the data is to be refused, and where no limit exists."""

    values: Array
    is_singular: Array


def mended(
    evaluate: Callable[[list[Array]], Array], values: Array, points: Sequence[Array], grid: Grid
) -> Mended:
    """The `values` at some of a grid's `points`, with those that are not finite taken from beside.

    Collective: every process calls `evaluate` equally often, whether or not it has such values.
    """
    is_bad = ~np.isfinite(values)
    # The smallest grid that holds them all, or any one point.
    indices = [np.unique(i) if len(i) else np.zeros(1, int) for i in np.nonzero(is_bad)]
    block = np.ix_(*indices)
    wanted, centres = is_bad[block], [x[i] for x, i in zip(points, indices)]

    def anywhere(mask: Array) -> bool:
        return bool(global_max(grid.comm, mask.any()))

    def beside(distance: float, direction: Sequence[float], may_leave_face: bool) -> Array:
        moved = []
        for axis, (x, side) in enumerate(zip(centres, grid.box)):
            is_held = axis in grid.face_axes and not may_leave_face
            step = 0.0 if is_held else direction[axis] * side.half_width
            # The way turns inward near a face, alike at all distances.
            end = x + step * _DISTANCES[0]
            moved.append(x + distance * np.where((end < side.low) | (end > side.high), -step, step))
        return np.broadcast_to(evaluate(moved), wanted.shape)[wanted]

    for may_leave_face in (False, True) if grid.face_axes else (False,):
        near = [beside(_ISOLATION, direction, may_leave_face) for direction in _DIRECTIONS]
        if not anywhere(~np.isfinite(near)):
            break
    else:
        return Mended(values, is_bad)

    (first, size), (second, other_size) = (
        _limits(np.array([beside(distance, direction, may_leave_face) for distance in _DISTANCES]))
        for direction in _DIRECTIONS
    )
    size = np.maximum(size, other_size)
    has_no_limit = ~(np.abs(first - second) <= _SAME_LIMIT * size)
    replacements = (first + second) / 2
    across = _DIRECTIONS[0], [-step for step in _DIRECTIONS[0]]
    sums = [sum(beside(h, way, may_leave_face) for way in across) for h in _CENTRAL_DISTANCES]
    central, error = _central_limits(np.array(sums) / len(across))
    is_better = (error <= _CENTRAL_SETTLED * size) & (abs(central - first) <= _SETTLED * size)
    replacements = np.where(is_better, central, replacements)
    if anywhere(has_no_limit):
        if may_leave_face:
            return Mended(values, is_bad)  # the face is all the region that boundary data has
        distance = min(_SHARE_OF_SPACING * grid.spacing, _DISTANCES[0])
        around = sum(beside(distance, direction, False) for direction in _DIRECTIONS)
        replacements = np.where(has_no_limit, around / len(_DIRECTIONS), replacements)
    values, is_singular = values.copy(), np.zeros(values.shape, bool)
    values[is_bad], is_singular[is_bad] = replacements, has_no_limit
    return Mended(values, is_singular)


def _limits(samples: Array) -> tuple[Array, Array]:
    """The limit of each column of values at `_DISTANCES`, or NaN, and the size of those values."""
    estimates = samples.copy()
    for order in range(1, _EXTRAPOLATED):  # Richardson's extrapolation
        estimates[order:] += (estimates[order:] - estimates[order - 1 : -1]) / (2**order - 1)
    errors = np.abs(estimates[1:] - estimates[:-1])
    for lag in range(2, _CONFIRMATIONS + 1):
        change = np.abs(estimates[lag:] - estimates[:-lag]) / _NOISE_GROWTH ** (lag - 1)
        errors[: len(change)] = np.fmax(errors[: len(change)], change)
    sizes = np.fmax.accumulate(np.abs(samples), axis=0)[:-1]
    # The first that has settled and is not improved on. Later ones may be all cancellation.
    is_best = errors <= _SETTLED * sizes
    for lag in range(1, _PATIENCE + 1):
        is_best[:-lag] &= ~(errors[lag:] < errors[:-lag])
    best = is_best.argmax(axis=0), np.arange(samples.shape[1])
    return np.where(is_best.any(axis=0), estimates[best], np.nan), sizes[best]


def _central_limits(means: Array) -> tuple[Array, Array]:
    """The limit of each column of means at `_CENTRAL_DISTANCES`, and about its error."""
    estimates = means.copy()
    for order in range(1, len(means)):  # a mean has only even powers of the distance
        estimates[order:] += (estimates[order:] - estimates[order - 1 : -1]) / (4**order - 1)
    return estimates[-1], np.abs(estimates[-1] - estimates[-2])
