"""Bases that hold the solution for a stretch of time, which grow until they change it no more."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...._types import Array
from ....basis.decay import peak_factor
from ....basis.interface import ConstrainedBasis
from ....fields.sampling.grid_function import GridFunction
from ....formats.mode_product import core_products
from ....formats.tensor import Tensor
from ....formats.tucker import Tucker
from ....parallel.collective import distribute_jobs
from ....parallel.messages import broadcast
from ..integrator import Course
from .core_problem import CoreProblem
from .enrichment import Directions
from .separated import SeparatedEquation
from .subspace import AxisSubspace, CoreSpace, graded_basis, largest_value
from .trial_run import TrialRun, trial_run

# A cycle adds to an axis the directions that are above the first share of the allowed error, and
# at most so many. It may be the last only if it leaves out none above the second. Empirical.
_DIRECTION_SHARE, _MOST_DIRECTIONS, _LEFT_OUT_SHARE = 1 / 10, 16, 10.0
_MOST_SHARE = 1 / 4  # of a large basis, which may gain that many
_FEWEST_DIRECTIONS = 4  # or the change could be small by chance, as when a symmetry hides one
# Once bases lack no more than this share of the state, later cycles keep the steps in time.
_ROUGHLY_RIGHT = 1e-2
# A basis with this share of its axis's functions takes them all, which spares further cycles.
_WHOLE_SHARE = {1: 0.25, 2: 0.7, 3: 0.9}
_TAIL_MARGIN = 10  # the modes of an unresolved tail may focus. Empirical.
# Below this share of the state, a change that a cycle fails to bring down by this factor is noise.
_NEAR_ROUNDING, _PROGRESS = 1e-10, 1 / 2


@dataclass
class Bases:
    """The outcome of a search.

    Attributes
    ----------
    core : CoreProblem
        The equations on the bases.
    errors, unresolved : list of float
        At each stop, the largest change that the last directions made, in two parts. The second
        is from detail that the degree does not resolve.
    is_complete : bool
        False if the search stopped at its limit on the size of a basis.
    """

    core: CoreProblem
    errors: list[float]
    unresolved: list[float]
    is_complete: bool


@dataclass
class _Cycle:
    """A trial run, each state's largest value and norm over that, and the largest norm."""

    core: CoreProblem
    run: TrialRun
    sizes: list[float]
    flatness: list[float]
    norm: float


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
        earlier: _Cycle | None = None
        steps: list[float] = []
        excess = left_out = math.inf
        while True:
            cycle = self._cycle(spans, stops, steps)
            core, comm, sizes = cycle.core, cycle.core.comm, cycle.sizes
            if core.trial.shape == self._whole.trial.shape:
                return Bases(core, [0.0] * len(stops), [0.0] * len(stops), True)
            aims = [allowed(size) for size in sizes]
            # Below the error in space, a change says nothing.
            goals = [max(aim, self._first_tail) for aim in aims]
            # Directions are measured by their coefficients, and errors by their largest values.
            goal = min(map(operator.mul, goals, cycle.flatness))
            changes = sizes if earlier is None else self._changes(cycle, earlier)
            beyond_aims = [max(min(c, goal) - a, 0) for c, goal, a in zip(changes, goals, aims)]
            outcome = partial(Bases, core, [*map(operator.sub, changes, beyond_aims)], beyond_aims)
            if earlier is not None:
                noises = np.add(cycle.run.time_errors, earlier.run.time_errors) * (not steps)
                previous, excess = excess, max(map(_ratio, changes - noises, goals))
                is_noise = max(changes) <= _NEAR_ROUNDING * max(sizes)
                is_settled = excess <= 1 or (is_noise and excess > _PROGRESS * previous)
                is_searched = _ratio(left_out, goal) <= _LEFT_OUT_SHARE * max(excess, 1)
                if broadcast(comm, is_settled and is_searched):
                    return outcome(True)
            if max(core.trial.shape) >= limit:
                return outcome(False)
            directions = cycle.run.directions
            lacking = max(float(one.sizes.max(initial=0.0)) for one in directions)
            if broadcast(comm, earlier is not None and lacking <= _ROUGHLY_RIGHT * cycle.norm):
                steps = steps or cycle.run.steps
            counts, left_out = broadcast(comm, _selection(directions, core.trial.shape, goal))
            spans = [
                *map(self._grown, self._whole.trial.axes, core.trial.subspaces, directions, counts)
            ]
            earlier = cycle

    def _grown(
        self, axis: ConstrainedBasis, old: AxisSubspace, new: Directions, count: int
    ) -> Array:
        if old.rank + count > _WHOLE_SHARE[self._whole.space.dim] * axis.unknowns:
            return axis.recombination.toarray()
        return np.hstack([old.functions, new.series[:, :count]])

    def _cycle(self, spans: Sequence[Array], stops: Sequence[float], steps: list[float]) -> _Cycle:
        core = self._core_problem(spans)
        run = trial_run(self._equation, core, self._course, stops, steps)
        cycle = _Cycle(core, run, [], [], 0.0)
        for own, stop in zip(run.cores, stops):
            state: Tensor = Tucker(own, core.trial.recombinations, core.comm)
            state = sum(core.lift(stop), state)
            size, norm = largest_value(state), state.norm()
            cycle.sizes.append(size)
            cycle.flatness.append(min(1.0, norm / size) if size else 1.0)
            cycle.norm = max(cycle.norm, norm)
        return cycle

    @cached_property
    def _first_tail(self) -> float:
        """About the error that the degree has left in the state, if nothing will damp it."""
        if self._whole.problem.forgets_detail:
            return 0.0
        profiles = self._starts[self._course.state].profiles()
        pairs = zip(self._whole.space.bases, profiles)
        tails = (basis.truncation_error(profile, np.inf) for basis, profile in pairs)
        return _TAIL_MARGIN * peak_factor(profiles) * sum(tails)

    def _core_problem(self, spans: Sequence[Array]) -> CoreProblem:
        whole, rules = self._whole, self._equation.rules
        orders = whole.problem.orders
        jobs = [
            partial(graded_basis, *axis) for axis in zip(whole.trial.axes, rules, spans, orders)
        ]
        subspaces = [*map(AxisSubspace, rules, distribute_jobs(whole.comm, jobs), orders)]
        trial = CoreSpace(whole.trial, subspaces)
        return CoreProblem(self._equation, trial, self._course.stretch[0], self._starts)

    def _changes(self, cycle: _Cycle, earlier: _Cycle) -> list[float]:
        trial, coarser = cycle.core.trial, earlier.core.trial
        overlaps = [new.tests @ old.values for new, old in zip(trial.subspaces, coarser.subspaces)]
        pairs = zip(cycle.run.cores, earlier.run.cores)
        cores = (new - core_products(old, overlaps) for new, old in pairs)
        return [largest_value(Tucker(one, trial.recombinations, cycle.core.comm)) for one in cores]


def _ratio(error: float, goal: float) -> float:
    return error / goal if goal else math.inf if error > 0 else 0.0


def _selection(
    directions: Sequence[Directions], ranks: Sequence[int], goal: float
) -> tuple[list[int], float]:
    """How many directions each axis gains, and the size of the largest of the others."""
    counts, left_out = [], 0.0
    for (_, sizes), rank in zip(directions, ranks):
        wanted = int(np.count_nonzero(sizes > _DIRECTION_SHARE * goal))
        most = max(_MOST_DIRECTIONS, int(_MOST_SHARE * rank))
        counts.append(min(max(wanted, _FEWEST_DIRECTIONS), most))
        left_out = max(left_out, sizes[counts[-1] :].max(initial=0.0))
    return counts, left_out
