"""What the sizes of a polynomial's coefficients say about its accuracy.

A *profile* holds one nonnegative size for each degree. Each test looks at the largest entry of a
window, at least two wide, because a symmetry makes every other coefficient zero. The windows are
empirical.
"""

import math

import numpy as np

from .._types import Array

EPS = float(np.finfo(float).eps)

# A transform leaves noise of this size, relative to the function, in every coefficient.
_TRANSFORM_NOISE = 20 * EPS
# A plateau is a last third that is at most so much above the last eighth. It is taken for noise
# in the data if it is this low, and if the profile is long enough to tell it from decay.
_PLATEAU_RISE, _PLATEAU_HEIGHT, _PLATEAU_LENGTH = 3, 1e-12, 16
# A tail that does not decay is summed over this share of the degree, as k⁻⁹ would be.
_SLOW_TAIL_SHARE = 1 / 8
# The decay assumed of a profile that is too short to measure it on.
_UNKNOWN_RATE, _MEASURABLE_LENGTH = 0.5, 4


def _largest_of_last(profile: Array, parts: int, at_least: int = 2) -> float:
    """The largest entry in the last of so many equal parts."""
    return float(profile[-max(at_least, len(profile) // parts) :].max())


def _last_above(profile: Array, level: float) -> int:
    above = np.flatnonzero(profile > level)
    return int(above[-1]) if len(above) else 0


def resolving_degree(profile: Array, scale: float, tol: float) -> int | None:
    """The degree past which all is below tol · scale or is noise, if the profile gets there."""
    end, plateau = _largest_of_last(profile, 8), _largest_of_last(profile, 3, at_least=3)
    is_flat = len(profile) > _PLATEAU_LENGTH and plateau <= _PLATEAU_RISE * end
    if is_flat and _PLATEAU_RISE * end <= _PLATEAU_HEIGHT * scale:
        # Twice the plateau, since noise before it may be a little higher.
        return _last_above(profile, max(tol * scale, 2 * plateau))
    if _largest_of_last(profile, 5) > max(tol, _TRANSFORM_NOISE) * scale:
        return None
    return _last_above(profile, max(tol * scale, end))


def _extrapolated_tail(profile: Array) -> tuple[float, float]:
    """The expected size of the first missing coefficient, and the decay for each degree.

    The decay is that between the last window and one a quarter of the profile earlier.
    """
    length = len(profile)
    if length < _MEASURABLE_LENGTH:
        return float(profile[1:].max(initial=0.0)), _UNKNOWN_RATE
    width, step = max(2, length // 16), max(2, length // 4)
    last = float(profile[-width:].max())
    earlier = float(profile[-width - step : -step].max())
    if last == 0 or earlier <= last:
        return last, 1.0
    rate = (last / earlier) ** (1 / step)
    return last * rate**width, rate


def truncation_error(profile: Array, scale: float, gain: float = 1.0) -> float:
    """An estimate of the sum of the missing coefficients, and at least `gain` times the first."""
    first, rate = _extrapolated_tail(profile)
    if first <= EPS * scale:
        return first
    most_terms = max(_SLOW_TAIL_SHARE * len(profile), 1)
    return first * max(gain, 1 / max(1 - rate, 1 / most_terms))


def slow_tail(profile: Array) -> float:
    """The sum of the missing coefficients times p − 1, if they fall like k⁻ᵖ."""
    return len(profile) * _largest_of_last(profile, 16)


def degrees_to_gain(profile: Array, factor: float) -> float:
    """How many more degrees the present rate of decay needs to divide the error by `factor`."""
    rate = _extrapolated_tail(profile)[1]
    return math.log(factor) / -math.log(rate) if rate < 1 else math.inf


def peak_factor(profiles: list[Array]) -> float:
    """About the ratio of a function's largest value to the norm of its coefficient tensor.

    Many coefficients of like size make a peak as high as their sum, or else a wave that stays
    near their norm. This is the geometric mean of the two.
    """
    scaled = [profile / profile.max() for profile in profiles if profile.any()]
    return math.prod(profile.sum() / np.linalg.norm(profile) for profile in scaled) ** 0.5
