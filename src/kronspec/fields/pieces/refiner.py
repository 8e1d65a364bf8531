"""The next space with pieces, from the decay on the last one and a limit on its size."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...basis.pieces.mollifiers import width_at
from ...basis.pieces.piecewise import PiecewiseBasis
from ...basis.pieces.refinement import GRADING, LEAST_DEGREE, Tails, piece_errors, refined, trimmed
from ..request import Request
from ..space import Space

# By dimension, the most coefficients along an axis: its pencil then takes a few seconds.
_LONGEST_AXIS = {1: 50_000, 2: 1500, 3: 1000}
_MOST_ENTRIES = 320**3  # unless max_degree allows a single polynomial more
_DEFAULT_DEGREE = 300  # a max_degree above this says that the user is ready to wait
# A goal that is too dear is loosened in steps of this factor. The step must gain the second.
_LOOSENING, _LEAST_GAIN = 2, 3
# The layers around a stand-in get so many degrees for each digit, and the innermost so many more.
# They reach over at most this share of the way to the next anchor. All are empirical.
_LAYER_DEGREES, _INNERMOST_EXTRA, _MOST_REACH = 2.1, 19, 0.65
_INNERMOST_WIDTHS = 8  # of the stand-in, past which it is below any tolerance
_BELOW_STUCK = 10  # other pieces go no further than this below one that is at its limit


def axis_errors(space: Space, tails: Sequence[Tails]) -> np.ndarray:
    """For each axis, the error of its worst piece."""
    pairs = zip(space.bases, tails)
    return np.array([piece_errors(PiecewiseBasis.of(b), tail).max() for b, tail in pairs])


def fitted(basis: PiecewiseBasis, spare_degrees: int, resolution: int, most: int) -> PiecewiseBasis:
    """The pieces that data needs, with degrees at which a first look can show decay."""
    degrees = [max(n + spare_degrees, LEAST_DEGREE + 2) for n in basis.degrees]
    basis = basis.with_degrees(degrees).with_resolution(resolution)
    return basis.with_degrees([min(n, most) for n in basis.degrees])


def around(basis: PiecewiseBasis, places: Sequence[float], tol: float) -> PiecewiseBasis:
    """The basis with layers that resolve a smooth stand-in at each of some places.

    Decay would take many steps to find these, since it sees the stand-in only once they are there.
    """
    side = basis.interval
    degree = max(math.ceil(_LAYER_DEGREES * math.log10(1 / tol)), LEAST_DEGREE)
    edges, parts = sorted({*side, *places, *basis.anchors}), []
    for low, high in itertools.pairwise(edges):
        sides = [end for end in (low, high) if end in places]
        cuts: list[float] = []
        for end in sides:
            width = _INNERMOST_WIDTHS * width_at(basis, end)
            room = (high - low) / len(sides)
            while width < _MOST_REACH * room or (not cuts and width <= room):
                cuts.append(end + width if end == low else end - width)
                width /= GRADING
        ends = [*sorted(cuts), high]
        for start, end in zip([low, *ends], ends):
            is_innermost = start in places or end in places
            parts.append((end, degree + _INNERMOST_EXTRA * is_innermost if sides else 0))
    return basis.joined(basis.with_pieces(parts))


class Refiner:
    """The choice of finer spaces for one request. It does not communicate.

    Attributes
    ----------
    may_trim : bool
        Whether a piece may lose degrees that it does not use.
    obstacle : str
        What kept the last choice from its goal, if anything.
    """

    def __init__(self, request: Request, may_cut: Sequence[bool], may_trim: bool = False) -> None:
        self.may_trim = may_trim
        self._max_degree, self._may_cut = request.max_degree, may_cut
        allowed = math.prod(n + 1 for n in request.given_max_degree)
        self.is_generous = allowed > _DEFAULT_DEGREE ** len(may_cut)
        self.most_entries = max(_MOST_ENTRIES, allowed)
        self.obstacle = ""

    def bases(
        self, space: Space, tails: Sequence[Tails], goal: float, most_entries: float = math.inf
    ) -> list[PiecewiseBasis] | None:
        """Bases on which every piece's error should be nearer to `goal`, or None to stop."""
        own = [PiecewiseBasis.of(basis) for basis in space.bases]
        worst, self.obstacle = axis_errors(space, tails).max(), ""
        if (stuck := self._stuck_error(own, tails, goal)) > goal:
            goal = max(goal, stuck / _BELOW_STUCK)
        while goal < worst:
            bases = [*map(refined, own, tails, [goal] * space.dim, self._max_degree, self._may_cut)]
            if all(new.pieces == old.pieces for new, old in zip(bases, own)):
                return None
            if self.may_trim:
                bases = [*map(trimmed, own, bases, tails, [goal] * space.dim)]
            if self.fits(bases, most_entries):
                return bases
            self.obstacle = (
                f"more pieces would take too long: these have {' x '.join(map(str, space.shape))} "
                "coefficients. The error is largest next to the singularities"
            )
            goal *= _LOOSENING
            if goal * _LEAST_GAIN > worst:
                break
        return None

    def fits(self, bases: Sequence[PiecewiseBasis], most_entries: float) -> bool:
        """Whether bases are within the limits on a space, and have at most so many entries."""
        shape = [basis.size for basis in bases]
        longest = (max(_LONGEST_AXIS[len(shape)], n + 1) for n in self._max_degree)
        is_short = all(n <= most for n, most in zip(shape, longest))
        return is_short and math.prod(shape) <= min(most_entries, self.most_entries)

    def _stuck_error(
        self, bases: list[PiecewiseBasis], tails: Sequence[Tails], goal: float
    ) -> float:
        """The largest error of a piece that can be refined no further."""
        worst = 0.0
        for basis, tail, most, may_cut in zip(bases, tails, self._max_degree, self._may_cut):
            finer = {piece[:2] for piece in refined(basis, tail, goal, most, may_cut).pieces}
            for piece, error in zip(basis.pieces, piece_errors(basis, tail)):
                if error > max(goal, worst) and piece[:2] in finer:
                    worst = error
                    self.obstacle = (
                        "the solution is so singular that the pieces cannot be made small enough"
                        if may_cut
                        else "max_degree is too low, or the solution is not smooth"
                    )
        return worst


def with_bases(space: Space, bases: Sequence[PiecewiseBasis]) -> Space:
    """The space with other bases. An axis that was plain stays so, at the new degree."""
    pairs = zip(space.bases, bases)
    chosen = (
        b if isinstance(old, PiecewiseBasis) else old.with_degree(b.degree) for old, b in pairs
    )
    return replace(space, bases=tuple(chosen))
