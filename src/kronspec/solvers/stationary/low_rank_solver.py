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
from ...kronecker.operators import KroneckerProducts, kronecker_terms
from ...laplace.projection import Cycle, ProjectionSolver
from ...parallel.collective import from_root
from ...petsc.options import SolverOptions
from .linear_solver import LinearSolution, LinearSolver
from .resonance import refuse_resonance

_MAX_ITERATIONS = 1000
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


class LowRankSolver(LinearSolver):
    """`ProjectionSolver` with a rule for stopping. The options must be active during a solve."""

    def __init__(self, discrete: DiscreteProblem, tol: float, options: SolverOptions) -> None:
        self._space, self._tol, self._options = discrete.space, tol, options
        self._is_laplace_like = discrete.is_laplace_like
        preconditioning_operator = discrete.stiffness.preconditioning_operator
        if preconditioning_operator is None:
            raise ProblemError(
                "format='tucker' needs an operator that no mixed derivative dominates; "
                "use the full format"
            )
        self._projection = ProjectionSolver(
            KroneckerProducts(kronecker_terms(discrete.stiffness)[0]),
            preconditioning_operator,
            _eigenvalue_ranges(discrete),
            discrete.is_laplace_like,
            discrete.is_singular,
            discrete.comm,
        )

    def solve(self, rhs: Sequence[Tensor], guess: Tensor | None) -> LinearSolution:
        assert guess is None or isinstance(guess, Tucker)
        right, comm = TuckerSum(rhs), self._space.comm
        method = "projection" if self._is_laplace_like else "GMRES with PC Laplace-like"
        method = f"low-rank {method}"
        size = from_root(comm, right.norm)
        if size == 0:
            factors = [np.eye(n, 1) for n in right.shape]
            return LinearSolution(
                Tucker(np.zeros((1,) * len(factors)), factors, comm), method, 0, 0
            )
        max_iterations = self._options.real("ksp_max_it", _MAX_ITERATIONS)
        best, iterations = self._iterate(right, guess, max_iterations)
        residual = from_root(comm, self._projection.residual(right, best.solution).norm) / size
        # A step may be small because it failed, and then the residual tells.
        from_residual = residual / max(self._space.degree) ** 2 / _RESIDUAL_GAIN
        error = max(best.change / 2, best.truncation_error, from_residual)
        allowed = self._tol if iterations >= max_iterations else max(_STALLED_ERROR, self._tol)
        if error > allowed:
            error *= from_root(comm, partial(self._share_of_unknowns, right, residual * size))
        if not error <= allowed:
            raise ConvergenceError(
                f"the low-rank solve did not converge: after {iterations} iterations the "
                f"relative residual is {residual:.1e}. The full format may do better"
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

    def _share_of_unknowns(self, rhs: TuckerSum, residual_norm: float) -> float:
        """About the unknowns' size over the solution's, if rounding is all that limits them, or 1.

        Where the lift all but solves the problem, the terms of the right-hand side cancel. The
        unknowns are then mostly noise, which never settles and does not matter.
        """
        largest = max(term.norm() for term in rhs.terms)
        share = self._projection.residual(rhs, None).norm() / largest
        return share if share <= _CANCELLED and residual_norm <= _TERM_NOISE * largest else 1.0

    def _iterate(
        self, rhs: TuckerSum, x: Tucker | None, max_iterations: float
    ) -> tuple[Cycle, int]:
        """The cycle with the least change, and the iterations of all the cycles."""
        goal = max(_CHANGE_SHARE * self._tol, _ROUNDING_CHANGE)
        best, iterations, setbacks = None, 0, 0
        while True:
            cycle = self._projection.cycle(rhs, x, _TRUNCATION_SHARE * goal)
            x, iterations = cycle.solution, iterations + cycle.iterations
            if self._options.has("ksp_monitor") and self._space.comm.rank == 0:
                print(f"{iterations:3} change {cycle.change:.2e}, ranks {x.ranks}", flush=True)
            if self._is_laplace_like:
                refuse_resonance(cycle.gap)
            require_low_rank(x.ranks, self._space.format.max_rank, "the solution")
            setbacks = 0 if best is None or cycle.change < _PROGRESS * best.change else setbacks + 1
            if best is None or cycle.change < best.change:
                best = cycle
            patience = _SETBACKS_NEAR_ROUNDING if best.change < _NEAR_ROUNDING else _SETBACKS
            if best.change <= goal or setbacks >= patience or iterations >= max_iterations:
                return best, iterations

    def destroy(self) -> None:
        """There are no PETSc objects."""


def _eigenvalue_ranges(discrete: DiscreteProblem) -> list[tuple[complex, float]]:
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
