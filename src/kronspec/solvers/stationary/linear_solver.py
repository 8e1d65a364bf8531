"""What solves A y = b for a discrete problem, whatever its format."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...formats.tensor import Tensor


@dataclass
class LinearSolution:
    """The unknowns that a linear solver found, and what it knows of their error.

    Attributes
    ----------
    method : str
        The route in words, for the report.
    residual : float
        ‖b − A y‖ / ‖b‖.
    error : float
        That of the unknowns, relative to their norm.
    growth : float
        The size of the solution over that of the preconditioned right-hand side.
    amplification : float
        The factor by which the solve magnifies rounding errors.
    lowest : float
        The modulus of the eigenvalue nearest to zero.
    lowest_error : float
        The relative error in that eigenvalue, if it is near enough to zero to matter.
    is_near_resonance : bool
        Whether an iteration has met an eigenvalue near zero that its PC does not have.
    may_hide_resonance : bool
        Whether there could be one that it has not met, so that `lowest` is no more than a guess.
    """

    unknowns: Tensor
    method: str
    iterations: int
    rhs_norm: float
    residual: float = 0.0
    error: float = 0.0
    growth: float = 1.0
    amplification: float = 1.0
    lowest: float = math.inf
    lowest_error: float = 0.0
    is_near_resonance: bool = False
    may_hide_resonance: bool = False

    @staticmethod
    def of_parts(unknowns: Tensor, parts: "Sequence[LinearSolution]") -> "LinearSolution":
        """The solution for some unknowns, from that of the whole or those of its two parts."""
        if len(parts) == 1:
            return replace(parts[0], unknowns=unknowns)
        rhs_norm = math.hypot(*(part.rhs_norm for part in parts))
        residual = math.hypot(*(part.residual * part.rhs_norm for part in parts))
        error = math.hypot(*(part.error * part.unknowns.norm() for part in parts))
        return replace(
            max(parts, key=lambda part: part.rhs_norm),
            unknowns=unknowns,
            iterations=max(part.iterations for part in parts),
            rhs_norm=rhs_norm,
            residual=residual / (rhs_norm or 1.0),
            error=error / (unknowns.norm() or 1.0),
        )


class LinearSolver(ABC):
    """A solver for one stiffness operator. Its methods are collective.

    If constants are its null vectors, it leaves out the first equation.
    """

    @abstractmethod
    def solve(self, rhs: Sequence[Tensor], guess: Tensor | None) -> LinearSolution:
        """The solution for the sum of `rhs`. Both arguments may be overwritten.

        Raises `ConvergenceError` if it fails, and `ProblemError` at a resonance.
        """

    def shortcut(self) -> LinearSolution | None:
        """The solution for the problem's source, if it can be had without forming b."""
        return None

    @abstractmethod
    def destroy(self) -> None:
        """Free any PETSc objects."""
