"""The linear solver of the full format: a KSP, with a check on what comes back."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Array
from ...basis.decay import EPS
from ...discretize.discrete_problem import DiscreteProblem
from ...discretize.low_order.differential_map import differential_map_in
from ...errors import ConvergenceError
from ...formats.scaling import power_of_two_near
from ...formats.tensor import Tensor
from ...kronecker.kronecker_sum_fit import fit_kronecker_sum
from ...kronecker.operators import KroneckerSum, Pinned, TensorMap
from ...kronecker.residual_sketch import sketch, sketched_norms
from ...laplace.inverse import ApproximateInverse
from ...parallel.messages import broadcast
from ...petsc import krylov
from ...petsc.error_translation import callback_errors, reason_name
from ...petsc.low_order.inverse import LowOrderInverse
from ...petsc.low_order.pc import low_order_inverse_of
from ...petsc.mats.shell import create_mat, operator_of
from ...petsc.options import SolverOptions
from ...petsc.pc import laplace_inverse_of
from ...petsc.runtime import PETSc
from ...petsc.vectors import as_vec, held_type, slab_of, through_vecs, writing
from ..discretization import mat_type
from .linear_solver import LinearSolution, LinearSolver
from .merged_solve import has_only_sampled_source, merged_solve
from .resonance import lowest_eigenvalue_error, refuse_resonance

# PETSc's Krylov methods square their norms and have absolute thresholds, so a right-hand side
# outside this range is scaled.
_SAFE_NORMS = 1e-20, 1e20
# A direct solve with a residual below the first has an error below the second, and is done.
# That fails at an odd order, and for convection on pieces, whose pencils are far from normal.
_ROUNDING_RESIDUAL, _ROUNDING_ERROR = 1e-13, 1e-14
# The true residual of a large direct solve would add a fifth to its cost. A sketch is cheaper
# from so many unknowns on, if the last axis is much longer than the sketch.
_SKETCH_UNKNOWNS, _SKETCH_AXIS = 2**19, 48
# Whoever sets such an option expects the KSP to run.
_OF_THE_KSP = r"(?!.*cgs_refinement|pc_laplace_)(ksp|pc)_"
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


class KSPSolver(LinearSolver):
    """A Mat and its KSP, set up from the options, which must be active during every call."""

    is_lent = False  # whether a user has been given the KSP

    def __init__(self, discrete: DiscreteProblem, tol: float, options: SolverOptions) -> None:
        self._trial, self._comm, self._tol = discrete.trial, discrete.comm, tol
        self._discrete, self._options = discrete, options
        self._operator: TensorMap = discrete.stiffness
        if discrete.is_singular:
            self._operator = Pinned(discrete.stiffness, discrete.problem.scales.unit)
        self._scales = discrete.problem.scales
        self._is_even = all(order % 2 == 0 for order in discrete.problem.orders)
        self._is_even &= discrete.problem.weak is None or discrete.is_self_adjoint
        self._is_strong = discrete.problem.weak is None
        self._spare_low_order: LowOrderInverse | None = None
        # Objects that Python dropped can only be freed by all the processes together.
        PETSc.garbage_cleanup(self._comm)
        self.mat = create_mat(self._operator, self._comm, mat_type(options))
        self.ksp = PETSc.KSP().create(self._comm)
        try:
            self.ksp.setOptionsPrefix(options.prefix or None)
            self.ksp.setOperators(self.mat)
            rtol = krylov.rtol_for(tol, discrete.contrast[0])
            self._choice = krylov.set_defaults(self.ksp, self._operator, rtol)
            self.ksp.setComputeSingularValues(self.ksp.getType() == "gmres")
            self.ksp.setFromOptions()
            with callback_errors():
                self.ksp.setUp()
            self._lowest_error = 0.0
            if self._low_order is None:
                self._lowest_error = lowest_eigenvalue_error(discrete, self._inverse, tol, options)
        except BaseException:
            self.destroy()
            raise

    @property
    def _inverse(self) -> ApproximateInverse:
        """The PC's Laplace-like solver, or one for the checks if the user chose another PC."""
        return laplace_inverse_of(self.ksp) or self._spare_inverse

    @cached_property
    def _spare_inverse(self) -> ApproximateInverse:
        return ApproximateInverse(self._operator, self.mat.comm.tompi4py())

    @property
    def _low_order(self) -> LowOrderInverse | None:
        """The low-order inverse, if the checks are to use it and not the Laplace-like one."""
        inverse = low_order_inverse_of(self.ksp) or self._spare_low_order
        return None if inverse is None or krylov.is_laplace_like(self._operator) else inverse

    def solve(self, rhs: Sequence[Tensor], guess: Tensor | None) -> LinearSolution:
        (right,) = rhs
        # On a complex PETSc, the user may have made a real Mat complex.
        dtype, solutions = (operator_of(self.mat) or self._operator).dtype, []
        if guess is not None:
            is_usable = held_type(dtype, right.dtype, guess.dtype) == held_type(dtype)
            slab = guess.slab().astype(held_type(dtype, guess.dtype), copy=False)
            guess = self._trial.tensor(slab) if is_usable else None

        def solve_held(slab: Array) -> Array:
            solutions.append(self._solve_held(self._trial.tensor(slab), guess))
            return solutions[-1].unknowns.slab()

        unknowns = self._trial.tensor(through_vecs(solve_held, right.slab(), dtype))
        return LinearSolution.of_parts(unknowns, solutions)

    def shortcut(self) -> LinearSolution | None:
        operator, inverse = self._sketchable_operator(), laplace_inverse_of(self.ksp)
        if operator is None or inverse is None or (solver := inverse.plain_solver) is None:
            return None
        is_watched = self.is_lent or self._options.matching(_OF_THE_KSP)
        if broadcast(self._comm, bool(is_watched)) or operator_of(self.mat) is not self._operator:
            return None
        if not has_only_sampled_source(self._discrete):
            return None
        with PETSc.Log.Event("KronDirect"):
            unknowns, sketched_rhs = merged_solve(self._discrete, solver)
            residual, size = sketched_norms(operator, unknowns, sketched_rhs, self._comm)
        if not residual <= _ROUNDING_RESIDUAL * size < math.inf:
            return None  # the KSP's route can refine a solution, and scales extreme data
        solution = LinearSolution(self._trial.tensor(unknowns), krylov.describe(self.ksp), 1, size)
        solution.residual = residual / (size or 1.0)
        solution.error = min(solution.residual, _ROUNDING_ERROR)
        self._note_spectrum(solution)
        return solution

    def _solve_held(self, right: Tensor, guess: Tensor | None) -> LinearSolution:
        """`solve`, for a right-hand side and a guess of the type that the Mat takes."""
        if isinstance(self._operator, Pinned) and self._comm.rank == 0:
            right.slab().flat[0] = 0
        if self.ksp.getType() == "preonly":
            guess = None
        unknowns = guess or self._trial.tensor(np.zeros(right.slab().shape, right.dtype))
        with ExitStack() as cleanup:
            b, x = self._vec(right.slab(), cleanup), self._vec(unknowns.slab(), cleanup)
            unit, size = 1.0, b.norm()
            if not _SAFE_NORMS[0] < size < _SAFE_NORMS[1]:
                unit = power_of_two_near(right.norm())
                b.scale(1 / unit)
                x.scale(1 / unit)
                b.stateIncrease()  # or PETSc would scale its cached norm, which may be 0 or inf
                size = b.norm()
            self._run_ksp(b, x, has_guess=guess is not None and size > 0)
            method, iterations = krylov.describe(self.ksp), self._choice.iterations
            solution = LinearSolution(unknowns, method, iterations, unit * size)
            if size > 0 and not self._passes_sketch(right, solution):
                self._check(b, x, self._vec(np.empty_like(right.slab()), cleanup), solution)
            if unit != 1:
                x.scale(unit)
        self._choice.remember()
        self._note_spectrum(solution)
        return solution

    def _note_spectrum(self, solution: LinearSolution) -> None:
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

    def _gap_seen(self) -> float:
        """GMRES's least singular value, if a negative reaction may be why it is small, or else 1.

        Data that leaves a resonant mode at rest shows no growth, and yet rounding excites that.
        """
        ksp, source = self.ksp, differential_map_in(self._operator)
        if source is None or not self._is_strong or ksp.getType() != "gmres":
            return 1.0
        if not (ksp.getComputeSingularValues() and ksp.getIterationNumber()):
            return 1.0
        greatest, least = ksp.computeExtremeSingularValues()
        gap = broadcast(self._comm, least / min(greatest, 1.0)) if greatest > 0 else 1.0
        if gap >= _NEARER_THAN_THE_PC or source.differences.reaction_range(0.0)[0] >= 0:
            return 1.0
        return max(float(gap), EPS)

    def _vec(self, slab: Array, cleanup: ExitStack) -> Any:
        """A Vec that shares a slab's memory until `cleanup` closes."""
        vec = as_vec(slab, self._trial.shape, self._comm)
        cleanup.callback(vec.destroy)
        return vec

    def _run_ksp(self, b: Any, x: Any, has_guess: bool) -> None:
        # The user may call this KSP too, and gets its setting back.
        setting = self.ksp.getInitialGuessNonzero()
        self.ksp.setInitialGuessNonzero(has_guess)
        try:
            self._choice.solve(b, x)
        finally:
            self.ksp.setInitialGuessNonzero(setting)

    def _sketchable_operator(self) -> KroneckerSum | None:
        """The Mat's operator, if this is a large direct solve for which a sketch is the check."""
        shape = self._trial.shape
        if math.prod(shape) <= _SKETCH_UNKNOWNS or len(shape) == 1 or shape[-1] <= _SKETCH_AXIS:
            return None
        if self.ksp.getType() != "preonly" or self.mat.getType() != "python" or not self._is_even:
            return None
        operator = operator_of(self.mat)  # the user may have changed it
        fit = None if operator is None else fit_kronecker_sum(operator)
        return None if isinstance(operator, Pinned) or fit is None or not fit[1] else fit[0]

    def _passes_sketch(self, rhs: Tensor, solution: LinearSolution) -> bool:
        """Whether there is a sketch of the residual, and it is at rounding level."""
        if (operator := self._sketchable_operator()) is None:
            return False
        unknowns = solution.unknowns.slab()
        residual, size = sketched_norms(operator, unknowns, sketch(rhs.slab()), self._comm)
        solution.residual = residual / size
        solution.error = min(solution.residual, _ROUNDING_ERROR)
        return solution.residual <= _ROUNDING_RESIDUAL

    def _check(self, b: Any, x: Any, work: Any, solution: LinearSolution) -> None:
        """Measure the error with an inverse that is fit for it, and refuse a failure."""
        self._measure(b, x, work, solution)
        if self._is_laplace_like_suspect(solution.growth) and self._choice.is_low_order_faithful:
            self._measure_again(b, x, work, solution)
        reason = self.ksp.getConvergedReason()
        if self.ksp.getType() == "gmres":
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
        least, greatest = source.differences.reaction_range(0.0)
        steepness = greatest / (self._scales.total_stiffness + max(least, 0.0))
        rtol = self.ksp.getTolerances()[0]
        return bool(steepness > _SUSPECT_STEEPNESS and steepness * rtol > _HIDDEN_ERROR)

    def _measure_again(self, b: Any, x: Any, work: Any, solution: LinearSolution) -> None:
        """Take the low-order inverse's measure if it explains the growth, and act on that."""
        first = solution.error, solution.growth
        self._spare_low_order = LowOrderInverse(self._operator, self.ksp.getOptionsPrefix())
        self._measure(b, x, work, solution)
        if not solution.growth <= _SUSPECT_GROWTH:
            solution.error, solution.growth = first
            self._drop_spare_low_order()
        elif solution.error > self._tol and self._choice.switch("hid an error"):
            self._drop_spare_low_order()
            self._run_ksp(b, x, has_guess=True)
            solution.method = krylov.describe(self.ksp)
            solution.iterations += self._choice.iterations
            self._measure(b, x, work, solution)

    def _measure(self, b: Any, x: Any, work: Any, solution: LinearSolution) -> None:
        """Find the true residual, the error and the growth. Refine a direct solve if that helps."""
        is_exact = self._low_order is None and self._inverse.is_exact
        can_refine = krylov.is_direct(self.ksp) and self.ksp.getConvergedReason() > 0 and is_exact
        previous_error = math.inf
        for refinements in range(_MAX_REFINEMENTS + 1):  # noqa: B007
            self.mat.mult(x, work)
            work.aypx(-1, b)
            solution.residual = work.norm() / b.norm()
            is_rounding = self._is_even and solution.residual <= _ROUNDING_RESIDUAL
            if self.ksp.getType() == "preonly" and is_rounding:
                solution.error = min(solution.residual, _ROUNDING_ERROR)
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
        with writing(out, self._trial.shape) as image:
            rhs = image if vec is out else slab_of(vec, self._trial.shape)
            if (low_order := self._low_order) is not None:
                low_order.apply(rhs, image, measuring=True)
            else:
                self._inverse.apply(rhs, image)

    def _refuse_failure(self, reason: int, solution: LinearSolution) -> None:
        # A KSP may give up at rounding level, or claim success on a norm that means little.
        rtol, atol, _, _ = self.ksp.getTolerances()
        allowed = max(self._tol, _ROUNDING_ERROR) if reason < 0 else _CLAIMED_ERROR
        reasons = PETSc.KSP.ConvergedReason
        met_tolerance = reason in (reasons.CONVERGED_RTOL, reasons.CONVERGED_ATOL)
        if met_tolerance and (rtol > _LOOSE_RTOL or atol > _LOOSE_ATOL):
            allowed = math.inf
        # Growth excuses the rounding of an iteration that ran its course, but not a stall.
        if self._choice.has_stalled and not solution.error <= allowed * solution.growth:
            raise ConvergenceError(self._choice.stall_message(solution.iterations))
        if not solution.error <= allowed * solution.growth**2:
            name = reason_name(reasons, reason)
            is_inexact = self.ksp.getType() == "preonly" and not krylov.is_direct(self.ksp)
            advice = ". The PC is not exact for this Mat: use gmres" if is_inexact else ""
            raise ConvergenceError(
                f"the linear solve did not converge: {solution.method} stopped with {name} after "
                f"{solution.iterations} iterations, at a relative residual of "
                f"{solution.residual:.1e}{advice}"
            )

    def _drop_spare_low_order(self) -> None:
        if self._spare_low_order is not None:
            self._spare_low_order.destroy()
            self._spare_low_order = None

    def destroy(self) -> None:
        self._drop_spare_low_order()
        if self.is_lent:
            self.ksp.destroy()  # the host may still hold its PC
        else:
            krylov.destroy(self.ksp)
        self.mat.destroy()
