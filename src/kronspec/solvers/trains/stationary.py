"""L u = f for a train: by a sum of exponentials if L is Laplace-like, and else by sweeps."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array, Shape
from ...basis.decay import EPS
from ...discretize.trains.discrete_problem import DiscreteTrainProblem
from ...discretize.trains.problem import TrainProblem
from ...errors import ConvergenceError, ProblemError, RankLimitError
from ...fields.field import Field
from ...fields.request import Request
from ...fields.space import Space
from ...fields.trains.arithmetic import train_of
from ...fields.trains.interpolation import Interpolant, nearest_indices, peak_of
from ...fields.trains.values import resized, surveyed
from ...formats.trains.search import Image, survey
from ...formats.trains.train import TensorTrain, sum_cores, train_sum
from ...formats.tucker_sum import require_low_rank
from ...laplace.exponential_sum import ExponentialSum
from ...parallel.collective import from_root
from ...parallel.messages import broadcast
from ...petsc.options import SolverOptions
from ..accuracy import Accuracy
from ..estimator.attempt import Solution
from ..estimator.decay import TYPICAL_ROUNDING
from ..estimator.error_solver import error_options
from ..stationary.compatibility import INCOMPATIBLE
from ..stationary.core_solver import refuse_full_format_options
from ..stationary.magnification import COARSE_DATA, tightened
from ..stationary.resonance import refuse_resonance
from .attempt import TrainAttempt, TrainDriver
from .local_ksp import LocalKSP
from .sweeps import MONITOR, STALLED_ERROR, TRUNCATION_SHARE, Sweeps

# The source may miss its balance by so many times what the errors explain. Empirical.
_IMBALANCE_MARGIN, _IMBALANCE_NOISE = 10, 1e3 * EPS


class _Solved(NamedTuple):
    """The samples of a trial function, how it was found, and the solver's relative error.

    `lowest` is about the modulus of the least eigenvalue that is not null.
    """

    samples: TensorTrain
    method: str
    is_direct: bool
    iterations: int
    error: float
    lowest: float
    imbalance: complex = 0.0


def solve_train(L: Any, f: Any, bc: Any, request: Request, options: SolverOptions) -> Field:
    """`solve`, for format="tt". The options must be active. Collective."""
    refuse_full_format_options(options)
    driver = _StationaryDriver(TrainProblem(L, bc, request, source=f), options)
    last, cause = driver.refined(
        request, [] if request.degree else driver.needs(request.max_degree)
    )
    (solution,) = last.solutions
    driver.require_balance(solution.accuracy)
    solution.residual, solution.misfit = driver.residual(), driver.misfit(solution.field)
    solution.accuracy.warn(request.tol, request.must_meet_tol, cause)
    return solution.reported(request.tol)


class _StationaryDriver(TrainDriver):
    def __init__(self, problem: TrainProblem, options: SolverOptions) -> None:
        super().__init__(problem)
        self._options, self.is_direct = options, problem.symbol.lines is not None
        self._unknowns: TensorTrain | None = None  # of the last sweeps, from which the next start

    def needs(self, limit: Shape) -> list[list[int | None]]:
        """The degrees that each piece of data needs, with None for one above a limit."""
        return [*self.problem.needs, *(data.needed_degree for data in self._interpolants(limit))]

    def _interpolants(self, limit: Shape) -> list[Interpolant]:
        return [self.problem.source_up_to(limit), *self._boundary.interpolants(limit).values()]

    def _solutions(self, tol: float) -> list[Solution]:
        problem = self.problem
        try:
            return [self._solution(tol)]
        except RankLimitError:
            if problem.data_tol == problem.tol:
                raise
            problem.data_tol = problem.tol
            problem.cautions.append(COARSE_DATA)
            self.discrete = self.discretized(self.discrete.space)
            return [self._solution(tol)]

    def _solution(self, tol: float) -> Solution:
        discrete, space = self.discrete, self.discrete.space
        solved = self._solved(discrete, tol, self._options)
        self._last, self.is_direct = solved, solved.is_direct
        u = Field(space, self._with_lift(discrete, solved, tol).on(space.comm))
        require_low_rank([max(train_of(u).ranks)], space.format.max_rank, "the solution")
        given = self._interpolants(space.degree)
        needs = [*self.problem.needs, *([0 if ok else None for ok in d.is_decayed] for d in given)]
        accuracy = self.accuracy(u, needs, solved.error)
        if self._takes_data_again(given[0], solved.lowest, accuracy.scale):
            return self._solution(tol)
        # Rounding in the source, of which the lowest mode has its share.
        source = min(from_root(space.comm, given[0].train.norm), given[0].scale)
        accuracy.rounding += TYPICAL_ROUNDING * source / solved.lowest
        data = [one for one in given if all(one.is_decayed)]
        accuracy.rounding += max((one.relative_error for one in data), default=0) * accuracy.scale
        accuracy.disagreements = self._boundary.disagreements
        return Solution(u, accuracy, solved.method, solved.iterations, 0.0, 0.0)

    def _takes_data_again(self, source: Interpolant, lowest: float, scale: float) -> bool:
        """Whether the solve has magnified its data's truncation, which is then made finer."""
        problem, space, forcing = self.problem, self.discrete.space, self.discrete.forcing
        if COARSE_DATA in problem.cautions:
            return False

        def finer_tol() -> float | None:
            size = max(source.scale, forcing.norm())
            return tightened(problem.data_tol, problem.tol, size / lowest / scale if scale else 1)

        if (data_tol := from_root(space.comm, finer_tol)) is not None:
            problem.data_tol = data_tol
            self.discrete = self.discretized(space)
        return data_tol is not None

    def references_on(self, finer: Space, attempt: TrainAttempt, tol: float) -> list[TensorTrain]:
        discrete = self.discretized(finer)
        solved = self._solved(discrete, tol, error_options(self._options))
        return [self._with_lift(discrete, solved, tol)]

    def residual(self) -> float:
        """‖b − A y‖ / ‖b‖ of the last attempt, in the maximum norm."""
        discrete, solved, forcing = self.discrete, self._last, self.discrete.forcing

        def relative() -> float:
            rhs, own = discrete.tested(forcing, solved.is_direct), discrete.axis_matrices()
            matrices = (
                sum_cores(own, [np.eye(len(a)) for a in own])
                if own and solved.is_direct
                else discrete.matrices(self.problem.symbol)
            )
            unknowns = discrete.tested(discrete.coefficients(solved.samples))
            balanced = _first_unknown(discrete) * solved.imbalance - rhs
            residual = survey([Image(balanced.cores), Image(unknowns.cores, matrices)])
            # Where the lift all but solves the problem, the terms of b cancel.
            least = self._boundary.least_scale * sum(self.problem.symbol.sizes.values())
            return residual.largest / (max(rhs.largest_entry(), least) or 1.0)

        return from_root(discrete.space.comm, relative)

    def _with_lift(
        self, discrete: DiscreteTrainProblem, solved: _Solved, tol: float
    ) -> TensorTrain:
        """The solution's coefficients; of mean zero, if its level is free."""
        terms = [solved.samples]
        if discrete.lift is not None:
            terms.append(discrete.lift.mode_products([axis.to_samples for axis in discrete.axes]))

        def coefficients() -> TensorTrain:
            if discrete.is_singular:
                mean = sum(discrete.tested(discrete.coefficients(t)).first_entry() for t in terms)
                terms.append(discrete.samples(_first_unknown(discrete)) * -mean)
            return discrete.coefficients(train_sum(terms, tol) if terms[1:] else terms[0])

        return from_root(discrete.space.comm, coefficients)

    def _solved(
        self, discrete: DiscreteTrainProblem, tol: float, options: SolverOptions
    ) -> _Solved:
        forcing = discrete.forcing
        solved = self._by_exponentials(discrete, forcing, tol)
        if solved is None:
            with options.active():
                sweep = partial(self._by_sweeps, discrete, forcing, tol, options)
                solved, self._unknowns = from_root(discrete.space.comm, sweep)
        return solved

    def _by_exponentials(
        self, discrete: DiscreteTrainProblem, forcing: TensorTrain, tol: float
    ) -> _Solved | None:
        matrices, comm = discrete.axis_matrices(), discrete.space.comm
        if matrices is None:
            return None
        inverse = ExponentialSum(matrices, discrete.is_singular)
        gap, is_applicable = from_root(comm, lambda: (inverse.gap, inverse.is_applicable))
        refuse_resonance(gap)
        if not is_applicable:
            return None
        rhs, imbalance = discrete.tested(forcing, is_direct=True), 0.0
        if discrete.is_singular:
            imbalance = rhs.contracted([*map(_left_null_vector, matrices)]).item()
            rhs = rhs + _first_unknown(discrete) * -imbalance
        shared = {axis: axis.to_samples @ axis.functions for axis in set(discrete.axes)}
        peak = nearest_indices(peak_of(forcing), discrete.space.shape)
        outputs = [shared[axis] for axis in discrete.axes]
        found = inverse.solve(rhs, outputs, peak, tol, self._boundary.least_scale, comm)
        if found is None:
            return None
        method = f"direct (sum of {found[1]} exponentials)"
        return _Solved(found[0], method, True, 1, tol, inverse.lowest, imbalance)

    def _by_sweeps(
        self,
        discrete: DiscreteTrainProblem,
        forcing: TensorTrain,
        tol: float,
        options: SolverOptions,
    ) -> tuple[_Solved, TensorTrain]:
        symbol, rhs = self.problem.symbol, discrete.tested(forcing)
        matrices, level = discrete.matrices(symbol), 0.0
        if discrete.is_singular:
            # With the mean as one more term, the equation is regular, and that term the imbalance.
            level = self.problem.sign * max(symbol.sizes.values())
            matrices = _plus_first_unknown(matrices, level)
        start = rhs * 0.0 if self._unknowns is None else resized(self._unknowns, discrete.shape)
        lift = discrete.tested(discrete.lift).norm() if discrete.lift else 0.0
        least = min(self._boundary.least_scale, lift)
        solver, max_rank = LocalKSP(options, least), discrete.space.format.max_rank
        sweeps = Sweeps([matrices], rhs, [start])
        (unknowns,), change, count = sweeps.run(solver, tol, max_rank, options.has(MONITOR))
        if not change <= max(STALLED_ERROR, tol):
            raise ConvergenceError(
                f"the sweeps did not converge: number {count} still changed the solution by "
                f"{change:.1e}. They may fail where the operator is indefinite, or where a "
                "coefficient spans many digits"
            )
        method = f"{count} AMEn sweeps, {solver.method}"
        imbalance = level * unknowns.first_entry()
        samples = discrete.samples(
            unknowns.truncated(TRUNCATION_SHARE * tol * max(unknowns.norm(), solver.least_norm))
        )
        # The image of the smoothest trial function is small if there is a nearly free level.
        lowest = TensorTrain([matrix[:, :, 0] for matrix in matrices]).norm()
        error = max(change, tol)
        solved = _Solved(samples, method, False, solver.iterations, error, lowest, imbalance)
        return solved, unknowns

    def require_balance(self, accuracy: Accuracy) -> None:
        """Raise ProblemError unless the source balances the boundary flux within the errors.

        The last attempt has put up with any imbalance by taking a constant from the source.
        """
        discrete, imbalance = self.discrete, self._last.imbalance
        if not discrete.is_singular:
            return
        data = self._interpolants(accuracy.degree)
        noise = max(_IMBALANCE_NOISE, *(one.relative_error for one in data))
        source = from_root(discrete.space.comm, lambda: surveyed([discrete.forcing]).largest)
        # An error in the highest modes has a flux that is larger by the degree.
        errors = accuracy.truncation * max(accuracy.degree) + accuracy.floor
        explained = noise * source + errors * sum(self.problem.symbol.sizes.values())
        if broadcast(discrete.space.comm, abs(imbalance) > _IMBALANCE_MARGIN * explained):
            raise ProblemError(INCOMPATIBLE.format(imbalance))


def _first_unknown(discrete: DiscreteTrainProblem) -> TensorTrain:
    return TensorTrain.of_vectors([np.eye(1, n) for n in discrete.shape])


def _left_null_vector(matrix: Array) -> Array:
    """The row that annihilates a matrix whose first column is zero. It begins with 1."""
    return np.append(1, -np.linalg.solve(matrix[1:, 1:].T, matrix[0, 1:]))[None]


def _plus_first_unknown(matrices: list[Array], weight: float) -> list[Array]:
    """A train of matrices plus a multiple of the projection onto the first unknown."""
    flat = TensorTrain([m.reshape(len(m), -1, m.shape[3]) for m in matrices])
    total = flat + TensorTrain.of_vectors([np.eye(1, n) for n in flat.shape]) * weight
    return [c.reshape(len(c), math.isqrt(c.shape[1]), -1, c.shape[2]) for c in total.cores]
