"""The error of what a KSP returns, measured by an approximate inverse of its operator."""

import math
from functools import cached_property
from typing import Any

from ...basis.decay import EPS
from ...discretize.discrete_problem import DiscreteProblem
from ...discretize.low_order.differential_map import differential_map_in
from ...errors import ConvergenceError
from ...kronecker.operators import TensorMap
from ...laplace.inverse import ApproximateInverse
from ...parallel.messages import broadcast
from ...petsc import krylov
from ...petsc.error_translation import reason_name
from ...petsc.low_order.choice import PCChoice
from ...petsc.low_order.inverse import LowOrderInverse
from ...petsc.low_order.pc import low_order_inverse_of
from ...petsc.options import SolverOptions
from ...petsc.pc import laplace_inverse_of
from ...petsc.runtime import PETSc
from ...petsc.vectors import slab_of, writing
from .linear_solver import LinearSolution
from .resonance import lowest_eigenvalue_error, refuse_resonance

# A direct solve with a residual below the first has an error below the second, and is done.
# That fails at an odd order, and for convection on pieces, whose pencils are far from normal.
ROUNDING_RESIDUAL, ROUNDING_ERROR = 1e-13, 1e-14
# A direct solve is refined while its error halves, so often and down to this error at most.
_MAX_REFINEMENTS, _REFINED_ERROR = 3, 4e-15
# GMRES cannot tell a gap below this from a resonance, since its own error is magnified as much.
_ITERATIVE_RESOLUTION = 1e-10
# A singular value of the preconditioned operator below the first shows a resonance. The PC's own
# gap counts down to the second, since it is shifted off a nearer one.
_NEARER_THAN_THE_PC, _LEAST_PC_GAP = 1e-2, 1e-2
# A KSP that claims success is believed up to this error, unless the user's tolerances are
# looser than these.
_CLAIMED_ERROR, _LOOSE_RTOL, _LOOSE_ATOL = 1e-4, 1e-8, 1e-40
# A growth above this may be the fault of the Laplace-like inverse and not the operator's own.
_SUSPECT_GROWTH = 100
# That inverse may also understate an error by the reaction's steepness: its height over the
# operator's floor. This is suspected above the first number, unless the KSP's rtol keeps what
# could hide below the second. A poor PC does not reach so tight a tolerance without stalling.
_SUSPECT_STEEPNESS, _HIDDEN_ERROR = 1e3, 1e-6


