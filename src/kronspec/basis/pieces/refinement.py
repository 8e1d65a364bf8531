"""What each piece's decay says of its error, and the cuts and degrees that would reduce it.

docs/method.md derives the rules.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._types import Array
from ..interval import Interval
from .piecewise import PiecewiseBasis, narrowest

GRADING = 0.2  # each layer reaches this share of the way to the singularity
LEAST_DEGREE = 4  # the lowest at which a piece shows any decay
_HIGHEST_DEGREE = 64  # past this a piece is cut, if it may be
_HIGHEST_NEAR_SINGULARITY = 32  # likewise, if its error lies at one end
# Galerkin's error on a piece is at least the first share of its last coefficient, and at a
# singularity the second times the sum of the missing ones. Both are empirical.
_LEAST_ERROR, _SINGULAR_ERROR = 0.6, 2
_FASTEST_RATE = 0.28  # for each degree, on a piece that has a singularity nearby
_TRIMMED_BELOW = 1e-2  # of the goal: coefficients that need not be kept
_HIDDEN = 1e-2  # a coefficient this far below its neighbours is zero by symmetry
# The error lies at an end if coefficients two apart have this correlation, and at one end alone if
# neighbours have the second.
_AT_ENDS, _AT_ONE_END = 0.3, 0.6
_MOST_RAISE = 3  # of the degree at a singularity, where a layer gains more for its cost
_EXPONENT_BIAS = 0.85  # the other axes' errors damp the last coefficients, so β seems too high
# From this degree on, decay can tell a singularity from smooth detail: its exponent is below the
# second number, and has grown by less than the third since half the degree.
_TELLING_DEGREE, _SMOOTH_EXPONENT, _SPEEDING_UP = 8, 5.0, 1.2
# Below this exponent, the singularity may be a layer that ends at any width. So few layers are
# then added at once, and otherwise up to the second number.
_TRUSTED_EXPONENT, _FEW_LAYERS, _MOST_LAYERS = 0.4, 2, 6
# At a pole, and from the next degree on, only this share of the coefficients may tell the exponent.
# If those at a pole are too few, it is taken to be the second number.
_EARLY_SHARE, _POLE_EXPONENT = 0.6, 0.5
_ALIASED_DEGREE = 24
_HIGHEST_UNCUT = 128  # at a singularity where there may be no layers, since more gains little
_LEAST_RAISE = 1 / 8  # of a degree, or a slow convergence would take many steps
# The ellipse of convergence of a layer, which has the singularity just outside.
_LAYER_RADIUS = (1 + math.sqrt(GRADING)) / (1 - math.sqrt(GRADING))
_MIDDLE_RADIUS = math.exp(math.acosh(1 / (1 - GRADING)))  # of the piece between two sets of layers


class Tails(NamedTuple):
    """The decay along one axis of a tensor.

    Attributes
    ----------
    profile : ndarray, shape (size,)
        The largest entry of each slice across the axis.
    products : ndarray, shape (3, size)
        The inner product of each slice with itself, the one before, and the one before that.
    noise : float
        The size up to which an entry is rounding error.
    """

    profile: Array
    products: Array
    noise: float


class _Decay(NamedTuple):
    """The decay on one piece, whose coefficient `degree` has the size `last`.

    Attributes
    ----------
    rate : float
        The ratio of each coefficient to the one before.
    exponent : float
        The β of the singularity distance^β that would give that ratio.
    density : float
        The share of the coefficients that no symmetry makes zero.
    ends, singular : pair of bool
        Whether the error lies at the low and the high end, and whether a singularity does.
    """

    degree: int
    last: float
    rate: float = 1.0
    exponent: float = 0.0
    density: float = 1.0
    ends: tuple[bool, bool] = False, False
    singular: tuple[bool, bool] = False, False

    @property
    def is_one_sided(self) -> bool:
        return self.ends[0] != self.ends[1]

    @property
    def error(self) -> float:
        terms = self.rate / max(1 - self.rate, 2 / (self.degree + 2))
        if any(self.singular):
            terms = _SINGULAR_ERROR * self.degree / (2 * max(self.exponent, _TRUSTED_EXPONENT))
        return self.last * self.density * max(terms, _LEAST_ERROR)

    def geometric_degree(self, gain: float) -> float:
        """The degree that would reduce the error by `gain`, if the decay kept its rate."""
        rate = max(self.rate, _FASTEST_RATE) if self.exponent < _SMOOTH_EXPONENT else self.rate
        return self.degree + math.log(gain) / -math.log(rate) if rate < 1 else math.inf


def _log_coefficient(exponent: Array | float, index: int) -> Array:
    """The logarithm of a Chebyshev coefficient of (1 − x)^exponent, but for a constant."""
    return gammaln(index - exponent) - gammaln(index + exponent + 1)


@cache
def _falls(index: int) -> tuple[Array, Array]:
    """The logarithm of coefficient index − 2 over coefficient index, for a range of exponents."""
    exponents = np.linspace(-0.5, min(index - 2.05, 2 * _SMOOTH_EXPONENT))
    return _log_coefficient(exponents, index - 2) - _log_coefficient(exponents, index), exponents


def _decays(basis: PiecewiseBasis, tails: Tails) -> Iterator[tuple[Interval, _Decay]]:
    """Each piece in the axis's own coordinates, with its decay."""
    edges, anchors = [basis.interval.low, *basis.cuts, basis.interval.high], {*basis.anchors}
    anchors |= {*basis.interval}
    widths = [0.0, *np.diff(edges), 0.0]
    for k, (low, high, piece) in enumerate(zip(edges, edges[1:], basis.pieces)):
        profile, products = tails.profile[piece.entries], tails.products[:, piece.entries]
        decay, is_smooth = _decay(profile, products, tails.noise)
        singular = [end in anchors and not is_smooth for end in (low, high)]
        for side, inward in enumerate((widths[k + 2], widths[k])):
            # At a low degree only the layers beside it tell that this end was found singular.
            is_silent = piece.degree < _TELLING_DEGREE or not decay.last
            is_innermost = is_silent and inward > widths[k + 1] / (2 * GRADING)
            singular[side] &= decay.ends[side] or is_innermost
        decay = decay._replace(singular=(singular[0], singular[1]))
        if decay.last and (at_poles := (low in basis.poles, high in basis.poles)) != (False, False):
            is_graded = max(widths[k], widths[k + 2]) > widths[k + 1] / (2 * GRADING)
            decay = _at_pole(decay, profile, products, at_poles, is_graded)
        elif decay.last and is_smooth and piece.degree >= _ALIASED_DEGREE:
            early = _early_decay(decay, profile, products, (low in anchors, high in anchors))
            # Aliasing damps the last coefficients, but by no more than the degree.
            if early.exponent < _SMOOTH_EXPONENT / 2 and early.last < piece.degree * decay.last:
                decay = early
        yield Interval(low, high), decay


