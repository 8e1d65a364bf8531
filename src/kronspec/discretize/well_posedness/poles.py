"""Faces on which the equation is singular, as Laplace's in polar coordinates is at r = 0."""

from ...errors import Caution
from ...fields.box import Face
from .equation import NEAR, NEARER, VANISHING_SHARE, BoundEquation

# At a pole, a term of j orders less times distance^j is of the size of the leading one, and it is
# equal for polar coordinates. Below this share it is merely large.
_COMPARABLE = 1e-2


def pole_cautions(equation: BoundEquation) -> list[Caution]:
    """A caution for each singular face that has a condition. Collective."""
    if all(c.constant is not None for c in equation.coefficients.values()):
        return []
    cautions = []
    for axis in equation.axes:
        split = equation.split(axis)
        if split is None or axis not in equation.leading:
            continue
        for side, count, is_singular in zip((-1, 1), split, _singular_faces(equation, axis)):
            if count and is_singular and not equation.is_bounded(Face(axis, side)):
                reason = (
                    f"the equation is singular on the face {Face(axis, side).name}, so only a "
                    "condition that the regular solution meets anyway can hold there. Bounded() is "
                    "the condition for such a face"
                )
                cautions.append(Caution(reason))
    return cautions


def _singular_faces(equation: BoundEquation, axis: int) -> list[bool]:
    """For both faces, whether the leading coefficient vanishes there, or has been divided out."""
    lead, lead_nearer = map(abs, equation.near_faces(equation.leading[axis], axis))
    is_singular = lead_nearer < VANISHING_SHARE * lead
    half_width = equation.box[axis].half_width
    for orders, coefficient in equation.coefficients.items():
        lower = equation.orders[axis] - orders[axis]
        if lower and coefficient.constant is None and sum(orders) == orders[axis]:
            values = equation.near_faces(coefficient, axis)
            near, nearer = (
                abs(value) * (distance * half_width) ** lower
                for value, distance in zip(values, (NEAR, NEARER))
            )
            is_singular |= (nearer > _COMPARABLE * lead_nearer) & (nearer > VANISHING_SHARE * near)
    return [bool(face.any()) for face in is_singular]
