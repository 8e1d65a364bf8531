"""The report that comes with each computed field."""

from dataclasses import dataclass, fields

from ..errors import counted


@dataclass(frozen=True)
class Report:
    """How a `Field` was computed, and how far to trust it.

    Attributes
    ----------
    method : str
        The route taken, in words.
    iterations : int
        Krylov iterations at the last degree, which is 1 for a direct solve.
    residual : float
        ‖b − A x‖ / ‖b‖ of the discrete equations.
    boundary_residual : float
        The largest misfit in a boundary condition, relative to the size of the solution.
    error_estimate : float
        An estimate of the largest error in the box, in the units of the solution.
    resolved : bool
        Whether that estimate is within `tol` times the size of the solution.
    left_out : str
        Where the estimate does not hold, since the solution is discontinuous or infinite there.
        It is empty if that is nowhere.
    covers : str
        For a state of a run, the errors that the estimate has in it: "space and time", or with a
        `dt` "space only". It is empty for any other field.
    """

    method: str
    iterations: int
    residual: float
    boundary_residual: float
    error_estimate: float
    resolved: bool
    left_out: str = ""
    covers: str = ""

    def __post_init__(self) -> None:
        # Plain Python values, which JSON takes and `is True` works on.
        for entry in fields(self):
            object.__setattr__(self, entry.name, entry.type(getattr(self, entry.name)))  # type: ignore[operator]

    def __str__(self) -> str:
        return (
            f"{self.method}, {counted(self.iterations, 'iteration')}, "
            f"residual {self.residual:.1e}, boundary residual {self.boundary_residual:.1e}, "
            f"error estimate {self.error_estimate:.1e}{' in ' if self.covers else ''}{self.covers} "
            f"({'' if self.resolved else 'un'}resolved)"
            f"{', except ' if self.left_out else ''}{self.left_out}"
        )
