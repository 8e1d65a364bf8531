"""A discrete problem in the hands of a TS."""

import math
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..._types import Array
from ...discretize.discrete_problem import DiscreteProblem
from ...errors import ConvergenceError
from ...petsc import krylov
from ...petsc.error_translation import callback_errors, petsc_callback, reason_name
from ...petsc.mats.shell import create_mat
from ...petsc.runtime import PETSc
from ...petsc.vectors import as_vec, held_type, slab_of, writing
from ..discretization import mat_type
from . import growth
from .extrapolation import extrapolated_step
from .integrator import Course, Integrator
from .schemes import Scheme
from .shifted_solver import ShiftedSolver
from .stages import StageWatch

STEP_TOL = 1e-6  # of adaptive steps, relative to the initial state
# Times that differ by less than this share of a step are the same, and so are any that differ by
# rounding.
_SAME_IN_STEPS, _SAME_TIME = 1e-9, 1e-14
# A first output within this share of a step comes before the starting steps would end, so they are
# scaled down to it. They are not otherwise, since a very short step leaves thin layers at faces.
_EARLY_OUTPUT = 1e-3
# A starting step is at least this share of the time, or it would be lost in the time's rounding.
_SHORTEST_START = 1e-12
# An adaptive Runge–Kutta scheme starts with this share of a step. PETSc takes an extra one first,
# which ignores the end time, and which another run can retrace only if it is never rejected.
_ADAPTIVE_START = 2.0**-12
# With a shift this far above 1 / dt PETSc wants the mass matrix, and rescales the Mat in place.
_MASS_MATRIX_SHIFT = 1e10


def keep_matrix(ts: Any, mat: Any, cleanup: ExitStack) -> None:
    """Let a Runge–Kutta TS find its Mat again.

    Its extra first step ends by resetting the SNES, which then asks the DM for a Mat. Left to
    itself, that would make a dense one.
    """
    dm = ts.getDM()
    cleanup.callback(dm.destroy)
    dm.setCreateMatrix(lambda _: mat)