def _at_pole(
    decay: _Decay, profile: Array, products: Array, sides: tuple[bool, bool], is_graded: bool
) -> _Decay:
    """The decay on a piece at a pole, whose last coefficients hide a singularity there.

    The volume's factor lets Galerkin's method miss the value at the pole by a smooth amount.
    """
    if decay.degree < _TELLING_DEGREE / _EARLY_SHARE:
        if not (is_graded and decay.degree >= LEAST_DEGREE):
            return decay
        last = float(profile[LEAST_DEGREE - 1 :].max())
        return decay._replace(last=last, exponent=_POLE_EXPONENT, ends=sides, singular=sides)
    return _early_decay(decay, profile, products, sides)


def _early_decay(
    decay: _Decay, profile: Array, products: Array, sides: tuple[bool, bool]
) -> _Decay:
    """The decay of a singularity on some sides, if earlier coefficients show one, or `decay`."""
    count = int(_EARLY_SHARE * decay.degree) + 1
    early, _ = _decay(profile[:count], products[:, :count], 0.0)
    singular = sides[0] and early.ends[0], sides[1] and early.ends[1]
    if early.exponent > _SMOOTH_EXPONENT or not any(singular):
        return decay
    exponent = max(early.exponent, _TRUSTED_EXPONENT)
    last = early.last * (early.degree / decay.degree) ** (2 * exponent + 1)
    return early._replace(degree=decay.degree, last=last, exponent=exponent, singular=singular)


