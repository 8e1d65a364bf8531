"""Finding where data jumps, has a kink or has a peak, by zooming in on its differences.

High differences of smooth data vanish as the step shrinks, and those across a singularity vanish
slowly or not at all. All the functions are collective, and work in the box's own coordinates.
"""

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...basis.decay import EPS
from ...basis.interval import Interval
from ...basis.pieces.piecewise import narrowest
from ...formats.mode_product import unfolding
from ...parallel.messages import broadcast
from ..grid import Grid
from ..sampling.grid_function import GridFunction

# Each zoom takes so many points across the stencil of the largest difference of this order.
_ORDER, _ZOOM_POINTS = 8, 65
_ZOOM = (_ZOOM_POINTS - 1) / _ORDER
_SMOOTH_FALL = _ZOOM**-5  # for each zoom; a jump in the fourth derivative still falls more slowly
# Within this share of the half-width curvature is rounding error, and second differences take over.
_FLAT = 1e-8
# A kink bends the secants over both these lengths, in half-widths, alike to within this share.
_TANGENT_STEPS, _SAME_BEND = (1e-7, 1e-6), 1e-3
_ROUNDINGS = 4  # the error in a sample, in units of its last place
# A difference stands out if it is so many times that which a tenth of its line stays below.
_STANDS_OUT, _QUIET_SHARE = 30, 0.1
_ABOVE_NOISE = 20  # the largest difference of noise is at most so many times their median
_MOST_DEAD_ENDS = 6  # the candidates on one stretch that may turn out to be no cut
# Lines are moved by these shares of the half-width. A singularity that stays put is in a plane.
_SHIFTS, _STAYS = (-3.1e-3, 2.3e-3), 0.1
_NEARBY = 0.1  # in half-widths: how far a surface may have moved on such a line
_MOST_SWEEPS = 6  # over the axes, to close in on a point
_SIDES = 1e-11  # in half-widths: how near to a cut its two limits are taken
_LEAST_JUMP = 1e-6  # relative; a slope gives less so near
_FARTHER = 256  # times as far from it, a root of the distance has over twice the gap
_AT_END = 1e-7  # in half-widths, a few times _FLAT
_PART_ZOOM = 3  # a last zoom, which a whole one would take into the rounding errors


class Kind(Enum):
    """What a feature turns out to be."""

    PLANE = "a singularity in a plane across the axis"
    CURVED = "a singularity on any other surface"
    POINT = "a singularity that the lines beside this one miss"
    PEAK = "smooth detail, or a singularity at the end of the stretch"


class Feature(NamedTuple):
    """Something at `position` along an axis, on the `line` through a grid of one point.

    `width` is that of the last bracket around it.
    """

    kind: Kind
    position: float
    line: Grid
    width: float

    def point(self, axis: int) -> Grid:
        return self.line.with_coordinates(axis, np.array([self.position]))


def values_along(function: GridFunction, lines: Grid, axis: int, coordinates: Array) -> Array:
    """The values at some coordinates of an axis, with a column for each line through a grid."""
    grid = lines.with_coordinates(axis, coordinates)
    return unfolding(np.broadcast_to(function.all_values(grid), grid.shape), axis)


def features(
    function: GridFunction,
    lines: Grid,
    axis: int,
    stretch: Interval,
    count: int,
    most: int | None = None,
) -> list[Feature]:
    """What `count` points show within a stretch of the lines. Its ends are never sampled."""
    inset = narrowest(lines.box[axis]) / 2
    x = np.linspace(stretch.low + inset, stretch.high - inset, count)
    values = values_along(function, lines, axis, x)
    typical = float(np.quantile(np.abs(values), 1 - _QUIET_SHARE))
    sizes, noise = _differences(values, x, _ORDER, typical)
    quiet = np.quantile(sizes, _QUIET_SHARE, axis=0)
    sizes[sizes <= np.maximum(noise, _STANDS_OUT * quiet)] = 0
    # A plane adds up over the lines, and a curved surface does not.
    score = sizes.sum(axis=1)
    peaks = np.flatnonzero((score > 0) & (score == _running_max(score, _ORDER + 1)))
    found: list[Feature] = []
    shape = [1 if k == axis else n for k, n in enumerate(lines.shape)]
    for start in broadcast(lines.comm, peaks[np.argsort(-score[peaks], kind="stable")])[:most]:
        index = np.unravel_index(sizes[start].argmax(), shape)
        line = lines.part([np.array([i]) for i in index])
        zoom = _Zoom(function, line, axis, typical)
        feature = zoom.classified(Interval(x[start], x[start + _ORDER]), sizes[start].max())
        if feature.kind is Kind.CURVED and not zoom.continues_beside(feature.position, x):
            feature = feature._replace(kind=Kind.POINT)
        gap = min(feature.position - stretch.low, stretch.high - feature.position)
        # The zoom may stop just short of a root at the end. Only a jump is believed so near.
        is_near = gap < _AT_END * lines.box[axis].half_width
        if gap < 4 * inset or (
            is_near and not jumps_at(function, line, axis, feature.position, gap)
        ):
            feature = feature._replace(kind=Kind.PEAK)
        found.append(feature)
        if sum(one.kind is not Kind.PLANE for one in found) == _MOST_DEAD_ENDS:
            break
    return found