class Stepper(Integrator):
    """One of PETSc's own schemes, with the step of its course."""

    def __init__(self, discrete: DiscreteProblem, course: Course) -> None:
        super().__init__(discrete, course)
        assert course.step is not None
        self._step, self._tol, self._options = course.step, course.tol, course.options
        self._stretch, start = course.stretch, course.stretch[0]
        unknowns = self._first.pop().astype(held_type(self._dtype), copy=False)

        PETSc.garbage_cleanup(discrete.comm)
        with ExitStack() as cleanup:
            self._state = as_vec(unknowns, self._shape, discrete.comm)
            cleanup.callback(self._state.destroy)
            self._set_up_ts(start, cleanup)
            self._cleanup = cleanup.pop_all()

    def _set_up_ts(self, start: float, cleanup: ExitStack) -> None:
        comm, options = self._discrete.comm, self._options
        self._scheme = scheme = Scheme.from_options(options)
        self._latest_steps: list[float] = []
        jacobian = self._discrete.jacobian(1 / self._step, keep_pencils=True)
        self._mat = create_mat(jacobian, comm, mat_type(options), dtype=self._dtype)
        self._ts = ts = PETSc.TS().create(comm)
        residual = self._state.duplicate()
        for petsc_object in (residual, self._mat, ts):
            cleanup.callback(petsc_object.destroy)
        ts.setOptionsPrefix(options.prefix or None)
        ts.setType(scheme.name)
        ts.setEquationType(PETSc.TS.EquationType.ODE_IMPLICIT)
        ts.setIFunction(self._residual, residual)
        ts.setIJacobian(self._update_jacobian, self._mat)
        if scheme.is_runge_kutta:
            keep_matrix(ts, self._mat, cleanup)
        ts.setMaxSteps(np.iinfo(np.int32).max)
        ts.setTolerances(rtol=STEP_TOL, atol=STEP_TOL * (self._history.initial_size or 1.0))
        ts.setPostStep(self._after_step)
        ts.getSNES().setType("ksponly")
        self._ksp = ts.getSNES().getKSP()
        cleanup.callback(krylov.destroy, self._ksp)
        rtol = krylov.rtol_for(self._tol, self._discrete.contrast[0])
        self._choice = krylov.set_defaults(self._ksp, jacobian, rtol)
        ts.setFromOptions()
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        rtol = self._ksp.getTolerances()[0]
        self._stages = StageWatch(ts.getSNES(), rtol, always=scheme.needs_final_residual)
        self._solver = ShiftedSolver(self._discrete, self._ksp, self._mat, 1 / self._step)
        self._growth = growth.GrowthWatch(self._solver, self._history.mass_size)
        ts.setTime(start)
        ts.setTimeStep(self._step)
        ts.setSolution(self._state)
        self._ksp.setOperators(self._mat)
        krylov.refuse_inexact_preonly(self._ksp)

    def run_to(self, time: float) -> None:
        if time - self._ts.getTime() > _SAME_TIME * time:
            if self._scheme.is_fixed:
                for stop in self._stops(time):
                    self._run_fixed_steps(stop)
            else:
                self._run_until(time, self._starting_step() or self._ts.getTimeStep())

    def step_to(self, time: float) -> None:
        if first := self._starting_step():
            self._run_until(self._ts.getTime() + 2 * first, first)
        if time - self._ts.getTime() > _SAME_TIME * time:
            self._run_until(time, math.inf)

    def _unknowns(self) -> Array:
        return self._own_slab(self._state)

    def _own_slab(self, vec: Any) -> Array:
        """A Vec's slab for reading, which is real for a real problem on a complex PETSc too."""
        slab = slab_of(vec, self._shape)
        return np.ascontiguousarray(slab.real) if self._dtype.kind == "f" else slab

    def destroy(self) -> None:
        self._cleanup.close()

    def _stops(self, end: float) -> list[float]:
        """The times to run to with fixed steps: the last whole step, and then `end`.

        Left to itself, PETSc would shorten the last two steps.
        """
        now, step = self._ts.getTime(), self._step
        stops = [now + math.floor((end - now) / step + _SAME_IN_STEPS) * step]
        first = step if end - now > _EARLY_OUTPUT * step else end - now
        if not self._ts.getStepNumber():
            lengths = (share * first for share in self._scheme.starting_shares)
            stops += [now + max(length, _SHORTEST_START * now) for length in lengths]
        inside = {stop for stop in stops if now < stop < end - _SAME_IN_STEPS * first}
        return [*sorted(inside), end]

    def _starting_step(self) -> float | None:
        """The first step of an adaptive Runge–Kutta scheme, if that is still to be taken."""
        if not self._scheme.is_runge_kutta or self._ts.getStepNumber():
            return None
        start, first_output = self._stretch
        length = _ADAPTIVE_START * min(self._step, first_output - start)
        return max(length, _SHORTEST_START * start)

    def _run_fixed_steps(self, stop: float) -> None:
        """Run to a stop, and mend each step of a multistep scheme that lacks an even history.

        PETSc takes such a step too, and so gets the mended state into its history. That must be
        set between two solves: within one, a change of the state restarts the scheme.
        """
        ts, scheme = self._ts, self._scheme
        while scheme.bdf_order and (now := ts.getTime()) < stop - _SAME_TIME * stop:
            end = now + self._step if stop - now > (1 + _SAME_IN_STEPS) * self._step else stop
            self._latest_steps = [*self._latest_steps[-scheme.bdf_order :], end - now]
            if scheme.keeps_order(self._latest_steps):
                # So do the steps from here to the stop, which are whole ones.
                further = min(round((stop - end) / self._step), scheme.bdf_order)
                self._latest_steps += [self._step] * further
                break
            before = self._unknowns().copy()
            self._run_until(end, self._step)
            mended = extrapolated_step(
                self._solver, before, (now, end), scheme.bdf_order, self._note_time
            )
            with writing(self._state, self._shape) as entries:
                entries[...] = mended
        if ts.getTime() < stop - _SAME_TIME * stop:
            self._run_until(stop, self._step)

    def _run_until(self, stop: float, step: float) -> None:
        ts = self._ts
        ts.setMaxTime(stop)
        ts.setTimeStep(min(step, stop - ts.getTime()))
        self._stages.resume()
        with self._choice.watching(), callback_errors():
            ts.solve(self._state)
        if ts.getConvergedReason() != PETSc.TS.ConvergedReason.CONVERGED_TIME:
            name = reason_name(PETSc.TS.ConvergedReason, ts.getConvergedReason())
            inner = reason_name(PETSc.KSP.ConvergedReason, self._ksp.getConvergedReason())
            raise ConvergenceError(
                f"the time stepping did not converge: {ts.getType()} stopped with {name} at "
                f"t = {ts.getTime():.6g} (the last linear solve ended with {inner})"
            )

    def _progress(self) -> tuple[str, int, float]:
        method = f"{self._ts.getType()}, {krylov.describe(self._ksp)}"
        return method, self._ts.getStepNumber(), self._stages.residual

    def _note_time(self, time: float) -> None:
        """Take in a time at which a scheme uses the data and the operator."""
        self._solver.move_to(self._at(time))
        self._history.note_forcing(time)

    # What the TS calls

    def _residual(self, ts: Any, time: float, y: Any, rate: Any, result: Any) -> None:
        with petsc_callback(), writing(result, self._shape) as out:
            self._note_time(time)
            # The first residual of each stage has no rate, which saves a product.
            rates = slab_of(rate, self._shape) if rate.norm(PETSc.NormType.INFINITY) else None
            self._discrete.residual(time, slab_of(y, self._shape), rates, out)

    def _update_jacobian(
        self, ts: Any, time: float, y: Any, rate: Any, shift: float, mat: Any, pmat: Any
    ) -> None:
        with petsc_callback():
            self._note_time(time)
            self._solver.set_shift(shift.real)
            self._choice.probe()
        if shift.real * self._step > _MASS_MATRIX_SHIFT:
            self._solver.shift = None

    def _after_step(self, ts: Any) -> None:
        with petsc_callback():
            history, scales = self._history, self._discrete.problem.scales
            time, size = ts.getTime(), self._state.norm(PETSc.NormType.INFINITY)
            growth.refuse_blow_up(size, time, history)
            step = time - ts.getPrevTime()
            if step <= 0:
                return  # it failed, and `_run_until` will say why
            self._growth = self._growth.following(self._solver)
            self._growth.refuse_long_step(step)
            self._growth.refuse_unstable_theta(step, self._scheme.theta)
            history.note_step(size, self._growth.largest_factor(step, self._scheme.theta))
            operator_size = history.mass_size / step + scales.total_stiffness * max(self._shape)
            self._stages.check(history.largest_forcing + operator_size * size, time)
            if ts.getStepNumber().bit_count() == 1:  # at steps 1, 2, 4, …, which costs nothing
                history.note_state(self._discrete.trial.tensor(self._unknowns()))
            self._course.on_step(time)
