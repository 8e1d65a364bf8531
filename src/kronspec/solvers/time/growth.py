"""Refusing a run that blows up, or that would hide a growing mode."""

import math
from functools import cached_property

import numpy as np

from ..._types import Array
from ...discretize.discrete_problem import DiscreteProblem
from ...discretize.problem import Problem
from ...errors import ConvergenceError
from ...laplace.inverse import ApproximateInverse
from ...petsc.pc import laplace_inverse_of
from .data_history import DataHistory
from .fastest_mode import fastest_rate, local_growth_bound
from .shifted_solver import ShiftedSolver

_OVERFLOW = 1e280
_BLOWN_UP = 1e100  # the size of the solution over that of its data, well short of overflow
# Only this part of an axis's modes is resolved. With an odd order the others may grow, and are
# better damped.
_RESOLVED_PART = 4
# A search for the fastest mode holds for steps up to so many times the one for which it was made.
_STEP_MARGIN = 2
# Where a condition feeds the solution, the fastest mode is sought from so many times the rate that
# the preconditioning operator has, since that only averages the coefficients.
_FEEDING_MARGIN = 4
_LEAST_DENOMINATOR = 1e-2  # for a rate that is only estimated, and may be too high for the step
_NOISE_GROWTH = 1e12  # rounding errors that a scheme has magnified so much leave few digits


def refuse_blow_up(size: float, time: float, history: DataHistory) -> None:
    """Raise `ConvergenceError` if a state of this size has outgrown its data, or is not finite."""
    data_size = history.initial_size + time * history.largest_forcing / history.mass_size
    if not size <= _BLOWN_UP * data_size:
        raise ConvergenceError(
            f"the run blew up: by t = {time:.6g} the solution had grown to {size:.1e}"
        )


def refuse_overflow(size: float, time: float, hint: str = "") -> None:
    """Raise `ConvergenceError` if a state of this size is about to overflow."""
    if not size < _OVERFLOW:
        raise ConvergenceError(
            f"the run blew up: by t = {time:.6g} the solution had overflowed{hint}"
        )


