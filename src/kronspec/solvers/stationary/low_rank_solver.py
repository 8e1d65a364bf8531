"""The linear solver of the Tucker format: cycles of projection onto growing bases."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...basis.decay import EPS
from ...discretize.coefficients import pure_orders
from ...discretize.discrete_problem import DiscreteProblem
from ...discretize.problem import Problem
from ...errors import ConvergenceError, ProblemError
from ...formats.tensor import Tensor
from ...formats.tucker import Tucker
from ...formats.tucker_sum import TuckerSum, require_low_rank
from ...kronecker.operators import (
    KroneckerProducts,
    KroneckerSum,
    LinearCombination,
    kronecker_terms,
)
from ...laplace.inverse import RESONANT_GAP
from ...laplace.projection import Cycle, KroneckerSystem, ProjectionSolver
from ...laplace.settings import METHODS
from ...parallel import status
from ...parallel.collective import from_root
from ...parallel.messages import broadcast
from ...petsc.options import SolverOptions
from .core_solver import CoreKSP, refuse_full_format_options
from .linear_solver import LinearSolution, LinearSolver
from .resonance import refuse_resonance

LOW_RANK_ERROR_TOL = 0.3  # for an error, this takes two cycles: the second confirms the first
# An approximate solution ends after so many cycles, or with one that changes it by this share.
_FEW_CYCLES, _SETTLED = 3, 1e-2
_METHOD = "low-rank projection"
# An axis's lowest eigenvalue, in units of its stiffness, is only needed roughly. This is a value
# that no usual problem hits, since the projection shifts by it.
_LOWEST_EIGENVALUE = 0.83
# Cycles stop at a change of this share of the tolerance, or of rounding error. Each truncates at
# a share of that change.
_CHANGE_SHARE, _ROUNDING_CHANGE, _TRUNCATION_SHARE = 1 / 4, 1e-14, 1 / 5
# A cycle makes progress if it brings the change below this share of the least so far. So many in
# a row may fail to; fewer near rounding level, where further cycles only add noise to the bases.
_PROGRESS, _SETBACKS, _SETBACKS_NEAR_ROUNDING, _NEAR_ROUNDING = 0.6, 5, 2, 1e-9
# A residual may be this many times the degree squared above the error (empirical).
_RESIDUAL_GAIN = 10
_STALLED_ERROR = 1e-5  # a stall below this returns its answer, and the report tells
# Terms that cancel to below the first share of their size are so noisy that cycles may stall above
# that error. They are solved once the residual is below the second share, a few rounding errors.
_CANCELLED, _TERM_NOISE = 1e-10, 50 * EPS
_NOISE_MARGIN = 30  # on the typical rounding error, for an error that is taken for noise


class LowRankSolver(LinearSolver):
    """`ProjectionSolver` with a KSP and a rule for stopping. The options must be active.

    It solves with the discrete problem's stiffness, unless it is given another `system`.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        tol: float,
        options: SolverOptions,
        system: KroneckerSystem | None = None,
    ) -> None:
        refuse_full_format_options(options)
        self._space, self._tol, self._options = discrete.space, tol, options
        system = system or KroneckerSystem(
            KroneckerProducts(kronecker_terms(discrete.stiffness)[0]),
            required_preconditioning_operator(discrete.stiffness),
            eigenvalue_ranges(discrete),
            discrete.trial.recombinations,
            discrete.is_laplace_like,
            discrete.is_singular,
        )
        self._goal = max(_CHANGE_SHARE * tol, _ROUNDING_CHANGE)
        self._is_laplace_like, self._unit = system.is_laplace_like, discrete.problem.scales.unit
        method = options.choice("pc_laplace_method", METHODS)
        self._projection = ProjectionSolver(system, method, discrete.comm)

    def solve(self, rhs: Sequence[Tensor], guess: Tensor | None) -> LinearSolution:
        assert guess is None or isinstance(guess, Tucker)
        right, comm = TuckerSum(rhs), self._space.comm
        size = from_root(comm, right.norm)
        if size == 0:
            factors = [np.eye(n, 1) for n in right.shape]
            return LinearSolution(
                Tucker(np.zeros((1,) * len(factors)), factors, comm), _METHOD, 0, 0
            )
        ksp = CoreKSP(self._options)
        best = self._iterate(right, guess, ksp)
        method, iterations = f"{ksp.method}, {_METHOD}", ksp.iterations
        residual = from_root(comm, self._projection.residual(right, best.solution).norm) / size
        # A step may be small because it failed, and then the residual tells.
        from_residual = residual / max(self._space.degree) ** 2 / _RESIDUAL_GAIN
        if self._is_laplace_like and best.gap < RESONANT_GAP:
            # The other modes, which make up the residual, are so much smaller than the solution.
            from_residual /= min(max(self._unit * best.norm / size, 1.0), 1 / best.gap)
        error = max(best.change / 2, best.truncation_error, from_residual)
        allowed = self._tol if ksp.is_spent else max(_STALLED_ERROR, self._tol)
        if error > allowed:
            error *= from_root(comm, partial(self._share_of_unknowns, right, residual * size))
        if not error <= allowed:
            raise ConvergenceError(
                f"the low-rank solve did not converge: after {iterations} iterations of "
                f"{ksp.method} the relative residual is {residual:.1e}. The full format may do "
                "better"
            )
        return LinearSolution(
            best.solution,
            method,
            iterations,
            size,
            residual,
            error,
            amplification=1 / best.gap if self._is_laplace_like else 1.0,
            lowest=best.lowest,
        )

    def approximate(self, rhs: Sequence[Tensor], floor: float) -> Cycle:
        """The last of a few cycles, unchecked. An absolute error of `floor` does not matter."""
        ksp, right, x = CoreKSP(self._options), TuckerSum(rhs), None
        for _ in range(_FEW_CYCLES):
            cycle = self._cycle(right, x, ksp, _TRUNCATION_SHARE * floor)
            x = cycle.solution
            if cycle.change <= _SETTLED or cycle.change * cycle.norm <= floor or ksp.is_spent:
                break
        return cycle

    def solve_roughly(self, rhs: Sequence[Tensor], floor: float) -> Tensor:
        """The unknowns to `tol` or to an absolute error of `floor`, by as few cycles as will do."""
        cycle = self.approximate(rhs, floor)
        if cycle.change <= self._tol or cycle.change * cycle.norm <= floor:
            return cycle.solution
        return self.solve(rhs, cycle.solution).unknowns

    def solve_for_error(self, defect: Sequence[Tensor], rounding: float) -> Tensor:
        """The unknowns, or a sample of them if they are noise of about the size of `rounding`."""
        try:
            return self.solve(defect, None).unknowns
        except ConvergenceError:
            # Noise never settles. Only with exact projections is a small result no failed step.
            if self._is_laplace_like:
                cycle = self.approximate(defect, 0.0)
                if broadcast(self._space.comm, cycle.norm <= _NOISE_MARGIN * rounding):
                    return cycle.solution
            raise

    def _share_of_unknowns(self, rhs: TuckerSum, residual_norm: float) -> float:
        """About the unknowns' size over the solution's, if rounding is all that limits them, or 1.

        Where the lift all but solves the problem, the terms of the right-hand side cancel. The
        unknowns are then mostly noise, which never settles and does not matter.
        """
        largest = max(term.norm() for term in rhs.terms)
        share = self._projection.residual(rhs, None).norm() / largest
        return share if share <= _CANCELLED and residual_norm <= _TERM_NOISE * largest else 1.0

    def _cycle(self, rhs: TuckerSum, x: Tucker | None, ksp: CoreKSP, floor: float = 0.0) -> Cycle:
        """One cycle, with its line for a monitor and its refusals."""
        cycle = self._projection.cycle(rhs, x, ksp.solve, _TRUNCATION_SHARE * self._goal, floor)
        ranks = cycle.solution.ranks
        if self._options.has("ksp_monitor") and self._space.comm.rank == 0:
            print(f"{ksp.iterations:3} change {cycle.change:.2e}, ranks {ranks}", flush=True)
        if self._is_laplace_like:
            refuse_resonance(cycle.gap)
        require_low_rank(ranks, self._space.format.max_rank, "the solution")
        return cycle

    def _iterate(self, rhs: TuckerSum, x: Tucker | None, ksp: CoreKSP) -> Cycle:
        """The cycle with the least change."""
        best, setbacks = None, 0
        while True:
            cycle = self._cycle(rhs, x, ksp)
            x = cycle.solution
            status.note(status.Level.STEP, f"rank {max(x.ranks)}, change {cycle.change:.0e}")
            setbacks = 0 if best is None or cycle.change < _PROGRESS * best.change else setbacks + 1
            if best is None or cycle.change < best.change:
                best = cycle
            patience = _SETBACKS_NEAR_ROUNDING if best.change < _NEAR_ROUNDING else _SETBACKS
            if best.change <= self._goal or setbacks >= patience or ksp.is_spent:
                return best

    def destroy(self) -> None:
        """No PETSc object outlives its cycle."""


