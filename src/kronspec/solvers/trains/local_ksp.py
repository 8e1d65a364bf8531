"""The projected equation of a sweep, as a shell Mat under a KSP with the Laplace-like PC."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ..._types import Array
from ...errors import ConvergenceError
from ...formats.scaling import power_of_two_near, scaled_norm
from ...kronecker.operators import LinearCombination
from ...kronecker.train_operators import LocalOperator, laplace_like
from ...petsc import krylov
from ...petsc.options import SolverOptions
from ...petsc.vectors import solved, through_vecs
from .sweeps import LocalSolver

# A solve reduces its residual so far, in at most so many iterations. It need not converge, since
# the next sweep starts from the true residual. Empirical.
_RTOL, _MOST_ITERATIONS = 1e-3, 60


class LocalKSP(LocalSolver):
    """A KSP on one process for each core's correction. The options must be active.

    Attributes
    ----------
    method : str
        The last KSP, in words.
    """

    def __init__(self, options: SolverOptions, least_norm: float) -> None:
        self._options, self.least_norm, self.method = options, least_norm, ""

    def improve(
        self, operators: Sequence[LocalOperator], rhs: Array | None, block: Array, tol: float
    ) -> tuple[Array, Array]:
        assert rhs is not None
        (operator,), core = operators, block[..., 0]
        residual = rhs - operator.times(core)
        unit = power_of_two_near(float(scaled_norm(residual)))  # PETSc has absolute thresholds
        about = core if core.any() else residual
        nearby = laplace_like(*operator.mean_field(about / power_of_two_near(np.abs(about).max())))
        whole = LinearCombination([(1.0, operator)], nearby)
        with krylov.ksp_for(whole, MPI.COMM_SELF, self._options.prefix, _RTOL) as (_, ksp, choice):
            ksp.setTolerances(max_it=_MOST_ITERATIONS)
            ksp.setFromOptions()

            def solve(part: Array) -> Array:
                unknowns = solved(choice.solve, part, part.shape, MPI.COMM_SELF)
                self.iterations += ksp.getIterationNumber()
                return unknowns

            correction = through_vecs(solve, residual / unit, whole.dtype)
            self.method = krylov.describe(ksp)
        if not np.isfinite(correction).all():
            raise ConvergenceError(f"{self.method} broke down in a sweep")
        return (core + unit * correction)[..., None], -np.ones((1, 1))

    def distance(self, block: Array, other: Array) -> float:
        return float(scaled_norm(block - other)) / (self.size(block) or 1.0)
