"""Newton's method for a system's equations, as PETSc's SNES."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array
from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.equations import Equations
from ...discretize.system.evaluation import Evaluation
from ...discretize.system.stacks import largest
from ...errors import counted
from ...parallel.messages import broadcast, global_sum
from ...petsc.blocks import create_block_mat, write_parts
from ...petsc.error_translation import callback_errors, petsc_callback, reason_name
from ...petsc.monitors import show_newton_steps
from ...petsc.options import SolverOptions
from ...petsc.runtime import PETSc
from .jacobian import MOST_DENSE, Jacobian, has_chosen_pc

MOST_STEPS = 30
ROUNDING = 4e-15  # no relative error below this is aimed at
# A step below this share of the unknowns that fails to shrink, or to reduce the residual, is noise.
_NOISE = 1e-7
_LOOSEST_RTOL, _TIGHTEST_RTOL = 1e-2, 1e-14  # of a linear solve
_GOAL_MARGIN = 10  # between a goal and its tolerance, unless convection uses that up
_FIRST_CURVATURE = 10.0  # the next step over the square of the last, until two have shown it
_LEAST_SHARE_OF_GUESS = 1e-6  # an unknown that tends to zero is measured against this
_LEAST_RESIDUAL = 1e-13  # beside the terms, where another method than this one's test decides
_USERS_TESTS = ("snes_rtol", "snes_atol", "snes_stol")


@dataclass
class Outcome:
    """Where an iteration has ended. `failure` says why it has not converged, if it has not.

    `error` is about the relative error that is left. `residual` is beside the equations' terms.
    """

    y: list[Array]
    steps: int = 0
    iterations: int = 0
    error: float = 0.0
    residual: float = 0.0
    failure: str = ""
    is_outside_domain: bool = False


class Newton:
    """A SNES for equations in `count` states on one space. Its methods are collective.

    It stops on the size of its steps, for each unknown beside that unknown's own. Where GMRES
    fails on a small problem, dense factors take over.
    """

    def __init__(
        self, system: DiscreteSystem, count: int, options: SolverOptions, is_dense: bool = False
    ) -> None:
        self._system, self._count, self._options = system, count, options
        self._start(is_dense and system.size <= MOST_DENSE)

    def _start(self, is_dense: bool) -> None:
        options = self._options
        self.jacobian = Jacobian(self._system, self._count, options.prefix, is_dense)
        self._mat, self._snes = (
            create_block_mat(self.jacobian),
            PETSc.SNES().create(self._system.comm),
        )
        self._x, self._f = self._mat.createVecs()
        snes = self._snes
        snes.setOptionsPrefix(options.prefix or None)
        snes.setFunction(self._function, self._f)
        snes.setJacobian(self._linearize, self._mat)
        snes.setTolerances(rtol=_TIGHTEST_RTOL, atol=0.0, stol=0.0, max_it=MOST_STEPS)
        self.jacobian.configure(snes.ksp)
        snes.setFromOptions()
        show_newton_steps(snes)
        self._has_own_test = snes.getType() == "newtonls" and not any(
            map(options.has, _USERS_TESTS)
        )
        self._has_own_rtol = not any(map(options.has, ("ksp_rtol", "ksp_atol", "snes_ksp_ew")))
        self._has_own_atol = not (self._has_own_test or options.has("snes_atol"))
        self._has_own_limit = not options.has("snes_max_it")
        if self._has_own_test:
            snes.setConvergenceTest(self._test)

    @property
    def method(self) -> str:
        return self.jacobian.method(self._snes.ksp)

    @property
    def kind(self) -> str:
        """The nonlinear method in a word."""
        return "Newton" if self._snes.getType() == "newtonls" else self._snes.getType()

    def solve(
        self,
        equations: Equations,
        goal: float,
        *,
        start: list[Array] | None = None,
        least_sizes: Array | float = 0.0,
        expected: float = 1.0,
        most_steps: int = MOST_STEPS,
        rate: float | None = None,
    ) -> Outcome:
        """Iterate to a relative error of `goal`, from a start whose own is about `expected`.

        Errors are measured as for changes at a relative `rate`, by default the slowest.
        """
        jacobian, snes, comm = self.jacobian, self._snes, self._system.comm
        at, self._rate = equations.at(start), rate or self._system.problem.slowest_rate
        start = start or equations.zeros()
        jacobian.set_state(equations, at)
        jacobian.set_levels(equations.rate)
        residual = equations.residual(at)
        if not np.isfinite(largest(residual, comm)).all():
            return Outcome(start, failure=at.domain_fault(), is_outside_domain=True)
        sizes = np.maximum(largest([*at.stacks], comm), least_sizes)
        self._least_sizes = np.maximum(_LEAST_SHARE_OF_GUESS * sizes, least_sizes)
        if expected >= 1:
            sizes = np.maximum(sizes, jacobian.estimated_sizes(residual))
        jacobian.set_scales(sizes, equations.rate)
        self._equations, self._goal, self._fault = equations, max(goal, ROUNDING), ""
        self._expected, self._last_step, self._error = expected, math.nan, math.inf
        write_parts(self._x, jacobian.parts(dict(enumerate(start))))
        self._remember(self._x, at, residual)
        self._linearized, self._sizes = at, sizes
        if self._has_own_atol:
            snes.setTolerances(atol=max(goal, _LEAST_RESIDUAL))
        if self._has_own_limit:
            snes.setTolerances(max_it=most_steps)
        with callback_errors():
            snes.solve(None, self._x)
        outcome = self._outcome()
        del self._at, self._linearized, self._residual
        is_linear_failure = (
            snes.getConvergedReason() == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
        )
        is_small = self._system.size <= MOST_DENSE and not jacobian.is_dense
        if outcome.failure and is_linear_failure and is_small and self._may_change_pc:
            self.close()
            self._start(is_dense=True)
            again = self.solve(
                equations,
                goal,
                start=outcome.y,
                least_sizes=least_sizes,
                most_steps=most_steps,
                rate=rate,
            )
            again.steps, again.iterations = (
                again.steps + outcome.steps,
                again.iterations + outcome.iterations,
            )
            return again
        return outcome

    @property
    def _may_change_pc(self) -> bool:
        return not (has_chosen_pc(self._options) or self._options.has("ksp_max_it"))

    def _outcome(self) -> Outcome:
        snes, reasons = self._snes, PETSc.SNES.ConvergedReason
        reason, failure, error = snes.getConvergedReason(), "", self._error
        if reason == reasons.DIVERGED_LINE_SEARCH and (step := self._step_size()) < _NOISE:
            write_parts(
                self._x,
                [
                    a - b
                    for a, b in zip(
                        self._before, self.jacobian.split(snes.getSolutionUpdate()).values()
                    )
                ],
            )
            error = step * _LOOSEST_RTOL
        elif reason == reasons.DIVERGED_LINEAR_SOLVE:
            name = reason_name(PETSc.KSP.ConvergedReason, snes.ksp.getConvergedReason())
            failure = f"the linear solver failed with {name}"
        elif reason < 0:
            steps = counted(snes.getIterationNumber(), "step")
            failure = f"SNES stopped with {reason_name(reasons, reason)} after {steps}"
            failure += f", where {self._fault}" if self._fault else ""
        y = [*self.jacobian.stacks(self.jacobian.split(self._x)).values()]
        residual = self._f.norm()
        counts = snes.getIterationNumber(), snes.getLinearSolveIterations()
        return Outcome(y, *counts, error if error < math.inf else residual, residual, failure)

    def _remember(self, x: Any, at: Evaluation, residual: list[Array]) -> None:
        self._point, self._at, self._residual = x.getArray(readonly=True).copy(), at, residual

    def _evaluate(self, x: Any) -> None:
        if global_sum(
            self._system.comm, np.count_nonzero(x.getArray(readonly=True) != self._point)
        ):
            at = self._equations.at([*self.jacobian.stacks(self.jacobian.split(x)).values()])
            self._remember(x, at, self._equations.residual(at))

    def _function(self, snes: Any, x: Any, f: Any) -> None:
        with petsc_callback():
            self._evaluate(x)
            write_parts(f, self.jacobian.parts(dict(enumerate(self._residual)), are_rows=True))
            if not math.isfinite(f.norm()):  # the line search then takes a shorter step
                self._fault = self._at.domain_fault()

    def _linearize(self, snes: Any, x: Any, mat: Any, pmat: Any) -> None:
        with petsc_callback():
            self._evaluate(x)
            jacobian = self.jacobian
            self._before: Sequence[Array] = [part.copy() for part in jacobian.split(x).values()]
            if self._at is not self._linearized:
                is_same = self._system.problem.is_linear or self._last_step < _LOOSEST_RTOL
                jacobian.set_state(self._equations, self._at, keeps_pc=is_same)
                self._linearized = self._at
            mat.assemble()
            if self._has_own_rtol:
                # No linear solve need be better than the step after it will be small.
                rtol = 0.0 if self._system.problem.is_linear else min(self._expected, _LOOSEST_RTOL)
                atol = self._goal * (self._scales() / jacobian.scales).min() / 2
                rtol, atol = broadcast(jacobian.comm, (rtol, atol))
                snes.ksp.setTolerances(
                    rtol=max(rtol * self._ratio, _TIGHTEST_RTOL), atol=atol * self._ratio
                )

    @property
    def _ratio(self) -> float:
        """About the least that a preconditioned residual is of the error, but for a margin."""
        problem = self._system.problem
        margin = _GOAL_MARGIN if problem.is_linear or problem.timing else 1
        return min(margin * self.jacobian.least_ratio, 1.0)

    def _scales(self) -> Array:
        scales = self.jacobian.frozen.scales(self._sizes, self._rate)
        return np.where(scales > 0, scales, self.jacobian.scales)

    def _step_size(self) -> float:
        """The largest relative change of an unknown that the last linear solve asked for."""
        parts = self.jacobian.split(self._snes.getSolutionUpdate()).values()
        squares = global_sum(self._system.comm, [part @ part for part in parts])
        step = (np.sqrt(squares / self._count) * self.jacobian.scales / self._scales()).max()
        return broadcast(self._system.comm, float(step))

    def _test(self, snes: Any, steps: int, norms: tuple[float, float, float]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        with petsc_callback():
            if not math.isfinite(norms[2]):
                return reasons.DIVERGED_FUNCTION_DOMAIN
            if norms[2] == 0:
                self._error = 0.0
                return reasons.CONVERGED_FNORM_ABS
            if steps == 0:
                return 0
            self._evaluate(self._x)
            self._sizes = np.maximum(
                largest([*self._at.stacks], self._system.comm), self._least_sizes
            )
            step, last = self._step_size(), self._last_step
            curvature = _FIRST_CURVATURE if math.isnan(last) else max(step / last**2, 1.0)
            linear = (
                snes.ksp.getResidualNorm()
                * (self.jacobian.scales / self._scales()).max()
                / self._ratio
            )
            if snes.ksp.getType() == "preonly":
                linear = step
            nonlinear = 0.0 if self._system.problem.is_linear else min(curvature * step, 1.0) * step
            self._expected = self._error = broadcast(self._system.comm, linear + nonlinear)
            self._last_step = step
            if self._error <= self._goal or _NOISE > step > last / 2:
                return reasons.CONVERGED_SNORM_RELATIVE
            return reasons.DIVERGED_MAX_IT if steps >= snes.getTolerances()[3] else 0

    def close(self) -> None:
        """Destroy PETSc's objects."""
        pc = self._snes.ksp.pc
        if pc.getType() == "python":
            pc.setPythonContext(None)
        for one in (self._snes, self._x, self._f, self._mat):
            one.destroy()
