"""The choice between kronspec's two PCs for one KSP, which changes if an iteration stalls."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...discretize.low_order.differential_map import differential_map_in
from ...discretize.problem import Problem
from ...errors import ConvergenceError, ProblemError
from ...kronecker.operators import TensorMap
from ..error_translation import callback_errors, petsc_callback
from ..mats.shell import operator_of
from ..monitors import note_iteration
from ..pc import LaplaceLikePC
from ..runtime import PETSc
from . import stall
from .inverse import obstacle_to
from .pc import LowOrderPC

PC_KINDS = ("auto", "laplace", "low_order")  # the values of -kronspec_pc, the default first
MAX_ITERATIONS = 2000  # empirical
_NAMES = {"laplace": "the Laplace-like PC", "low_order": "the low-order PC"}
# A problem is one of waves if they have more radians than this over half of the box, unless its
# reaction also has a barrier so many times higher than the waves' term.
_WAVE_RADIANS, _BARRIER_OVER_WAVE = 10, 10
_DEGREES_PER_RADIAN = 2  # on a coarser grid, differences misplace a wave too far to be of use
_SHIFT_FALL = 4  # a time step that has grown by this factor makes another problem for a PC


class _Lesson(NamedTuple):
    kind: str
    reason: str


# The PC that last solved each living problem after a choice, for every later KSP to start with.
_lessons: WeakKeyDictionary[Problem, _Lesson] = WeakKeyDictionary()


class _Monitor:
    """A KSP's monitor, which passes the least residuals so far to a judge while it has one."""

    def __init__(self) -> None:
        self.judge: Callable[[list[float]], None] | None = None
        self._norms: list[float] = []

    def __call__(self, ksp: Any, iteration: int, norm: float) -> None:
        if self.judge is None:
            return
        note_iteration(ksp, iteration, norm)
        del self._norms[iteration:]  # a restart repeats a number, and a new solve starts at 0
        self._norms.append(min([norm, *self._norms[-1:]]))
        if 0 < self._norms[-1] < math.inf:
            with petsc_callback():
                self.judge(self._norms)


