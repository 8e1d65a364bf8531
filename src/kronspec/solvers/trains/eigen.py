"""The lowest eigenvalues for trains: from each axis's own if L is Laplace-like, else by sweeps."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..._types import Array
from ...basis.decay import EPS
from ...discretize.trains.discrete_problem import DiscreteTrainProblem
from ...discretize.trains.problem import TrainProblem
from ...errors import ConvergenceError, ProblemError, brief
from ...fields.field import Field
from ...fields.request import Request
from ...fields.space import Space
from ...fields.trains.arithmetic import train_of
from ...fields.trains.values import resized, surveyed, to_values
from ...formats.trains.search import Image, survey
from ...formats.trains.train import TensorTrain
from ...laplace.spectrum import lowest_sums
from ...parallel.collective import from_root
from ...petsc.options import SolverOptions
from ...petsc.runtime import load_slepc
from ..eigen.refusals import SPURIOUS
from ..estimator.attempt import Solution
from ..estimator.error_solver import error_options
from .attempt import TrainAttempt, TrainDriver
from .local_eps import LocalEPS
from .starts import in_deepest_well, lowest_together, smooth_trains
from .sweeps import MONITOR, STALLED_ERROR, TRUNCATION_SHARE, Outcome, Sweeps

# Eigenvalues that agree to this, relatively, may have their functions mixed without any error.
_CLUSTER = 1e-6
_SCOUTING_TOL = (
    1e-2  # of the sweeps that tell which start leads lower; an eigenvalue gets its square
)
_ASYMMETRY = 1e-9  # that rounding leaves in a symmetric operator, between smooth functions
_ROUNDING = 1e-12  # and that which it leaves in the inverse of one axis's


class _Pairs(NamedTuple):
    """Eigenvalues, the unknowns of their functions, how they were found, and to what error."""

    values: Array
    unknowns: list[TensorTrain]
    method: str
    iterations: int
    error: float


def eigs_of_train(
    L: Any, count: int, target: complex, B: Any, bc: Any, request: Request, options: SolverOptions
) -> tuple[Array, list[Field]]:
    """`eigs`, for format="tt". The options must be active. Collective."""
    load_slepc()  # on every process, or they would part ways as PETSc ends
    problem = TrainProblem(L, bc, request, mass=B)
    driver = _EigenDriver(problem, count, options)
    last, cause = driver.refined(request, problem.needs)
    values = driver.pairs.values
    if target and (problem.sign * (values[0] - target)).real < -_CLUSTER * abs(target):
        raise ProblemError(
            f"format='tt' finds the lowest eigenvalues, and the target {target:g} is past the "
            f"first, {values[0]:.6g}: leave it out, or use another format"
        )
    accuracy = last.accuracy
    if accuracy.truncation > SPURIOUS * accuracy.scale:
        raise ProblemError(
            f"degree {brief(accuracy.degree)} is too low for these eigenvalues: an eigenfunction "
            "is not resolved at all, so its value may be spurious"
        )
    for j, solution in enumerate(last.solutions):
        solution.residual = from_root(request.comm, partial(driver.residual, j))
        solution.misfit = driver.misfit(solution.field)
    accuracy.warn(request.tol, request.must_meet_tol, cause)
    return values, [solution.reported(request.tol) for solution in last.solutions]


class _EigenDriver(TrainDriver):
    """`pairs` are those of the last attempt."""

    def __init__(self, problem: TrainProblem, count: int, options: SolverOptions) -> None:
        super().__init__(problem)
        self._count, self._options = count, options
        for data, found in self._boundary.interpolants(problem.finest.degree).items():
            if found.scale:
                raise ProblemError(f"eigs needs homogeneous conditions, but {data.label} is not 0")
        assert problem.mass is not None
        self._mass, self._start = problem.mass, list[TensorTrain]()
        (density,) = self._mass.coefficients.values()
        self._density = density.first_entry()
        self._is_weighted = max(density.shape) > 1
        self.is_direct = problem.symbol.lines is not None and not self._is_weighted

    def _solutions(self, tol: float) -> list[Solution]:
        discrete, space = self.discrete, self.discrete.space
        if math.prod(discrete.shape) < self._count:
            raise ProblemError(f"degree {space.degree} is too low for {self._count} eigenvalues")
        find = partial(self._pairs, discrete, tol, self._options)
        self.pairs = pairs = from_root(space.comm, find)
        solutions = []
        for unknowns in pairs.unknowns:
            u = Field(
                space, from_root(space.comm, partial(self._function, unknowns)).on(space.comm)
            )
            accuracy = self.accuracy(u, self.problem.needs, pairs.error)
            solutions.append(Solution(u, accuracy, pairs.method, pairs.iterations, 0.0, 0.0))
        return solutions

    def references_on(self, finer: Space, attempt: TrainAttempt, tol: float) -> list[TensorTrain]:
        discrete = self.discretized(finer)
        given = [resized(train_of(solution.field), finer.shape) for solution in attempt.solutions]
        given = [discrete.tested(train) for train in given]

        def references() -> list[TensorTrain]:
            if self.is_direct:
                found = self._purified(discrete, given)
            else:
                options = error_options(self._options)
                with options.active():
                    pairs = self._pairs(discrete, tol, options)
                found = [_nearest(u, value, pairs) for u, value in zip(given, self.pairs.values)]
            return [discrete.coefficients(discrete.samples(train)) for train in found]

        return from_root(finer.comm, references)

    def _pairs(self, discrete: DiscreteTrainProblem, tol: float, options: SolverOptions) -> _Pairs:
        return self._of_axes(discrete) if self.is_direct else self._swept(discrete, tol, options)

    def _axis_modes(self, discrete: DiscreteTrainProblem) -> list[tuple[Array, Array]]:
        sign = self.problem.sign
        return discrete.by_line(
            lambda axis, line: _modes(sign * axis.matrices(line[None, ..., None])[0, ..., 0])
        )

    def _of_axes(self, discrete: DiscreteTrainProblem) -> _Pairs:
        """The eigenfunctions of a Laplace-like operator, which are products of its axes'."""
        modes = self._axis_modes(discrete)
        sums, self._indices = lowest_sums([values for values, _ in modes], self._count)
        unknowns = [
            TensorTrain.of_vectors([_real_if_it_is(own[1][:, i]) for own, i in zip(modes, row)])
            for row in self._indices
        ]
        values = _real_if_it_is(self.problem.sign * sums / self._density)
        return _Pairs(values, unknowns, "direct (each axis's own eigenproblem)", 1, EPS)

    def _purified(
        self, discrete: DiscreteTrainProblem, given: list[TensorTrain]
    ) -> list[TensorTrain]:
        """Products of the axes' modes, with each factor projected onto the nearest finer mode."""
        modes, found = self._axis_modes(discrete), []
        for train, row in zip(given, self._indices):
            factors = []
            for core, (values, vectors), i in zip(train.cores, modes, row):
                near = np.abs(values - values[i]) <= _CLUSTER * np.abs(values[: i + 2]).max()
                factors.append(
                    vectors[:, near] @ np.linalg.lstsq(vectors[:, near], core.ravel(), None)[0]
                )
            found.append(TensorTrain.of_vectors(factors))
        return found

    def _swept(self, discrete: DiscreteTrainProblem, tol: float, options: SolverOptions) -> _Pairs:
        stiffness, mass = discrete.matrices(self.problem.symbol), discrete.matrices(self._mass)
        if any(map(np.iscomplexobj, stiffness)):
            raise ProblemError("eigs with format='tt' takes a complex L only if it is Laplace-like")
        stiffness[0], mass[0] = self.problem.sign * stiffness[0], mass[0] / self._density
        is_symmetric, max_rank = _is_symmetric(stiffness), discrete.space.format.max_rank

        def sweep(start: list[TensorTrain], tol: float, is_cold: bool) -> tuple[Outcome, LocalEPS]:
            solver = LocalEPS(options, is_symmetric, self._is_weighted)
            solver.cold_steps = len(discrete.shape) * is_cold
            sweeps = Sweeps([stiffness, mass], None, start)
            return sweeps.run(solver, tol, max_rank, options.has(MONITOR)), solver

        start = [resized(train, discrete.shape) for train in self._start]
        if is_cold := not start:
            start = smooth_trains(discrete.shape, self._count)
        if is_cold and (well := in_deepest_well(discrete)) is not None:
            # Sweeps only go downhill, and a smooth start would never feel a narrow well.
            runs = [sweep(own, max(tol, _SCOUTING_TOL), True) for own in (start, [well])]
            start = lowest_together([(solver.values, found.trains) for found, solver in runs])
            is_cold = False
        (self._start, change, count), solver = sweep(start, tol, is_cold)
        solver.require_real()
        if not change <= max(STALLED_ERROR, tol):
            raise ConvergenceError(
                f"the sweeps did not converge: number {count} still changed the eigenfunctions by "
                f"{change:.1e}. The last eigenvalue may be too near to the next: ask for more"
            )
        values = self.problem.sign * solver.values / self._density
        method = f"{count} AMEn sweeps, {solver.method}"
        return _Pairs(values, self._start, method, solver.iterations, max(change, tol))

    def residual(self, index: int) -> float:
        """That of one of the last pairs, relative to the operator's terms."""
        value, unknowns = self.pairs.values[index], self.pairs.unknowns[index]
        terms = zip((unknowns, unknowns * -value), (self.problem.symbol, self._mass))
        images = [Image(y.cores, self.discrete.matrices(symbol)) for y, symbol in terms]
        size = max(self.problem.symbol.sizes.values()) + abs(value * self._density)
        return survey(images).largest / size / unknowns.largest_entry()

    def _function(self, unknowns: TensorTrain) -> TensorTrain:
        """An eigenfunction's coefficients, for unit norm."""
        discrete = self.discrete
        # The unknowns have the root mean square, and each axis takes its own side's share.
        widths = [
            np.eye(n) / math.sqrt(2 * side.half_width)
            for n, side in zip(discrete.shape, self.problem.box)
        ]
        unit = (unknowns * (1 / unknowns.norm())).truncated(TRUNCATION_SHARE * self.pairs.error)
        samples = discrete.samples(unit.mode_products(widths))
        train = discrete.coefficients(samples)
        return train * _phase(train)


