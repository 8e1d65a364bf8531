"""The entry points' way in for an expression or a system."""

from typing import Any

from ..._types import Array, Comm
from ...discretize.system.problem import SystemProblem
from ...equations.calculus import is_linear
from ...equations.expression import Expression, Unknown
from ...equations.operators import as_operator
from ...equations.system import System
from ...errors import ProblemError
from ...fields.request import Request
from ...parallel.collective import collective_errors
from ...parallel.failures import failing_together
from ...petsc.options import SolverOptions
from .eigen import eigenpairs
from .jacobian import option_defaults, refuse_assembly
from .stationary import solve_system


def read_system(equations: Any, comm: Comm) -> System:
    """The system that a user gave. Collective."""
    with collective_errors(comm):
        return System(equations)


def _options(system: System, request: Request, options: Any, prefix: str | None) -> SolverOptions:
    return SolverOptions.checked(request.comm, options, prefix, option_defaults(system.names))


def as_single(given: Any, system: System, label: str) -> Any:
    """A keyword for a single unknown, which may have been given as a dict by unknown."""
    return system.each(given, label)[0] if system.is_keyed(given) else given


def solve_expression(
    system: System,
    equations: list[Expression],
    bc: Any,
    guess: Any,
    request: Request,
    options: Any,
    prefix: str | None,
) -> Any:
    """The result of `solve`. Collective."""
    settings = _options(system, request, options, prefix)
    with settings.logged(request.comm), failing_together(request.comm):
        with collective_errors(request.comm):
            refuse_assembly(settings)
            guesses = system.each(guess, "guess")
        problem = SystemProblem(system, equations, bc, request, states=guesses)
        return system.result(solve_system(problem, settings))


def eigs_of_system(
    system: System,
    count: int,
    target: complex,
    B: Any,
    bc: Any,
    request: Request,
    options: Any,
    prefix: str | None,
) -> tuple[Array, list[Any]]:
    """The result of `eigs`. Collective."""
    settings = _options(system, request, options, prefix)
    with settings.logged(request.comm), failing_together(request.comm):
        with collective_errors(request.comm):
            refuse_assembly(settings)
            target = settings.real("eps_target", 0.0) if settings.has("eps_target") else target
            given = zip(system.unknowns, system.each(B, "B"))
            mass = [None if one is None else _mass(system, unknown, one) for unknown, one in given]
            if getattr(B, "unknowns", None) and len(mass) > 1:
                raise ProblemError("B must be a dict with an expression for each equation")
        problem = SystemProblem(
            system, system.equations, bc, request, mass=mass, is_complex=bool(target.imag)
        )
        if not (problem.is_linear and all(is_linear(one) for one in mass if one is not None)):
            raise ProblemError("eigs needs equations, conditions and a B that are linear")
        values, fields = eigenpairs(problem, count, target, settings)
        return values, [*map(system.result, fields)]


def _mass(system: System, unknown: Unknown, given: Any) -> Expression:
    """An equation's part of B, where an operator or data acts on the equation's own unknown."""
    is_whole = isinstance(given, Expression) and given.unknowns
    return system.expression(given if is_whole else as_operator(given)(unknown), "B")
