"""`eigs`."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...basis.decay import EPS
from ...discretize.problem import SAFE_UNITS, Problem
from ...equations.operators import Id, Operator, as_operator
from ...equations.system import as_linear_pencil, is_system, refuse_time
from ...errors import ConvergenceError, ProblemError, warn_inaccurate
from ...fields.field import Field
from ...fields.request import Request
from ...fields.sampling.data import as_number
from ...formats.format import FULL, TUCKER
from ...formats.tucker import Tucker
from ...parallel.collective import collective_errors, require_same
from ...parallel.messages import broadcast
from ...petsc.krylov import option_defaults
from ...petsc.options import SolverOptions
from ...petsc.runtime import entry_point
from ..accuracy import Accuracy
from ..discretization import limit_ranks
from ..estimator.attempt import Solution
from ..piece_adaptivity import adaptivity_for
from ..stationary.core_solver import refuse_full_format_options
from ..system.entry import as_single, eigs_of_system, read_system
from ..trains.eigen import eigs_of_train
from .attempt import EigenAttempt
from .driver import EigenDriver
from .refusals import SPURIOUS, require_homogeneous
from .scaling import Scaling, nearer_target

# SLEPc takes a vector for a null vector by an absolute test, so the operator is kept large.
_SAFE_UNITS = 1e-2, SAFE_UNITS[1]


@entry_point
def eigs(
    L: Any,
    k: int,
    *,
    target: complex = 0,
    B: Any = None,
    bc: Any = None,
    box: Any = None,
    degree: Any = None,
    tol: float | None = None,
    max_degree: Any = None,
    format: str = "full",
    breaks: Any = None,
    comm: Any = None,
    options: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> tuple[Array, list[Any]]:
    """The k eigenvalues of L u = λ B u that are nearest to `target`, with their eigenfunctions.

    The conditions must be homogeneous. SLEPc's ``-eps_*`` and ``-st_*`` options apply. The
    keywords from `bc` on mean what they do in `solve`; there is no `preconditioner`.

    Parameters
    ----------
    L : operator, linear expression, or dict of those by unknown
        Built from `Dx`, `Dy`, `Dz`, `Id`, `laplacian` and `div_grad`.
    k : int
        How many, counting a repeated eigenvalue as often as it occurs.
    target : float or complex
        It may be an eigenvalue itself. With format="tt" the lowest k are found instead.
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
    request = Request(box, degree, tol, comm, max_degree, format, breaks)
    with collective_errors(request.comm):
        if not isinstance(k, Integral) or k < 1:
            raise ProblemError(f"k must be a positive integer, not {k!r}")
        target = as_number(target, "the target")
    require_same(request.comm, k=k, target=target, is_system=is_system(L))
    if is_system(L):
        system = read_system(L, request.comm)
        with collective_errors(request.comm):
            refuse_time(system.equations)
            operators = as_linear_pencil(system, as_single(B, system, "B"), bc)
        if operators is None:
            request.require_full_format("a system, or a Condition")
            return eigs_of_system(system, int(k), target, B, bc, request, options, options_prefix)
        (L, B), bc = operators, as_single(bc, system, "bc")
    settings = SolverOptions.checked(request.comm, options, options_prefix, option_defaults("st_"))
    with settings.logged(request.comm):
        with collective_errors(request.comm):
            target = settings.real("eps_target", 0.0) if settings.has("eps_target") else target
            B = Id if B is None else as_operator(B)
        limit_ranks(request, settings)
        if request.format.is_low_rank:
            refuse_full_format_options(settings)
        if request.is_train:
            return eigs_of_train(L, int(k), target, B, bc, request, settings)
        problem = Problem(L, bc, request, mass=B, safe_units=_SAFE_UNITS)
        require_homogeneous(problem, problem.all_constraints)
        is_one_factor = request.format.is_low_rank and problem.dim == 1
        if is_one_factor:
            # On one axis the factor is the whole function, and there is nothing to project.
            request.format = FULL
            problem = Problem(L, bc, request, mass=B, safe_units=_SAFE_UNITS)

        search = partial(_search, count=int(k), request=request, options=settings)
        found = None
        if (scaling := Scaling.of(problem)) is not None:
            # A velocity that is infinite on a face, say, may be harder to solve for once scaled.
            with suppress(ConvergenceError):
                found = _search_scaled(scaling, L, B, target, request, search)
        found = found or search(problem, target, request.tol)
        found.warn(request)
        solutions = map(_in_one_factor, found.solutions) if is_one_factor else found.solutions
        return found.values, [solution.reported(request.tol) for solution in solutions]


