"""The discrete problem that the user's options ask for."""

from ..discretize.assembly import ROUTES
from ..discretize.discrete_problem import DiscreteProblem
from ..discretize.problem import Problem
from ..discretize.weak.discrete_problem import WeakDiscreteProblem
from ..fields.request import Request
from ..fields.space import Space
from ..petsc.mats.shell import MAT_TYPES
from ..petsc.options import SolverOptions, read_integers
from ..petsc.runtime import PETSc
from .limits import DIRECT_VECTORS, ITERATIVE_VECTORS, require_room


def mat_type(options: SolverOptions) -> str:
    """The kind of Mat to make: a shell, or assembled."""
    return options.choice("kronspec_mat_type", MAT_TYPES)


def limit_ranks(request: Request, options: SolverOptions) -> None:
    """Give a low-rank request the limit of -kronspec_max_rank. `options` must be active."""
    if request.format.is_low_rank and (limit := read_integers(options.prefix, "kronspec_max_rank")):
        request.format = request.format.with_max_rank(limit[0])


def discretize(
    problem: Problem, space: Space, tol: float, options: SolverOptions
) -> DiscreteProblem:
    """The problem on a space, if a solve there fits in memory. `options` must be active."""
    require_room(space, DIRECT_VECTORS)
    route = options.choice("kronspec_coefficients", ROUTES)
    if route == "auto" and mat_type(options) == "aij":
        route = "kronecker"  # a coefficient on the grid has no entries to assemble
    with PETSc.Log.Event("KronDiscretize"):
        kind = DiscreteProblem if problem.weak is None else WeakDiscreteProblem
        discrete = kind(problem, space, tol, route)
    if not discrete.is_laplace_like:
        require_room(space, ITERATIVE_VECTORS)
    return discrete
