"""A run of a system by one of PETSc's own TS types, which the user has asked for."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..._types import Array
from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.equations import Equations
from ...discretize.system.evaluation import Instant, Jets
from ...discretize.system.stacks import largest, mixed
from ...errors import ConvergenceError, ProblemError, counted
from ...petsc.blocks import create_block_mat, write_parts
from ...petsc.error_translation import callback_errors, petsc_callback, reason_name
from ...petsc.options import SolverOptions
from ...petsc.runtime import PETSc
from ..time.schemes import Scheme
from ..time.stepper import STEP_TOL, keep_matrix
from .jacobian import Jacobian
from .newton import MOST_STEPS, ROUNDING
from .run import Run

_KSP_RTOL = 1e-6
# The rate of moving boundary data is a difference of fourth order over this share of a step.
_DIFFERENCE_SHARE, _DIFFERENCE = 0.05, np.array([-25, 48, -36, 16, -3]) / 12
_LANDED = 1e-9  # of a step: a time so near to the goal is the goal
_LEAST_STEP = 1e-14  # of the time, to which a much shorter one adds nothing


def refuse_unfit(scheme: Scheme, has_multipliers: bool) -> None:
    """Raise `ProblemError` if PETSc's scheme would not have its order on a system."""
    fit = ("beuler", "bdf") if has_multipliers else ("beuler", "bdf", "cn", "theta", "arkimex")
    if scheme.name not in fit or scheme.bdf_order > 2:
        raise ProblemError(
            f"a {'system with a multiplier' if has_multipliers else 'nonlinear run or a system'} "
            f"takes the TS types {', '.join(fit)}, and bdf up to order 2. For a higher order leave "
            "out -ts_type"
        )


