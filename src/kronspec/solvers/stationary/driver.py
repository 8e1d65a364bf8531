"""L u = f on one space."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..._types import Array
from ...discretize.discrete_problem import DiscreteProblem
from ...discretize.problem import Problem
from ...errors import ConvergenceError, ProblemError, RankLimitError
from ...fields.box import volume
from ...fields.field import Field
from ...fields.sampling.grid_function import GridFunction
from ...fields.space import Space
from ...formats.tensor import Tensor
from ...kronecker.images import images
from ...kronecker.operators import Pinned
from ...parallel.messages import broadcast
from ...petsc.options import SolverOptions
from ...petsc.runtime import PETSc
from ..discretization import discretize
from ..estimator.attempt import Solution
from ..estimator.decay import TYPICAL_ROUNDING, accuracy_from_decay
from ..estimator.error_solver import error_options, error_solver
from ..estimator.finer_space import FINER_TOL_SHARE, Surveyed
from ..estimator.scalar_attempt import ScalarAttempt
from ..limits import DIRECT_VECTORS, ITERATIVE_VECTORS
from .compatibility import incompatibility
from .ksp_solver import KSPSolver
from .linear_solver import LinearSolution, LinearSolver
from .low_rank_solver import LOW_RANK_ERROR_TOL, LowRankSolver
from .magnification import COARSE_DATA, tightened
from .resonance import refuse_resonance

_ERROR_VECTORS = 2  # held besides a solve's: the solution on the finer space, and its lift
# From this size on, a symmetric direct solve for the solution anew costs less than the defect.
_LARGE = 2**20
_NEGLIGIBLE_MISFIT = 1e-4  # of the likely error, of which the solve for it gives no more digits
# An error of the first number times the guess is measured again, if decay has come within the
# second factor of rounding.
_SURPRISE, _NEAR_ROUNDING = 2, 100
_LOW_SHARE = 0.1  # of the typical eigenvalue: a mode below it has most of the rounding error
_RANGE_ADVICE = (
    "Unless an option is to blame, rounding errors have swamped the solution, as they do with "
    "breaks or Bounded if the leading coefficient spans over twelve digits. A smooth one may be "
    "divided out: write (a u')' / a as u'' + (a'/a) u'"
)


class StationaryDriver:
    """L u = f on one space: its discrete problem, and the linear solver of the space's format.

    The options must be active during every call, and each call is collective.
    """

    is_near_resonance = False  # whether the last solve's iteration found it so

    def __init__(self, problem: Problem, space: Space, tol: float, options: SolverOptions) -> None:
        self._problem, self._tol, self._options = problem, tol, options
        self._set_up(space, tol)

    def _set_up(self, space: Space, data_tol: float) -> None:
        self._data_tol = data_tol
        discrete = discretize(self._problem, space, data_tol, self._options)
        lifting = discrete.lifting()
        kind = LowRankSolver if space.format.is_low_rank else KSPSolver
        self.linear_solver: LinearSolver = kind(discrete, self._tol, self._options)
        self.discrete, self._lifting = discrete, lifting

    def rhs(self) -> list[Tensor]:
        with PETSc.Log.Event("KronRHS"):
            return self.discrete.rhs()

    def field(self, unknowns: Tensor) -> Field:
        """The function that unknowns stand for; of mean zero, if its level is free."""
        return _levelled(self.discrete.field(unknowns), self.discrete)

    def solve(self, guess: Tensor | None = None) -> tuple["StationaryAttempt", Tensor]:
        """The attempt for the discrete problem's source, and its unknowns."""
        try:
            attempt, linear = self._solve_once(guess)
            while (data_tol := self._finer_data_tol(linear, attempt.accuracy.scale)) is not None:
                self._take_data_again(data_tol)
                attempt, linear = self._solve_once(linear.unknowns)
        except RankLimitError:
            if self._data_tol == self._tol:
                raise
            self._take_data_again(self._tol)
            attempt, linear = self._solve_once(guess)
            if self._finer_data_tol(linear, attempt.accuracy.scale) is not None:
                attempt.accuracy.cautions = [*attempt.accuracy.cautions, COARSE_DATA]
        return attempt, linear.unknowns

    def _solve_once(self, guess: Tensor | None) -> tuple["StationaryAttempt", LinearSolution]:
        if (linear := self.linear_solver.shortcut()) is not None:
            with PETSc.Log.Event("KronReport"):
                return self._attempt(linear), linear
        discrete, rhs = self.discrete, self.rhs()
        if discrete.is_singular:
            first_entry = _first_entry(rhs)
            rhs, unit = discrete.balanced(rhs)
        try:
            linear = self.linear_solver.solve(rhs, guess)
        except ConvergenceError as error:
            if self._problem.weak is not None and discrete.is_laplace_like:
                error.args = (f"{error}. {_RANGE_ADVICE}",)
            raise
        self.is_near_resonance = linear.is_near_resonance
        del rhs  # as large as the solution
        with PETSc.Log.Event("KronReport"):
            attempt = self._attempt(linear)
            if discrete.is_singular:
                image = images(discrete.stiffness, linear.unknowns)
                attempt.note_imbalance(
                    (first_entry - _first_entry(image)) / unit, first_entry / unit
                )
        return attempt, linear

    def _finer_data_tol(self, linear: LinearSolution, scale: float) -> float | None:
        """The tolerance that the data needs, if the solve has magnified its truncation too much."""
        space = self.discrete.space
        if not space.format.is_low_rank or not scale:
            return None
        magnification = max(linear.rhs_norm / linear.lowest / scale, linear.amplification)
        return broadcast(space.comm, tightened(self._data_tol, self._tol, magnification))

    def _take_data_again(self, data_tol: float) -> None:
        source = self.discrete.source
        self._set_up(self.discrete.space, data_tol)
        self.discrete.source = source

    def _attempt(self, linear: LinearSolution) -> "StationaryAttempt":
        discrete, u = self.discrete, self.field(linear.unknowns)
        misfit = self._lifting.misfit(u._tensor)
        accuracy = accuracy_from_decay(
            u,
            discrete,
            misfit,
            source=discrete.source.at(),
            solver_error=linear.error + discrete.interpolator.error,
            condition=linear.amplification,
            lowest=linear.lowest,
        )
        if linear.lowest_error:
            accuracy.add_truncation(linear.lowest_error * accuracy.scale / discrete.space.dim)
        # Rounding in the operator's eigenvalues, and in the right-hand side.
        accuracy.rounding += TYPICAL_ROUNDING * linear.amplification * accuracy.scale
        if self._problem.weak is None:  # a weak form's is measured, and has other units
            accuracy.rounding += TYPICAL_ROUNDING * linear.rhs_norm / linear.lowest
        if linear.may_hide_resonance or accuracy.is_near(self._tol):
            accuracy.is_final = False
        solution = Solution(u, accuracy, linear.method, linear.iterations, linear.residual, misfit)
        attempt = StationaryAttempt(discrete, solution, self._tol, self._data_tol, self._options)
        is_low = linear.lowest < _LOW_SHARE * self._problem.scales.typical_lowest
        attempt.may_have_low_mode = is_low or linear.may_hide_resonance
        return attempt

    def close(self) -> None:
        self.linear_solver.destroy()


