"""Solves on finer and finer spaces, where each iteration starts from a coarser solution."""

import math
from contextlib import closing, suppress

from ..._types import Shape
from ...discretize.problem import Problem
from ...discretize.trial_space import TrialSpace
from ...errors import ConvergenceError, ProblemError, brief
from ...fields.space import Space
from ...formats.tensor import Tensor
from ...parallel import status
from ...parallel.failures import failing_together
from ...parallel.messages import broadcast
from ...petsc.options import SolverOptions
from ..estimator.attempt import Attempt
from ..estimator.error_solver import error_options
from .driver import StationaryDriver

# From so many unknowns on, a first iteration starts from the solution of half its degree, or at
# least this one. That has half the digits or more, for a tenth of the work.
_LARGE, _LEAST_DEGREE = 10**5, 16
_USEFUL_ERROR = 1e-2  # a solution with a larger one, as of an unresolved wave, is no start
# A user who steers the KSP may be counting its iterations, and gets them all.
_STEERING = r"(?!.*(monitor|view|converged_reason|cgs_refinement))(ksp|pc|kronspec_mat|low_order)_"


class WarmStarts:
    """The attempts at one problem. The options must be active, and each call is collective."""

    def __init__(self, problem: Problem, tol: float, options: SolverOptions) -> None:
        self._problem, self._tol, self._options = problem, tol, options
        self._previous: tuple[Tensor, TrialSpace] | None = None
        self._most_iterations = 1

    def solve_on(self, space: Space, may_halve: bool = True) -> Attempt:
        driver = StationaryDriver(self._problem, space, self._tol, self._options)
        with closing(driver), failing_together(space.comm):
            trial, is_direct = driver.discrete.trial, driver.discrete.is_laplace_like
            is_cold = self._previous is None and not is_direct
            if is_cold and may_halve and self._is_worth_halving(space):
                self._start_from_lower_degrees(space)
            guess = trial.transferred(*self._previous) if self._previous else None
            self._previous = None  # nearly as large as the guess
            attempt, unknowns = driver.solve(guess)
        if not is_direct:
            # From a good start, the next iteration would be too short to see a resonance.
            self._previous = None if driver.is_near_resonance else (unknowns, trial)
            self._most_iterations = max(self._most_iterations, attempt.solutions[0].iterations)
        attempt.cost = self._most_iterations
        return attempt

    def _is_worth_halving(self, space: Space) -> bool:
        is_plain = self._problem.weak is None and not space.format.is_low_rank
        return (
            is_plain and math.prod(space.shape) >= _LARGE and not self._options.matching(_STEERING)
        )

    def _start_from_lower_degrees(self, space: Space) -> None:
        degrees: list[Shape] = []
        while not degrees or math.prod(space.shape) >= _LARGE:
            space = space.with_degree([max(n // 2, min(n, _LEAST_DEGREE)) for n in space.degree])
            degrees.append(space.degree)
        # With the options of the error's solves, the user's monitors see the last degree alone.
        coarse = WarmStarts(self._problem, self._tol, error_options(self._options))
        with coarse._options.active(), suppress(ConvergenceError, ProblemError):
            for degree in reversed(degrees):
                status.note(status.Level.STEP, f"a start at {brief(degree)}")
                accuracy = coarse.solve_on(space.with_degree(degree), may_halve=False).accuracy
                verdicts = accuracy.relative < _USEFUL_ERROR, accuracy.is_decayed.all()
                is_useful, is_resolved = broadcast(space.comm, verdicts)
                self._previous = coarse._previous = coarse._previous if is_useful else None
                self._most_iterations = coarse._most_iterations
                if is_resolved:
                    break
        status.note(status.Level.STEP, "from a start at a lower degree")
