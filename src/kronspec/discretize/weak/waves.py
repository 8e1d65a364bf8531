"""The runs that need the weak form to be stable."""

from collections.abc import Sequence

import numpy as np

from ..._types import Comm, Shape
from ...equations.conditions import Constraint
from ...equations.operators import Operator
from ...fields.box import Box
from ...fields.grid import Grid
from ...parallel.collective import collective_errors
from ..well_posedness.equation import values_on
from .terms import HIGHEST_ORDER, WeakBinder, frozen_coefficients, uncuttable_axes

_SURVEY_POINTS = 8  # along each axis, which is enough for the phase of a coefficient
# A leading coefficient whose real part is this share of it safely damps the spurious modes.
_DAMPING_SHARE = 0.5


def has_undamped_flux_axis(
    operator: Operator,
    orders: Shape,
    constraints: Sequence[Sequence[Constraint]],
    time_order: int,
    box: Box,
    comm: Comm,
) -> bool:
    """Whether waves run along an axis of order 2 with a condition on the derivative. Collective.

    The strong form of such an axis has complex eigenvalues at the top of its spectrum. Diffusion
    damps those modes, but as waves they grow, and the faster the higher the degree.
    """
    second = [axis for axis, order in enumerate(orders) if order == HIGHEST_ORDER]
    axes = [axis for axis in second if any(c.row.order for c in constraints[axis])]
    has_weak_form = not uncuttable_axes(orders, constraints) and all(
        len(term.axes) <= HIGHEST_ORDER for term in operator._monomials
    )
    if not (axes and has_weak_form):
        return False
    if time_order == 2:
        return True
    with collective_errors(comm):
        terms = WeakBinder(len(box), second, []).bind(operator)
    survey = Grid.scattered(box, _SURVEY_POINTS, comm)
    leading = (
        values_on(coefficient, survey)
        for key, coefficient in frozen_coefficients(terms).items()
        if any(key[axis] == HIGHEST_ORDER for axis in axes)
    )
    return any((np.abs(values.real) < _DAMPING_SHARE * np.abs(values)).any() for values in leading)
