"""The search for a feature in data that has been zero at every sample."""

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array, Shape
from ...errors import Caution, Severity
from ...parallel.messages import allgather, broadcast
from ..box import Face
from ..grid import Grid
from ..request import Request
from ..sampling.calling import has_no_hiding_place
from ..sampling.data import Separable, TensorData
from ..sampling.interpolators import interpolator_for
from ..sampling.sampler import Sampler
from ..space import Space

# By the number of axes searched, the points along each in the successive grids. The last has a
# million in all, and in a cube it meets any ball whose diameter is 1.7% of the side.
_SEARCH_POINTS = {0: (1,), 1: (2**8, 2**17), 2: (2**5, 2**7, 2**10), 3: (16, 40, 104)}
_WIDTH_POINTS = 2**12  # along a line through a feature, to measure it
_ROUGH_TOL = 0.5  # for a cross approximation that need only meet the data


class Finding(NamedTuple):
    """The outcome of a search: a degree from which grids see the data, or a caution, or neither."""

    degree: Shape | None = None
    caution: Caution | None = None


def search(
    sampler: Sampler, request: Request, face: Face | None = None, may_vanish: bool = False
) -> Finding:
    """A hard look at data that was zero at a first one. Collective.

    If the data `may_vanish`, finding nothing is no cause for doubt.
    """
    if sampler.constant is not None or isinstance(sampler.data, TensorData):
        return Finding()
    finest = request.space(request.degree or request.max_degree)
    is_plain = _has_no_hiding_place(sampler, finest, face)
    point = _nonzero_point(sampler, finest, face, is_plain)
    if point is None:
        is_finer = request.degree is not None or finest.format.is_low_rank
        if is_plain or may_vanish or sampler.noise or (is_finer and _sees(sampler, finest, face)):
            return Finding()
        reason = (
            f"every sample of {sampler.label} was zero, so a narrow feature may have been "
            "missed; if it is zero, give it as the number 0"
        )
        return Finding(caution=Caution(reason, Severity.VOIDS))
    degree = request.degree or tuple(map(min, _seeing_degree(sampler, point), finest.degree))
    if _sees(sampler, finest.with_degree(degree), face):
        return Finding(degree)
    place = ", ".join(f"{x[0]:.3g}" for x in point.points)
    advice = "give it as a Separable" if finest.format.is_low_rank else "raise the degree"
    reason = (
        f"every sample of {sampler.label} at degree {degree} was zero, but it has a narrow "
        f"feature near ({place}); {advice}"
    )
    return Finding(degree, Caution(reason, Severity.VOIDS))


def nonzero_point(sampler: Sampler, space: Space, face: Face | None) -> Grid | None:
    """A grid of one point at which the data is not zero, if a hard look finds one. Collective."""
    is_plain = isinstance(sampler.data, TensorData) or _has_no_hiding_place(sampler, space, face)
    return _nonzero_point(sampler, space, face, is_plain)


def _has_no_hiding_place(sampler: Sampler, space: Space, face: Face | None) -> bool:
    known: list[float | None] = [None] * space.dim
    if face is not None:
        known[face.axis] = space.box[face.axis][face.side > 0]
    if not isinstance(sampler.data, Separable):
        assert callable(sampler.data)
        return None not in known or has_no_hiding_place(sampler.data, known, space.comm)

    def is_plain(factor: Sampler, x: float | None) -> bool:
        return not callable(factor.data) or has_no_hiding_place(factor.data, [x], space.comm)

    terms = zip(*sampler.factors)
    return all(any(f.constant == 0 for f in t) or all(map(is_plain, t, known)) for t in terms)


def _midpoints(count: int) -> Array:
    return (2 * np.arange(count) + 1) / count - 1


def _nonzero_point(
    sampler: Sampler, space: Space, face: Face | None, is_plain: bool
) -> Grid | None:
    """A grid of one point at which the data is not zero, if the search finds one."""
    if isinstance(sampler.data, Separable):
        points = _midpoints(_SEARCH_POINTS[1][-1])
        lines = Grid(space.box, [points] * space.dim, space.comm).on_face(face)
        factors = sampler.factor_values(lines).factors
        peaks = np.prod([np.abs(factor).max(axis=0) for factor in factors], axis=0)
        index = [np.abs(factor[:, peaks.argmax()]).argmax(keepdims=True) for factor in factors]
        return lines.part(index) if peaks.any() else None
    counts = _SEARCH_POINTS[space.dim - (face is not None)]
    for count in counts[:1] if is_plain else counts:
        grid = Grid(space.box, [_midpoints(count)] * space.dim, space.comm).on_face(face)
        if (point := _largest_sample(sampler, grid)) is not None:
            return point
    return None


def _largest_sample(sampler: Sampler, grid: Grid) -> Grid | None:
    """The point of a grid at which the data is largest, or None if it is zero at all."""
    peak, index = 0.0, [0]
    for part, values in sampler.pieces(grid):
        sizes = np.abs(values)
        if sizes.max(initial=0.0) > peak:
            peak, index = sizes.max(), [*map(int, np.unravel_index(sizes.argmax(), sizes.shape))]
            index[0] += grid.slabs.owned.start + part.start
    peak, index = max(allgather(grid.comm, (peak, index)))
    return grid.part([np.array([i]) for i in index]) if peak else None


def _seeing_degree(sampler: Sampler, point: Grid) -> Shape:
    """The degree from which every grid has a point in a round feature around this one."""
    dim, line = len(point.box), _midpoints(_WIDTH_POINTS)
    degree = [0] * dim
    # The first pass moves the point to the middle of the feature, and the second measures there.
    for axis in 2 * [axis for axis in range(dim) if axis not in point.face_axes]:
        values = sampler.all_values(point.with_axis(axis, line)).ravel()
        zeros = np.concatenate([[-1.0], line[np.broadcast_to(values == 0, line.shape)], [1.0]])
        after = int(np.searchsorted(zeros, point.reference[axis][0]))
        low, high = zeros[after - 1], zeros[after]
        # Points are at most π/n apart, and the cube in a ball has a side of its width over √dim.
        degree[axis] = math.ceil(math.pi * math.sqrt(dim) / (high - low))
        if high - low > 2 * (line[1] - line[0]):
            point = point.with_axis(axis, np.array([(low + high) / 2]))
    return broadcast(point.comm, tuple(degree))


def _sees(sampler: Sampler, space: Space, face: Face | None) -> bool:
    """Whether interpolation into a space meets a value that is not zero."""
    if not space.format.is_low_rank:
        return _largest_sample(sampler, space.grid().on_face(face)) is not None
    interpolator = interpolator_for(space, _ROUGH_TOL)
    tensor = interpolator.face_coefficients(sampler, face) if face else interpolator.values(sampler)
    return broadcast(space.comm, tensor.norm() > 0)
