"""What a problem on pieces has beyond one on a single polynomial."""

import copy
from collections.abc import Sequence
from typing import Any

from ..._types import Shape
from ...equations.conditions import Constraint
from ...errors import Caution, ProblemError
from ...fields.box import Box, axis_name
from ...fields.request import AUTO, Request
from ...fields.sampling.delta import Delta
from .terms import WeakBinder, WeakTerm, uncuttable_axes

_HIGHEST_DEGREE = 512  # of a piece, by default, since its matrices are dense


class WeakForm:
    """A problem's operators in divergence form, and the axes that may be cut.

    Attributes
    ----------
    binder : WeakBinder
    terms : dict
        Those of each operator, by the name that messages give it. The problem fills them in.
    uncuttable : dict
        The axes that keep the strong form, each with the reason.
    """

    def __init__(
        self,
        orders: Shape,
        constraints: Sequence[Sequence[Constraint]],
        request: Request,
        cautions: list[Caution],
    ) -> None:
        self.uncuttable, self._orders = uncuttable_axes(orders, constraints), orders
        weak_axes = [k for k, order in enumerate(orders) if order == 2 and k not in self.uncuttable]
        self.binder = WeakBinder(len(orders), weak_axes, cautions)
        request.hold_default_to([_HIGHEST_DEGREE] * len(orders))
        self.terms: dict[str, list[WeakTerm]] = {}
        for constraint in (c for own in constraints for c in own if c.varying):
            if (axis := constraint.face.axis) not in weak_axes:
                raise ProblemError(
                    f"the weights of the condition on {constraint.place} cannot vary, since "
                    + self.uncuttable.get(axis, f"the order in {axis_name(axis)} is below 2")
                )
        for axis, reason in self.uncuttable.items():
            if request.given_cuts[axis] or len(self.uncuttable) == len(orders):
                raise ProblemError(f"the {axis_name(axis)} axis cannot be cut: {reason}")

    def unbound(self) -> "WeakForm":
        """A copy with a new binder, for the operator at another time."""
        other = copy.copy(self)
        other.binder, other.terms = self.binder.emptied(), dict(self.terms)
        return other

    def require_room_for(self, data: Any, box: Box) -> None:
        """Raise `ProblemError` if the data is a `Delta` that this equation cannot take."""
        places = data._places(box) if isinstance(data, Delta) else []
        for axis, _ in (pair for place in places for pair in place):
            if axis in self.uncuttable or self._orders[axis] != 2:
                reason = self.uncuttable.get(axis, "the operator's order there is below 2")
                raise ProblemError(f"a Delta cannot be placed along {axis_name(axis)}: {reason}")


def needs_weak_form(
    request: Request, constraints: Sequence[Constraint], data: Sequence[Any]
) -> bool:
    """Whether a problem goes on pieces. A `Delta` among the data sets the request's breaks."""
    if any(isinstance(one, Delta) for one in data):
        request.require_full_format("a Delta")
        request.breaks = request.breaks or AUTO
    if is_bounded := any(constraint.is_bounded for constraint in constraints):
        request.require_full_format("Bounded()")
    if has_varying := any(constraint.varying for constraint in constraints):
        request.require_full_format("Robin weights that vary")
    return is_bounded or has_varying or request.breaks is not None
