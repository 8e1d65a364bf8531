"""`evolve`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from ..._types import Comm
from ...discretize.problem import Problem, Timing
from ...equations.operators import Id, Operator
from ...errors import ProblemError, Severity
from ...fields.field import Field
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
from .driver import TimeDriver
from .schemes import Scheme, refuse_unused_options


@entry_point
def evolve(
    L: Operator,
    u0: Data,
    times: Sequence[float],
    *,
    dt: float | None = None,
    velocity: Data | None = None,
    f: Data = 0,
    callback: Callable[[float, Field], object] | None = None,
    bc: Any = None,
    box: Any = None,
    degree: Any = None,
    tol: float | None = None,
    max_degree: Any = None,
    breaks: Any = None,
    comm: Any = None,
    options: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> list[Field]:
    """Integrate u_t = L u + f from u(0) = u0, or with a `velocity` u_tt = L u + f.

    Without a `dt`, kronspec chooses the scheme and the steps, and `tol` and the reports cover space
    and time together. With one they cover space only, and the scheme is implicit Euler unless
    PETSc's ``-ts_*`` options say otherwise. The keywords from `bc` on mean what they do in `solve`;
    there is no `format` or `preconditioner`.

    Parameters
    ----------
    L : operator
        Built from `Dx`, `Dy`, `Dz`, `Id`, `laplacian` and `div_grad`.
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
    request = Request(box, degree, tol, comm, max_degree, breaks=breaks)
    settings = _with_defaults(request.comm, options, options_prefix)
    with settings.logged(request.comm):
        with collective_errors(request.comm):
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
            starts = {name: initial_state(data, len(request.box)) for name, data in starts.items()}
            timing = Timing(times[-1], len(starts), step is not None)
            scheme = Scheme.from_options(settings)
            refuse_unused_options(settings, timing)
        has_callback = callback is not None
        require_same(
            request.comm,
            times=times,
            dt=step,
            scheme=scheme,
            callback=has_callback,
            velocity=len(starts),
        )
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
        covers = "space and time" if step is None else "space only"

        states: list[Field] = []
        worst: Accuracy | None = None
        driver = TimeDriver(problem, initial, times, step, request, settings)
        with closing(driver), failing_together(request.comm):
            for time in times:
                solution = driver.state_at(time)
                u, accuracy = solution.reported(request.tol, covers), solution.accuracy
                if worst is None or accuracy.relative > worst.relative:
                    worst = accuracy
                if callback is not None:
                    states.clear()
                    with between_petsc_calls(request.comm), collective_errors(request.comm):
                        callback(time, u)
                states.append(u)
            assert worst is not None
            worst.warn(driver.tol, request.must_meet_tol, driver.adaptivity.cause)
        return states


def _with_defaults(
    comm: Comm, options: Mapping[str, Any] | None, prefix: str | None
) -> SolverOptions:
    """The user's options, with the defaults of `evolve` behind them."""
    given = SolverOptions.checked(comm, options, prefix)
    with given.active():
        is_adaptive = given.has("ts_rtol") or given.has("ts_atol")
    defaults = {
        **option_defaults(),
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