def _decay(profile: Array, products: Array, noise: float) -> tuple[_Decay, bool]:
    """What one piece's tails say by themselves, and whether that is that it is smooth."""
    degree = len(profile) - 1
    if profile[-2:].max() <= noise:
        return _Decay(degree, 0.0), False  # nothing shows, but a singular source may still act
    if degree < LEAST_DEGREE:
        return _Decay(degree, float(profile[-2:].max())), True
    # A symmetry makes every other coefficient zero, which a fast decay alone does not.
    is_alternate = profile[-2] < _HIDDEN * profile[-1] or (
        profile[-1] < _HIDDEN * math.sqrt(profile[-2] * profile[-4:-2].max())
        and profile[-3] < profile[-2]
    )
    late = degree - int(profile[-2] > profile[-1] and is_alternate)
    if late < LEAST_DEGREE:
        return _Decay(degree, float(profile[late])), True

    def fall_at(index: int) -> float:
        sizes = np.maximum(profile[[index - 2, index]], np.finfo(float).tiny)
        return max(math.log(sizes[0]) - math.log(sizes[1]), 0.0)

    rate, exponent = math.exp(-fall_at(late) / 2), float(np.interp(fall_at(late), *_falls(late)))
    is_smooth = False
    if degree >= _TELLING_DEGREE:
        middle = late - 2 * (late // 4 - (late < _TELLING_DEGREE + 1))
        earlier = float(np.interp(fall_at(middle), *_falls(middle)))
        is_smooth = exponent > min(_SMOOTH_EXPONENT, earlier + _SPEEDING_UP)
    # A singularity at the high end gives coefficients of one sign, and at the low end alternating.
    first = max(degree // 2 + 2, LEAST_DEGREE)

    def correlation(lag: int) -> float:
        norms = math.sqrt(products[0, first:].sum()) * math.sqrt(
            products[0, first - lag : -lag].sum()
        )
        return float(products[lag, first:].sum() / norms) if norms else 0.0

    side, is_at_ends = correlation(1), correlation(2) > _AT_ENDS
    ends = is_at_ends and side < _AT_ONE_END, is_at_ends and side > -_AT_ONE_END
    # One coefficient may be small by chance.
    last = float(max(profile[late], profile[late - 1] * rate))
    return _Decay(degree, last, rate, exponent, 0.5 if is_alternate else 1.0, ends), is_smooth


def piece_errors(basis: PiecewiseBasis, tails: Tails) -> Array:
    """For each piece, about its largest error, if the decay goes on as it has."""
    return np.array([decay.error for _, decay in _decays(basis, tails)])


def is_exhausted(basis: PiecewiseBasis, tails: Tails) -> bool:
    """Whether a piece at a singularity is too narrow for another layer."""
    least = narrowest(basis.interval) / GRADING**2
    return any(
        any(d.singular) and 2 * piece.half_width < least for piece, d in _decays(basis, tails)
    )


def has_singularity(basis: PiecewiseBasis, tails: Tails) -> bool:
    """Whether the decay on any piece is that of a singularity at its end."""
    return any(any(decay.singular) for _, decay in _decays(basis, tails))


def refined(
    basis: PiecewiseBasis, tails: Tails, goal: float, max_degree: int, may_cut: bool
) -> PiecewiseBasis:
    """The basis on which each piece's error is expected to be below `goal`, or nearer to it."""
    least_width = narrowest(basis.interval) if may_cut else math.inf
    parts = []
    for piece, decay in _decays(basis, tails):
        own = [(piece.high, decay.degree)]
        if decay.error > goal:
            own = _Plan(piece, decay, decay.error / goal, least_width).parts(max_degree)
        parts += [(end, min(degree, max(max_degree, decay.degree))) for end, degree in own]
    return basis.with_pieces(parts)


def trimmed(
    basis: PiecewiseBasis, finer: PiecewiseBasis, tails: Tails, goal: float
) -> PiecewiseBasis:
    """A refinement of a basis, less its unchanged pieces' degrees that are far below `goal`."""
    needed = {}
    for piece in basis.pieces:
        large = np.flatnonzero(tails.profile[piece.entries] > _TRIMMED_BELOW * goal)
        needed[piece[:2]] = max(large.max(initial=0) + _MOST_RAISE, LEAST_DEGREE + 2)
    return finer.with_degrees([min(p.degree, needed.get(p[:2], p.degree)) for p in finer.pieces])


def enriched(
    basis: PiecewiseBasis, tails: Tails, gain: float, least_step: int, negligible: float
) -> PiecewiseBasis:
    """A basis that contains this one, on which each error above `negligible` is `gain` times less.

    Every piece gains `least_step` degrees at least, and two if a symmetry may hide the first.
    """
    parts = []
    for piece, decay in _decays(basis, tails):
        n, ends = decay.degree, [piece.high]
        degree = n + max(least_step, 1 if decay.is_one_sided or any(decay.singular) else 2)
        # A singular source may cause far more error elsewhere than on its own piece.
        if any(decay.singular) and (decay.error > negligible or least_step > 1):
            # Layers remove the error at a singularity, which a few more degrees would not.
            exponent = max(decay.exponent, _TRUSTED_EXPONENT)
            count = round(math.log(gain / (degree / n) ** (2 * exponent), GRADING**-exponent))
            count = min(count, _MOST_LAYERS if decay.last else _FEW_LAYERS)
            ends = _graded_ends(piece, decay.singular, count, narrowest(basis.interval))
        if decay.error > negligible and len(ends) == 1:
            degree = max(
                degree, round(min(decay.geometric_degree(gain), n + max(n // 4, _MOST_RAISE + 3)))
            )
        parts += [(end, degree) for end in ends]
    return basis.with_pieces(parts)


def _graded_ends(
    piece: Interval, sides: tuple[bool, bool], count: int, least_width: float
) -> list[float]:
    """The upper ends of the parts of a piece with so many layers towards one or both ends."""
    reach = (piece.high - piece.low) / sum(sides)
    widths = [reach * GRADING**k for k in range(1, count + 1) if reach * GRADING**k >= least_width]
    below = [piece.low + width for width in reversed(widths)] if sides[0] else []
    above = [piece.high - width for width in widths] if sides[1] else []
    return [*below, *above, piece.high]


class _Plan(NamedTuple):
    """The choice for one piece, whose error must fall by `gain`."""

    piece: Interval
    decay: _Decay
    gain: float
    least_width: float

    def parts(self, max_degree: int) -> list[tuple[float, int]]:
        """The upper end and the degree of each piece that takes its place."""
        decay, (low, high), n = self.decay, self.piece, self.decay.degree
        wanted = decay.geometric_degree(self.gain)
        if any(decay.singular):
            wanted = n * self.gain ** (1 / (2 * max(decay.exponent, _TRUSTED_EXPONENT)))
            if wanted > min(n + _MOST_RAISE, max_degree) and len(parts := self._layers()) > 1:
                return parts
        is_near = decay.is_one_sided and decay.exponent < _SMOOTH_EXPONENT
        highest = min(_HIGHEST_NEAR_SINGULARITY if is_near else _HIGHEST_DEGREE, max_degree)
        step = max(
            round(1 / decay.density), int(_LEAST_RAISE * n) if n > _HIGHEST_NEAR_SINGULARITY else 0
        )
        raised = max(n + step, math.ceil(min(wanted, 2 * n)))
        if self.least_width == math.inf and any(decay.singular):
            raised = max(n, min(raised, _HIGHEST_UNCUT))
        if raised <= highest or self.least_width == math.inf:
            return [(high, raised)]
        if GRADING * (high - low) < self.least_width:
            return [(high, n)]
        share = 1 / 2 if not decay.is_one_sided else GRADING if decay.ends[0] else 1 - GRADING
        degree = max(min(n, max(highest * 3 // 4, 2 * _TELLING_DEGREE)), LEAST_DEGREE)
        return [(low + share * (high - low), degree), (high, degree)]

    def _layers(self) -> list[tuple[float, int]]:
        """`parts`, for a singularity distance^β at one end or both."""
        decay, sides = self.decay, self.decay.singular
        exponent = _EXPONENT_BIAS * decay.exponent
        if decay.exponent < _TRUSTED_EXPONENT:
            ends = _graded_ends(self.piece, sides, _FEW_LAYERS, self.least_width)
            return [(end, decay.degree) for end in ends]

        def innermost_degree(count: int) -> float:
            gain = (GRADING**count / sum(sides)) ** -exponent
            return decay.degree * (self.gain / gain) ** (1 / (2 * exponent))

        counts = range(1, _MOST_LAYERS)
        count = next(
            (k for k in counts if innermost_degree(k) <= _TELLING_DEGREE - 1), _MOST_LAYERS
        )
        ends = _graded_ends(self.piece, sides, count, self.least_width)
        innermost = min(
            max(math.ceil(innermost_degree(count)), LEAST_DEGREE + 1), _TELLING_DEGREE - 1
        )
        parts = []
        for low, high in zip([self.piece.low, *ends], ends):
            if (sides[0] and low == self.piece.low) or (sides[1] and high == self.piece.high):
                parts.append((high, innermost))
            else:
                is_middle = all(sides) and low < sum(self.piece) / 2 < high
                parts.append((high, self._layer_degree(high - low, is_middle)))
        return parts

    def _layer_degree(self, width: float, is_middle: bool) -> int:
        """The degree at which a layer of this width has the error that the piece should have."""
        decay, beta = self.decay, min(_EXPONENT_BIAS * self.decay.exponent, self.decay.degree - 1)
        radius = _MIDDLE_RADIUS if is_middle else _LAYER_RADIUS
        relative = (radius - 1 / radius) * width / (self.piece.high - self.piece.low)
        size = decay.last * decay.density * math.exp(-_log_coefficient(beta, decay.degree))
        size *= _LEAST_ERROR * relative**beta * math.gamma(beta + 1) / math.gamma(2 * beta + 1)
        degrees, goal = range(LEAST_DEGREE + 1, _HIGHEST_NEAR_SINGULARITY), decay.error / self.gain

        def error(k: int) -> float:
            return size * math.exp(gammaln(max(k - beta, 1)) - gammaln(k + 1)) * radius**-k

        return next((k for k in degrees if error(k) <= goal), _HIGHEST_NEAR_SINGULARITY)