def _in_one_factor(solution: Solution) -> Solution:
    """A solution on one axis, in Tucker format."""
    u = solution.field
    tensor = Tucker(np.ones(1), [u._tensor.to_array()[:, None]], u._space.comm)
    return replace(solution, field=Field(u._space.with_format(TUCKER), tensor))


class _Found(NamedTuple):
    """Eigenpairs, why they are no better, and any doubt that they are the nearest.

    `value_error` is the eigenvalues' relative error, where it is known apart from the functions'.
    """

    values: Array
    solutions: list[Solution]
    cause: str
    doubt: str
    value_error: float | None = None

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy.worst([solution.accuracy for solution in self.solutions])

    def with_better_functions(self, other: "_Found") -> "_Found":
        error = other.accuracy.relative
        gaps = np.abs(other.values - self.values) / (np.abs(self.values).max() or 1.0)
        is_better = error < self.accuracy.relative and gaps.max() < math.sqrt(error)
        return self._replace(solutions=other.solutions) if is_better else self

    def warn(self, request: Request) -> None:
        if self.doubt:
            warn_inaccurate(self.doubt)
        accuracy = self.accuracy if self.solutions[1:] else self.solutions[0].accuracy
        if self.value_error is None or self.cause or accuracy.is_void:
            accuracy.warn(request.tol, request.must_meet_tol, self.cause)
        elif request.must_meet_tol and not accuracy.meets(request.tol):
            warn_inaccurate(
                "strong convection makes the eigenfunctions ill-conditioned: their relative error "
                f"is about {accuracy.relative:.1e}, and the eigenvalues' {self.value_error:.1e}"
            )


def _search(
    problem: Problem,
    target: complex,
    tol: float,
    count: int,
    request: Request,
    options: SolverOptions,
) -> _Found:
    driver = EigenDriver(problem, count, target, tol, request, options)
    adaptivity = adaptivity_for(problem, request, tol, driver.vectors)
    mass = [*(problem.mass or {}).values()]
    space = adaptivity.first_space(problem, mass, least_degree=driver.least_degree)
    last = adaptivity.refine(space, driver.solve_on)
    _refuse_spurious(last)
    doubt = ""
    if any(needed > n for needed, n in zip(last.wave_degree, last.space.resolution)):
        doubt = (
            "an eigenvalue nearer to the target may have been missed: the waves around it "
            f"need degree {last.wave_degree} or so, and the degree is {last.accuracy.degree}"
        )
    return _Found(last.values, last.solutions, adaptivity.cause, doubt)


def _search_scaled(
    scaling: Scaling,
    L: Operator,
    B: Operator,
    target: complex,
    request: Request,
    search: Callable[[Problem, complex, float], _Found],
) -> _Found:
    L, B = scaling.operator(L), scaling.operator(B)
    scaled = Problem(L, scaling.conditions, request, mass=B, safe_units=_SAFE_UNITS)
    tol = max(request.tol / scaling.magnification, EPS)
    found = search(scaled, nearer_target(scaled, target), tol)
    condition = max(scaling.condition(one.field) for one in found.solutions)
    undone = [scaling.undone(one, request.degree is not None) for one in found.solutions]
    found = found._replace(solutions=undone, value_error=found.accuracy.relative)
    error = found.accuracy.relative
    if broadcast(request.comm, error > request.tol and condition < math.log(min(error, 1) / EPS)):
        # Where an eigenfunction is small and exp(φ) large, the scaling does the harm.
        with suppress(ProblemError, ConvergenceError):
            return found.with_better_functions(search(scaling.problem, target, request.tol))
    return found


def _refuse_spurious(attempt: EigenAttempt) -> None:
    worst = attempt.accuracy
    if attempt.is_hopeless:
        condition = worst.rounding / worst.scale / EPS
        raise ProblemError(
            "the eigenvalues are too ill-conditioned for double precision, with a condition "
            f"number of {condition:.0e} or more, and would be spurious. Strong convection "
            "is the usual cause, where it is no gradient and so cannot be scaled away"
        )
    if worst.truncation > SPURIOUS * worst.scale:
        value = attempt.values[np.argmax([one.accuracy.relative for one in attempt.solutions])]
        raise ProblemError(
            f"degree {worst.degree} is too low for these eigenvalues: the eigenfunction "
            f"of {value:.6g} is not resolved at all, so that value may be spurious"
        )
