"""`eigs`."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from ..._types import Array
from ...basis.decay import EPS
from ...discretize.problem import SAFE_UNITS, Problem
from ...equations.operators import Id, Operator, as_operator
from ...errors import ProblemError, warn_inaccurate
from ...fields.field import Field
from ...fields.grid import Grid
from ...fields.request import Request
from ...fields.sampling.data import as_number
from ...parallel.collective import collective_errors, require_same
from ...petsc.krylov import option_defaults
from ...petsc.options import SolverOptions
from ...petsc.runtime import entry_point
from ..piece_adaptivity import adaptivity_for
from .attempt import EigenAttempt
from .driver import EigenDriver

# SLEPc takes a vector for a null vector by an absolute test, so the operator is kept large.
_SAFE_UNITS = 1e-2, SAFE_UNITS[1]
_SPURIOUS = 0.25  # the relative error at which a mode owes more to the truncation than to the PDE
_FACE_POINTS = 20  # along each axis, to see whether boundary data is zero


@entry_point
def eigs(
    L: Operator,
    k: int,
    *,
    target: complex = 0,
    B: Any = None,
    bc: Any = None,
    box: Any = None,
    degree: Any = None,
    tol: float | None = None,
    max_degree: Any = None,
    breaks: Any = None,
    comm: Any = None,
    options: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> tuple[Array, list[Field]]:
    """The k eigenvalues of L u = λ B u that are nearest to `target`, with their eigenfunctions.

    The conditions must be homogeneous. SLEPc's ``-eps_*`` and ``-st_*`` options apply. The
    keywords from `bc` on mean what they do in `solve`; there is no `format` or `preconditioner`.

    Parameters
    ----------
    L : operator
        Built from `Dx`, `Dy`, `Dz`, `Id`, `laplacian` and `div_grad`.
    k : int
        How many, counting a repeated eigenvalue as often as it occurs.
    target : float
        It may be an eigenvalue itself.
    B : operator or data, default Id
        Of no higher order than L.

    Returns
    -------
    values : ndarray
        Nearest to `target` first. The array is complex only if one of them is.
    fields : list of Field
        Of unit L² norm, and orthogonal if the problem is self-adjoint (with B as the weight, if
        it is a positive function). Each has a `report`.

    Examples
    --------
    >>> import numpy as np, kronspec as ks
    >>> values, fields = ks.eigs(-ks.laplacian(), 4, box=[(0, np.pi)] * 3)
    >>> values.round(10).tolist()
    [3.0, 6.0, 6.0, 6.0]
    """
    request = Request(box, degree, tol, comm, max_degree, breaks=breaks)
    settings = SolverOptions.checked(request.comm, options, options_prefix, option_defaults("st_"))
    with settings.logged(request.comm):
        with collective_errors(request.comm):
            if not isinstance(k, Integral) or k < 1:
                raise ProblemError(f"k must be a positive integer, not {k!r}")
            target = as_number(target, "the target")
            target = settings.real("eps_target", 0.0) if settings.has("eps_target") else target
            B = Id if B is None else as_operator(B)
        require_same(request.comm, k=k, target=target)
        problem = Problem(L, bc, request, mass=B, safe_units=_SAFE_UNITS)
        _require_homogeneous(problem)

        driver = EigenDriver(problem, int(k), target, request, settings)
        adaptivity = adaptivity_for(problem, request, request.tol, driver.vectors)
        mass = [*(problem.mass or {}).values()]
        space = adaptivity.first_space(problem, mass, least_degree=driver.least_degree)
        last = adaptivity.refine(space, driver.solve_on)
        _check_trustworthy(last)
        last.accuracy.warn(request.tol, request.must_meet_tol, adaptivity.cause)
        return last.values, [solution.reported(request.tol) for solution in last.solutions]


def _require_homogeneous(problem: Problem) -> None:
    for constraint in problem.all_constraints:
        data = problem.boundary_data(constraint)
        if data.constant == 0:
            continue
        face = Grid.scattered(problem.box, _FACE_POINTS, problem.comm).on_face(constraint.face)
        if data.all_values(face).any():
            raise ProblemError(f"eigs needs homogeneous conditions, but {data.label} is not 0")


def _check_trustworthy(attempt: EigenAttempt) -> None:
    """Refuse eigenvalues that may be spurious, and warn if one may be missing."""
    worst, wave_degree = attempt.accuracy, attempt.wave_degree
    if attempt.is_hopeless:
        condition = worst.rounding / worst.scale / EPS
        raise ProblemError(
            "the eigenvalues are too ill-conditioned for double precision, with a condition "
            f"number of {condition:.0e} or more, and would be spurious. With strong "
            "convection ξ·∇u − Δu, substitute u = exp(ξ·x/2) v, which makes L self-adjoint"
        )
    if worst.truncation > _SPURIOUS * worst.scale:
        value = attempt.values[np.argmax([one.accuracy.relative for one in attempt.solutions])]
        raise ProblemError(
            f"degree {worst.degree} is too low for these eigenvalues: the eigenfunction "
            f"of {value:.6g} is not resolved at all, so that value may be spurious"
        )
    if any(needed > n for needed, n in zip(wave_degree, attempt.space.resolution)):
        warn_inaccurate(
            f"an eigenvalue nearer to the target may have been missed: the waves around it "
            f"need degree {wave_degree} or so, and the degree is {worst.degree}"
        )
