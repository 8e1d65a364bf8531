"""`evolve`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from ..._types import Comm
from ...discretize.problem import Problem
from ...discretize.system.problem import SystemProblem
from ...discretize.timing import Timing
from ...equations.formula import to_data
from ...equations.operators import Id, Operator
from ...equations.system import System, as_linear, is_system
from ...errors import ProblemError, Severity
from ...fields.request import Request
from ...fields.sampling.data import Data, as_real, initial_state
from ...fields.sampling.delta import source_sampler
from ...parallel.collective import collective_errors, require_same
from ...parallel.failures import failing_together
from ...parallel.turns import between_petsc_calls
from ...petsc.krylov import option_defaults
from ...petsc.options import SolverOptions
from ...petsc.runtime import entry_point
from ..accuracy import Accuracy
from ..discretization import limit_ranks
from ..system.attempt import most_doubtful
from ..system.entry import as_single, read_system
from ..system.evolution import Evolution
from ..system.jacobian import option_defaults as system_defaults
from ..system.jacobian import refuse_assembly
from .driver import TimeDriver
from .schemes import Scheme, refuse_unused_options


@entry_point
def evolve(
    L: Any,
    u0: Any,
    times: Sequence[float],
    *,
    dt: float | None = None,
    velocity: Any = None,
    f: Any = 0,
    callback: Callable[[float, Any], object] | None = None,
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
) -> list[Any]:
    """Integrate u_t = L u + f from u(0) = u0, or with a `velocity` u_tt = L u + f.

    Without a `dt`, kronspec chooses the scheme and the steps, and `tol` and the reports cover space
    and time together. With one they cover space only, and the scheme is implicit Euler unless
    PETSc's ``-ts_*`` options say otherwise. The keywords from `bc` on mean what they do in `solve`;
    there is no `preconditioner`. In low rank, `tol` and the reports cover the truncation as well.

    Parameters
    ----------
    L : operator, expression or dict
        Built from `Dx`, `Dy`, `Dz`, `Id`, `laplacian` and `div_grad`. An expression, or a dict of
        them by unknown, stands for all of L u. Then the scheme for a `dt` is of order 3, and `u0`,
        `velocity`, `f` and each result may be dicts by unknown.
    u0 : data
        The initial state.
    times : sequence of float
        When the solution is wanted, in ascending order. A step is cut short to land on each.
    dt : float, optional
        The step, or the first step if ``-ts_adapt_type`` or ``-ts_rtol`` is set.
    velocity : data, optional
        The initial u_t of an equation of second order in time.
    f : data
        The source. This, the coefficients and the conditions get the time if they have a parameter
        ``t``.
    callback : callable, optional
        Called on every process as ``callback(t, u)`` for each of `times`. The states are then not
        kept, and the list that is returned holds the last one only.

    Returns
    -------
    list of Field
        One for each of `times`.

    Examples
    --------
    >>> import numpy as np, kronspec as ks
    >>> (u,) = ks.evolve(ks.Dx**2, np.sin, [1], dt=0.5, box=[(0, np.pi)])
    >>> round(float(u(np.pi / 2)) * 1.5**2, 12)
    1.0
    >>> (u,) = ks.evolve(ks.Dx**2, np.sin, [np.pi], velocity=0, box=[(0, np.pi)])
    >>> round(float(u(np.pi / 2)), 12)
    -1.0
    """
    request = Request(box, degree, tol, comm, max_degree, format, breaks)
    request.refuse_train("evolve")
    comm, system = request.comm, read_system(L, request.comm) if is_system(L) else None
    if system is not None:
        with collective_errors(comm):
            equations = system.with_sources(f, 1)
            if linear := as_linear(system, equations[0], bc):
                bc, u0, velocity = (as_single(one, system, "a dict") for one in (bc, u0, velocity))
                L, f, system = linear[0], to_data(linear[1]), None
    settings = _with_defaults(comm, options, options_prefix, system)
    with settings.logged(comm):
        with collective_errors(comm):
            times = _as_times(times)
            step = None if dt is None else as_real(dt, "dt")
            for name in filter(settings.has, ("ts_time_step", "ts_dt")):
                step = settings.real(name, 0.0)
            if step is not None and step <= 0:
                raise ProblemError(f"dt must be positive, not {step}")
            if not (callback is None or callable(callback)):
                raise ProblemError(f"callback must be a callable of (t, u), not {callback!r}")
            starts = {"the initial state": u0, "the velocity": velocity}
            if velocity is None:
                del starts["the velocity"]
            timing = Timing(times[-1], len(starts), step is not None)
            scheme = Scheme.from_options(settings)
            refuse_unused_options(settings, timing)
            if system is not None:
                refuse_assembly(settings)
            limit_ranks(request, settings)
            given = [
                one
                for name, own in starts.items()
                for one in (system.each(own, name) if system else [own])
            ]
            given = [initial_state(data, len(request.box)) for data in given]
        require_same(
            comm,
            times=times,
            dt=step,
            scheme=scheme,
            callback=callback is not None,
            velocity=len(starts),
            is_system=system is not None,
        )
        driver: TimeDriver | Evolution
        if system is None:
            driver = _linear_driver(
                L, f, bc, dict(zip(starts, given)), times, step, timing, request, settings
            )
        else:
            problem = SystemProblem(system, equations, bc, request, states=given, timing=timing)
            is_chosen = (
                any(map(settings.has, ("ts_type", "ts_rtol", "ts_atol"))) or not scheme.is_fixed
            )
            driver = Evolution(problem, step, scheme if is_chosen else None, settings)
        covers = "space and time" if step is None else "space only"

        states: list[Any] = []
        worst: Accuracy | None = None
        with closing(driver), failing_together(comm):
            for time in times:
                found = driver.state_at(time)
                solutions = found if isinstance(found, list) else [found]
                fields = [solution.reported(request.tol, covers) for solution in solutions]
                for accuracy in (
                    most_doubtful(problem, solutions) if system else [solutions[0].accuracy]
                ):
                    if worst is None or accuracy.relative > worst.relative:
                        worst = accuracy
                state = system.result(fields) if system else fields[0]
                if callback is not None:
                    states.clear()
                    with (
                        between_petsc_calls(comm),
                        collective_errors(comm),
                        driver.progress.erased(),
                    ):
                        callback(time, state)
                states.append(state)
            assert worst is not None
            worst.warn(driver.tol, request.must_meet_tol, driver.adaptivity.cause)
        return states


def _linear_driver(
    L: Any,
    f: Data,
    bc: Any,
    starts: dict[str, Any],
    times: list[float],
    step: float | None,
    timing: Timing,
    request: Request,
    options: SolverOptions,
) -> TimeDriver:
    negated = -L if isinstance(L, Operator) else L  # Problem names the fault in anything else
    problem = Problem(
        negated, bc, request, source=f, mass=Id, initial=[*starts.values()], timing=timing
    )
    for caution in problem.cautions if step is None else ():
        if caution.severity is Severity.VOIDS:
            raise ProblemError(caution.reason)
    initial = [
        source_sampler(data, problem.dim, name, request.comm, problem.cautions)
        for name, data in starts.items()
    ]
    return TimeDriver(problem, initial, times, step, request, options)


def _with_defaults(
    comm: Comm, options: Mapping[str, Any] | None, prefix: str | None, system: System | None
) -> SolverOptions:
    """The user's options, with the defaults of `evolve` behind them."""
    given = SolverOptions.checked(comm, options, prefix)
    with given.active():
        is_adaptive = given.has("ts_rtol") or given.has("ts_atol")
    defaults = {
        **(system_defaults(system.names) if system else option_defaults()),
        "ts_adapt_type": "basic" if is_adaptive else "none",
        # Most coefficients are near zero, and would dilute a mean.
        "ts_adapt_wnormtype": "infinity",
        "ts_error_if_step_fails": False,
    }
    return SolverOptions(options, prefix, defaults)


def _as_times(times: Any) -> list[float]:
    try:
        values = [as_real(time, "each of times") for time in np.atleast_1d(times).tolist()]
    except ValueError as error:
        raise ProblemError(f"times must be a sequence of numbers: {error}") from None
    if not values or values[0] < 0 or (np.diff(values) < 0).any():
        raise ProblemError("times must be one or more times from 0 on, in ascending order")
    return values
