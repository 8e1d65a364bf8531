"""The coupled stages of one step of a collocation scheme, as one KSP."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..._types import Array
from ...discretize.discrete_problem import DiscreteProblem
from ...errors import ProblemError
from ...laplace.inverse import ApproximateInverse
from ...parallel.messages import broadcast
from ...petsc import krylov
from ...petsc.error_translation import callback_errors, petsc_hook
from ...petsc.options import SolverOptions
from ...petsc.runtime import PETSc
from ...petsc.vectors import held_type, vec_sizes
from .tableaus import Tableau

# GMRES restarts after so many steps. One that needs more than the second has too long a time step.
RESTART, _MOST_ITERATIONS = 20, 120
_OTHER_SHIFTS = 15  # whose decompositions are kept: those of one step, by both schemes


class StageSolver:
    """The equations (W/h)^order M Z + A_i Z_i = R_i, for a stack Z of slabs of unknowns.

    The PC diagonalizes W. That leaves a Laplace-like solve with a complex shift for each stage, and
    is exact if A is Laplace-like and constant. The object is the context of both the Mat and the
    PC. Methods are collective.

    Attributes
    ----------
    residual : float
        The preconditioned one of the last solve, relative to its unit.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        tableau: Tableau,
        order: int,
        dtype: np.dtype[Any],
        options: SolverOptions,
        cleanup: ExitStack,
    ) -> None:
        self._tableau, self._order, self._comm = tableau, order, discrete.comm
        self._is_real, self._dtype = dtype.kind == "f", held_type(dtype)
        self._stack = len(tableau.nodes), *discrete.trial.layout.local_shape
        sizes = [self._stack[0] * n for n in vec_sizes(discrete.trial.shape, self._comm, dtype)]
        mat, self.ksp = PETSc.Mat().createPython((sizes, sizes), self, self._comm), PETSc.KSP()
        cleanup.callback(mat.destroy)
        mat.setUp()
        mat.assemble()
        self._b, self._x = mat.createVecs()
        cleanup.callback(self._b.destroy)
        cleanup.callback(self._x.destroy)
        cleanup.callback(krylov.destroy, self.ksp.create(self._comm))
        self.ksp.setOptionsPrefix(options.prefix or None)
        self.ksp.setOperators(mat)
        self.ksp.setGMRESRestart(RESTART)
        self.ksp.setTolerances(max_it=_MOST_ITERATIONS)
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self)
        self.ksp.setFromOptions()
        self.residual = 0.0

    def set_step(self, step: float, stages: Sequence[DiscreteProblem], pc: "StagePC") -> None:
        """Take the length of a step, the problem at each node, and the inverse to apply."""
        self._stages, self._pc = stages, pc
        self._coupling = np.linalg.matrix_power(self._tableau.derivative / step, self._order)
        self._shifts = (self._tableau.values / step) ** self._order

    def solve(self, rhs: Array, guess: Array | None, error: float, unit: float) -> Array | None:
        """The increments to within about an `error`, or None if the iteration fails.

        `unit` is a power of two of about their size.
        """
        solution = np.zeros(self._stack, self._dtype) if guess is None else guess / unit
        residual = rhs / unit
        # The PC magnifies rounding errors, which only a new start from the true residual shows.
        for is_first in (True, False):
            if guess is not None or not is_first:
                residual = rhs / unit - self._product(solution)
            with self._b as entries:
                self._as_stack(entries)[...] = residual
            self.ksp.setTolerances(rtol=self._pc.least_rtol, atol=self._pc.share * error / unit)
            with callback_errors():
                self.ksp.solve(self._b, self._x)
            if self.ksp.getConvergedReason() < 0:
                return None
            self.residual = self.ksp.getResidualNorm()
            solution = solution + self._as_stack(self._x.getArray(True))
            if self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ATOL and (
                error > self._pc.least_rtol * unit
            ):
                break
        return unit * (solution.real if self._is_real else solution)

    def _as_stack(self, entries: Array) -> Array:
        return entries.view(self._dtype).reshape(self._stack)

    def _product(self, stack: Array) -> Array:
        mixed, mass = np.tensordot(self._coupling, stack, 1), self._stages[0].mass
        return np.array(
            [
                stage.stiffness.apply(own, self._comm) + mass.apply(rates, self._comm)
                for stage, own, rates in zip(self._stages, stack, mixed)
            ]
        )

    @petsc_hook
    def mult(self, mat: Any, x: Any, y: Any) -> None:
        with y as entries:
            self._as_stack(entries)[...] = self._product(self._as_stack(x.getArray(True)))

    @petsc_hook
    def apply(self, pc: Any, x: Any, y: Any) -> None:
        tableau, rhs = self._tableau, self._as_stack(x.getArray(True))
        # For a real stack, one of each conjugate pair of stages stands for both.
        weights = np.ones(len(rhs)) if np.iscomplexobj(rhs) else 1 + np.sign(tableau.values.imag)
        used = np.flatnonzero(weights)
        modes = np.tensordot(tableau.left[used], rhs, 1)
        for shift, mode in zip(self._shifts[used], modes):
            self._pc.solve(shift, mode)
        image = np.tensordot(tableau.right[:, used] * weights[used], modes, 1)
        with y as entries:
            self._as_stack(entries)[...] = image if np.iscomplexobj(rhs) else image.real


class StagePC:
    """The inverse of the Laplace-like operator near A + shift M, for any shift. Collective.

    Attributes
    ----------
    share : float
        Of an error, that the preconditioned residual may come to.
    """

    least_rtol = 1e-10  # below it, the eigenvectors of W make the iteration's own residual false

    def __init__(self, discrete: DiscreteProblem, previous: "StagePC | None") -> None:
        a, m = (one.preconditioning_operator for one in (discrete.stiffness, discrete.mass))
        if a is None or m is None:
            raise ProblemError(
                "without a dt, evolve needs an operator that no mixed derivative dominates"
            )
        self._discrete = discrete
        earlier = None if previous is None else previous._inverse
        self._inverse: ApproximateInverse = ApproximateInverse(a, discrete.comm, previous=earlier)
        varying = (own.diagonal().sum() / mass.diagonal().sum() for own, mass in m.pencils)
        self._density = broadcast(discrete.comm, m.shift + sum(varying))
        # A density that varies is far from its mean on pieces, and may keep a solve direct.
        is_worth = discrete.problem.weak is not None or discrete.has_laplace_like_jacobian
        self._by_shift: dict[complex, ApproximateInverse] | None = None
        if is_worth and any(own.count_nonzero() for own, _ in m.pencils):
            self._by_shift = {}
        self.share = min(discrete.contrast[0], 1.0) / math.sqrt(discrete.space.dim)

    def solve(self, shift: complex, slab: Array) -> None:
        """Overwrite a complex right-hand side with its solution."""
        if self._by_shift is None:
            self._inverse.solve_shifted(shift * self._density, slab)
            return
        if shift not in self._by_shift:
            self._by_shift = dict(list(self._by_shift.items())[-_OTHER_SHIFTS:])
            nearby = self._discrete.jacobian(shift).preconditioning_operator
            assert nearby is not None
            self._by_shift[shift] = ApproximateInverse(nearby, self._discrete.comm)
        self._by_shift[shift].apply(slab, slab)
