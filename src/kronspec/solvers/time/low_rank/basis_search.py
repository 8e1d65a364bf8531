"""Bases that hold the solution for a stretch of time, which grow until they change it no more."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...._types import Array
from ....fields.field import Field
from ....fields.sampling.grid_function import GridFunction
from ....formats.tensor import Tensor
from ....formats.tucker import Tucker
from ....parallel.collective import distribute_jobs
from ....parallel.messages import broadcast
from ..integrator import Course
from .core_problem import CoreProblem
from .separated import SeparatedEquation
from .subspace import AxisSubspace, CoreSpace, graded_basis
from .trial_run import TrialRun, trial_run

# A cycle adds to an axis the directions that are above the first share of the allowed error, and
# at most so many. It may be the last only if it leaves out none above the second. Empirical.
_DIRECTION_SHARE, _MOST_DIRECTIONS, _LEFT_OUT_SHARE = 1 / 10, 16, 10.0
# Below this share of the state, a change that a cycle fails to bring down by this factor is noise.
_NEAR_ROUNDING, _PROGRESS = 1e-10, 1 / 2


@dataclass
class Bases:
    """The outcome of a search.

    Attributes
    ----------
    core : CoreProblem
        The equations on the bases.
    errors : list of float
        At each stop, the largest change that the last directions made.
    is_complete : bool
        False if the search stopped at its limit on the size of a basis.
    """

    core: CoreProblem
    errors: list[float]
    is_complete: bool


class BasisSearch:
    """Cycles of a trial run and a basis update, from the start of a course. Collective.

    Parameters
    ----------
    starts : mapping
        The coefficients of the course's state, and of any velocity.
    """

    def __init__(
        self, equation: SeparatedEquation, course: Course, starts: Mapping[GridFunction, Tensor]
    ) -> None:
        self._equation, self._course, self._starts = equation, course, starts
        self._whole = equation.discrete

    def bases(
        self,
        spans: Sequence[Array],
        stops: Sequence[float],
        allowed: Callable[[float], float],
        limit: int,
    ) -> Bases:
        """Bases that contain `spans`, for errors at the stops that are `allowed` for their size."""
        earlier: tuple[CoreSpace, TrialRun] | None = None
        excess = left_out = math.inf
        while True:
            core = self._core_problem(spans)
            run = trial_run(self._equation, core, self._course, stops)
            states = [Tucker(one, core.trial.recombinations, core.comm) for one in run.cores]
            sizes = [self._size(state, stop) for state, stop in zip(states, stops)]
            goals = [allowed(size) for size in sizes]
            changes = [*sizes]
            if earlier is not None:
                changes = self._changes(core.trial, run, *earlier)
                noises = np.add(run.time_errors, earlier[1].time_errors)
                previous, excess = excess, _largest_ratio(changes - noises, goals)
                is_noise = max(changes) <= _NEAR_ROUNDING * max(sizes)
                is_settled = excess <= 1 or (is_noise and excess > _PROGRESS * previous)
                if broadcast(core.comm, is_settled and left_out <= _LEFT_OUT_SHARE * max(excess, 1)):
                    return Bases(core, changes, True)
            if core.trial.shape == self._whole.trial.shape:
                return Bases(core, [0.0] * len(stops), True)
            if max(core.trial.shape) >= limit:
                return Bases(core, changes, False)
            # Directions are measured by their coefficients, and errors by their largest values.
            norms = [state.norm() for state in states]
            goal = min(g * min(1.0, n / (s or 1.0) or 1.0) for g, n, s in zip(goals, norms, sizes))
            counts, left_out = broadcast(core.comm, _selection(run, goal))
            spans = [
                np.hstack([own, new.series[:, :count]])
                for own, new, count in zip(core.trial.recombinations, run.directions, counts)
            ]
            earlier = core.trial, run

    def _core_problem(self, spans: Sequence[Array]) -> CoreProblem:
        whole, rules = self._whole, self._equation.rules
        orders = whole.problem.orders
        jobs = [partial(graded_basis, *axis) for axis in zip(whole.trial.axes, rules, spans, orders)]
        subspaces = [*map(AxisSubspace, rules, distribute_jobs(whole.comm, jobs), orders)]
        trial = CoreSpace(whole.trial, subspaces)
        return CoreProblem(self._equation, trial, self._course.stretch[0], self._starts)

    def _size(self, trial_part: Tensor, time: float) -> float:
        return self._largest(sum(self._equation.at(time).lift, trial_part))

    def _largest(self, coefficients: Tensor) -> float:
        return Field(self._whole.space, coefficients)._largest_value()

    def _changes(
        self, trial: CoreSpace, run: TrialRun, coarser: CoreSpace, earlier: TrialRun
    ) -> list[float]:
        overlaps = [new.tests @ old.values for new, old in zip(trial.subspaces, coarser.subspaces)]
        changes = (new - Tucker(old, overlaps).to_array() for new, old in zip(run.cores, earlier.cores))
        return [self._largest(Tucker(one, trial.recombinations, trial.space.comm)) for one in changes]


def _largest_ratio(errors: Sequence[float], goals: Sequence[float]) -> float:
    return max(error / goal if goal else float(error > 0) for error, goal in zip(errors, goals))


def _selection(run: TrialRun, goal: float) -> tuple[list[int], float]:
    """How many directions each axis gains, and the size of the largest other over the goal."""
    counts, left_out = [], 0.0
    for _, sizes in run.directions:
        wanted = int(np.count_nonzero(sizes > _DIRECTION_SHARE * goal))
        counts.append(min(max(wanted, 1), _MOST_DIRECTIONS))
        left_out = max(left_out, sizes[counts[-1] :].max(initial=0.0))
    return counts, left_out / goal if goal else math.inf if left_out else 0.0
