"""Refusing an operator that has zero as an eigenvalue."""

from ...basis.decay import EPS
from ...discretize.discrete_problem import DiscreteProblem
from ...errors import ProblemError
from ...laplace.inverse import SINGULAR_GAP, ApproximateInverse
from ...petsc.options import SolverOptions
from ..discretization import discretize

# A gap below this may be nothing but discretization error; at a low degree, one below the second.
_SUSPECT_GAP, _SUSPECT_COARSE_GAP, _LOW_DEGREE = 1e-4, 1e-2, 10
_CHECK_DEGREES = 16  # so many more make the discretization error of a low mode negligible
_EIGENVALUE_NOISE = 200 * EPS  # relative to the eigenvalues of the axes that add up to it


def refuse_resonance(gap: float, resolution: float = SINGULAR_GAP) -> None:
    """Raise `ProblemError` if the operator's relative distance from singularity cannot be seen.

    `resolution` is the least `gap` that the way of measuring it can tell from zero.
    """
    if gap < resolution:
        raise ProblemError(
            "the operator is resonant: zero is an eigenvalue under these conditions "
            f"(to within {gap:.0e}), so the solution does not exist or is not unique"
        )


def lowest_eigenvalue_error(
    discrete: DiscreteProblem, inverse: ApproximateInverse, tol: float, options: SolverOptions
) -> float:
    """The relative error in the eigenvalue nearest zero, or 0 if it does not matter.

    A resonance is refused, also where only the discretization error keeps it from showing.
    """
    if not inverse.is_exact:
        return 0.0
    refuse_resonance(inverse.gap)
    space = discrete.space
    if discrete.problem.weak is not None:
        return 0.0  # its error is always solved for, on a space that would show a resonance
    if inverse.gap > (_SUSPECT_GAP if min(space.degree) > _LOW_DEGREE else _SUSPECT_COARSE_GAP):
        return 0.0
    finer_space = space.with_degree([n + _CHECK_DEGREES for n in space.degree])
    finer = discretize(discrete.problem, finer_space, tol, options)
    check = ApproximateInverse(finer.stiffness, finer.comm, null_modes=finer.is_singular)
    if check.is_exact:
        refuse_resonance(check.gap)
    change = abs(1 - check.lowest / inverse.lowest)
    return min(1.0, change) if change > _EIGENVALUE_NOISE / inverse.gap else 0.0