class ErrorMeter:
    """The judge of the solves of a KSP that has been set up. Its methods are collective.

    Attributes
    ----------
    trusts_residual : bool
        Whether a direct solve with a residual at rounding level needs no further measure.
    """

    def __init__(
        self,
        ksp: Any,
        mat: Any,
        choice: PCChoice,
        operator: TensorMap,
        discrete: DiscreteProblem,
        tol: float,
        options: SolverOptions,
    ) -> None:
        self._ksp, self._mat, self._choice, self._operator = ksp, mat, choice, operator
        self._shape, self._comm, self._tol = discrete.trial.shape, discrete.comm, tol
        self._scales, self._is_strong = discrete.problem.scales, discrete.problem.weak is None
        is_even = all(order % 2 == 0 for order in discrete.problem.orders)
        self.trusts_residual = is_even and (self._is_strong or discrete.is_self_adjoint)
        self._spare_low_order: LowOrderInverse | None = None
        self._lowest_error = 0.0
        if self._low_order is None:
            self._lowest_error = lowest_eigenvalue_error(discrete, self._inverse, tol, options)

    @property
    def _inverse(self) -> ApproximateInverse:
        """The PC's Laplace-like solver, or one for the checks if the user chose another PC."""
        return laplace_inverse_of(self._ksp) or self._spare_inverse

    @cached_property
    def _spare_inverse(self) -> ApproximateInverse:
        return ApproximateInverse(self._operator, self._mat.comm.tompi4py())

    @property
    def _low_order(self) -> LowOrderInverse | None:
        """The low-order inverse, if the checks are to use it and not the Laplace-like one."""
        inverse = low_order_inverse_of(self._ksp) or self._spare_low_order
        return None if inverse is None or krylov.is_laplace_like(self._operator) else inverse

    @cached_property
    def _reaction_range(self) -> tuple[float, float]:
        source = differential_map_in(self._operator)
        assert source is not None
        return source.differences.reaction_range(0.0)

    def note_spectrum(self, solution: LinearSolution) -> None:
        """Add to a solution what the small eigenvalues do to its errors."""
        solution.lowest_error = self._lowest_error
        if (low_order := self._low_order) is not None:
            # It shares the operator's small eigenvalues, which therefore show no growth.
            solution.lowest = low_order.lowest
            solution.amplification = max(solution.growth, self._scales.unit / low_order.lowest)
        else:
            inverse = self._inverse
            solution.lowest = inverse.lowest
            solution.amplification = 1 / inverse.gap if inverse.is_exact else solution.growth
            # The operator is as much nearer to resonance than its PC.
            if not inverse.is_exact and (gap := self._gap_seen()) < _NEARER_THAN_THE_PC:
                gap *= max(inverse.gap, _LEAST_PC_GAP)
                solution.is_near_resonance = True
                solution.amplification = max(solution.growth, 1 / gap)
        if low_order is not None or not self._inverse.is_exact:
            solution.may_hide_resonance = self._may_resonate(solution.lowest)

    def _may_resonate(self, lowest: float) -> bool:
        """Whether lower terms could take most of an eigenvalue away, given the PC's `lowest`."""
        source = differential_map_in(self._operator)
        if source is None or not self._is_strong:
            return False
        problem = source.differences.problem
        if max(problem.orders) > 2 and any(
            0 < sum(key) < max(problem.orders) for key in problem.coefficients
        ):
            return True  # as a load buckles a plate
        least, greatest = self._reaction_range
        # The derivatives' lowest eigenvalue is at least the PC's less the greatest reaction.
        return broadcast(self._comm, least < 0 and lowest - max(greatest, 0) < -2 * least)

    def _gap_seen(self) -> float:
        """GMRES's least singular value, if a negative reaction may be why it is small, or else 1.

        Data that leaves a resonant mode at rest shows no growth, and yet rounding excites that.
        """
        ksp, source = self._ksp, differential_map_in(self._operator)
        if source is None or not self._is_strong or ksp.getType() != "gmres":
            return 1.0
        if not (ksp.getComputeSingularValues() and ksp.getIterationNumber()):
            return 1.0
        greatest, least = ksp.computeExtremeSingularValues()
        gap = broadcast(self._comm, least / min(greatest, 1.0)) if greatest > 0 else 1.0
        if gap >= _NEARER_THAN_THE_PC or self._reaction_range[0] >= 0:
            return 1.0
        return max(float(gap), EPS)

    def check(self, b: Any, x: Any, work: Any, solution: LinearSolution) -> None:
        """Measure the error with an inverse that is fit for it, and refuse a failure."""
        self._measure(b, x, work, solution)
        if self._is_laplace_like_suspect(solution.growth) and self._choice.is_low_order_faithful:
            self._measure_again(b, x, work, solution)
        reason = self._ksp.getConvergedReason()
        if self._ksp.getType() == "gmres":
            refuse_resonance(1 / solution.growth, _ITERATIVE_RESOLUTION)
        self._refuse_failure(reason, solution)

    def _is_laplace_like_suspect(self, growth: float) -> bool:
        """Whether the checks use a Laplace-like inverse that may be far from the operator's."""
        source = differential_map_in(self._operator)
        if source is None or self._low_order is not None or self._inverse.is_exact:
            return False
        if growth > _SUSPECT_GROWTH:
            return True
        # The means of a steep reaction hide an error where it is small, with no growth to show it.
        least, greatest = self._reaction_range
        steepness = greatest / (self._scales.total_stiffness + max(least, 0.0))
        rtol = self._ksp.getTolerances()[0]
        return bool(steepness > _SUSPECT_STEEPNESS and steepness * rtol > _HIDDEN_ERROR)

    def _measure_again(self, b: Any, x: Any, work: Any, solution: LinearSolution) -> None:
        """Take the low-order inverse's measure if it explains the growth, and act on that."""
        first = solution.error, solution.growth
        self._spare_low_order = LowOrderInverse(self._operator, self._ksp.getOptionsPrefix())
        self._measure(b, x, work, solution)
        if not solution.growth <= _SUSPECT_GROWTH:
            solution.error, solution.growth = first
            self.drop_spare_low_order()
        elif solution.error > self._tol and self._choice.switch("hid an error"):
            self.drop_spare_low_order()
            self._choice.solve_from(b, x, has_guess=True)
            solution.method = krylov.describe(self._ksp)
            solution.iterations += self._choice.iterations
            self._measure(b, x, work, solution)

    def _measure(self, b: Any, x: Any, work: Any, solution: LinearSolution) -> None:
        """Find the true residual, the error and the growth. Refine a direct solve if that helps."""
        is_exact = self._low_order is None and self._inverse.is_exact
        can_refine = krylov.is_direct(self._ksp) and self._ksp.getConvergedReason() > 0 and is_exact
        previous_error = math.inf
        for refinements in range(_MAX_REFINEMENTS + 1):  # noqa: B007
            self._mat.mult(x, work)
            work.aypx(-1, b)
            solution.residual = work.norm() / b.norm()
            is_rounding = self.trusts_residual and solution.residual <= ROUNDING_RESIDUAL
            if self._ksp.getType() == "preonly" and is_rounding:
                solution.error = min(solution.residual, ROUNDING_ERROR)
                break
            self._precondition(work, work)
            solution.error = work.norm() / (x.norm() or math.nan)
            if not (can_refine and _REFINED_ERROR < solution.error < previous_error / 2):
                break
            x.axpy(1, work)
            previous_error = solution.error
        if refinements:
            solution.method += ", refined"
        if not is_exact:
            # What the inverse misses of the solution, it misses of the error too.
            self._precondition(b, work)
            solution.growth = max(1.0, x.norm() / (work.norm() or 1.0))
            solution.error *= solution.growth

    def _precondition(self, vec: Any, out: Any) -> None:
        """Apply the inverse that the checks use. `out` may be `vec` itself."""
        with writing(out, self._shape) as image:
            rhs = image if vec is out else slab_of(vec, self._shape)
            if (low_order := self._low_order) is not None:
                low_order.apply(rhs, image, measuring=True)
            else:
                self._inverse.apply(rhs, image)

    def _refuse_failure(self, reason: int, solution: LinearSolution) -> None:
        # A KSP may give up at rounding level, or claim success on a norm that means little.
        rtol, atol, _, _ = self._ksp.getTolerances()
        allowed = max(self._tol, ROUNDING_ERROR) if reason < 0 else _CLAIMED_ERROR
        reasons = PETSc.KSP.ConvergedReason
        met_tolerance = reason in (reasons.CONVERGED_RTOL, reasons.CONVERGED_ATOL)
        if met_tolerance and (rtol > _LOOSE_RTOL or atol > _LOOSE_ATOL):
            allowed = math.inf
        # Growth excuses the rounding of an iteration that ran its course, but not a stall.
        if self._choice.has_stalled and not solution.error <= allowed * solution.growth:
            raise ConvergenceError(self._choice.stall_message(solution.iterations))
        if not solution.error <= allowed * solution.growth**2:
            name = reason_name(reasons, reason)
            is_inexact = self._ksp.getType() == "preonly" and not krylov.is_direct(self._ksp)
            advice = ". The PC is not exact for this Mat: use gmres" if is_inexact else ""
            raise ConvergenceError(
                f"the linear solve did not converge: {solution.method} stopped with {name} after "
                f"{solution.iterations} iterations, at a relative residual of "
                f"{solution.residual:.1e}{advice}"
            )

    def drop_spare_low_order(self) -> None:
        if self._spare_low_order is not None:
            self._spare_low_order.destroy()
            self._spare_low_order = None