def singular_point(function: GridFunction, peak: Feature, axis: int) -> dict[int, float]:
    """The coordinates of the singularity that a peak on a line leads to, if it does.

    Each line through the last peak passes nearer, and so has a narrower one.
    """
    point, width, found = peak.point(axis), math.inf, {}
    for _ in range(_MOST_SWEEPS):
        widths = []
        for k in (k for k in range(len(point.box)) if k not in point.face_axes):
            side, x = point.box[k], point.points[k][0]
            reach = _NEARBY * side.half_width
            stretch = Interval(max(x - reach, side.low), min(x + reach, side.high))
            for feature in features(function, point, k, stretch, _ZOOM_POINTS, most=1):
                point = feature.point(k)
                widths.append(feature.width / side.half_width)
                if feature.kind is Kind.POINT:
                    found[k] = feature.position
        if len(found) == len(widths) or max(widths) > width / 2:
            break
        width = max(widths)
    return found


def jumps_at(
    function: GridFunction, lines: Grid, axis: int, position: float, room: float = math.inf
) -> bool:
    """Whether a function has two different limits at a plane, on any line through a grid.

    It is sampled no further from the plane than `room`.
    """
    side = lines.box[axis]
    far = min(_FARTHER * max(_SIDES * side.half_width, narrowest(side)), room / 2)
    near = max(far / _FARTHER, 4 * np.spacing(max(map(abs, side))))
    x = np.clip(position + np.array([-far, -near, near, far]), *side)
    far_below, below, above, far_above = values_along(function, lines, axis, x)
    sizes, gaps = np.maximum(np.abs(below), np.abs(above)), np.abs(above - below)
    least = _LEAST_JUMP * np.maximum(sizes, np.median(np.abs(function.all_values(lines))))
    return bool((gaps > np.maximum(least, np.abs(far_above - far_below) / 2)).any())


def _running_max(values: Array, width: int) -> Array:
    """The largest value in a centred window down each column."""
    from scipy.ndimage import maximum_filter1d  # slow to import, and only pieces need it

    return maximum_filter1d(values, width, axis=0)


