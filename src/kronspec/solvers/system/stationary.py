"""E = 0 for a nonlinear equation or a system, from a low degree up."""

import math
from collections.abc import Iterable
from contextlib import closing, suppress

import numpy as np

from ..._types import Array
from ...basis.pieces.piecewise import PiecewiseBasis
from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.equations import Equations
from ...discretize.system.problem import SystemProblem
from ...discretize.system.stacks import largest
from ...errors import ConvergenceError, ProblemError, counted
from ...fields.field import Field
from ...fields.grid import Grid
from ...fields.pieces.refiner import with_bases
from ...fields.request import DEFAULT_TOL
from ...fields.sampling.grid_function import ComputedFunction
from ...fields.sampling.sampler import Sampler
from ...fields.space import Space
from ...parallel.messages import broadcast
from ...petsc.options import SolverOptions
from ..estimator.attempt import Solution
from ..limits import require_room
from .adaptivity import first_space, halved
from .attempt import (
    MOST_ROUNDING,
    VECTORS,
    SystemAttempt,
    assessed,
    guessed_accuracy,
    levelled,
    warn_of,
)
from .continuation import Path
from .jacobian import has_chosen_pc
from .linear_solver import LinearSolver, error_options
from .newton import Newton, Outcome

_GOAL_SHARE = 1 / 10  # of `tol`, for the error that Newton's method leaves
_ERROR_RTOL = 2e-2  # of the solve for the error
_COARSE_GOAL = 1e-6  # of the solves that only lead up to the first space
# A state on the way with a relative error above this may have failed for that, and so the degree
# is doubled, at most so many times and up to so many coefficients.
_UNRESOLVED, _MOST_DOUBLINGS, _MOST_DOUBLED_ENTRIES = 1e-3, 5, 40**3
_NO_ROUNDING = 1e-5  # Newton's method would not have converged under so large a rounding error
_POLISH = 30  # by which the goal is tightened, where the solver may have left too much
_NO_DIGIT = 0.5  # with this relative error, there may be no solution near the one that was found
_VANISHED = (
    1e-6  # of the guess: a solution so small may be zero, which Newton's method never reaches
)


def _dome(grid: Grid) -> Array:
    return math.prod(grid.along(axis, 1 - x**2) for axis, x in enumerate(grid.reference))  # type: ignore[return-value]


_DOME = ComputedFunction(_dome)  # a guess for equations that degenerate where the slope is zero


def solve_system(problem: SystemProblem, options: SolverOptions) -> list[Field]:
    """The field of each unknown, with its report. `options` must be active. Collective."""
    request, (adaptivity, space) = problem.request, first_space(problem)
    require_room(space, VECTORS * len(problem.names))
    driver = _Driver(problem, options)
    space = driver.lead_up_to(space)
    last = adaptivity.refine(space, driver.solve_on)
    _refuse_non_solution(last)
    warn_of(problem, last.solutions, adaptivity.cause)
    return [solution.reported(request.tol) for solution in last.solutions]


def _refuse_non_solution(attempt: SystemAttempt) -> None:
    problem, worst = attempt.problem, attempt.primal_accuracy
    if attempt.has_jump or not broadcast(problem.comm, worst.relative > _NO_DIGIT):
        return
    if broadcast(problem.comm, worst.rounding > worst.truncation):
        raise ConvergenceError(
            "the Jacobian is singular to working precision: there is no solution, or there are many"
        )
    if not problem.is_linear:
        raise ConvergenceError(
            f"what solves the equations at degree {worst.degree} is far from solving them at a "
            "higher one. The degree is too low, or there is no solution"
        )


class _Failure(ConvergenceError):
    """No solution on one space, which `may_be_coarse` if the last state was unresolved."""

    def __init__(self, message: str, may_be_coarse: bool = False) -> None:
        super().__init__(message)
        self.may_be_coarse = may_be_coarse


