"""Smooth stand-ins for a delta function and for a jump, with the same low moments.

On a tensor product of pieces, what is unresolved at a point spreads along the lines through it,
and falls only by the degree from one piece to the next. A stand-in can be resolved, and from a few
widths away it has the same effect. Each function gives values at a basis's points, or None if
those are too few to follow it.
"""

from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import erfc

from ..._types import Array
from .piecewise import PiecewiseBasis

_REACH = 9  # widths of their Gaussians, beyond which they are below rounding error
_MOMENTS = 12  # so many agree, which leaves 11!!/25¹² = 2e-13 of the effect at 25 widths
_POINTS_FOR_EACH = 1.1  # moment, that must lie within the next number of widths on each side
_CORE = 5


def width_at(basis: PiecewiseBasis, x: float) -> float:
    """The width of a stand-in at a coordinate, so that it reaches no other anchor or face."""
    gaps = np.abs(np.array([*basis.interval, *basis.anchors]) - x)
    return float(
        min(basis.smoothing * 2 * basis.interval.half_width, gaps[gaps > 0].min() / _REACH)
    )


def _offsets(basis: PiecewiseBasis, x: float, sides: tuple[int, ...]) -> Array | None:
    """The points' offsets from a coordinate, in widths, if there are enough on some sides."""
    side = basis.interval
    offsets = (basis.points - side.to_reference(np.array(x))) * side.half_width / width_at(basis, x)
    counts = (np.count_nonzero((s * offsets > 0) & (s * offsets < _CORE)) for s in sides)
    return (
        offsets.clip(-4 * _REACH, 4 * _REACH)
        if min(counts) >= _POINTS_FOR_EACH * _MOMENTS
        else None
    )


def smooth_delta(basis: PiecewiseBasis, x: float) -> Array | None:
    """A Gaussian times a polynomial, for the delta function at a coordinate.

    At an anchor or a face, where the solution has a kink or ends, each side has its own.
    """
    sides = tuple(s for s, end in zip((-1, 1), basis.interval) if x != end)
    if (offsets := _offsets(basis, x, sides)) is None:
        return None
    bell, polynomials = np.exp(-(offsets**2) / 2), hermevander(offsets, _MOMENTS - 1)
    is_kink = len(sides) == 1 or x in basis.anchors
    bells = [bell * (s * offsets > 0) for s in sides] if is_kink else [bell]
    kernels = []
    for own in bells:
        triangle: Any = np.linalg.qr(np.sqrt(basis.weights * own)[:, None] * polynomials, mode="r")
        at_place: Any = hermevander(0.0, _MOMENTS - 1)[0]
        series = np.linalg.solve(triangle, np.linalg.solve(triangle.T, at_place))
        kernels.append(own * (polynomials @ series))
    return np.mean(kernels, axis=0)


def smooth_spike(basis: PiecewiseBasis, x: float, side: int) -> Array | None:
    """A function on one side of a coordinate that is 1 there, and has no low moments.

    One minus it is odd, so that reflection in a face leaves it smooth.
    """
    if (offsets := _offsets(basis, x, (side,))) is None:
        return None
    distance, is_inside = np.abs(offsets), side * offsets > 0
    count = _MOMENTS - 2
    step = erfc(distance / np.sqrt(2)) * is_inside
    odd = (
        hermevander(distance, 2 * count)[:, 1::2]
        * (np.exp(-(distance**2) / 2) * is_inside)[:, None]
    )
    moments = (basis.weights[:, None] * np.vander(distance, count)).T
    return step - odd @ np.linalg.solve(moments @ odd, moments @ step)
