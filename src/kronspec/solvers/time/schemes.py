"""The time schemes that `evolve` accepts, and what each needs to have its order."""

from dataclasses import dataclass

from ...discretize.timing import Timing
from ...errors import ProblemError
from ...petsc.options import SolverOptions

_IMPLICIT_TYPES = ("beuler", "cn", "theta", "bdf", "arkimex", "alpha", "dirk")
_ADAPT_TYPES = ("none", "basic", "dsp")  # the others need an explicit scheme or an earlier run
_TIMES_DECIDE = "evolve starts at t = 0, and its argument `times` says where it stops"
_REFUSED_OPTIONS = {
    "ts_init_time": _TIMES_DECIDE,
    "ts_max_time": _TIMES_DECIDE,
    "ts_final_time": _TIMES_DECIDE,
    "ts_time_span": _TIMES_DECIDE,
    "ts_eval_times": _TIMES_DECIDE,
    "ts_run_steps": _TIMES_DECIDE,
    "ts_convergence_estimate": "it would repeat the run with other steps; vary dt yourself",
    "ts_adjoint_solve": "evolve sets up no adjoint problem",
    "ts_arkimex_fastslowsplit": "evolve does not split the unknowns into fast and slow ones",
}
_HIGHEST_BDF_ORDER = 6  # no higher one is stable
# PETSc starts a scheme of high order with a first-order step, which would cap its order at two.
# So that step is this many halvings of dt,
_STARTING_HALVINGS = 12
# and for a scheme that may exceed order 4 this many, which leaves an error below 1e-10 dt².
_FINEST_HALVINGS = 16
# The ratio of the longest to the shortest of its last steps that a BDF formula bears. Order 3
# is stable under uneven steps, short of a leap. Higher orders need steps equal but for rounding.
_BDF3_STEP_RATIO, _EQUAL_STEP_RATIO = 100.0, 1 + 1e-6


@dataclass(frozen=True)
class Scheme:
    """The scheme that the options ask for.

    Attributes
    ----------
    name : str
        The TS type.
    is_fixed : bool
        Whether the step is fixed, and not adaptive.
    bdf_order : int
        The order of a BDF scheme, and 0 for any other.
    tableau : str
        The type of an arkimex scheme, and "" for any other.
    theta : float
        The implicit share of a theta scheme, and 1 for any other.
    """

    name: str
    is_fixed: bool
    bdf_order: int = 0
    tableau: str = ""
    theta: float = 1.0

    @classmethod
    def from_options(cls, options: SolverOptions) -> "Scheme":
        """The scheme of the active options, or a `ProblemError` if they cannot work."""
        dash = f"-{options.prefix}"
        for option, reason in _REFUSED_OPTIONS.items():
            is_harmless = option == "ts_init_time" and options.real(option, 0) == 0
            if options.has(option) and not is_harmless:
                raise ProblemError(
                    f"{dash}{option} cannot be used: {reason}. If the option is meant for "
                    "another TS, give evolve an options_prefix"
                )
        name = options.text("ts_type", "beuler")
        if name not in _IMPLICIT_TYPES:
            raise ProblemError(
                f"{dash}ts_type {name} is not one of the implicit schemes that evolve can run on "
                f"its equation, which has a mass matrix; use one of {', '.join(_IMPLICIT_TYPES)}"
            )
        is_fixed = options.choice("ts_adapt_type", _ADAPT_TYPES) == "none"
        if name == "bdf":
            order = options.real("ts_bdf_order", 2)
            if order not in range(1, _HIGHEST_BDF_ORDER + 1):
                raise ProblemError(
                    f"{dash}ts_bdf_order must be 1 to {_HIGHEST_BDF_ORDER}, not {order:g}"
                )
            return cls(name, is_fixed, bdf_order=int(order))
        if name == "cn":
            return cls(name, is_fixed, theta=1 / 2)
        if name == "theta":
            theta = options.real("ts_theta_theta", 0.5)
            if not 0 < theta <= 1:
                raise ProblemError(
                    f"{dash}ts_theta_theta must be above 0, which is an explicit scheme, and at "
                    f"most 1, not {theta:g}"
                )
            return cls(name, is_fixed, theta=theta)
        tableau = options.text("ts_arkimex_type", "3") if name == "arkimex" else ""
        if tableau == "ars122":
            raise ProblemError(
                f"{dash}ts_arkimex_type ars122 cannot take an equation with a mass matrix: its "
                "first stage is explicit and it is not stiffly accurate. Without an explicit part "
                f"it is the implicit midpoint rule, which {dash}ts_type theta gives"
            )
        return cls(name, is_fixed, tableau=tableau)

    @property
    def is_runge_kutta(self) -> bool:
        """Whether PETSc may begin with an extra step, for the slope, that ignores the end time."""
        return self.name in ("arkimex", "dirk")

    @property
    def has_memory(self) -> bool:
        """Whether a new start from the state alone would change the steps after it."""
        return self.name not in ("beuler", "cn", "theta")

    @property
    def needs_final_residual(self) -> bool:
        """Whether PETSc takes the rate for the next step from the last residual that it formed."""
        return self.name == "alpha"

    @property
    def starting_shares(self) -> list[float]:
        """The shares of the first fixed step at which to stop, so that it keeps the order."""
        halvings: list[int] = []
        if self.bdf_order == 3:
            halvings = [*range(_STARTING_HALVINGS + 1)]  # it works its way up by doubling
        elif self.is_runge_kutta:
            halvings = [0, _STARTING_HALVINGS]
            if self.name == "dirk" or self.tableau == "5":
                halvings.append(_FINEST_HALVINGS)
        return [0.5**k for k in halvings]

    def keeps_order(self, steps: list[float]) -> bool:
        """Whether the last of these fixed steps has the scheme's order, after the others."""
        if self.bdf_order < 3:
            return True
        recent = steps[-self.bdf_order :]
        if self.bdf_order == 3:
            return max(recent) <= _BDF3_STEP_RATIO * min(recent)
        return len(recent) == self.bdf_order and max(recent) <= _EQUAL_STEP_RATIO * min(recent)


def refuse_unused_options(options: SolverOptions, timing: Timing) -> None:
    """Raise `ProblemError` if the options choose a scheme where kronspec's own will run."""
    if timing.has_step and timing.order == 1:
        return
    asked = [name for name in ("ts_type", "ts_rtol", "ts_atol") if options.has(name)]
    asked += ["ts_adapt_type"] * (options.text("ts_adapt_type", "none") != "none")
    if asked:
        reason = "without a dt kronspec chooses the scheme and the steps. Give a dt as well"
        if timing.order == 2:
            reason = "an equation of second order in time has a scheme of its own, of order 13"
        raise ProblemError(f"-{options.prefix}{asked[0]} cannot be used: {reason}")
