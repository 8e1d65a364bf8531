"""The exponential of any operator that damps its high modes, in a shift-and-invert Krylov space."""

from contextlib import ExitStack
from functools import reduce

import numpy as np
import scipy.linalg

from ..._types import Array
from ...discretize.discrete_problem import DiscreteProblem
from ...errors import ConvergenceError
from ...formats.scaling import power_of_two_near
from ...parallel.collective import from_root
from ...parallel.messages import global_sum
from ...petsc import krylov
from ...petsc.runtime import PETSc
from ..discretization import mat_type
from ..limits import ITERATIVE_VECTORS, shortage
from .fastest_mode import local_growth_bound
from .integrator import Course, Integrator
from .shifted_solver import ShiftedSolver

# The shift is this over the time to be crossed, and serves for times up to so many times as long.
# About two vectors then give a digit.
_SHIFT, _REACH = 8.0, 6.0
_MOST_VECTORS, _LAG = 60, 3  # the error is the change over the last so many
_TOL_SHARE, _ROUNDING = 1 / 10, 3e-14  # the goal is that share of `tol`, but no less than this
_MOST_GROWTH = 4.0  # e-folds in the run. A faster mode could be missed while it is small.
_BREAKDOWN = 1e-15  # a new vector that shrinks to this share lies in the span of the others


class NoKrylovConvergence(ConvergenceError):
    """The operator is too far from a damping one for `KrylovExponential`."""


def suits_krylov(discrete: DiscreteProblem, course: Course) -> bool:
    """Whether `KrylovExponential` is worth trying. Collective."""
    if not (discrete.is_steady and discrete.problem.forgets_detail):
        return False
    fits = not shortage(discrete.space, _MOST_VECTORS + ITERATIVE_VECTORS)
    return fits and local_growth_bound(discrete) * course.end < _MOST_GROWTH


