"""Whether u_t + L u = f, or u_tt + L u = f, is well posed forward in time."""

import numpy as np

from ..._types import Shape
from ...errors import Caution, ProblemError, Severity, counted
from ...fields.box import Face, axis_name
from ...parallel.collective import from_root
from .equation import BoundEquation, values_on

_SEMIDEFINITE = 1e-10  # an eigenvalue this far below the largest is zero, but for rounding
NO_DEGENERATE_DIFFUSION = "a term of even order that degenerates inside the box is not supported"
GROWING_WAVES = (
    "for waves of order 3 or more in space the highest discrete modes grow, unless the steps are "
    "long enough to damp them. Give a larger tol, or a dt"
)


def check_evolution(equation: BoundEquation, time_order: int) -> list[Caution]:
    """The doubts about an evolution, or a `ProblemError` if it is ill-posed. Collective."""
    for axis, degeneracy in equation.degeneracies.items():
        order = equation.orders[axis]
        if order and order % 2 == 0:
            backward = "diffusion runs backward in part of the box, which is ill-posed"
            raise degeneracy.refusal(
                backward if degeneracy.changes_sign else NO_DEGENERATE_DIFFUSION
            )
        if order > 1 and equation.varies_along_own_axis(axis):
            raise degeneracy.refusal("short waves can grow without bound there")
    axes = [axis for axis in equation.axes if equation.is_led_by_one_term(axis)]
    if time_order == 2:
        _require_waves(equation, axes)
    for axis in axes:
        _check_sides(equation, axis)
    if any(_is_backward(equation, axis) for axis in axes) or _is_obliquely_backward(equation):
        reason = (
            "diffusion runs backward in some direction, or short waves grow, so the equation is "
            "ill-posed forward in time; check the signs in L"
        )
        return [Caution(reason, Severity.VOIDS)]
    return [Caution(GROWING_WAVES)] if time_order == 2 and max(equation.orders) > 2 else []


def has_growing_waves(orders: Shape, time_order: int) -> bool:
    """Whether an axis with no weak form carries waves, whose highest modes may grow."""
    return any(order > 2 and (order % 2 or time_order == 2) for order in orders)


def _require_waves(equation: BoundEquation, axes: list[int]) -> None:
    """Raise `ProblemError` unless short waves oscillate under u_tt + L u = 0."""
    for axis in axes:
        order, values = equation.orders[axis], values_on(equation.leading[axis], equation.survey())
        squares = np.array([values * wave**order for wave in (1j, -1j)])
        if np.abs(np.angle(squares + 0.0)).max() > _SEMIDEFINITE:
            raise ProblemError(
                f"with a velocity the equation is u_tt = L u + f, in which short waves along "
                f"{axis_name(axis)} would grow without bound. The leading term of L must be a "
                "positive multiple of Dx**2 or a negative one of Dx**4"
            )


def _needed_on_low_face(order: int, sign: float) -> int:
    """How many conditions u_t + sign · ∂^order u = 0 needs on the low face.

    That is how many of its solutions exp(t + κx) decay away from that face.
    """
    return order // 2 + (order % 2 == 1 and sign * (-1) ** (order // 2) > 0)


def _check_sides(equation: BoundEquation, axis: int) -> None:
    """Raise `ProblemError` unless each face has the number of conditions that it needs."""
    order, name, split = equation.orders[axis], axis_name(axis), equation.split(axis)
    if equation.is_linked(axis) and order % 2:
        low, high = equation.signs_on_faces(axis)
        if (low * high < 0).any():
            raise ProblemError(
                f"the coefficient of D{name}**{order} has opposite signs on {name}- and {name}+, "
                "so what leaves through one face cannot enter through the other, and a "
                "condition that links them is ill-posed"
            )
    if split is None or split[0] == split[1]:
        return
    # What each face needs at its points. Where the coefficient vanishes, it needs nothing certain.
    low, high = ({*np.unique(signs)} - {0} for signs in equation.signs_on_faces(axis))
    needs = {_needed_on_low_face(order, sign) for sign in low | high}
    if needs <= {split[0]}:
        return
    if len(needs) > 1:
        raise ProblemError(
            f"the coefficient of D{name}**{order} takes both signs on the {name} faces, so "
            "neither is the inflow side throughout, with the other the outflow side. Conditions "
            "on whole faces are then ill-posed, or else differ in number from the order, which "
            "is not supported"
        )
    (needed,) = needs
    if order == 1:
        inflow, outflow = (Face(axis, side).name for side in ((-1, 1) if needed else (1, -1)))
        raise ProblemError(
            f"the condition on {outflow} is on the outflow side, which is ill-posed: "
            f"put it on {inflow}, the inflow side"
        )
    raise ProblemError(
        f"the conditions along {name} are on the wrong sides, which is ill-posed: this evolution "
        f"of order {order} needs {counted(needed, 'condition')} on {name}- and {order - needed} "
        f"on {name}+, but has {split[0]} and {split[1]}"
    )


def _is_backward(equation: BoundEquation, axis: int) -> bool:
    """Whether the leading term along an axis makes short waves grow."""
    order, values = equation.orders[axis], values_on(equation.leading[axis], equation.survey())
    # The waves exp(±ikx) decay at these rates, times a power of k.
    rates = np.array([(values * wave**order).real for wave in (1j, -1j)])
    return bool(rates.min() < -_SEMIDEFINITE * np.abs(values).max())


def _is_obliquely_backward(equation: BoundEquation) -> bool:
    """Whether mixed derivatives make the diffusion of a second-order operator indefinite."""
    second = [key for key in equation.coefficients if sum(key) == 2]
    if max(map(sum, equation.coefficients)) != 2 or all(2 in key for key in second):
        return False
    survey, dim = equation.survey(), len(equation.box)
    diffusion = np.zeros((*survey.shape, dim, dim))
    for key in second:
        i, j = np.repeat(range(dim), key)
        half = values_on(equation.coefficients[key], survey).real / 2
        diffusion[..., i, j] -= half
        diffusion[..., j, i] -= half

    def is_indefinite() -> bool:
        values = np.linalg.eigvalsh(diffusion)
        return bool(values.min() < -_SEMIDEFINITE * abs(values).max())

    return from_root(equation.comm, is_indefinite)