class StationaryAttempt(ScalarAttempt):
    """A solution of L u = f, whose error solves L e = f − L u."""

    may_have_low_mode = False  # one whose eigenvalue is far smaller than the operator's terms

    def __init__(
        self,
        discrete: DiscreteProblem,
        solution: Solution,
        tol: float,
        data_tol: float,
        options: SolverOptions,
    ) -> None:
        vectors = DIRECT_VECTORS if discrete.is_laplace_like else ITERATIVE_VECTORS
        super().__init__(
            discrete.problem, discrete.space, [solution], tol, vectors + _ERROR_VECTORS
        )
        self._source, self._data_tol = discrete.source, data_tol
        self._options = options
        is_weak = discrete.problem.weak is not None  # only then can rounding be so large
        self.is_direct = is_weak and discrete.is_laplace_like and solution.iterations == 1
        self._imbalance: complex | None = None
        self._first_entry: complex = 0.0
        self.is_comparable = not discrete.is_singular

    def note_imbalance(self, imbalance: complex, first_entry: complex) -> None:
        """Take in what a singular problem's solve has left of the first equation and its source."""
        self._imbalance, self._first_entry = imbalance, first_entry
        if self._incompatibility() is not None:
            self.confirm()  # now, to refuse before the degree is raised for nothing

    def confirm(self) -> None:
        with PETSc.Log.Event("KronError"):
            super().confirm()
        if (fault := self._incompatibility()) is not None:
            raise ProblemError(fault)

    def _incompatibility(self) -> str | None:
        if self._imbalance is None:
            return None
        problem, accuracy = self.problem, self.accuracy
        return incompatibility(problem, self._imbalance, self._first_entry, accuracy, self.tol)

    def _data(self) -> Sequence[Surveyed]:
        return self._problem_data(self._source.at())

    def _sources(self) -> Sequence[GridFunction]:
        return [self._source.at()]

    def _fits_conditions(self, discrete: DiscreteProblem) -> bool:
        """Whether the conditions are homogeneous, and met far better than the equation."""
        if self.problem.weak is not None or discrete.lifting().has_data:
            return False
        return self.solutions[0].misfit <= _NEGLIGIBLE_MISFIT * self.accuracy.truncation

    def _with_second_opinion(self, sizes: Array, finer: Space) -> Array:
        if self.problem.weak is not None or finer.format.is_low_rank:
            return sizes
        # Rounding errors that one mode magnifies agree to a digit on one pair of spaces in twenty.
        guess = self.accuracy
        is_rounding = self.may_have_low_mode and guess.truncation <= _NEAR_ROUNDING * guess.rounding
        if not broadcast(finer.comm, is_rounding and sizes[0] > _SURPRISE * guess.estimate):
            return sizes
        others = self._sizes_on(finer.with_degree([n + 1 for n in finer.degree]))
        return np.hypot(sizes, others) / np.sqrt(2)

    def _errors_on(self, finer: Space) -> Iterable[Field]:
        try:
            return [self._error_on(finer, FINER_TOL_SHARE * self._data_tol)]
        except RankLimitError:
            # Another grid has another truncation of the data, which still shows in the difference.
            return [self._error_on(finer, self._data_tol)]

    def _error_on(self, finer: Space, data_tol: float) -> Field:
        options = error_options(self._options)
        with options.active():
            discrete = discretize(self.problem, finer, data_tol, options)
        discrete.source = self._source
        u = self.solutions[0].field
        is_anew = discrete.is_self_adjoint and discrete.is_laplace_like and finer.entries > _LARGE
        is_anew &= u._tensor.dtype.kind == "f"
        if is_anew:
            defect, lift = discrete.rhs(), discrete.lift()
        else:
            defect, lift = discrete.defect(u, fits=self._fits_conditions(discrete))
        if discrete.is_singular:
            first_entry = _first_entry(defect)
            defect, unit = discrete.balanced(defect)
        unknowns = _solve_loosely(discrete, defect, options, self.accuracy.rounding)
        del defect
        if discrete.is_singular:
            image = images(discrete.stiffness, unknowns)
            self._imbalance = (first_entry - _first_entry(image)) / unit
        terms = [discrete.trial.coefficients(unknowns), *lift]
        del unknowns
        if is_anew:
            np.subtract(own := terms[0].slab(), finer.transferred(u._tensor, u._space).slab(), own)
        return _levelled(Field(finer, finer.format.rounded_sum(terms)), discrete)


def _solve_loosely(
    discrete: DiscreteProblem, rhs: list[Tensor], options: SolverOptions, rounding: float
) -> Tensor:
    if discrete.space.format.is_low_rank:
        with options.active():
            return LowRankSolver(discrete, LOW_RANK_ERROR_TOL, options).solve_for_error(
                rhs, rounding
            )
    if discrete.is_singular and discrete.comm.rank == 0:
        rhs[0].slab().flat[0] = 0
    operator = discrete.stiffness
    pinned = Pinned(operator, discrete.problem.scales.unit) if discrete.is_singular else operator
    with error_solver(pinned, discrete, options) as ksp:
        unknowns = ksp.solve(rhs)
        refuse_resonance(ksp.gap)  # which the coarser space may have missed
    return unknowns


def _levelled(u: Field, discrete: DiscreteProblem) -> Field:
    """The field less its mean, if the problem leaves its level free."""
    return u - u.integral() / volume(u.box) if discrete.is_singular else u


def _first_entry(terms: Sequence[Tensor]) -> complex:
    return sum(term.first_entry() for term in terms)
