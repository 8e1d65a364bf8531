"""The linear solver of the full format: a KSP, and its shortcuts for a large direct solve."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..._types import Array
from ...discretize.discrete_problem import DiscreteProblem
from ...formats.scaling import power_of_two_near
from ...formats.tensor import Tensor
from ...kronecker.kronecker_sum_fit import fit_kronecker_sum
from ...kronecker.operators import KroneckerSum, Pinned, TensorMap
from ...kronecker.residual_sketch import sketch, sketched_norms
from ...parallel.messages import broadcast
from ...petsc import krylov
from ...petsc.error_translation import callback_errors
from ...petsc.mats.shell import create_mat, operator_of
from ...petsc.options import SolverOptions
from ...petsc.pc import laplace_inverse_of
from ...petsc.runtime import PETSc
from ...petsc.vectors import as_vec, held_parts, through_vecs
from ..discretization import mat_type
from .error_meter import ROUNDING_ERROR, ROUNDING_RESIDUAL, ErrorMeter
from .linear_solver import LinearSolution, LinearSolver
from .merged_solve import has_only_sampled_source, merged_solve

# PETSc's Krylov methods square their norms and have absolute thresholds, so a right-hand side
# outside this range is scaled.
_SAFE_NORMS = 1e-20, 1e20
# The true residual of a large direct solve would add a fifth to its cost. A sketch is cheaper
# from so many unknowns on, if the last axis is much longer than the sketch.
_SKETCH_UNKNOWNS, _SKETCH_AXIS = 2**19, 48
# Whoever sets such an option expects the KSP to run.
_OF_THE_KSP = r"(?!.*cgs_refinement|pc_laplace_)(ksp|pc)_"


class KSPSolver(LinearSolver):
    """A Mat and its KSP, set up from the options, which must be active during every call."""

    is_lent = False  # whether a user has been given the KSP

    def __init__(self, discrete: DiscreteProblem, tol: float, options: SolverOptions) -> None:
        self._trial, self._comm = discrete.trial, discrete.comm
        self._discrete, self._options = discrete, options
        self._operator: TensorMap = discrete.stiffness
        if discrete.is_singular:
            self._operator = Pinned(discrete.stiffness, discrete.problem.scales.unit)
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
            self._meter = ErrorMeter(
                self.ksp, self.mat, self._choice, self._operator, discrete, tol, options
            )
        except BaseException:
            self._destroy_ksp()
            raise

    def solve(self, rhs: Sequence[Tensor], guess: Tensor | None) -> LinearSolution:
        (right,) = rhs
        # On a complex PETSc, the user may have made a real Mat complex.
        dtype, solutions = (operator_of(self.mat) or self._operator).dtype, []
        guesses = iter([] if guess is None else held_parts(guess.slab(), dtype))

        def solve_held(slab: Array) -> Array:
            start = next(map(self._trial.tensor, guesses), None)
            solutions.append(self._solve_held(self._trial.tensor(slab), start))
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
        if not residual <= ROUNDING_RESIDUAL * size < math.inf:
            return None  # the KSP's route can refine a solution, and scales extreme data
        solution = LinearSolution(self._trial.tensor(unknowns), krylov.describe(self.ksp), 1, size)
        solution.residual = residual / (size or 1.0)
        solution.error = min(solution.residual, ROUNDING_ERROR)
        self._meter.note_spectrum(solution)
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
            self._choice.solve_from(b, x, has_guess=guess is not None and size > 0)
            method, iterations = krylov.describe(self.ksp), self._choice.iterations
            solution = LinearSolution(unknowns, method, iterations, unit * size)
            if size > 0 and not self._passes_sketch(right, solution):
                self._meter.check(b, x, self._vec(np.empty_like(right.slab()), cleanup), solution)
            if unit != 1:
                x.scale(unit)
        self._choice.remember()
        self._meter.note_spectrum(solution)
        return solution

    def _vec(self, slab: Array, cleanup: ExitStack) -> Any:
        """A Vec that shares a slab's memory until `cleanup` closes."""
        vec = as_vec(slab, self._trial.shape, self._comm)
        cleanup.callback(vec.destroy)
        return vec

    def _sketchable_operator(self) -> KroneckerSum | None:
        """The Mat's operator, if this is a large direct solve for which a sketch is the check."""
        shape = self._trial.shape
        if math.prod(shape) <= _SKETCH_UNKNOWNS or len(shape) == 1 or shape[-1] <= _SKETCH_AXIS:
            return None
        if self.ksp.getType() != "preonly" or self.mat.getType() != "python":
            return None
        if not self._meter.trusts_residual:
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
        solution.error = min(solution.residual, ROUNDING_ERROR)
        return solution.residual <= ROUNDING_RESIDUAL

    def destroy(self) -> None:
        self._meter.drop_spare_low_order()
        self._destroy_ksp()

    def _destroy_ksp(self) -> None:
        if self.is_lent:
            self.ksp.destroy()  # the host may still hold its PC
        else:
            krylov.destroy(self.ksp)
        self.mat.destroy()
