"""A run of a nonlinear equation or a system, on spaces that grow as the solution needs.

The error at an output time is the distance to a *shadow* run on a finer space, which without a dt
also has a scheme of higher order and a tighter tolerance. A finer space starts again from t = 0.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.problem import SystemProblem
from ...errors import BREAKS_ADVICE, Caution, ConvergenceError
from ...fields.field import Field
from ...fields.space import Space
from ...parallel.messages import broadcast
from ...petsc.options import SolverOptions
from ..accuracy import Accuracy
from ..estimator.attempt import Solution
from ..limits import require_room
from ..time.progress import Progress
from ..time.schemes import Scheme
from .adaptivity import Pace, first_space, pace_of
from .attempt import (
    MOST_ROUNDING,
    VECTORS,
    SystemAttempt,
    assessed,
    guessed_accuracy,
    levelled,
    without_multipliers,
)
from .balance import Balance
from .linear_solver import error_options
from .petsc_run import PetscRun, refuse_unfit
from .radau import RadauRun
from .run import Run

FIXED_STAGES = 2  # with a dt, which gives order 3
_STAGES = ((1e-9, 7), (1e-4, 5), (1.0, 3))  # without one, up to each tolerance
_STEP_SHARE, _SHADOW_SHARE, _LEAST_STEP_TOL = 0.2, 0.1, 2e-15  # of `tol`, and of that
_EXPECTED_SHARE = 1e-4  # of a larger error in space, which is all that the shadow's steps need
_MOST_FINER = 1.2  # the shadow's degree over the run's
_MOST_FAILURES = 2  # of unresolved runs, which may be the degree's fault or else a true blow-up
# An error from the start is pursued while each finer space divides it by the first number, up to
# the second in coefficients times iterations.
_LEAST_PROGRESS, _PATIENCE = 1.3, 2e6
_ROUGH_START = Caution(
    "the solution is not smooth at first, as is so if the initial state does not fit the conditions"
    f"; {BREAKS_ADVICE}"
)
_CHEAP_DENSE = 20  # unknowns, from which dense factors make each of them dearer
_LANDED = 1e-9  # of a time: a run so near to it is there
_TIGHTENING, _LEAST_GAIN, _MOST_TIGHTENINGS = 100, 3, 2
_UNDERSTATEMENT = 30  # an error of so many times what decay shows is not that of the space
# A run stops for a finer space when decay shows the first relative error, after the second share of
# the way. Before that, detail may be what is left of a rough initial state.
_UNRESOLVED, _SETTLED, _LOOKS = 1e-3, 0.25, 24


class Evolution:
    """The states at one output time after another. Its methods are collective.

    Attributes
    ----------
    roughest : dict
        Each unknown's accuracy from decay at its worst, before and after the run has settled.
    least_blamed : float
        The least error at this output time that was put down to the run's start.
    """

    def __init__(
        self,
        problem: SystemProblem,
        step: float | None,
        scheme: Scheme | None,
        options: SolverOptions,
    ) -> None:
        assert problem.timing is not None
        self._problem, self._step, self._scheme, self._options = problem, step, scheme, options
        if scheme is not None:
            refuse_unfit(scheme, any(problem.structure.is_multiplier))
        self._failures = 0
        self._shadow_options = error_options(options, problem.names)
        self.roughest: dict[bool, list[Accuracy]] = {}
        self.least_blamed = np.inf
        self.tol = problem.request.tol
        self._stages = FIXED_STAGES if step else next(n for tol, n in _STAGES if self.tol <= tol)
        self._step_tol, self._tightenings = _STEP_SHARE * self.tol, 0
        self.adaptivity, self._space = first_space(problem, self._stages)
        self._pace = pace_of(problem) if problem.timing.end and not step else Pace()
        self._run: Run | None = None
        self._shadow: Run | None = None
        self.progress = Progress(problem.timing.end, problem.comm)

    def state_at(self, time: float) -> list[Solution]:
        """The solution for each unknown at the next output time, with its accuracy confirmed."""
        self._time, self.least_blamed = time, np.inf
        self.adaptivity.forget()
        return self.adaptivity.refine(self._space, self._attempt_on).solutions

    def _new_run(self, space: Space, tol: float, is_shadow: bool = False) -> Run:
        stages = self._stages + (is_shadow and not self._step)
        require_room(space, VECTORS * stages * len(self._problem.names))
        system = DiscreteSystem(self._problem, space)
        options = self._shadow_options if is_shadow else self._options
        tol = max(tol, _LEAST_STEP_TOL)
        if self._scheme is not None and self._step:
            return PetscRun(system, options, tol, self._scheme, self._step)
        return RadauRun(system, options, tol, stages, self._step, self._pace)

    def _attempt_on(self, space: Space) -> "_TimeAttempt":
        run = self._advance(space, may_stop=self._problem.request.degree is None)
        attempt = _TimeAttempt(self, run, is_early=run.time < self._time * (1 - _LANDED))
        if run.steps and not attempt.is_early:
            attempt.look_for_hidden_features(run.system)
            attempt.note_balance(run.system, run.state, run.time)
        elif run.steps and not (self._problem.is_rough or attempt.has_jump):
            Balance(run.system, run.state, run.scales(), run.time).refuse_plain()
        return attempt

    def _advance(self, space: Space, may_stop: bool) -> Run:
        if self._run is None or self._run.system.space is not space:
            self._drop_runs()
            self._run, self._space = self._new_run(space, self._step_tol), space
            self.roughest = {}
        run, self._next_look = self._run, _SETTLED * self._time

        def goes_on() -> bool:
            self.progress.show(run.time)
            if run.time >= self._next_look:
                self._next_look = run.time + self._time / _LOOKS
                return self._is_resolved(run) or not may_stop
            if run.steps.bit_count() == 1:
                self._is_resolved(run)
            return True

        try:
            run.run_to(self._time, goes_on)
        except ConvergenceError:
            if not may_stop or self._failures == _MOST_FAILURES or self._is_resolved(run):
                raise
            self._failures += 1
        return run

    def _is_resolved(self, run: Run) -> bool:
        """Look at the decay of the state, and remember the worst so far."""
        own = enumerate(zip(run.state, run.scales()))
        guesses = [
            guessed_accuracy(run.system, i, slab, scale, run.error) for i, (slab, scale) in own
        ]
        primal = Accuracy.worst(without_multipliers(self._problem, guesses))
        is_settled, comm = run.time >= _SETTLED * self._time, run.system.comm
        before = self.roughest.get(is_settled)
        if broadcast(comm, not before or _truncation(guesses) > _truncation(before)):
            self.roughest[is_settled] = guesses
        return broadcast(comm, primal.truncation < max(_UNRESOLVED, self.tol))

    def finished(self) -> Run:
        """The run at the output time, on the space that it has."""
        return self._advance(self._space, may_stop=False)

    def errors_on(self, finer: Space, expected: float) -> tuple[list[Field], Run]:
        """The distance of the run from its shadow, where decay has `expected` a relative error."""
        assert self._run is not None
        tol = self._step_tol * (1 if self._step else _SHADOW_SHARE)
        tol = broadcast(
            finer.comm, max(tol, min(expected, _UNRESOLVED) * _EXPECTED_SHARE, _LEAST_STEP_TOL)
        )
        shadow = self._shadow
        if not (
            shadow and shadow.system.space.holds(finer) and shadow.tol <= _UNDERSTATEMENT * tol
        ):
            if self._shadow is not None:
                self._shadow.close()
            self._shadow = None
            with self._shadow_options.active():
                self._shadow = self._new_run(finer, tol, is_shadow=True)
        shadow = self._shadow
        assert shadow is not None
        with shadow.options.active():
            shadow.run_to(self._time, lambda: True)
        own = shadow.system.transferred(self._run.state, self._run.system.space)
        errors = levelled(shadow.system, [*map(np.subtract, shadow.state, own)])
        return [*map(shadow.system.field, errors)], shadow

    def tighten(self) -> bool:
        """Start again with shorter steps, if those may still help."""
        if (
            self._step
            or self._tightenings == _MOST_TIGHTENINGS
            or self._step_tol <= _LEAST_STEP_TOL
        ):
            return False
        self._step_tol, self._tightenings = self._step_tol / _TIGHTENING, self._tightenings + 1
        self._pace = self._pace._replace(slack=self._pace.slack / _TIGHTENING)
        self._drop_runs()
        return True

    def _drop_runs(self) -> None:
        for run in (self._run, self._shadow):
            if run is not None:
                run.close()
        self._run = self._shadow = None

    def close(self) -> None:
        self._drop_runs()
        self.progress.close()


def _truncation(guesses: list[Accuracy]) -> float:
    return Accuracy.worst(guesses).truncation


class _TimeAttempt(SystemAttempt):
    """The state of a run, which `is_early` if it has stopped for a finer space."""

    most_finer = _MOST_FINER

    def __init__(self, evolution: Evolution, run: Run, is_early: bool) -> None:
        self._evolution, self.is_early = evolution, is_early
        super().__init__(run.system, self._assessed(run), evolution.tol, FIXED_STAGES)
        self.is_hopeless &= not is_early
        if is_early and not run.problem.has_pieces:
            pairs = zip(self.space.degree, self.accuracy.by_axis / (self.accuracy.scale or 1.0))
            doubled = tuple(2 * n if error > _UNRESOLVED / 10 else n for n, error in pairs)
            self.least_degree = broadcast(self.space.comm, doubled)
        self.cost = max(run.iterations, 1) * len(run.state)
        self.cost *= max(run.system.size / _CHEAP_DENSE, 1) if run.is_dense else 1

    def _assessed(self, run: Run) -> list[Solution]:
        state, scales = levelled(run.system, run.state), run.scales()
        solutions = assessed(
            run.system,
            state,
            scales,
            method=run.method,
            iterations=run.steps,
            residual=run.residual,
            error=run.error,
            time=run.time,
        )
        for solution, scale in zip(solutions, scales):
            solution.accuracy.relate_to(max(scale, solution.accuracy.least_scale))
            for guesses in self._evolution.roughest.values():
                # Detail that has since decayed may have left an error, which the shadow must see.
                solution.accuracy.is_decayed &= Accuracy.worst(guesses).by_axis < run.tol
        return solutions

    def _errors_on(self, finer: Space) -> Iterable[Field]:
        expected = self.accuracy.truncation / (self.accuracy.scale or 1.0)
        errors, shadow = self._evolution.errors_on(finer, expected)
        self.check_balance(shadow.system, shadow.state)
        return errors

    def confirm(self) -> None:
        if self.accuracy.is_final:
            return
        evolution, comm = self._evolution, self.space.comm
        if self.is_early:
            self.solutions, self.is_early = self._assessed(evolution.finished()), False
            self.least_degree = None
        before = np.inf
        while True:
            guessed = self.accuracy.relative
            super().confirm()
            error = self.accuracy.relative
            is_explained = error < _UNDERSTATEMENT * guessed or self.problem.is_rough
            if broadcast(comm, error <= self.tol or is_explained):
                return
            if self._blames(evolution.roughest.get(True), error):
                return
            if not (broadcast(comm, error * _LEAST_GAIN < before) and evolution.tighten()):
                break
            before, self.solutions = error, self._assessed(evolution.finished())
        if not self._blames(evolution.roughest.get(False), error):
            for accuracy in (solution.accuracy for solution in self.solutions):
                if accuracy.rounding > MOST_ROUNDING * accuracy.scale:
                    accuracy.time, accuracy.rounding = accuracy.rounding, 0.0
        else:
            # That error falls only like a power of the degree.
            is_stuck = broadcast(comm, error * _LEAST_PROGRESS > evolution.least_blamed)
            self.is_hopeless |= is_stuck or self.space.entries * self.cost > _PATIENCE
            evolution.least_blamed = min(error, evolution.least_blamed)
            for solution in self.solutions:
                solution.accuracy.cautions = [*solution.accuracy.cautions, _ROUGH_START]

    def _blames(self, guesses: list[Accuracy] | None, error: float) -> bool:
        """If an earlier state's decay explains an error, share that among the axes as it does."""
        is_explained = guesses is not None and error < _UNDERSTATEMENT * _truncation(guesses)
        if guesses is None or not broadcast(self.space.comm, is_explained):
            return False
        worst = Accuracy.worst(guesses)
        for solution, guess in zip(self.solutions, guesses):
            measured = solution.accuracy
            solution.accuracy = replace(
                guess,
                scale=measured.scale,
                by_axis=worst.by_axis / worst.truncation * measured.estimate,
                is_final=True,
                solver=0.0,
                cautions=measured.cautions,
                disagreements=measured.disagreements,
                has_jump=measured.has_jump,
            )
        return True