class GrowthWatch:
    """The check that no mode grows too fast for the step. Its methods are collective.

    An implicit step would damp such a mode in silence. A Laplace-like operator shows its modes
    in its decomposition. Those of another are searched for, if its coefficients allow such growth.
    """

    def __init__(self, solver: ShiftedSolver, mass_size: float) -> None:
        self._solver, self._discrete, self._mass_size = solver, solver.discrete, mass_size
        self._problem = problem = solver.discrete.problem
        self._is_backward = problem.scales.has_negative_axis
        # On pieces, the eigenvalues of the axes are relative to densities of their own.
        self._is_exact = (
            problem.weak is None
            and self._discrete.is_laplace_like
            and all(function.constant is not None for function in (problem.mass or {}).values())
        )
        self._may_feed = _may_feed(problem)
        # Too low a degree, or an odd order above 1, gives the discrete problem growing modes that
        # the equation lacks. The bound tells them apart, where it holds or is all there is.
        self._is_capped = any(order % 2 and order > 1 for order in problem.orders) or (
            max(problem.orders) <= 2 and not self._may_feed
        )
        # Above order 2, frozen coefficients give a bound only if they are constant anyway.
        is_constant = all(c.constant is not None for k, c in problem.coefficients.items() if any(k))
        self._is_bounded = self._is_capped or (is_constant and not self._may_feed)
        self._searched_step, self._found_rate = 0.0, -math.inf
        self._noise_exponent = 0.0

    def following(self, solver: ShiftedSolver) -> "GrowthWatch":
        """The watch for the operator that a solver has now, which is this one unless that moves."""
        if solver.discrete is self._discrete:
            return self
        watch = GrowthWatch(solver, self._mass_size)
        watch._noise_exponent = self._noise_exponent
        return watch

    def refuse_long_step(self, step: float) -> None:
        """Raise `ConvergenceError` if a mode grows by a factor of e or more during a step."""
        rate = self._rate(step)
        if rate * step >= 1:
            advice = "a shorter dt may follow it"
            if self._is_backward:
                advice = "the equation is ill-posed forward in time, so check the sign of L"
            raise ConvergenceError(
                f"the run blows up: a mode grows like exp({rate:.3g} t), "
                f"too fast for a step of {step:.3g}; {advice}"
            )

    def largest_factor(self, step: float, theta: float) -> float:
        """About the most by which a step that was not refused multiplies any mode."""
        rate = self._nearby_rate if self._is_exact else max(self._nearby_rate, self._found_rate)
        if rate > 0 and self._is_capped:
            rate = min(rate, self._bound)
        # No scheme's factor is above implicit Euler's, but at θ = 1/2 stiff modes do not decay.
        factor = 1 / max(1 - rate * step, _LEAST_DENOMINATOR)
        return max(factor, 1.0) if theta < 1 else factor

    def refuse_unstable_theta(self, step: float, theta: float) -> None:
        """Raise `ConvergenceError` once steps with θ < 1/2 have blown the rounding errors up."""
        if theta >= 1 / 2:
            return
        stiffest = sum(values[abs(values).argmax()] for values in self._spectra) / self._mass_size
        factor = abs((1 - (1 - theta) * step * stiffest) / (1 + theta * step * stiffest))
        self._noise_exponent += math.log(max(factor, 1))
        if self._noise_exponent > math.log(_NOISE_GROWTH):
            raise ConvergenceError(
                f"the theta scheme is unstable: with theta = {theta:g}, below 1/2, each step of "
                f"{step:.3g} multiplies the rounding errors by {factor:.3g}; take a theta of 1/2 "
                "or more, or a much shorter dt"
            )

    @cached_property
    def _spectra(self) -> list[Array]:
        """The eigenvalues of each axis of the preconditioning operator."""
        inverse = laplace_inverse_of(self._solver.ksp) if self._problem.weak is None else None
        inverse = inverse or ApproximateInverse(self._discrete.stiffness, self._problem.comm)
        return inverse.axis_eigenvalues

    @cached_property
    def _nearby_rate(self) -> float:
        """The rate at which the preconditioning operator's fastest mode grows, or −decay."""
        nearby = self._discrete.stiffness.preconditioning_operator
        if nearby is None:
            return 0.0
        lowest = nearby.shift.real
        for values, order in zip(self._spectra, self._problem.orders):
            # With the wrong sign it is the highest modes that show it.
            part = 1 if self._is_backward else _RESOLVED_PART
            counts = np.argsort(np.argsort(abs(values))) <= len(values) // part
            if order % 2 == 0:
                counts |= values.imag == 0  # a deep well holds a mode of any modulus
            lowest += values.real[counts].min()
        return -float(lowest) / self._mass_size

    @cached_property
    def _bound(self) -> float:
        """A rate that no mode exceeds, or none by much if a condition feeds the solution."""
        bound = local_growth_bound(self._discrete)
        if self._may_feed:
            return max(bound, 0) + _FEEDING_MARGIN * max(self._nearby_rate, 0)
        return bound

    def _rate(self, step: float) -> float:
        """The rate of the fastest mode, or any rate that is harmless if that one is."""
        if self._is_backward:
            return self._nearby_rate
        if self._is_exact:
            rate = self._nearby_rate
        elif not any(self._problem.orders):
            return self._bound  # each point grows by itself
        elif self._bound * step < 1 and self._is_bounded:
            return self._bound
        else:
            rate = self._searched_rate(step)
        return min(rate, self._bound) if self._is_capped and rate * step >= 1 else rate

    def _searched_rate(self, step: float) -> float:
        if step > self._searched_step:
            self._searched_step, shift = _STEP_MARGIN * step, self._solver.shift
            self._found_rate = fastest_rate(self._solver, self._bound, 1 / self._searched_step)
            if shift is not None:
                self._solver.set_shift(shift)  # a lagged Jacobian would not be formed again
        return self._found_rate


def run_growth_bound(discrete: DiscreteProblem) -> float:
    """A rate that no mode outgrows in a run, which is infinite if none is known. Collective."""
    problem = discrete.problem
    assert problem.timing is not None
    if _may_feed(problem):
        return math.inf
    times = problem.timing.survey_times if problem.has_moving_operator else [0.0]
    bound = max(0.0, *(local_growth_bound(discrete.at(time)) for time in times))
    return bound ** (1 / problem.timing.order)


def _may_feed(problem: Problem) -> bool:
    """Whether a condition may make a mode grow, as ∂ₙu = u does, or the free end of a beam."""
    for constraint in problem.all_constraints:
        row, side = constraint.row, constraint.face.side
        if row.low and row.high:
            continue
        if constraint.varying or any(weight.imag for _, weight in row.weights):
            return True
        signs = {math.copysign(1, weight.real * side**k) for k, weight in row.weights}
        # The energy cannot enter through u = 0, nor at an even order through ∂ₙu = 0.
        harmless = 1 - problem.orders[constraint.face.axis] % 2
        if len(signs) > 1 or any(k > harmless for k, _ in row.weights):
            return True
    return False
