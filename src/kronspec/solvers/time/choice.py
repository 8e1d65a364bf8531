"""The choice of an integrator for a full tensor of unknowns, which may be a Tucker core."""

from contextlib import ExitStack

from ...discretize.discrete_problem import DiscreteProblem
from ...petsc.options import SolverOptions
from .collocation import Collocation
from .factored_exponential import FactoredExponential
from .integrator import Course, Integrator
from .krylov_exponential import KrylovExponential, NoKrylovConvergence, suits_krylov
from .modal import ModalExponential, modes_of
from .stepper import Stepper

# The options that say what the scheme is and how its stages are solved, but none that prints or
# that chooses steps.
_QUIET_OPTIONS = (
    r"(?!.*(view|monitor|converged_reason|trajectory))(?!ts_(adapt|[ar]tol))"
    r"(ts|snes|ksp|pc|sub|kronspec)_"
)


def quiet_options(options: SolverOptions, prefix: str, has_scheme: bool = True) -> SolverOptions:
    """Those for a run beside the user's, under a further prefix. `options` must be active."""
    pattern = _QUIET_OPTIONS if has_scheme else f"(?!ts_){_QUIET_OPTIONS}"
    copied = {**options.matching(pattern), "ts_adapt_type": "none"}
    return SolverOptions(copied, options.prefix + prefix)


def integrator_on(discrete: DiscreteProblem, course: Course) -> Integrator:
    """The integrator that the course asks for, or else the cheapest that meets its `tol`."""
    if course.step is not None:
        return (Stepper if course.velocity is None else Collocation)(discrete, course)
    is_plain = discrete.is_steady and discrete.is_laplace_like and course.velocity is None
    if discrete.is_projected and is_plain:
        return FactoredExponential(discrete, course)
    if (modes := modes_of(discrete, course, course.options)) is not None:
        return ModalExponential(discrete, course, modes)
    return (KrylovExponential if suits_krylov(discrete, course) else Collocation)(discrete, course)


def run_to(integrator: Integrator, time: float) -> Integrator:
    """The integrator at a time: this one, or one that takes steps if its exponential has failed."""
    try:
        integrator.run_to(time)
    except NoKrylovConvergence:
        integrator.destroy()
        integrator = Collocation(integrator._discrete, integrator._course)
        with ExitStack() as cleanup:
            cleanup.callback(integrator.destroy)
            integrator.run_to(time)
            cleanup.pop_all()
    return integrator
