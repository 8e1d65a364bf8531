"""The error of solutions that are trains, and the choice of their degrees and ranks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from ..._types import Array, Shape
from ...basis.decay import EPS, slow_tail
from ...basis.pieces.piecewise import PiecewiseBasis
from ...discretize.trains.discrete_problem import DiscreteTrainProblem
from ...discretize.trains.lifting import BoundaryData
from ...discretize.trains.problem import TrainProblem
from ...fields.field import Field
from ...fields.request import Request
from ...fields.space import Space
from ...fields.trains.arithmetic import train_of
from ...fields.trains.values import peak_profiles, resized, surveyed
from ...formats.trains.train import TensorTrain
from ...parallel.collective import from_root
from ..accuracy import ATTAINABLE_TOL, Accuracy
from ..adaptivity import Adaptivity
from ..estimator.attempt import MOST_LEFT, Attempt, Solution
from ..estimator.decay import SOLVER_ROUNDING, TRANSFORM_ROUNDING
from ..estimator.finer_space import Surveyed

# A solver gets this share of the tolerance at first, and the one on the finer space this share of
# that, or of the error which decay suggests.
_SOLVER_SHARE, FINER_SHARE = 1 / 10, 1 / 6
# A solver is blamed for up to ten times its figure, but a direct one is within twice its tolerance.
_DIRECT_BLAME = 1 / 5
LEAST_SOLVER_TOL = 4 * EPS
# The finer space has so many times the degree of an axis that is in doubt, and so many more.
_FINER_GROWTH, _FINER_DEGREES = 1.4, 4
# Algebraic convergence is borne up to this degree in three dimensions, and to the same work in
# others, which is about the dimension times the degree.
_PATIENCE = 3 * 400
_LEAST_PATIENCE = 64
# Within the first factor of the tolerance, the degree may go further by the second.
_WITHIN_REACH, _LAST_STRETCH = 30, 2.5
# Unless both degree and tol are given, sweeps first go to this tolerance. They go on, by at most
# that factor at a time, until their error is this share of the one that decay suggests.
_FIRST_TOL, _USEFUL_SHARE = 1e-4, 1e-2
_SWEEPS_COST = 4  # about the work of sweeps, where that of a direct solve is 1


class TrainDriver(ABC):
    """A problem's solutions on any space. Its methods are collective.

    Attributes
    ----------
    discrete : DiscreteTrainProblem
        That of the last attempt.
    solver_tol : float
        The relative error at which sums and sweeps are cut off.
    is_direct : bool
        Whether that bounds the error at each point. That of sweeps is in the mean square.
    """

    is_direct = _may_be_rough = False
    discrete: DiscreteTrainProblem

    def __init__(self, problem: TrainProblem) -> None:
        self.problem, self._boundary = problem, BoundaryData(problem)
        self._rough_tol = _FIRST_TOL
        self.solver_tol = max(_SOLVER_SHARE * problem.tol, LEAST_SOLVER_TOL)

    def solve_on(self, space: Space) -> "TrainAttempt":
        """The attempt on a space. Sweeps go no further than its degree makes worth while."""
        self.discrete = self.discretized(space)
        is_rough = self._may_be_rough and not self.is_direct
        tol = max(self.solver_tol, self._rough_tol * is_rough)
        while True:
            attempt = TrainAttempt(self, space, self._solutions(tol))
            attempt.cost = 1 if self.is_direct else _SWEEPS_COST
            accuracy = attempt.accuracy
            attempt.is_hopeless = (
                bool(accuracy.disagreements) and max(space.degree) >= _LEAST_PATIENCE
            )
            useful = max(
                _USEFUL_SHARE * accuracy.truncation / (accuracy.scale or 1), self.solver_tol
            )
            if tol <= useful:
                self._rough_tol = tol * _USEFUL_SHARE  # the next degree will gain at least that
                return attempt
            tol = max(useful / 2, self.solver_tol, tol * _FIRST_TOL)

    @abstractmethod
    def _solutions(self, tol: float) -> list[Solution]:
        """Those of `discrete`, with no residual or misfit."""

    @abstractmethod
    def references_on(self, finer: Space, attempt: "TrainAttempt", tol: float) -> list[TensorTrain]:
        """What each solution becomes on a finer space, and at a finer tolerance."""

    def discretized(self, space: Space) -> DiscreteTrainProblem:
        return DiscreteTrainProblem(self.problem, self._boundary, space)

    def misfit(self, u: Field) -> float:
        """The largest error in a condition, for a solution of the last attempt."""
        return self._boundary.misfit(train_of(u), self.discrete.axes)

    def accuracy(self, u: Field, needs: Sequence[Sequence[int | None]], error: float) -> Accuracy:
        """What decay suggests, for data that `needs` some degrees and a solver's relative error."""
        problem, space = self.problem, u._space
        profiles, scale = from_root(space.comm, partial(peak_profiles, train_of(u)))
        by_axis = np.zeros(space.dim)
        for k, (basis, profile, own) in enumerate(zip(space.bases, profiles, problem.constraints)):
            # Under a condition on a derivative, an error at the degree mostly acts as a flux.
            gain = basis.size / 2 if any(c.row.order for c in own) else 1
            by_axis[k] = basis.truncation_error(profile, scale * (1 + error / EPS), gain)
        # Where many faces meet, the error may be far above decay's guess. Only sweeps blur that.
        level = min(error, SOLVER_ROUNDING) if self.is_direct else error
        is_decayed = by_axis <= max(level, ATTAINABLE_TOL) * scale / math.sqrt(space.dim)
        for need in needs:
            is_decayed &= [n is not None and n <= own for n, own in zip(need, space.degree)]
        return Accuracy(
            space.degree,
            scale,
            profiles,
            by_axis=np.where(is_decayed, 0.0, by_axis),
            is_decayed=is_decayed,
            is_final=False,
            rounding=TRANSFORM_ROUNDING * math.sqrt(space.dim) * scale,
            coefficients=problem.coefficient_error * scale,
            solver=error * scale * (_DIRECT_BLAME if self.is_direct else 1),
            cautions=list(dict.fromkeys(problem.cautions)),
        )

    def refined(
        self, request: Request, needs: Sequence[Sequence[int | None]]
    ) -> tuple["TrainAttempt", str]:
        """The attempt that meets the tolerance, or else the last and why it is no better."""
        adaptivity, dim = _TrainAdaptivity(request, request.tol, 0), self.problem.dim
        self._may_be_rough = request.degree is None or not request.is_tol_given
        adaptivity.keeps_axes_alike = self.problem.mass is not None
        space = request.space(request.degree) if request.degree else None
        space = space or adaptivity.space_for([[0] * dim, *needs], self.problem.orders)
        while True:
            attempt = adaptivity.refine(space, self.solve_on)
            accuracy, space = attempt.accuracy, attempt.space
            # An error that is small in the mean may be large at a peak, in many dimensions.
            excess = (accuracy.solver + accuracy.rounding) / (request.tol * accuracy.scale or 1.0)
            can_tighten = not self.is_direct and self.solver_tol > LEAST_SOLVER_TOL
            if excess <= 1 / 2 or accuracy.meets(request.tol) or not can_tighten:
                return attempt, adaptivity.cause
            self.solver_tol = max(self.solver_tol * FINER_SHARE / excess, LEAST_SOLVER_TOL)
            adaptivity.forget()


