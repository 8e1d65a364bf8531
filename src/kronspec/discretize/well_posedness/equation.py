"""An operator's coefficients with its conditions, as the checks of this subpackage see them."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._types import Array, Comm, Shape
from ...equations.conditions import Constraint
from ...fields.box import Box, Face
from ...fields.grid import Grid
from ...fields.sampling.grid_function import GridFunction
from ..coefficients import Coefficient, Orders
from ..weight import leading_coefficients
from .degeneracy import find_degeneracies

_SURVEY_POINTS = 12  # along each axis: signs are wanted, and a check must cost less than a solve
# A coefficient may be infinite on a face, so it is sampled this far inside, in half-widths. The
# two distances show how it behaves in the limit, and at the nearer 1 − cos x still has a digit.
NEAR, NEARER = 1e-4, 1e-7
# A value that falls below this share of itself from NEAR to NEARER tends to zero, as the fourth
# root of the distance still does.
VANISHING_SHARE = 0.2
_ROUNDING = 1e-12  # a value this far below a coefficient's largest has no sign


class BoundEquation:
    """The operator L on a box, not yet divided by a weight, and its conditions.

    Creation and the methods that sample are collective. They give every process the same values,
    so all come to the same verdict.

    Attributes
    ----------
    leading : dict
        By axis, the coefficient of the highest derivative, where that is unmixed.
    degeneracies : dict
        By axis, a zero of that coefficient inside the box.
    """

    def __init__(
        self,
        coefficients: Mapping[Orders, Coefficient],
        orders: Shape,
        constraints: Sequence[Sequence[Constraint]],
        box: Box,
        comm: Comm,
    ) -> None:
        self.coefficients, self.orders, self._constraints = coefficients, orders, constraints
        self.box, self.comm = box, comm
        self.axes = [axis for axis, order in enumerate(orders) if order]
        self.leading = leading_coefficients(coefficients, orders)
        self.degeneracies = find_degeneracies(self.leading, orders, box, comm)

    def is_linked(self, axis: int) -> bool:
        """Whether the conditions of an axis link its two faces, as periodic ones do."""
        return any(c.row.low and c.row.high for c in self._constraints[axis])

    def is_bounded(self, face: Face) -> bool:
        """Whether a face's condition is only that the solution be finite."""
        return any(c.is_bounded and c.face == face for c in self._constraints[face.axis])

    def split(self, axis: int) -> tuple[int, int] | None:
        """The numbers of conditions on the low and the high face.

        None if they link the faces, or if they repeat each other, which the trial space refuses.
        """
        if self.is_linked(axis):
            return None
        low, high = (
            [dict(c.row.weights) for c in self._constraints[axis] if c.face.side == side]
            for side in (-1, 1)
        )
        for rows in (low, high):
            if len(rows) > 1:
                matrix = np.array([[r.get(k, 0) for k in range(self.orders[axis])] for r in rows])
                if np.linalg.matrix_rank(matrix / abs(matrix).max(1, keepdims=True)) < len(rows):
                    return None
        return len(low), len(high)

    def is_led_by_one_term(self, axis: int) -> bool:
        """Whether the unmixed derivative is the only term of the full order along an axis."""
        full = [key for key in self.coefficients if key[axis] == self.orders[axis]]
        return axis in self.leading and len(full) == 1

    def survey(self) -> Grid:
        """A small grid inside the box."""
        return Grid.scattered(self.box, _SURVEY_POINTS, self.comm)

    def near_faces(self, coefficient: Coefficient, axis: int) -> tuple[Array, Array]:
        """The values at the distances NEAR and NEARER, with the low and the high face first."""
        points = np.array([-1 + NEAR, 1 - NEAR, -1 + NEARER, 1 - NEARER])
        values = np.moveaxis(values_on(coefficient, self.survey().with_axis(axis, points)), axis, 0)
        return values[:2], values[2:]

    def signs_on_faces(self, axis: int) -> Array:
        """The leading coefficient's signs at points of the low and the high face: 1, −1 or 0."""
        coefficient = self.leading[axis]
        if coefficient.constant is not None:
            return np.full((2, 1), np.sign(coefficient.constant.real))
        near, nearer = self.near_faces(coefficient, axis)
        return _signs(nearer) * (abs(nearer) >= VANISHING_SHARE * abs(near))

    def signs(self, axis: int) -> Array:
        """The leading coefficient's signs on the survey."""
        return _signs(values_on(self.leading[axis], self.survey()))

    def varies_along_own_axis(self, axis: int) -> bool:
        """Whether the leading coefficient's zeros may lie across its axis, and not along it."""
        values = values_on(self.leading[axis], self.survey())
        if np.abs(np.diff(values, axis=axis)).max() <= _ROUNDING * abs(values).max():
            return False
        # A factor of one sign moves no zero. A zero that is no change of sign shows in no signs.
        signs = _signs(values)
        return bool(np.ptp(signs, axis=axis).any() or not np.ptp(signs))


def values_on(coefficient: GridFunction, grid: Grid) -> Array:
    """A coefficient at every point of a small grid, on every process. Collective."""
    return np.broadcast_to(coefficient.all_values(grid), grid.shape)


def _signs(values: Array) -> Array:
    """Those of the real parts."""
    return np.sign(values.real) * (abs(values.real) > _ROUNDING * abs(values).max())