class _Driver:
    """Solves on finer and finer spaces, each from the last one's solution.

    `unexplained` is the last error that decay did not show.
    """

    def __init__(self, problem: SystemProblem, options: SolverOptions) -> None:
        self._problem, self._options = problem, options
        self._last: tuple[list[Array], Space] | None = None
        self._expected, self._most_iterations = 1.0, 1
        self._is_dense = problem.dim == 1 and not has_chosen_pc(options)
        self._attempt: SystemAttempt | None = None
        self._goal, self._may_polish = _GOAL_SHARE * problem.request.tol, True
        self._goal = self._goal if problem.is_linear else min(self._goal, _COARSE_GOAL)
        if any(problem.structure.is_multiplier):
            # In a corner, the errors of all a multiplier's coefficients add up.
            self._goal = min(self._goal, max(self._goal / _POLISH, _GOAL_SHARE * DEFAULT_TOL))
        self._route, self._steps, self.unexplained = "", 0, np.inf

    def lead_up_to(self, first: Space) -> Space:
        """Find a guess on coarser spaces, and return the space to go on from."""
        problem = self._problem
        if problem.is_linear:
            for space in halved(first, problem.data_degree)[-1:]:
                with suppress(_Failure):
                    self._solved(space, self._goal)
            return first
        spaces = [*halved(first, problem.guess_degree), first, *self._doubled(first)]
        for space in spaces:
            if space is first and self._last is not None:
                break
            try:
                self._solved(space, _COARSE_GOAL)
            except _Failure as failure:
                if space is spaces[-1] or not failure.may_be_coarse:
                    raise ConvergenceError(*failure.args) from None
                self._last = None
            else:
                if space.entries >= first.entries:
                    return space
        return first

    def _doubled(self, space: Space) -> list[Space]:
        """The spaces to try in turn if this one is too coarse to have a solution."""
        request, spaces = self._problem.request, [space]
        for _ in range(_MOST_DOUBLINGS if request.degree is None else 0):
            pairs = zip(map(PiecewiseBasis.of, spaces[-1].bases), request.max_degree)
            bases = [
                b.with_degrees([max(n, min(2 * n, most)) for n in b.degrees]) for b, most in pairs
            ]
            if (
                spaces[-1].entries
                < (finer := with_bases(space, bases)).entries
                <= _MOST_DOUBLED_ENTRIES
            ):
                spaces.append(finer)
        return spaces[1:]

    def solve_on(self, space: Space) -> "_StationaryAttempt":
        for own in (spaces := [space, *self._doubled(space)]):
            try:
                system, path, outcome, scales, method = self._solved(own, self._goal)
                break
            except _Failure as failure:
                is_doubted = self._attempt is not None and self._attempt.least_degree is not None
                if own is spaces[-1] or not (failure.may_be_coarse or is_doubted):
                    raise ConvergenceError(*failure.args) from None
        state = levelled(system, path.state)
        figures = {
            "iterations": path.iterations,
            "residual": outcome.residual,
            "error": outcome.error,
        }
        solutions = assessed(system, state, scales, method=method, **figures)  # type: ignore[arg-type]
        attempt = _StationaryAttempt(system, solutions, self._options, self._is_dense, self)
        self._attempt = attempt
        attempt.look_for_hidden_features(system)
        attempt.note_balance(system, path.state)
        self._most_iterations = max(self._most_iterations, path.iterations)
        attempt.cost = self._most_iterations * len(state)
        return attempt

    def polished(self, space: Space) -> list[Solution]:
        """The solutions after a solve to a tighter goal, or none if that has been tried."""
        if not self._may_polish or self._options.matching("(snes|ksp)_(type|[ras]tol|max_it)"):
            return []
        self._goal, self._may_polish, attempt = self._goal / _POLISH, False, self._attempt
        solutions, self._attempt = self.solve_on(space).solutions, attempt
        return solutions

    def _solved(
        self, space: Space, goal: float
    ) -> tuple[DiscreteSystem, Path, Outcome, Array, str]:
        problem = self._problem
        require_room(space, VECTORS * len(problem.names))
        system = DiscreteSystem(problem, space)
        with closing(Newton(system, 1, self._options, self._is_dense)) as newton:
            path, outcome = self._found(system, newton, goal)
            self._steps += path.steps
            if self._last is None:
                path.settle_on_zero(_VANISHED)
            self._is_dense, method = newton.jacobian.is_dense, newton.method
            if not problem.is_linear:
                method = f"{newton.kind} ({counted(self._steps, 'step')}{self._route}), {method}"
            state = levelled(system, path.state)
            scales = broadcast(
                space.comm, newton.jacobian.frozen.scales(largest(state, space.comm))
            )
        self._last, self._expected = (path.state, space), self._decay(system, state, scales)
        return system, path, outcome, scales, method

    def _decay(self, system: DiscreteSystem, state: list[Array], scales: Array) -> float:
        """The relative error of a state, as decay tells it."""
        guesses = [
            guessed_accuracy(system, i, *pair, 0.0) for i, pair in enumerate(zip(state, scales))
        ]
        return broadcast(system.comm, min(max(one.relative for one in guesses), 0.5))

    def _guesses(self, system: DiscreteSystem) -> list[list[Array]]:
        if self._last is not None:
            return [system.transferred(*self._last)]
        given, problem = self._problem.states, self._problem
        guesses = [system.conforming(system.interpolated(given))]
        if not problem.is_linear and not all(given):
            # Zero is often outside a function's domain, or makes the Jacobian singular.
            one = Sampler(1.0, problem.dim, "the guess")
            guesses.append(system.conforming(system.interpolated([own or one for own in given])))
            guesses.append(system.conforming(system.interpolated([own or _DOME for own in given])))
        return guesses

    def _found(self, system: DiscreteSystem, newton: Newton, goal: float) -> tuple[Path, Outcome]:
        paths, failed = [Path(system, newton, guess, goal) for guess in self._guesses(system)], []
        for path in paths:
            if not (outcome := path.direct(self._expected if self._last else 1.0)).failure:
                return path, outcome
            failed.append((path, outcome))
        first = failed[0][1]
        inside = [pair for pair in failed if not pair[1].is_outside_domain]
        if not inside and self._last is None:
            raise ProblemError(
                f"the equations have no value at the guess: {first.failure}. "
                "Give a guess that is inside the domain of every function"
            )
        path, outcome = (inside or failed)[0]
        where = f"at degree {system.space.degree}"
        if self._problem.is_linear:
            raise _Failure(
                f"{where} {outcome.failure}. The system may be singular, with no solution or many"
            )
        if inside and not any(map(self._options.has, ("snes_max_it", "ksp_max_it"))):
            for route, follow in (("the load", path.by_load), ("pseudo-time", path.by_pseudo_time)):
                if (found := follow()) and not found.failure:
                    self._route = f", after continuation in {route}"
                    return path, found
            how_far = (
                f" Continuation got to {path.share:.1%} of the sources and the boundary data, and "
                "steps in pseudo-time found no steady state. There may be no solution, or another "
                "guess may find one"
            )
        else:
            how_far = ""
        sizes = largest(path.state, system.comm)
        is_coarse = path.share == 0 or self._decay(system, path.state, sizes) > _UNRESOLVED
        raise _Failure(
            f"Newton's method found no solution {where}: {outcome.failure}.{how_far}",
            is_coarse and bool(how_far),
        )


