"""The space of a field on a part of its box."""

from dataclasses import replace
from typing import Any

from ...basis.interval import Interval
from ...basis.pieces.piecewise import PiecewiseBasis, narrowest
from ...errors import ProblemError
from ..box import as_box, axis_name
from ..space import Space


def restricted_space(space: Space, box: Any) -> Space:
    """The space with the same polynomials on a user's box, which must lie within its own."""
    sides = as_box(box)
    if len(sides) != space.dim:
        raise ProblemError(f"the field has {space.dim} axes, but the box has {len(sides)}")
    bases = []
    for axis, (basis, side) in enumerate(zip(space.bases, sides)):
        whole, slack = basis.interval, narrowest(basis.interval) / 2
        if side.low < whole.low - slack or side.high > whole.high + slack:
            raise ProblemError(
                f"the box is not within the field's: along {axis_name(axis)} it has {side}, and "
                f"the field {whole}"
            )
        # A cut that is a face but for rounding must leave no sliver of the other piece.
        inner = Interval(side.low + slack, side.high - slack)
        kept = PiecewiseBasis.of(basis).restricted(inner if inner.half_width > 0 else side)
        bases.append(basis if side == whole else PiecewiseBasis(side, kept.cuts, kept.degrees))
    return replace(space, bases=tuple(bases))