def _modes(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues by ascending real part, and their vectors, of which the low are accurate."""
    # The inverse has the low modes as its largest. Its shift is just below the field of values.
    least = np.linalg.eigvalsh((matrix + matrix.conj().T) / 2)[:2]
    shift = least[0] - max(np.abs(least).max(), EPS * np.abs(matrix).max() ** 0.5 or 1.0)
    inverse = np.linalg.inv(matrix - shift * np.eye(len(matrix)))
    is_hermitian = np.abs(inverse - inverse.conj().T).max() <= _ROUNDING * np.abs(inverse).max()
    values, vectors = scipy.linalg.eigh(inverse) if is_hermitian else scipy.linalg.eig(inverse)
    values = shift + 1 / np.where(values.real > 0, values, np.finfo(float).tiny ** 0.5)
    order = np.argsort(values.real, kind="stable")
    return values[order], (inverse @ vectors[:, order]) * (values[order] - shift)


def _real_if_it_is(array: Array) -> Array:
    return array if array.imag.any() else array.real


def _is_symmetric(matrices: list[Array]) -> bool:
    """Whether swapping the two sides of an operator leaves its form alone, near each axis."""
    generator, shape = np.random.default_rng(0), [matrix.shape[1] for matrix in matrices]
    nudge = 1 / math.sqrt(len(shape))  # so that two such products are far from orthogonal
    u, v = (
        [
            np.eye(1, n)[0] + nudge * generator.standard_normal(n) / 2.0 ** np.arange(n)
            for n in shape
        ]
        for _ in range(2)
    )
    forms = []
    for tests, trials in ((u, v), (v, u), (u, u)):
        product = np.ones(1)
        for matrix, p, q in zip(matrices, tests, trials):
            product = product @ np.einsum("aijb,i,j->ab", matrix, p, q, optimize=True)
        forms.append(product.item())
    return abs(forms[0] - forms[1]) <= _ASYMMETRY * max(map(abs, forms))


def _nearest(u: TensorTrain, value: float, pairs: _Pairs) -> TensorTrain:
    """The nearest function to u among the eigenfunctions of about its eigenvalue."""
    gaps = np.abs(pairs.values - value)
    allowed = max(_CLUSTER * np.abs(pairs.values).max(), gaps.min())
    cluster = [train for train, gap in zip(pairs.unknowns, gaps) if gap <= allowed]
    gram = np.array([[p.inner(q) for q in cluster] for p in cluster])
    weights = np.linalg.solve(gram, [p.inner(u) for p in cluster])
    # They differ in the core at one end only.
    cores = list(cluster[0].cores)
    end = -1 if np.array_equal(cluster[-1].cores[0], cores[0]) else 0
    cores[end] = np.tensordot(weights, [train.cores[end] for train in cluster], 1)
    return TensorTrain(cores)


def _phase(train: TensorTrain) -> complex:
    """The factor that makes a function positive at its peak."""
    values, peak = to_values(train), surveyed([train]).peak
    value = TensorTrain([core[:, [i]] for core, i in zip(values.cores, peak)]).first_entry()
    return abs(value) / value
