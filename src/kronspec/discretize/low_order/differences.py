"""A problem's operators as upwinded three-point differences on a tensor-product grid."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sp

from ..._types import Array, Matrix
from ...basis.interface import LowOrderAxis
from ...fields.box import axis_name
from ...fields.grid import Grid
from ..coefficients import Coefficients, Orders, pure_orders
from ..problem import Problem
from ..trial_space import TrialSpace

_SURVEY_POINTS = 8  # along each axis: enough for a reaction's range, but for narrow wells


class Differences:
    """The low-order counterparts of A and M on a trial space, with a point for each unknown.

    Nothing is computed until it is asked for. Methods and properties are collective.

    Attributes
    ----------
    problem : Problem
    trial : TrialSpace
    """

    def __init__(self, problem: Problem, trial: TrialSpace) -> None:
        self.problem, self.trial = problem, trial
        self._coefficients = problem.preconditioner or problem.coefficients

    @property
    def obstacle(self) -> str | None:
        """Why there are no such differences, or None if there are."""
        if self.problem.weak is not None:
            return "it cannot take breaks, Bounded(), a Delta or Robin weights that vary"
        if self.problem.is_complex:
            return "it cannot take complex coefficients or complex weights in a condition"
        for k, (axis, order) in enumerate(zip(self.trial.axes, self.problem.orders)):
            if axis.low_order is None:
                cause = f"the order {order}" if order > 2 else "the degree or the conditions"
                return f"three-point differences cannot take {cause} along {axis_name(k)}"
        return None

    @property
    def axes(self) -> list[LowOrderAxis]:
        """The differences along each axis, provided that there is no `obstacle`."""
        return [axis.low_order for axis in self.trial.axes if axis.low_order is not None]

    @property
    def has_convection(self) -> bool:
        """Whether there is a term in a first derivative."""
        return any(sum(orders) == 1 for orders in self._coefficients)

    def rows(self, shift: complex) -> Matrix:
        """This process's rows of the counterpart of A + shift · M, or of a real shift near that."""
        shift = _real_stand_in(shift)
        return self._stiffness + shift * self._mass if shift else self._stiffness

    def reaction_range(self, shift: complex) -> tuple[float, float]:
        """About the least and the greatest reaction in L + shift · B, as waves feel it.

        Convection b ∂u under diffusion a ∂²u counts as b²/4a, which removing it would leave.
        The sign is that for which a positive reaction makes the operator more definite.
        """
        problem = self.problem
        survey = Grid.scattered(problem.box, _SURVEY_POINTS, problem.comm)

        def sampled(coefficients: Coefficients, axis: int, order: int) -> Array:
            function = coefficients.get(pure_orders(axis, order, problem.dim))
            return np.zeros(survey.shape) + (function.all_values(survey).real if function else 0)

        reaction = sampled(self._coefficients, 0, 0) + _real_stand_in(shift) * sampled(
            problem.mass or {}, 0, 0
        )
        reaction *= problem.scales.sign
        for axis in range(problem.dim):
            speed, diffusion = (sampled(self._coefficients, axis, order) for order in (1, 2))
            reaction += speed * (speed / np.where(diffusion == 0, np.inf, 4 * np.abs(diffusion)))
        return float(reaction.min()), float(reaction.max())

    @cached_property
    def _stiffness(self) -> Matrix:
        return self._assembled(self._coefficients)

    @cached_property
    def _mass(self) -> Matrix:
        assert self.problem.mass is not None
        return self._assembled(self.problem.mass)

    def _assembled(self, coefficients: Coefficients) -> Matrix:
        grid = Grid(self.problem.box, [axis.points for axis in self.axes], self.problem.comm)
        values = {orders: function(grid).real for orders, function in coefficients.items()}
        total = sp.csr_matrix((math.prod(grid.slabs.local_shape), math.prod(grid.shape)))
        for orders, slab in values.items():
            factors = [axis.derivatives[order] for axis, order in zip(self.axes, orders)]
            if sum(orders) != 1:
                total += _term(grid, slab, factors)
                continue
            k = orders.index(1)
            backward, forward = self._upwind_shares(grid, values, k)
            shares = backward, forward, 1 - backward - forward
            for share, difference in zip(shares, [*self.axes[k].one_sided, factors[k]]):
                total += _term(grid, share * slab, [*factors[:k], difference, *factors[k + 1 :]])
        return total

    def _upwind_shares(
        self, grid: Grid, values: dict[Orders, Array], axis: int
    ) -> tuple[Array, Array]:
        """The shares of the backward and the forward difference in the convection along an axis.

        The rest is central, as far as diffusion keeps the neighbours' entries of one sign.
        """
        problem = self.problem
        speed = values[pure_orders(axis, 1, problem.dim)]
        diffusion = -values.get(pure_orders(axis, 2, problem.dim), np.zeros(()))
        # Without diffusion, upwind is where the difference adds to the rest of the diagonal.
        sign = problem.scales.sign if 2 in problem.orders else self._sign_without_diffusion
        is_backward = speed * np.where(diffusion == 0, sign, np.sign(diffusion)) > 0
        steps = problem.box[axis].half_width * np.diff(grid.reference[axis], prepend=-1, append=1)
        flux = np.abs(speed) * grid.along(axis, np.maximum(steps[:-1], steps[1:]))
        share = np.maximum(flux - 2 * np.abs(diffusion), 0) / np.where(flux == 0, 1, flux)
        return share * is_backward, share * ~is_backward

    @property
    def _sign_without_diffusion(self) -> float:
        """The sign of the term in u itself; in time that is the mass, which is positive."""
        return 1.0 if self.problem.has_time else math.copysign(1, self.problem.scales.reaction)


def _real_stand_in(shift: complex) -> float:
    """A real shift that preconditions a complex one, whatever the positive eigenvalues."""
    return shift.real + abs(shift.imag)


def _term(grid: Grid, slab: Array, factors: Sequence[Matrix]) -> Matrix:
    """This process's rows of diag(values) times a Kronecker product."""
    first, *others = factors
    product = reduce(lambda a, b: sp.kron(a, b, "csr"), others, first[grid.slabs.owned])
    column = np.broadcast_to(slab, grid.slabs.local_shape).reshape(-1, 1)
    return sp.csr_matrix(product.multiply(column))
