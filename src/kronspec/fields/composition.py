"""A function of fields as a field, with the checks that their values lie in its domain.

A grid alone would miss a zero or a narrow peak between its points, so the checks are made at the
fields' extrema.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from .._types import Array
from ..basis.decay import EPS
from ..errors import ProblemError, warn_inaccurate
from ..formats.full import FullTensor
from ..formats.scaling import power_of_two_near
from ..parallel.messages import broadcast
from .extrema import Extremum, Place, greatest, least
from .field import Field
from .grid import Grid
from .pointwise import KnownValue, PointwiseData, resolved
from .space import Space

_ROUNDING = 100 * EPS  # a value this small beside a field's largest cannot be told from zero
# Where the domains of common functions end. A field may overshoot one by the second share of its
# size, as a solution at the default tolerance does on a face where it should vanish.
_DOMAIN_ENDS, _OVERSHOOT = (0.0, 1.0, -1.0), 1e-12
_NOISE_POINTS = 9  # along each axis, at which the effect of rounding errors is measured
_LOUD_NOISE = 1e-10  # a result whose relative noise is above this comes with a warning


def composed(function: Callable[..., Any], operands: Sequence[Any], label: str) -> Field:
    """A NumPy function of numbers and of fields with the same cuts and format. Collective."""
    fields = {k: a for k, a in enumerate(operands) if isinstance(a, Field)}
    space = reduce(Space.joined, (u._space for u in fields.values()))
    extrema = broadcast(space.comm, {k: _extrema(u) for k, u in fields.items()})
    ranges = {k: _range(*pair) for k, pair in extrema.items() if fields[k]._space.dtype.kind != "c"}

    def clipped(*values: Any) -> Any:
        """The function, of values that rounding has not taken out of their range."""
        # Adding zero turns −0 into 0, which keeps to one side of a branch cut.
        return function(
            *(np.clip(v, *ranges[k]) if k in ranges else v + 0 for k, v in enumerate(values))
        )

    data, known = PointwiseData(clipped, operands, space), []
    for k, found in extrema.items():
        for side, (_, place) in enumerate(found):
            values = [_value(a, place) if isinstance(a, Field) else a for a in operands]
            if k in ranges:
                values[k] = ranges[k][side]
            values, result = broadcast(space.comm, (values, data._of(values)))
            if not np.isfinite(result):
                raise ProblemError(
                    f"{label} is not finite at {place.described(space)}, where its input is "
                    + " and ".join(f"{value:.6g}" for value in values)
                    + _advice(data, values)
                )
            slack = 0.0
            if k in ranges:
                # A steep function may magnify the rounding of its input here, and nowhere else.
                values[k] += (1 - 2 * side) * _ROUNDING * max(map(abs, ranges[k]))
                slack = float(np.nan_to_num(abs(data._of(values) - result), posinf=0))
            known.append(KnownValue(place, result, slack))
    noise = _noise(data, operands, space, max(abs(one.value) for one in known))
    result = Field(*resolved(data, label, noise, known))
    if noise > _LOUD_NOISE:
        warn_inaccurate(f"{label} magnifies rounding errors to about {noise:.0e} of its size")
    return result


def require_no_zero(u: Field, label: str) -> None:
    """Raise ProblemError if a field vanishes anywhere in the closed box. Collective."""
    if u._space.dtype.kind == "c":
        scaled = u / power_of_two_near(u._tensor.norm())
        size = (scaled * scaled.conj()).real
    else:
        size = _with_positive_means(u)
    value, place = least(size._space, size._tensor)
    is_zero = not value > _ROUNDING * size._largest_value()
    is_zero, value, place = broadcast(u._space.comm, (is_zero, value, place))
    if is_zero:
        changes_sign = value < -_ROUNDING * size._largest_value()
        fault = "changes sign" if changes_sign else "vanishes to within rounding"
        where = "" if changes_sign else f" at {place.described(u._space)}"
        raise ProblemError(f"{label} has a zero in the box: it {fault}{where}")


def _with_positive_means(u: Field) -> Field:
    """The field times ±1 on each piece. It may jump from one sign to the other without a zero."""
    space = u._space
    if not any(space.breaks):
        return u * math.copysign(1.0, broadcast(space.comm, u._tensor.first_entry()))
    sizes = [np.add(basis.degrees, 1) for basis in space.bases]
    firsts = [1.0 * (np.arange(n.sum()) == (np.cumsum(n) - n)[:, None]) for n in sizes]
    signs = np.copysign(1.0, u._tensor.contracted(firsts))
    first, *others = (np.repeat(np.arange(len(n)), n) for n in sizes)
    slab = u._tensor.slab() * signs[np.ix_(first[space.layout.owned], *others)]
    return Field(space, FullTensor(slab, space.shape, space.comm))


def _value(u: Field, place: Place) -> complex:
    return place.value(u._space, u._tensor)


def _extrema(u: Field) -> list[Extremum]:
    """The minimum and the maximum of a real field, or of both parts of a complex one."""
    parts = (u.real, u.imag) if u._space.dtype.kind == "c" else (u,)
    return [find(part._space, part._tensor) for part in parts for find in (least, greatest)]


def _range(low: Extremum, high: Extremum) -> tuple[float, float]:
    """The range of a real field. An end that may be that of a domain is put exactly there."""
    size = max(-low.value, high.value)

    def snapped(value: float, outward: int) -> float:
        beyond = ((end, outward * (value - end)) for end in _DOMAIN_ENDS)
        return next((e for e, d in beyond if -_ROUNDING * size <= d <= _OVERSHOOT * size), value)

    ends = snapped(low.value, -1), snapped(high.value, 1)
    return min(ends), max(ends)


def _advice(data: PointwiseData, values: Sequence[Any]) -> str:
    """A hint for a value that is not finite, if it would be for complex operands."""
    try:
        is_cured = np.isfinite(data._of([np.complex128(value) for value in values]))
    except TypeError:
        return ""
    return ". For a complex result, make the field complex: u + 0j" if is_cured else ""


def _noise(data: PointwiseData, operands: Sequence[Any], space: Space, size: float) -> float:
    """The usual change in the result, beside its size, that the fields' rounding errors make."""
    grid = Grid.scattered(space.box, _NOISE_POINTS, space.comm)
    fields = {k: a for k, a in enumerate(operands) if isinstance(a, Field)}
    values = list(operands)
    for k, u in fields.items():
        values[k] = u._derivative_on(grid, (0,) * space.dim)
    results: Array = np.nan_to_num(data._of(values))
    noise = 0.0
    for k, u in fields.items():
        nudged = [*values[:k], values[k] + EPS * u._tensor.norm(), *values[k + 1 :]]
        # The median is blind to the few points beside a jump or a root, which are no noise.
        noise += float(np.median(np.abs(np.nan_to_num(data._of(nudged)) - results)))
    size = max(size, np.abs(results).max())
    return broadcast(space.comm, noise / size if size else 0.0)