class PetscRun(Run):
    """A TS whose Vec has the change from the initial state, less that of the boundary data."""

    def __init__(
        self,
        system: DiscreteSystem,
        options: SolverOptions,
        tol: float,
        scheme: Scheme,
        step: float,
    ) -> None:
        super().__init__(system, options, tol)
        self._scheme, self._step, self._is_set_up = scheme, step, False
        self._jacobian = Jacobian(system, 1, options.prefix, self.is_dense)
        self._cleanup = ExitStack()
        self._lifts: tuple[float, list[Array], list[Array]] | None = None

    def _set_up(self) -> None:
        jacobian, self._first = self._jacobian, self.state
        equations = self._equations(0.0, 1 / self._step)
        jacobian.set_state(equations, at := equations.at())
        jacobian.set_levels(equations.rate)
        sizes = np.maximum(self.sizes, jacobian.estimated_sizes(equations.residual(at)))
        jacobian.set_scales(sizes, equations.rate)
        self._mat, self._ts = mat, ts = (
            create_block_mat(jacobian),
            PETSc.TS().create(self.system.comm),
        )
        self._vec, residual = mat.createVecs()
        for one in (mat, self._vec, residual, ts):
            self._cleanup.callback(one.destroy)
        self._vec.zeroEntries()
        ts.setOptionsPrefix(self.options.prefix or None)
        ts.setIFunction(self._function, residual)
        ts.setIJacobian(self._linearize, mat)
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        if self._scheme.is_runge_kutta:
            keep_matrix(ts, mat, self._cleanup)
        ts.setMaxSteps(np.iinfo(np.int32).max)
        ts.setTimeStep(self._step)
        ts.setTolerances(rtol=STEP_TOL, atol=STEP_TOL)  # the Vec is in units of each unknown's size
        snes, goal = ts.getSNES(), max(self.tol, 100 * ROUNDING)
        # The residual is scaled to the unknowns, which are increments and so no measure of a step.
        snes.setTolerances(rtol=goal, atol=goal / 10, stol=goal, max_it=MOST_STEPS)
        # The start of a Runge–Kutta scheme resets the PC, which would lose its splits.
        jacobian.configure(snes.ksp, may_split=not self._scheme.is_runge_kutta)
        snes.ksp.setTolerances(rtol=_KSP_RTOL)
        ts.setFromOptions()
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setPostStep(self._after_step)
        self._is_set_up = True

    @property
    def method(self) -> str:
        if not self._is_set_up:
            return self._scheme.name
        solver = self._jacobian.method(self._ts.getSNES().ksp)
        return f"{self._scheme.name}, {counted(self.steps, 'step')} by Newton, {solver}"

    def close(self) -> None:
        self._cleanup.close()

    def _equations(self, time: float, shift: float, y: Any = None, rate: Any = None) -> Equations:
        """Those whose time derivative is `rate` at y, and changes by `shift` times y's change."""
        system, (base, rates) = self.system, self._lift_at(time)
        equations = Equations(system, self.problem.form, base)
        if y is not None:
            equations.base = equations.states(self._stacks(y))
            rates = Equations(system, (), rates).states(self._stacks(rate))
        offsets = Jets(
            system, {i: shift * s - r for i, (s, r) in enumerate(zip(equations.base, rates))}
        )
        equations.instant = Instant(
            [time], np.full((1, 1), shift), [*map(offsets, range(len(base)))]
        )
        return equations

    def _lift_at(self, time: float) -> tuple[list[Array], list[Array]]:
        """The initial state with the boundary data of a time, and its rate."""
        if self._lifts is None or (self.problem.moves and self._lifts[0] != time):
            step = _DIFFERENCE_SHARE * self._step
            times = time + step * np.arange(len(_DIFFERENCE))
            lifts = self.system.lifted(self._first, [*times], is_lifted=not self.problem.moves)
            rates = [mixed(_DIFFERENCE[None] / step, own - own[:, :1]) for own in lifts]
            self._lifts = time, [own[:, :1] for own in lifts], rates
        return self._lifts[1:]

    def _stacks(self, vec: Any) -> list[Array]:
        return [*self._jacobian.stacks(self._jacobian.split(vec)).values()]

    def _function(self, ts: Any, time: float, y: Any, rate: Any, f: Any) -> None:
        with petsc_callback():
            equations = self._equations(time, 0.0, y, rate)
            residual = dict(enumerate(equations.residual(equations.at())))
            write_parts(f, self._jacobian.parts(residual, are_rows=True))

    def _linearize(
        self, ts: Any, time: float, y: Any, rate: Any, shift: float, mat: Any, pmat: Any
    ) -> None:
        with petsc_callback():
            equations = self._equations(time, shift, y, rate)
            self._jacobian.set_state(equations, equations.at())
            mat.assemble()

    def _after_step(self, ts: Any) -> None:
        with petsc_callback():
            self.time, self.steps = ts.getTime(), ts.getStepNumber()
            has_far_to_go = ts.getMaxTime() - self.time > _LANDED * self._step
            if has_far_to_go and ts.getTimeStep() < _LEAST_STEP * self.time:
                raise ConvergenceError(
                    f"the steps have shrunk to rounding at t = {self.time:.6g}, where the solution "
                    "may blow up"
                )
            base = self._lift_at(self.time)[0]
            stacks = Equations(self.system, self.problem.form, base).states(
                self._stacks(ts.getSolution())
            )
            self.state = [stack[:, 0] for stack in stacks]
            self.sizes = np.maximum(
                self.sizes, largest(self.state, self.system.comm) * ~self._is_multiplier
            )
            if not self._on_step():
                ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)

    def run_to(self, time: float, on_step: Callable[[], bool]) -> None:
        if time == 0 and self._is_multiplier.any():
            raise ProblemError(
                "with -ts_type a multiplier has no value at t = 0: leave that time out"
            )
        self.make_consistent()
        if not self._is_set_up:
            self._set_up()
        ts, self._on_step = self._ts, on_step
        # PETSc starts a Runge–Kutta scheme with a step of first order, which must be short.
        shares = sorted(self._scheme.starting_shares) if self.time == 0 else []
        for goal in [*(s * self._step for s in shares if s * self._step < time), time]:
            if goal - self.time <= _LANDED * self._step:
                continue
            ts.setMaxTime(goal)
            ts.setTimeStep(
                min(
                    self._step if self._scheme.is_fixed or not self.steps else ts.getTimeStep(),
                    goal - self.time,
                )
            )
            before = self.iterations
            with callback_errors():
                ts.solve(self._vec)
            self.iterations, self.residual = (
                before + ts.getKSPIterations(),
                ts.getSNES().getFunctionNorm(),
            )
            if (reason := ts.getConvergedReason()) == PETSc.TS.ConvergedReason.CONVERGED_USER:
                return
            if goal - self.time > _LANDED * self._step:
                name = reason_name(PETSc.TS.ConvergedReason, reason)
                raise ConvergenceError(
                    f"the TS stopped with {name} at t = {self.time:.6g}. A shorter dt may help"
                )
