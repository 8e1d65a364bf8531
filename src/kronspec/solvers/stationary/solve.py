"""`solve`."""

from collections.abc import Mapping
from typing import Any

from ...discretize.problem import Problem
from ...equations.formula import to_data
from ...equations.operators import Operator
from ...equations.system import as_linear, is_system, refuse_time
from ...errors import ProblemError
from ...fields.request import Request
from ...parallel.collective import collective_errors, require_same
from ...petsc.krylov import option_defaults
from ...petsc.options import SolverOptions
from ...petsc.runtime import entry_point
from ..discretization import limit_ranks
from ..limits import ITERATIVE_VECTORS
from ..piece_adaptivity import adaptivity_for
from ..system.entry import as_single, read_system, solve_expression
from ..trains.stationary import solve_train
from .warm_starts import WarmStarts


@entry_point
def solve(
    L: Any,
    f: Any = 0,
    *,
    guess: Any = None,
    bc: Any = None,
    box: Any = None,
    degree: Any = None,
    tol: float | None = None,
    max_degree: Any = None,
    format: str = "full",
    preconditioner: Operator | None = None,
    breaks: Any = None,
    comm: Any = None,
    options: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Any:
    """Solve L u = f on a box, or E = f for a nonlinear expression or a system.

    Parameters
    ----------
    L : operator, expression or dict
        An operator is built from `Dx`, `Dy`, `Dz`, `Id`, `laplacian` and `div_grad`, and an
        expression from an `Unknown`. A dict from each unknown to its expression is a system, and
        then `f`, `guess` and `bc` may be dicts by unknown.
    f : data
        The source: a number, a callable, a `Field`, a `Separable`, `Samples` or a `Delta`.
    guess : data, optional
        Where Newton's method starts. By default that is 0, and if that fails 1.
    bc : condition or list or dict, default Dirichlet(0)
        One condition or a list for every face, or a dict of those keyed by "x-", "x+", "x"
        (both faces), likewise y and z, and "*" (the rest). A number, as in "3-", names any axis.
    box : list of (low, high), default [-1, 1]³
        Its length is the dimension: 1 to 3, or any for format="tt".
    degree : int or one for each axis, optional
        By default each axis's degree is raised until `tol` is reached.
    tol : float, default 1e-12
        The error to aim for, relative to the size of the solution.
    max_degree : int or one for each axis, optional
        Where raising the degree stops. By default that is 256 in 3-D, 2048 in 2-D, and 16384 in
        1-D or for format="tucker". It is at most 512 for a piece or a train, and 1024 under a
        coefficient that needs a degree above 256. A differentiated one that needs over 257³
        coefficients lowers it to about 112.
    format : {"full", "tucker", "tt"}
        How the coefficients are stored: all of them, or in low rank, for high degrees or for many
        dimensions.
    preconditioner : operator, optional
        An approximation of L to precondition with, in place of the automatic one.
    breaks : "auto" or dict, optional
        Cut the box into pieces, for data or solutions that are not smooth. A dict such as
        {"z": [0]} names planes. Unless there is a `degree`, cuts are added as `tol` needs.
    comm : mpi4py or PETSc communicator, default the world
        The processes that share the work, all of which make this call.
    options : dict, optional
        PETSc options without the dash or the prefix. The command line overrides them.
    options_prefix : str, optional
        What this solver's options begin with on the command line.

    Returns
    -------
    Field, or for a system a dict of them by unknown
        With a `report`. If constants solve the homogeneous problem, the one of mean zero.

    Raises
    ------
    ProblemError
        The problem is ill-posed or malformed.
    ConvergenceError
        The linear solver failed, or Newton's method found no solution.

    Warns
    -----
    AccuracyWarning
        The answer falls short of `tol`.

    Examples
    --------
    >>> import kronspec as ks
    >>> u = ks.solve(-ks.laplacian(), 2, bc={"x": ks.Dirichlet(0), "*": ks.Neumann(0)})
    >>> round(float(u(0.5, 0, 0)), 12)
    0.75
    """
    request = Request(box, degree, tol, comm, max_degree, format, breaks)
    if is_system(L):
        system = read_system(L, request.comm)
        with collective_errors(request.comm):
            equations = system.with_sources(f, -1)
            refuse_time(equations)
            linear = as_linear(system, equations[0], bc)
            if linear is None and preconditioner is not None:
                raise ProblemError(
                    "a nonlinear equation or a system takes no preconditioner: its PC comes from "
                    "the Jacobian"
                )
        require_same(request.comm, is_linear=linear is not None)
        if linear is None:
            return solve_expression(system, equations, bc, guess, request, options, options_prefix)
        L, f, bc = linear[0], to_data(-linear[1]), as_single(bc, system, "bc")
    settings = SolverOptions.checked(request.comm, options, options_prefix, option_defaults())
    with settings.logged(request.comm):
        limit_ranks(request, settings)
        if request.is_train:
            if preconditioner is not None:
                raise ProblemError("format='tt' takes no preconditioner: each sweep finds its own")
            return solve_train(L, f, bc, request, settings)
        problem = Problem(L, bc, request, source=f, preconditioner=preconditioner)
        adaptivity = adaptivity_for(problem, request, request.tol, ITERATIVE_VECTORS)
        attempts = WarmStarts(problem, request.tol, settings)
        last = adaptivity.refine(adaptivity.first_space(problem), attempts.solve_on)
        last.accuracy.warn(request.tol, request.must_meet_tol, adaptivity.cause)
        return last.solutions[0].reported(request.tol)