def required_preconditioning_operator(operator: LinearCombination) -> KroneckerSum:
    """An operator's preconditioning operator, without which no basis can grow."""
    if operator.preconditioning_operator is None:
        raise ProblemError(
            "format='tucker' needs an operator that no mixed derivative dominates; "
            "use the full format"
        )
    return operator.preconditioning_operator


def eigenvalue_ranges(discrete: DiscreteProblem) -> list[tuple[complex, float]]:
    """For each axis, its lowest and its highest eigenvalue, to a few orders of magnitude."""
    scales, ranges = discrete.problem.scales, []
    directions = _eigenvalue_directions(discrete.problem)
    for axis, (n, order) in enumerate(zip(discrete.space.degree, discrete.problem.orders)):
        unit = scales.stiffness(axis) or scales.unit
        # Each derivative magnifies the highest mode by about n² / 3.
        highest = unit * (1 + (n * n / 3) ** order)
        ranges.append((_LOWEST_EIGENVALUE * directions[axis] * unit, highest))
    return ranges


def _eigenvalue_directions(problem: Problem) -> list[complex]:
    """For each axis, a number of modulus 1 that points to its eigenvalues: 1 for −Δ, i for −iΔ."""
    scales, dim = problem.scales, len(problem.orders)
    leading = [
        scales.means.get(pure_orders(axis, order, dim), 0.0) * (-1) ** (order // 2) if order else 0
        for axis, order in enumerate(problem.orders)
    ]
    if not any(mean.imag for mean in leading):
        return [scales.sign] * dim
    return [mean / abs(mean) if mean else scales.sign for mean in leading]
