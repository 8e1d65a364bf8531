"""The tolerance of low-rank data, where the solve magnifies its truncation.

A source may be far larger than its solution times the lowest eigenvalue. A part of it that the
truncation drops, such as a tiny mean under Neumann conditions, can then be most of the solution.
"""

from ...errors import Caution, Severity

COARSE_DATA = Caution(
    "a small eigenvalue magnifies what the format drops of the data, and finer data would pass the "
    "limit on the ranks (-kronspec_max_rank)",
    Severity.VOIDS,
)
# Data is truncated at a hundredth of its tolerance, which leaves room for this factor.
_HARMLESS = 10
_LEAST_TOL = 4e-13  # at which that hundredth is the noise in the samples
_WORTHWHILE = 10  # the least gain for which the solve is repeated


def tightened(data_tol: float, tol: float, magnification: float) -> float | None:
    """The tolerance at which to take the data again, or None if `data_tol` will do for `tol`."""
    needed = max(tol * _HARMLESS / max(magnification, _HARMLESS), _LEAST_TOL)
    return needed if needed * _WORTHWHILE < data_tol else None