class _StationaryAttempt(SystemAttempt):
    """A solution, whose error is the first step of Newton's method on a finer space."""

    def __init__(
        self,
        system: DiscreteSystem,
        solutions: list[Solution],
        options: SolverOptions,
        is_dense: bool,
        driver: _Driver,
    ) -> None:
        super().__init__(system, solutions, system.problem.request.tol)
        self._options, self._is_dense, self._driver = options, is_dense, driver

    def confirm(self) -> None:
        if self.accuracy.is_final:
            return
        shown = self.accuracy.truncation / (self.accuracy.scale or 1.0)
        super().confirm()
        comm, driver = self.space.comm, self._driver
        is_hidden = self.accuracy.relative > max(self.tol, _POLISH * shown)
        if broadcast(comm, is_hidden and self.problem.request.must_meet_tol) and (
            better := driver.polished(self.space)
        ):
            self.solutions = better
            super().confirm()
        error = broadcast(comm, self.primal_accuracy.rounding)
        if self.problem.is_linear or error < max(MOST_ROUNDING, self.tol):
            return
        # A nonlinear term may have detail that the solution does not show yet.
        if error > _NO_ROUNDING or error < driver.unexplained / 2:
            self.blame_degree()
            self.least_degree = tuple(2 * n for n in self.space.resolution)
        driver.unexplained = error

    def _errors_on(self, finer: Space) -> Iterable[Field]:
        system, problem = DiscreteSystem(self.problem, finer), self.problem
        state = system.transferred([one.field._tensor.slab() for one in self.solutions], self.space)
        equations = Equations(system, problem.form, system.lifted(state, [0.0]))
        sizes = np.array([solution.accuracy.scale for solution in self.solutions])
        options, at = error_options(self._options, problem.names), equations.at()
        with (
            options.active(),
            LinearSolver(equations, at, sizes, options, self._is_dense) as solver,
        ):
            if not np.isfinite(largest(residual := equations.residual(at), finer.comm)).all():
                raise ConvergenceError(at.domain_fault())
            y = solver.solve([-r for r in residual], _ERROR_RTOL)
        better = [stack[:, 0] for stack in equations.states(y)]
        self.check_balance(system, better)
        return [system.field(new - old) for new, old in zip(levelled(system, better), state)]