class TrainAttempt(Attempt):
    """Solutions whose errors are their largest differences from those of a finer solve.

    That has higher degrees and higher ranks, so the estimate covers both.
    """

    def __init__(self, driver: TrainDriver, space: Space, solutions: list[Solution]) -> None:
        super().__init__(space, solutions, driver.problem.tol, vectors=0, has_pieces=False)
        self._driver, self.is_direct = driver, driver.is_direct

    def _finer_spaces(self) -> tuple[list[Space], Array]:
        is_decayed = self.accuracy.is_decayed
        degree = [
            _FINER_DEGREES + (n if decayed else 2 * math.ceil(_FINER_GROWTH * n / 2))
            for n, decayed in zip(self.space.degree, is_decayed)
        ]
        return [self.space.with_degree(degree)], ~is_decayed

    def _errors_on(self, finer: Space) -> Iterable[Field]:
        """The finer solutions themselves, since a difference would have the ranks of both."""
        accuracy = self.accuracy
        guess = float(accuracy.by_axis.max()) / (accuracy.scale or 1.0)
        tol = max(FINER_SHARE * max(self._driver.solver_tol, FINER_SHARE * guess), EPS)
        found = self._driver.references_on(finer, self, tol)
        return [Field(finer, train.on(finer.comm)) for train in found]

    def _size_of(self, error: Field, solution: Solution, finer: Space) -> float:
        terms = train_of(error) * -1.0, train_of(solution.field)
        return from_root(finer.comm, partial(_whole_error, terms, solution.accuracy))

    def _largest_value(self, solution: Solution) -> float:
        return solution.accuracy.scale

    def _data(self) -> Sequence[Surveyed]:
        return []

    def _data_bases(self) -> Sequence[PiecewiseBasis]:
        return []


def _whole_error(terms: Sequence[TensorTrain], accuracy: Accuracy) -> float:
    """The largest value of a difference, with the share that the finer space leaves of the error.

    As in the full format, only the smooth part of that hides in the difference.
    """
    profiles, size = peak_profiles(*terms)
    before, after = (
        sum(slow_tail(profile) for profile, ok in zip(own, accuracy.is_decayed) if not ok)
        for own in (accuracy.profiles, profiles)
    )
    if not (left := min(after / before, MOST_LEFT) if before else 0.0):
        return size
    smooth = [resized(term, [n // 2 + 1 for n in accuracy.degree]) for term in terms]
    return size + min(surveyed(smooth).largest, size) * left / (1 - left)


class _TrainAdaptivity(Adaptivity):
    # Eigenfunctions that tie may trade their axes from one degree to the next.
    keeps_axes_alike = False

    def _next_degree(self, attempt: Attempt) -> tuple[Shape, str]:
        degree, cause = super()._next_degree(attempt)
        space = attempt.space
        # Axes that rise together stay equal, and so share their matrices.
        kinds = [
            (basis.congruence_key, most, self.keeps_axes_alike or n > basis.degree)
            for basis, most, n in zip(space.bases, self._limit, degree)
        ]
        highest = dict(sorted(zip(kinds, degree), key=lambda pair: pair[1]))
        return tuple(highest[kind] for kind in kinds), cause

    def _is_too_dear(self, space: Space, degree: Shape, cost: float) -> bool:
        patience = max(_PATIENCE / max(space.dim, 3) / cost, _LEAST_PATIENCE)
        is_near = self._history[-1].relative <= _WITHIN_REACH * self._tol
        return max(degree) > patience * (_LAST_STRETCH if is_near else 1)