def _differences(values: Array, x: Array, order: int, typical: float) -> tuple[Array, Array]:
    """The moduli of the differences down each column, and the rounding errors in them."""
    sizes = np.abs(np.diff(values, order, axis=0))
    local = _running_max(np.abs(values), order + 1)[order // 2 :][: len(sizes)]
    slope = np.median(np.abs(np.diff(values, axis=0)), axis=0) / (x[1] - x[0] or math.inf)
    return sizes, 2**order * _ROUNDINGS * EPS * (local + typical + np.abs(x).max() * slope)


class _Zoom(NamedTuple):
    """Closer and closer looks along one line. `typical` is the usual size of the function."""

    function: GridFunction
    line: Grid
    axis: int
    typical: float

    def classified(self, bracket: Interval, size: float) -> Feature:
        """The feature within a bracket, over which the difference has this size."""
        flat, seen = _FLAT * self.line.box[self.axis].half_width, None
        while bracket.half_width > max(flat, narrowest(self.line.box[self.axis])):
            inner, smaller, noise = self._look(self.line, bracket, _ORDER)
            if max(smaller, noise) < _SMOOTH_FALL * size:
                return Feature(Kind.PEAK, sum(inner) / 2, self.line, 2 * bracket.half_width)
            if smaller <= noise:
                seen = seen if seen and self._persists(seen, bracket, size) else None
                break
            seen, bracket, size = bracket, inner, smaller
        else:
            seen, bracket = seen or bracket, self._polished(bracket)
        kind = Kind.PEAK if seen is None else Kind.PLANE if self._stays(seen, size) else Kind.CURVED
        return Feature(kind, _shortest_decimal(bracket), self.line, 2 * bracket.half_width)

    def _persists(self, window: Interval, bracket: Interval, size: float) -> bool:
        """Whether the difference in a window falls more slowly than smooth data's would."""
        reach = window.half_width / _PART_ZOOM
        low = np.clip(sum(bracket) / 2 - reach, window.low, window.high - 2 * reach)
        _, smaller, _ = self._look(self.line, Interval(low, low + 2 * reach), _ORDER)
        return smaller > size * _SMOOTH_FALL ** math.log(_PART_ZOOM, _ZOOM)

    def _look(self, lines: Grid, bracket: Interval, order: int) -> tuple[Interval, float, float]:
        """The stencil of the largest difference within a bracket, its size and its noise."""
        x = np.linspace(*bracket, _ZOOM_POINTS)
        values = values_along(self.function, lines, self.axis, x)
        sizes, noise = _differences(values, x, order, self.typical)
        start, column = np.unravel_index(sizes.argmax(), sizes.shape)
        # A singularity shows in a few differences, and noise from a long formula in them all.
        level = max(noise[start, column], _ABOVE_NOISE * np.median(sizes[:, column]))
        return Interval(x[start], x[start + order]), sizes[start, column], level

    def _polished(self, bracket: Interval) -> Interval:
        spacing = np.spacing(max(*map(abs, bracket), self.line.box[self.axis].half_width / 2))
        while bracket.half_width > spacing:
            inner, size, noise = self._look(self.line, bracket, 2)
            if size <= noise:
                bracket = self._corner(bracket)
                break
            bracket = inner
        return Interval(bracket.low - spacing, bracket.high + spacing)

    def _corner(self, bracket: Interval) -> Interval:
        """Where the tangents from both ends of a bracket meet, if it has a kink within it."""
        side = self.line.box[self.axis]
        steps = np.array([0, *_TANGENT_STEPS]) * side.half_width
        x = np.array([bracket.low - steps, bracket.high + steps])
        if x.min() <= side.low or x.max() >= side.high:
            return bracket
        values = values_along(self.function, self.line, self.axis, x.ravel()).reshape(x.shape)
        below, above = (values[:, 1:] - values[:, :1]) / (x[:, 1:] - x[:, :1])
        bend, confirmed = below - above
        if not abs(bend - confirmed) < _SAME_BEND * abs(bend):
            return bracket
        width = bracket.high - bracket.low
        corner = bracket.low + (values[1, 0] - values[0, 0] - above[0] * width) / bend
        doubt = _ROUNDINGS * EPS * (abs(values[0, 0]) + self.typical) / abs(bend)
        low, high = max(corner - doubt, bracket.low), min(corner + doubt, bracket.high)
        return Interval(low, high) if low <= high else bracket

    def _shifted(self, shifts: Sequence[float]) -> Grid:
        lines = self.line
        for k, x in enumerate(self.line.reference):
            if k != self.axis and k not in self.line.face_axes:
                steps = np.array(shifts)
                lines = lines.with_axis(k, x + np.where(np.abs(x + steps) < 1, steps, -steps))
        return lines

    def _stays(self, bracket: Interval, size: float) -> bool:
        return self._look(self._shifted(_SHIFTS), bracket, _ORDER)[1] > _STAYS * size

    def continues_beside(self, position: float, within: Array) -> bool:
        """Whether a line beside this one has a singularity nearby, within some coordinates."""
        reach = _NEARBY * self.line.box[self.axis].half_width
        bracket = Interval(max(position - reach, within[0]), min(position + reach, within[-1]))
        for shift in _SHIFTS:
            other = self._replace(line=self._shifted([shift]))
            inner, size, noise = other._look(other.line, bracket, _ORDER)
            if size > noise and other.classified(inner, size).kind is not Kind.PEAK:
                return True
        return False


def _shortest_decimal(bracket: Interval) -> float:
    """The number with the fewest digits in a bracket, since that is what the data was given."""
    middle = float(sum(bracket) / 2)
    candidates = (0.0, *(float(f"{middle:.{digits}e}") for digits in range(17)))
    return next(x for x in candidates if bracket.low <= x <= bracket.high)
