"""A quiet run on given bases, which shows the states that they give and what they lack."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...._types import Array
from ..choice import integrator_on, run_to
from ..collocation import Collocation
from ..integrator import Course, Integrator
from .core_problem import CoreProblem
from .enrichment import Directions, Enrichment
from .separated import SeparatedEquation

# An exponential takes no steps, so it is stopped at these shares of the run. Each gap is the one
# before or twice that, which spares `FactoredExponential` a new start.
_LOOKS = 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4
_KRYLOV_LOOKS = _LOOKS[-3:]  # which one Krylov space reaches
# A residual counts in full if it lasts this share of the run, or is that of a state that is wanted.
_FULL_WEIGHT_SHARE = 1 / 4
# Where nothing but the state moves, a step is looked at if the run has gone on by this share.
_LEAST_GAP = 1 / 32


@dataclass
class TrialRun:
    """What a trial run has found.

    Attributes
    ----------
    cores, time_errors : list
        At each stop, the whole core of the trial part, and its error in time.
    directions : list of Directions
    steps : list of float
        The end of each step, if `Collocation` has chosen them.
    """

    cores: list[Array]
    time_errors: list[float]
    directions: list[Directions]
    steps: list[float]


def trial_run(
    equation: SeparatedEquation,
    core: CoreProblem,
    course: Course,
    stops: Sequence[float],
    steps: Sequence[float] = (),
) -> TrialRun:
    """Run a course up to the last of some stops. Collective.

    The `steps` of an earlier run spare it their checks, and give it the same error in time.
    """
    start, duration = course.stretch[0], stops[-1] - course.stretch[0]
    enrichment, last = Enrichment(equation, core, duration), start
    taken: list[float] = []
    show_progress = course.on_step

    def look(time: float) -> None:
        nonlocal last
        taken.append(time)
        if not course.is_adaptive:  # or else each time would be taken for a step to retrace
            show_progress(time)
        gap = time - last
        if core.is_steady and gap < _LEAST_GAP * (time - start) and time not in stops:
            return
        state = core.trial_part(core.trial.tensor(integrator._unknowns()), time)
        weight = min(1.0, abs(gap) / (_FULL_WEIGHT_SHARE * duration))
        enrichment.note_residual(equation.at(time), state, 1.0 if time in stops else weight)
        # Data may come and go within a step.
        between = [] if core.is_steady else [*core.sampled.values()]
        before = equation.at(last)
        for instant in between:
            enrichment.note_residual(instant, state, weight / len(between))
            if core.problem.has_moving_data:
                enrichment.note_motion(before, instant)
        core.sampled.clear()
        last = time

    shares = _LOOKS if core.is_laplace_like else _KRYLOV_LOOKS
    looks = [start + share * duration for share in shares if core.is_steady and not course.step]
    times = sorted({*(steps or looks), *stops})
    course = replace(course, stretch=(start, times[0]), on_step=look)
    cores, errors = [], []
    with course.options.active():
        if steps:
            integrator: Integrator = Collocation(core, replace(course, step=course.end))
        else:
            integrator = integrator_on(core, course)
        try:
            for time in times:
                integrator = run_to(integrator, time)
                if time in stops:
                    unknowns = core.trial.tensor(integrator._unknowns())
                    cores.append(core.trial_part(unknowns, integrator._data_time(time)).copy())
                    errors.append(integrator._time_error())
        finally:
            integrator.destroy()
    is_chosen = isinstance(integrator, Collocation) and course.step is None
    # A run that was repeated has gone back to the start.
    repeats = [k for k in range(1, len(taken)) if taken[k] <= taken[k - 1]]
    chosen = taken[max(repeats, default=0) :] if is_chosen else []
    return TrialRun(cores, errors, enrichment.directions(start + duration / 2), chosen)