class KrylovExponential(Integrator):
    """Arnoldi's method on T = (A + shift M)⁻¹ M, of which M⁻¹A is the function 1/T − shift.

    Without forcing the space starts from the state. With it, it starts from the state's
    (A + shift M)⁻¹ (b − A y), so that A need not be regular.
    """

    def __init__(self, discrete: DiscreteProblem, course: Course) -> None:
        super().__init__(discrete, course)
        self._history.note_forcing(0.0)
        self._state, self._time, self._outputs = self._first.pop(), course.stretch[0], 0
        self._basis: list[Array] = []
        self._error = self._earlier_error = 0.0
        self._peak = self._history.initial_size
        self._growth = max(local_growth_bound(discrete), 0.0)
        shift = _SHIFT / (course.stretch[1] - self._time or 1.0)
        jacobian = discrete.jacobian(shift, keep_pencils=True)
        PETSc.garbage_cleanup(self._comm)
        with ExitStack() as cleanup:
            rtol, options = krylov.rtol_for(course.tol, discrete.contrast[0]), course.options
            mat, ksp, choice = cleanup.enter_context(
                krylov.ksp_for(
                    jacobian, self._comm, options.prefix, rtol, mat_type(options), self._dtype
                )
            )
            ksp.setFromOptions()
            krylov.refuse_inexact_preonly(ksp)
            self._solver = ShiftedSolver(discrete, ksp, mat, shift, choice)
            self._cleanup = cleanup.pop_all()

    def run_to(self, time: float) -> None:
        if time == self._time:
            return
        if not self._basis or (time - self._origin_time) * self._shift > _SHIFT * _REACH:
            self._restart(_SHIFT / (time - self._time))
        goal = max(_TOL_SHARE * self._course.tol * time / self._course.end, _ROUNDING)
        while True:
            weights, change = from_root(self._comm, lambda: self._weights(time - self._origin_time))
            size = float(np.linalg.norm(weights[0])) if change < np.inf else 0.0
            if change <= (allowed := goal * max(self._peak, size)):
                # A rough error has a largest value far above its norm.
                error = self._largest(self._combination(weights[1]))
                if error <= allowed or change <= _ROUNDING * max(self._peak, size):
                    break
            if len(self._basis) > _MOST_VECTORS:
                raise NoKrylovConvergence("the exponential did not converge")
            self._extend()
        tensor, self._state = self._discrete.trial.tensor, self._combination(weights[0])
        self._state = self._state if self._origin is None else self._state + self._origin
        self._peak, factor = max(self._peak, size), np.exp(self._growth * (time - self._time))
        self._earlier_error *= factor
        self._error = self._earlier_error + error + _ROUNDING * size
        self._history.note_step(tensor(self._state).largest_entry(), factor)
        self._time, self._outputs = time, self._outputs + 1
        self._course.on_step(time)

    def _combination(self, weights: Array) -> Array:
        return reduce(np.add, map(np.multiply, weights, self._basis))

    def _restart(self, shift: float) -> None:
        self._shift, self._origin_time, self._earlier_error = shift, self._time, self._error
        start, self._origin = self._state, None
        if self._history.largest_forcing:
            self._origin, residual = self._state, np.empty_like(start)
            self._discrete.residual(0.0, start, None, residual)
            start = self._solved(-residual)
        self._start_norm = self._discrete.trial.tensor(start).norm()
        self._basis = [start / (self._start_norm or 1.0)]
        self._hessenberg = np.zeros((_MOST_VECTORS + 2, _MOST_VECTORS + 1), self._dtype)
        self._is_invariant = not self._start_norm

    def _solved(self, rhs: Array) -> Array:
        unit = power_of_two_near(self._discrete.trial.tensor(rhs).norm())
        return unit * self._solver.solve(self._shift, rhs / unit)

    def _extend(self) -> None:
        tensor, k = self._discrete.trial.tensor, len(self._basis) - 1
        image = self._shift * self._solved(self._discrete.mass.apply(self._basis[k], self._comm))
        size = tensor(image).norm()
        for _ in range(2):  # once leaves rounding errors that a second time removes
            parts = global_sum(self._comm, [np.vdot(one, image) for one in self._basis])
            for part, one in zip(parts, self._basis):
                image -= part * one
            self._hessenberg[: k + 1, k] += parts
        self._hessenberg[k + 1, k] = remainder = tensor(image).norm()
        self._is_invariant = remainder <= _BREAKDOWN * size
        self._basis.append(image / (remainder or 1.0))

    def _weights(self, elapsed: float) -> tuple[Array, float]:
        """The basis's weights in the solution and in its error, and the norm of the second."""
        count = len(self._basis) - 1
        if self._is_invariant:
            weights = self._projected(count, elapsed)
            return np.array([weights, 0 * weights]), 0.0
        if count <= _LAG:
            return np.zeros((2, 0)), np.inf
        weights, earlier = self._projected(count, elapsed), self._projected(count - _LAG, elapsed)
        error = weights - np.pad(earlier, (0, _LAG))
        return np.array([weights, error]), np.nan_to_num(np.linalg.norm(error), nan=np.inf)

    def _projected(self, count: int, elapsed: float) -> Array:
        """The solution's weights from the first so many vectors."""
        if not count:
            return np.zeros(1)
        inverse = self._shift * np.linalg.inv(self._hessenberg[:count, :count])
        # The last column makes the exponential integrate the forcing.
        generator = np.zeros((count + 1, count + 1), self._dtype)
        generator[:count] = np.column_stack([self._shift * np.eye(count) - inverse, inverse[:, 0]])
        with np.errstate(all="ignore"):  # a Ritz value may stray for a step
            flow = scipy.linalg.expm(elapsed * generator)
        return self._start_norm * flow[:count, 0 if self._origin is None else count]

    @property
    def cost(self) -> float:
        return len(self._basis) * max(1, self._solver.ksp.getIterationNumber())

    def _unknowns(self) -> Array:
        return self._state

    def _time_error(self) -> float:
        return self._error

    def _progress(self) -> tuple[str, int, float]:
        method = f"exponential, by Krylov, {krylov.describe(self._solver.ksp)}"
        return method, self._outputs, 0.0

    def destroy(self) -> None:
        self._cleanup.close()
