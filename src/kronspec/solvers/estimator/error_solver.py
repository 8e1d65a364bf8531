"""Solving an equation for an error, of which a digit or two are enough."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from ...discretize.discrete_problem import DiscreteProblem
from ...errors import ConvergenceError
from ...formats.scaling import power_of_two_near
from ...formats.tensor import Tensor
from ...kronecker.operators import TensorMap
from ...petsc import krylov
from ...petsc.low_order.choice import PCChoice
from ...petsc.options import SolverOptions
from ...petsc.pc import laplace_inverse_of
from ...petsc.vectors import solved, through_vecs

# The solves for an error take their options from under this prefix, after the solver's own. So a
# user's monitors and tolerances are for the solution alone.
PREFIX = "error_"
_INHERITED = "kronspec_"  # but how to discretize and which PC to take hold for both
# A preconditioned residual may be below the error by the condition number that the PC leaves.
# This gives the error a digit where that is as high as 1000.
_RTOL, _LEAST_RTOL = 1e-4, 1e-12
_ENOUGH = 1e-2  # an iteration that stalls below this relative residual has still told the size


def error_options(
    options: SolverOptions, inherited: str = _INHERITED, defaults: Mapping[str, Any] | None = None
) -> SolverOptions:
    """The options of the solves for an error. `options` must be active.

    They keep those whose names match `inherited`. The `defaults` are by default a KSP's.
    """
    own = {name.removeprefix(PREFIX): value for name, value in options.matching(PREFIX).items()}
    given = options.matching(inherited) | own
    return SolverOptions(given, options.prefix + PREFIX, defaults or krylov.option_defaults())


class ErrorSolver:
    """A KSP with kronspec's defaults and a loose tolerance, for a full tensor. Collective."""

    def __init__(self, ksp: Any, choice: PCChoice, discrete: DiscreteProblem, dtype: Any) -> None:
        self._ksp, self._choice, self._trial, self._dtype = ksp, choice, discrete.trial, dtype

    def solve(self, defect: Sequence[Tensor]) -> Tensor:
        """The unknowns for the sum of `defect`."""
        (tensor,) = defect
        unit, slab = power_of_two_near(tensor.norm()), tensor.slab()
        slab /= unit  # PETSc's Krylov methods have absolute thresholds
        unknowns = through_vecs(self._solve_held, slab, self._dtype)
        unknowns *= unit
        return self._trial.tensor(unknowns)

    @property
    def gap(self) -> float:
        """After a solve, the operator's distance from resonance, or 1 if the PC cannot tell."""
        inverse = laplace_inverse_of(self._ksp)
        return inverse.gap if inverse is not None and inverse.is_exact else 1.0

    def _solve_held(self, rhs: Any) -> Any:
        ksp, trial = self._ksp, self._trial
        ksp.setConvergenceHistory(reset=True)
        unknowns = solved(self._choice.solve, rhs, trial.shape, trial.space.comm)
        norms = ksp.getConvergenceHistory()
        if ksp.getConvergedReason() < 0 and not (len(norms) and norms[-1] <= _ENOUGH * norms[0]):
            raise ConvergenceError(f"{krylov.describe(ksp)} did not converge")
        return unknowns


@contextmanager
def error_solver(
    operator: TensorMap, discrete: DiscreteProblem, options: SolverOptions
) -> Iterator[ErrorSolver]:
    """The solver for an operator of a discrete problem. `options` are from `error_options`."""
    least, greatest = discrete.contrast
    rtol = max(_RTOL * least / greatest, _LEAST_RTOL)
    new_ksp = krylov.ksp_for(operator, discrete.comm, options.prefix, rtol)
    with options.active(), new_ksp as (_, ksp, choice):
        ksp.setFromOptions()
        yield ErrorSolver(ksp, choice, discrete, operator.dtype)