class PCChoice:
    """Which PC a KSP has, and why. Creation and methods are collective.

    The Laplace-like PC comes first, and is left as soon as it is slow if the low-order one is
    promising. Otherwise a PC is left only when it is hopeless. A PC that the user chose stays, and
    nothing is watched outside `solve` and `watching`, since the user may call the KSP too.

    Parameters
    ----------
    ksp : KSP
    operator : TensorMap
        That of its Pmat.
    kind : str or None
        One of the PC_KINDS, or None to leave the PC to the options.
    is_exact : bool
        Whether the operator is Laplace-like.

    Attributes
    ----------
    iterations : int
        Those of the last `solve`, with all the PCs that it tried.
    has_stalled : bool
        Whether the last `solve` gave up.
    """

    def __init__(self, ksp: Any, operator: TensorMap, kind: str | None, is_exact: bool) -> None:
        self._ksp, self._operator, self._source = ksp, operator, differential_map_in(operator)
        self.iterations, self.has_stalled = 0, False
        self._context: LaplaceLikePC | LowOrderPC | None = None
        self._kind, self._reason = "laplace", ""
        self._failed: set[str] = set()  # the kinds that were hopeless
        self._monitor: _Monitor | None = None
        self._probed_shift = math.inf
        problem = self._source.differences.problem if self._source else None
        is_users = problem is None or problem.preconditioner is not None
        self._is_automatic = kind == "auto" and not (is_exact or is_users)
        if kind is None:
            return
        lesson = _lessons.get(problem) if problem and self._is_automatic else None
        if kind != "auto":
            if kind == "low_order" and self._obstacle is not None:
                raise ProblemError(f"-kronspec_pc low_order is not available: {self._obstacle}")
            self._use(kind, "-kronspec_pc asks for it")
        elif lesson is not None and (lesson.kind == "laplace" or self._obstacle is None):
            self._use(*lesson)
        else:
            self._use("laplace", "")

    @cached_property
    def _obstacle(self) -> str | None:
        """Why the low-order PC is not available, or None if it is."""
        if self._source is None:
            return "the operator was not made from an equation"
        return obstacle_to(self._source.differences)

    @cached_property
    def _wave_term(self) -> float:
        """The size of the negative reaction in a problem of waves, and 0 in any other."""
        assert self._source is not None
        least, greatest = self._source.differences.reaction_range(self._source.shift)
        unit = self._source.differences.problem.scales.unit
        has_waves = -least > max(_WAVE_RADIANS**2 * unit, greatest / _BARRIER_OVER_WAVE)
        return -least if has_waves else 0.0

    @property
    def is_low_order_faithful(self) -> bool:
        """Whether the low-order inverse is available, and near the operator's: not for waves."""
        return self._obstacle is None and not self._wave_term

    def _is_worth_leaving(self, steps: int) -> bool:
        """Whether the low-order PC promises more than a Laplace-like one that is slow so far."""
        if self._source is None or self._obstacle is not None:
            return False
        if not self._wave_term:
            return True
        differences = self._source.differences
        stiffness = differences.problem.scales.stiffness
        return steps >= stall.STEPS_TO_JUDGE_WAVES and all(
            self._wave_term <= stiffness(axis) * (degree / _DEGREES_PER_RADIAN) ** 2
            for axis, degree in enumerate(differences.trial.space.degree)
            if differences.problem.orders[axis] == 2
        )

    def _use(self, kind: str, reason: str) -> None:
        pc, previous = self._ksp.pc, self._context
        self._kind, self._reason = kind, reason
        if kind == "low_order":
            self._context = LowOrderPC(self._operator, reason)
        else:
            self._context = LaplaceLikePC()
            self._context._reason = reason
            if previous is not None:
                self._context.setFromOptions(pc)
        pc.setType("python")
        pc.setPythonContext(self._context)

    @property
    def _may_change(self) -> bool:
        """Whether the choice is kronspec's, and the user has not changed the KSP since."""
        ksp = self._ksp
        if not self._is_automatic or ksp.getType() == "preonly" or ksp.pc.getType() != "python":
            return False
        return ksp.pc.getPythonContext() is self._context

    @property
    def _is_on_trial(self) -> bool:
        """Whether the PC is the Laplace-like one for no better reason than that it comes first."""
        return not self._reason and self._may_change

    def switch(self, fault: str) -> bool:
        """Change to the other PC if that may help, and return whether it was changed.

        `fault` completes a clause about the present PC, as "stalled" does.
        """
        other = "low_order" if self._kind == "laplace" else "laplace"
        if not self._may_change or other in self._failed or self._obstacle is not None:
            return False
        assert self._source is not None
        degree = " x ".join(map(str, self._source.differences.trial.space.degree))
        self._use(other, f"{_NAMES[self._kind]} {fault} at degree {degree}")
        return True

    def remember(self) -> None:
        """Let the problem's later KSPs start with this PC, which has done its job."""
        if self._source is None or not self._reason:
            return
        # What happened on a grid too coarse for the waves says nothing of a finer one.
        if not self._is_automatic or self._is_worth_leaving(MAX_ITERATIONS):
            _lessons[self._source.differences.problem] = _Lesson(self._kind, self._reason)

    def solve(self, b: Any, x: Any) -> None:
        """Run the KSP, and run it again with another PC for as long as it fails and there is one.

        The caller judges the outcome, from the KSP's reason and `has_stalled`.
        """
        ksp = self._ksp
        self.iterations, self.has_stalled = 0, False
        self._failed.clear()
        if ksp.getType() == "preonly":
            with callback_errors():
                ksp.solve(b, x)
            self.iterations = ksp.getIterationNumber()
            return
        limit, is_users_limit = ksp.getTolerances()[3], self._has_users_limit
        with ExitStack() as cleanup:
            cleanup.callback(ksp.setTolerances, max_it=limit)
            guess = None
            if self._may_change:
                cleanup.callback(ksp.setErrorIfNotConverged, ksp.getErrorIfNotConverged())
                ksp.setErrorIfNotConverged(False)
                if ksp.getInitialGuessNonzero():
                    guess = x.copy()  # a poor PC may leave something far worse
                    cleanup.callback(guess.destroy)
            while True:
                self._run(b, x, is_users_limit)
                left = limit - self.iterations if is_users_limit else limit
                if ksp.getConvergedReason() > 0 or left <= 0:
                    return
                if not self.switch("stalled" if self.has_stalled else "failed"):
                    return
                ksp.setTolerances(max_it=left)
                if guess is not None:
                    guess.copy(x)

    def solve_from(self, b: Any, x: Any, has_guess: bool) -> None:
        """`solve`, from x or from zero. A user who calls the KSP too gets its setting back."""
        setting = self._ksp.getInitialGuessNonzero()
        self._ksp.setInitialGuessNonzero(has_guess)
        try:
            self.solve(b, x)
        finally:
            self._ksp.setInitialGuessNonzero(setting)

    def _run(self, b: Any, x: Any, is_users_limit: bool) -> None:
        """Run the KSP once, and cut it short if it stalls."""
        ksp, rtol, is_on_trial = self._ksp, self._ksp.getTolerances()[0], self._is_on_trial
        verdict = ""

        def judge(norms: list[float]) -> None:
            nonlocal verdict
            if verdict:
                return
            if is_on_trial and stall.is_slow(norms, rtol) and self._is_worth_leaving(len(norms)):
                verdict = "slow"
            elif not is_users_limit and self._is_hopeless(norms):
                verdict = "hopeless"
            if verdict:
                # petsc4py 3.18 can replace the test of convergence, but cannot add to it.
                ksp.setTolerances(max_it=min(len(norms), ksp.getTolerances()[3]))

        with self._judged_by(judge), callback_errors():
            ksp.solve(b, x)
        self.iterations += ksp.getIterationNumber()
        self.has_stalled = bool(verdict) and ksp.getConvergedReason() < 0
        if verdict != "slow":
            self._failed.add(self._kind)

    @property
    def _has_users_limit(self) -> bool:
        is_given = PETSc.Options(self._ksp.getOptionsPrefix()).hasName("ksp_max_it")
        return bool(is_given or self._ksp.getTolerances()[3] != MAX_ITERATIONS)

    def _is_hopeless(self, norms: list[float]) -> bool:
        if not stall.is_time_to_judge(norms):
            return False
        ksp = self._ksp
        rtol, atol, _, _ = ksp.getTolerances()
        start = self._norm_of_rhs() if ksp.getInitialGuessNonzero() else norms[0]
        return stall.is_hopeless(norms, max(rtol * start, atol), MAX_ITERATIONS)

    def _norm_of_rhs(self) -> float:
        """Return the norm to which PETSc's rtol is relative, when there is a guess."""
        ksp, rhs = self._ksp, self._ksp.getRhs()
        with ExitStack() as cleanup:
            cleanup.callback(rhs.destroy)
            if ksp.getNormType() != PETSc.KSP.NormType.PRECONDITIONED:
                return float(rhs.norm())
            image = rhs.duplicate()
            cleanup.callback(image.destroy)
            ksp.pc.apply(rhs, image)
            return float(image.norm())

    @contextmanager
    def _judged_by(self, judge: Callable[[list[float]], None]) -> Iterator[None]:
        if self._monitor is None:
            self._monitor = _Monitor()
            self._ksp.setMonitor(self._monitor)
        outer, self._monitor.judge = self._monitor.judge, judge
        try:
            yield
        finally:
            self._monitor.judge = outer

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Raise ConvergenceError from any hopeless solve that an EPS or a TS starts meanwhile."""

        def judge(norms: list[float]) -> None:
            if self._is_hopeless(norms):
                raise ConvergenceError(self.stall_message(len(norms) - 1))

        with ExitStack() as cleanup:
            if self._ksp.getType() != "preonly" and not self._has_users_limit:
                cleanup.enter_context(self._judged_by(judge))
            yield

    def probe(self) -> None:
        """Settle the choice by a solve of its own, for a TS, whose solves cannot be repeated.

        Call it whenever the Pmat may have changed. It does nothing unless the choice is open and
        the shift is much lower than at the last probe.
        """
        if not self._is_on_trial:
            return
        pmat = self._ksp.getOperators()[1]
        source = differential_map_in(operator_of(pmat))
        if source is None or abs(source.shift) * _SHIFT_FALL >= self._probed_shift:
            return
        self._probed_shift = abs(source.shift)
        if self._obstacle is not None:
            return
        x, b = pmat.createVecs()
        with ExitStack() as cleanup:
            cleanup.callback(x.destroy)
            cleanup.callback(b.destroy)
            # A source with all the modes, which decay as those of a function with a kink do.
            first, *others = (1 / (1.0 + np.arange(n)) ** 2 for n in source.shape_out)
            with b as entries:
                owned = source.differences.trial.layout.owned
                entries[:] = np.ravel(math.prod(np.ix_(first[owned], *others)))
            self.solve(b, x)
        if self.has_stalled:
            raise ConvergenceError(self.stall_message(self.iterations))
        if self._ksp.getConvergedReason() > 0:
            self.remember()

    def stall_message(self, iterations: int) -> str:
        """Return the words for a solve that was given up after so many iterations."""
        ksp = self._ksp
        name = f"PC {ksp.pc.getType()}"
        if name == "PC python" and ksp.pc.getPythonContext() is self._context:
            name = _NAMES[self._kind] + (f" ({self._reason})" if self._reason else "")
        message = (
            f"the linear solve did not converge: {ksp.getType()} with {name} stalled, and was "
            f"given up after {iterations} iterations"
        )
        if self._is_automatic and self._obstacle is not None:
            message += f". The low-order PC is not available: {self._obstacle}"
        return f"{message}. Set -{ksp.getOptionsPrefix() or ''}ksp_max_it to let it run on"
