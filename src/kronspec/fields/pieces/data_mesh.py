"""The cuts and the degrees that some data needs, found along lines through the box."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...basis import chebyshev, decay
from ...basis.interval import Interval
from ...basis.pieces.piecewise import PiecewiseBasis, narrowest
from ...basis.pieces.refinement import GRADING
from ...errors import Caution, Severity
from ...parallel.messages import broadcast
from ..box import Face
from ..grid import Grid, scattered_points
from ..request import Request
from ..sampling.data import Tabulated
from ..sampling.grid_function import GridFunction
from ..sampling.sampler import Sampler
from ..survey.lines import layer_line
from ..survey.search import nonzero_point, search
from .features import Feature, Kind, features, singular_point, values_along

# By dimension: the lines across each other axis and the points along them, in the search for
# features. One more line has the points of the first dimension, to find thin layers.
_LINES, _POINTS, _FEWEST_POINTS = {1: 1, 2: 96, 3: 24}, {1: 4096, 2: 512, 3: 128}, 48
_FEW_LINES = {1: 1, 2: 24, 3: 8}  # to fit pieces, besides those through the features
_MOST_SPOTS = 8  # of those, for each axis
_WIDEST_PEAK = 0.2  # in half-widths; one that is wider on a line leads to no singular point
_APART = 1e-4  # in half-widths: a spot nearer to an anchor would only find that again
_ROUNDS = 3  # of the search, each with lines through what the one before has found
# A piece is looked at with so many points, and is cut unless its degree shows in them.
_FIT_POINTS, _HIGHEST_DEGREE = 96, 64
# By dimension, the most cuts of an axis that are found, and the most coefficients that are spent.
_MOST_CUTS, _MOST_COEFFICIENTS = {1: 1000, 2: 200, 3: 48}, {1: 20_000, 2: 1000, 3: 250}
_ROUGH_DEGREE = 32  # for the whole axis, where no pieces would resolve the data
_DETAIL_ORDER, _DETAIL_SHARE = 6, 0.4  # a piece is trimmed to its detail if that is so much of it


class Surveyed(NamedTuple):
    """Data, with the face on which it lives if any, and the sampler to search if it seems zero."""

    function: GridFunction
    face: Face | None = None
    sampler: Sampler | None = None


class DataMesh:
    """The planes in which data is singular, and on request pieces that resolve it. Collective.

    Attributes
    ----------
    anchors : list of list of float
        For each axis, the cuts that were given and those that were found.
    cautions : list of Caution
    is_rough : bool
        Whether some data has a singularity that no cuts would take away.
    """

    def __init__(
        self, data: Sequence[Surveyed], request: Request, anchors: Sequence[Sequence[float]]
    ) -> None:
        self._request, self._box, self._dim = request, request.box, len(request.box)
        self.anchors = [sorted(cuts) for cuts in anchors]
        self.cautions: list[Caution] = []
        self._data = [datum for datum in data if datum.function.constant is None]
        self._spots: list[list[float]] = [[] for _ in self._box]
        self._rough: set[GridFunction] = set()
        self.is_rough = False
        self._unseen = [datum for datum in self._data if not self._is_seen(datum)]
        for datum in self._data:
            self._take_knots(datum)
        for _ in range(_ROUNDS if self._dim > 1 else 1):
            before = [len(cuts) + bool(spots) for cuts, spots in zip(self.anchors, self._spots)]
            for datum in self._data:
                self._search(datum)
            if before == [len(c) + bool(s) for c, s in zip(self.anchors, self._spots)]:
                break

    def doubts_of_zero(self) -> list[Caution]:
        """A caution if all the data that can be searched was zero wherever it was sampled."""
        drivers = [datum for datum in self._data if datum.sampler]
        if any(datum not in self._unseen for datum in drivers):
            return []
        found = (search(d.sampler, self._request, d.face).caution for d in drivers if d.sampler)
        return [caution for caution in found if caution][:1]

    def _is_seen(self, datum: Surveyed) -> bool:
        """Whether the data is other than zero at some point, through which lines then go."""
        if datum.sampler is None or datum.function.all_values(self._lines(datum, _FEW_LINES)).any():
            return True
        point = nonzero_point(
            datum.sampler, self._request.space(self._request.max_degree), datum.face
        )
        if point is None:
            return False
        for axis in self._axes(datum):
            self._add_spot(axis, point.points[axis][0])
        return True

    def _axes(self, datum: Surveyed) -> list[int]:
        return [k for k in range(self._dim) if datum.face is None or k != datum.face.axis]

    def _stretches(self, axis: int) -> list[Interval]:
        edges = [self._box[axis].low, *self.anchors[axis], self._box[axis].high]
        return [*map(Interval, edges, edges[1:])]

    def _lines(self, datum: Surveyed, counts: dict[int, int]) -> Grid:
        """Scattered points, with one more at each spot and in each stretch that has none."""
        reference = []
        for axis, side in enumerate(self._box):
            x = scattered_points(counts[self._dim], axis)
            ends = side.to_reference(np.array(self._stretches(axis)))
            is_empty = np.diff(np.searchsorted(x, ends), axis=1)[:, 0] == 0
            more = [*side.to_reference(np.array(self._spots[axis])), *ends[is_empty].mean(axis=1)]
            reference.append(np.sort([*x, *more]))
        return Grid(self._box, reference, self._request.comm).on_face(datum.face)

    def _add_spot(self, axis: int, position: float) -> None:
        side, spots = self._box[axis], self._spots[axis]
        edges = [*side, *self.anchors[axis]]
        is_inside = min(abs(position - edge) for edge in edges) > _APART * side.half_width
        if is_inside and position not in spots and len(spots) < _MOST_SPOTS:
            spots.append(position)

    def _add_anchor(self, axis: int, position: float) -> bool:
        side, anchors = self._box[axis], self.anchors[axis]
        is_new = min(abs(position - edge) for edge in (*side, *anchors)) > 2 * narrowest(side)
        if is_new := is_new and side.low < position < side.high:
            anchors[:] = sorted([*anchors, position])
            self._spots[axis] = [
                x for x in self._spots[axis] if abs(x - position) > _APART * side.half_width
            ]
        return is_new

    def _take_knots(self, datum: Surveyed) -> None:
        """Cut where data that knows its own pieces has them, unless they are too many."""
        data = datum.function.data if isinstance(datum.function, Sampler) else None
        if not isinstance(data, Tabulated):
            return
        for axis in self._axes(datum):
            knots = [x for x in data._knots[axis] if self._box[axis].low < x < self._box[axis].high]
            if len(knots) > _MOST_CUTS[self._dim]:
                self._note_rough(datum, "has too many knots to cut at them all")
            else:
                for knot in knots:
                    self._add_anchor(axis, knot)

    def _search(self, datum: Surveyed) -> None:
        if datum in self._unseen or isinstance(getattr(datum.function, "data", None), Tabulated):
            return
        for axis in self._axes(datum):
            lines = self._lines(datum, _LINES)
            looks = [(lines, _POINTS[self._dim]), (layer_line(lines), _POINTS[1])][: self._dim]
            waiting, known = deque(self._stretches(axis)), len(self.anchors[axis])
            while waiting and len(self.anchors[axis]) <= _MOST_CUTS[self._dim]:
                stretch = waiting.popleft()
                cuts = self._cuts_within(datum, axis, stretch, looks)
                edges = [stretch.low, *sorted(cuts), stretch.high] if cuts else []
                waiting.extend(map(Interval, edges, edges[1:]))
            if waiting and len(self.anchors[axis]) > known:
                self._note_rough(datum, "has too many jumps or kinks to cut at them all")

    def _cuts_within(
        self, datum: Surveyed, axis: int, stretch: Interval, looks: list[tuple[Grid, int]]
    ) -> list[float]:
        """Add the anchors and the spots that one stretch shows, and return those anchors."""
        cuts, share = [], stretch.half_width / self._box[axis].half_width
        for lines, points in looks:
            count = max(_FEWEST_POINTS, math.ceil(share * points))
            found = features(datum.function, lines, axis, stretch, count)
            for kind, position, line, _ in found:
                if kind is Kind.PEAK:
                    self._add_spot(axis, position)
                elif kind is Kind.CURVED:
                    point = (position if k == axis else x[0] for k, x in enumerate(line.points))
                    place = ", ".join(f"{x:.3g}" for x in point)
                    self._note_rough(
                        datum,
                        f"has a jump or a kink near ({place}) that is curved or oblique, and cuts "
                        "can only follow planes across an axis",
                    )
                elif self._add_anchor(axis, position):
                    cuts.append(position)
            if cuts:
                break
            if found and self._dim > 1 and datum.function not in self._rough:
                cuts += self._cuts_at_point(datum, axis, found[0])
        return cuts

    def _cuts_at_point(self, datum: Surveyed, axis: int, peak: Feature) -> list[float]:
        """Add the anchors of a singular point that a peak leads to, and return that of one axis."""
        side = self._box[axis]
        gap = min(abs(peak.position - edge) for edge in (*side, *self.anchors[axis]))
        if gap < peak.width + 4 * narrowest(side) or peak.width > _WIDEST_PEAK * side.half_width:
            return []
        place = singular_point(datum.function, peak, axis)
        return [x for k, x in place.items() if self._add_anchor(k, x) and k == axis]

    def _note_rough(self, datum: Surveyed, fault: str) -> None:
        caution = Caution(f"{datum.function.label} {fault}", Severity.NEEDS_CHECK)
        if datum.function not in self._rough and caution not in self.cautions:
            self.cautions.append(caution)
        self._rough.add(datum.function)
        self.is_rough = True

    def basis(self, axis: int, tol: float, by_width: bool, may_cut: bool) -> PiecewiseBasis:
        """Pieces on which the data's tails are below `tol`, relative to its size.

        With `by_width`, a tail counts in proportion to its piece, as that of a source does.
        """
        side, data = self._box[axis], [d for d in self._data if axis in self._axes(d)]
        fits = [
            _Fit(d.function, self._lines(d, _FEW_LINES), axis, tol, by_width)
            for d in data
            if d.function not in self._rough
        ]
        stretches = self._stretches(axis) if may_cut else [side]
        waiting = deque(stretches)
        done: dict[Interval, int] = {}
        while waiting:
            piece = waiting.popleft()
            verdicts = [fit.verdict(piece) for fit in fits]
            degree, cuts = broadcast(self._request.comm, max(verdicts, default=(0, [])))
            spent = sum(done.values()) + len(done) + _HIGHEST_DEGREE / 4 * len(waiting)
            if cuts and may_cut and spent < _MOST_COEFFICIENTS[self._dim]:
                edges = [piece.low, *cuts, piece.high]
                waiting.extend(map(Interval, edges, edges[1:]))
            else:
                done[piece] = min(degree, _ROUGH_DEGREE if may_cut and cuts else degree)
        pieces = sorted(done)
        anchors = self.anchors[axis] if may_cut else ()
        basis = PiecewiseBasis(
            side, [p.low for p in pieces[1:]], [done[p] for p in pieces], anchors
        )
        return basis.with_resolution(_ROUGH_DEGREE) if len(fits) < len(data) else basis


class _Fit:
    """The test of pieces along one axis for one function, on the lines through a grid."""

    def __init__(
        self, function: GridFunction, lines: Grid, axis: int, tol: float, by_width: bool
    ) -> None:
        self._function, self._lines, self._axis = function, lines, axis
        self._side, self._tol, self._by_width = lines.box[axis], tol, by_width
        self._scale = float(np.abs(function.all_values(lines)).max())

    def verdict(self, piece: Interval) -> tuple[int, list[float]]:
        """The degree that a piece needs, and where to cut it if that is too high. Collective."""
        share = piece.half_width / self._side.half_width
        count = max(_FIT_POINTS, math.ceil(share * _POINTS[len(self._lines.box)]))
        x = piece.from_reference(chebyshev.points(count - 1))
        values = values_along(self._function, self._lines, self._axis, x)
        profile = np.abs(chebyshev.to_coefficients(values)).max(axis=1)
        scale = max(self._scale, profile.max())
        # Rounding in the coordinates leaves noise in proportion to the slope.
        noise = decay.EPS * max(map(abs, piece)) * np.ptp(values, axis=0).max() / piece.half_width
        goal = max(self._tol * self._scale / (share if self._by_width else 1), noise)
        degree = decay.resolving_degree(profile, scale, goal / scale) if scale else 0
        if degree is not None and degree <= _HIGHEST_DEGREE:
            return degree, []
        edges = [piece.low, *self._cuts(piece, x, values, goal), piece.high]
        if np.diff(edges).min() < narrowest(self._side):
            return _ROUGH_DEGREE // 4, []
        return degree or count, edges[1:-1]

    def _cuts(self, piece: Interval, x: Array, values: Array, goal: float) -> list[float]:
        detail = np.abs(np.diff(values, _DETAIL_ORDER, axis=0)).max(axis=1)
        width, worst = piece.high - piece.low, int(detail.argmax())
        if min(worst, len(detail) - 1 - worst) < _DETAIL_ORDER // 2:
            return [piece.low + (GRADING if 2 * worst < len(detail) else 1 - GRADING) * width]
        marked = np.flatnonzero(detail >= min(goal, detail[worst]))
        low, high = float(x[marked[0]]), float(x[marked[-1] + _DETAIL_ORDER])
        if high - low > _DETAIL_SHARE * width:
            return [piece.low + width / 2]
        # A sliver beside the detail is not worth a piece of its own.
        margin = (high - low) / 4
        return [cut for cut in (low, high) if piece.low + margin < cut < piece.high - margin]
