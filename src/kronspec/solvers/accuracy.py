"""The parts of a solution's error, and what the user is told about them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._types import Array, Shape
from ..basis.decay import EPS, peak_factor
from ..discretize.problem import Problem
from ..errors import BREAKS_ADVICE, Caution, Severity, brief, warn_inaccurate
from ..fields.box import MAX_GRID_DIMENSION
from ..fields.pieces.left_out import MARGIN, Locus, in_words

ATTAINABLE_TOL = 40 * EPS  # a smaller tolerance is read as this one
GROSS_ERROR = 1e-3  # no one who fixes a degree means to get fewer digits than this


@dataclass
class Accuracy:
    """The estimated errors of a solution, by cause, in the solution's units.

    Attributes
    ----------
    degree : tuple
    scale : float
        The size of the solution.
    profiles : list of ndarray
        The sizes of its coefficients along each axis.
    by_axis : ndarray
        What a higher degree along each axis would remove.
    is_decayed : ndarray of bool
        Whether the data and the solution have decayed to rounding along each axis.
    is_final : bool
        Whether the figures can be reported. Until then they are guesses from decay.
    rounding, coefficients, solver : float
        The errors from rounding, from differentiating rough data, and from the linear solver.
    carried, peak : float
        In a run, what the rounding errors of earlier steps have become, and the solution's largest
        size so far. A state that has decayed is not blamed for them, so `tol` relates the two.
    time : float
        In a run that chooses its own steps, the error that they have left.
    least_scale : float
        In such a run, the largest size so far, below which the scale does not fall.
    disagreements : list of (str, str)
        The pairs of faces whose data differ along their edge.
    cautions : list of Caution
    has_jump : bool
        Whether the solution jumps along such an edge. No polynomial follows that, so the errors
        are those at a distance of `MARGIN` times the box's side from the faces.
    products : list of ndarray
        On pieces, the rest of each axis's `Tails`.
    left_out : list of Locus
        On pieces, the places near which no error counts.
    """

    degree: Shape
    scale: float
    profiles: list[Array]
    by_axis: Array
    is_decayed: Array
    is_final: bool
    rounding: float
    coefficients: float = 0.0
    solver: float = 0.0
    disagreements: list[tuple[str, str]] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)
    has_jump: bool = False
    carried: float = 0.0
    peak: float = 0.0
    time: float = 0.0
    least_scale: float = 0.0
    products: list[Array] = field(default_factory=list)
    left_out: list[Locus] = field(default_factory=list)

    @classmethod
    def worst(cls, several: "Sequence[Accuracy]") -> "Accuracy":
        """The largest relative errors of several solutions of one degree, on a scale of 1."""

        def largest(parts: Sequence[Any]) -> Any:
            return np.max([part / (one.scale or 1.0) for part, one in zip(parts, several)], axis=0)

        return cls(
            several[0].degree,
            1.0,
            [largest(profiles) for profiles in zip(*(one.profiles for one in several))],
            largest([one.by_axis for one in several]),
            np.all([one.is_decayed for one in several], axis=0),
            all(one.is_final for one in several),
            largest([one.rounding for one in several]),
            largest([one.coefficients for one in several]),
            largest([one.solver for one in several]),
            list(dict.fromkeys(edge for one in several for edge in one.disagreements)),
            list(dict.fromkeys(caution for one in several for caution in one.cautions)),
            any(one.has_jump for one in several),
            left_out=list(dict.fromkeys(locus for one in several for locus in one.left_out)),
            time=largest([one.time for one in several]),
            products=[np.sum(parts, axis=0) for parts in zip(*(one.products for one in several))],
        )

    def note_disagreements(self, edges: list[tuple[str, str]], problem: Problem) -> None:
        """Take in the pairs of faces whose data differ along their edge."""
        on_values = {c.place for c in problem.all_constraints if c.row.order == 0}
        self.disagreements = edges
        self.has_jump = any(on_values.issuperset(edge) for edge in edges)

    def relate_to(self, size: float) -> None:
        """Let the tolerance relate to a size, if the solution's own is smaller."""
        self.scale, self.least_scale = max(self.scale, size), size

    def add_truncation(self, errors: Array | float) -> None:
        """Add further guesses at each axis's error, which decay does not show."""
        self.by_axis = self.by_axis + errors
        self.is_decayed = self.is_decayed & (errors <= ATTAINABLE_TOL * self.scale)
        self.is_final = self.is_final and bool(self.is_decayed.all())

    @property
    def truncation(self) -> float:
        """The part that a higher degree would remove."""
        return float(self.by_axis.sum())

    @property
    def floor(self) -> float:
        """The part that no degree would remove."""
        return self.rounding + self.coefficients + self.solver + self.time

    @property
    def estimate(self) -> float:
        return float(self.truncation + self.floor + self.carried)

    @property
    def relative(self) -> float:
        own = self.truncation + self.floor
        carried = self.carried / (max(self.peak, self.scale) or 1.0)
        return (own / self.scale if self.scale else float(own > 0)) + carried

    @property
    def is_void(self) -> bool:
        """Whether the answer cannot be trusted, whatever the estimate."""
        return any(caution.severity is Severity.VOIDS for caution in self.cautions)

    def meets(self, tol: float) -> bool:
        return not (self.is_void or self.has_jump) and self.relative <= max(tol, ATTAINABLE_TOL)

    def is_near(self, tol: float) -> bool:
        """Whether only the solution's largest value can tell if it `meets` a tolerance.

        Until the error is measured, `scale` is a guess at that, which is too high for a wave.
        """
        goal = max(tol, ATTAINABLE_TOL)
        return self.is_final and self.relative <= goal < self.relative * peak_factor(self.profiles)

    def warn(self, tol: float, must_meet_tol: bool, cause: str = "") -> None:
        """Issue an `AccuracyWarning` if the user should hear of the error.

        `cause` is why raising the degree stopped, if it was tried.
        """
        reached = (
            f"the error is about {self.estimate:.1e} ({self.relative:.1e} relative) "
            f"at degree {brief(self.degree)}"
        )
        if self.left_out:
            reached += f", except {in_words(self.left_out)}"
        doubts = "; ".join(caution.reason for caution in self.cautions)
        can_cut = len(self.degree) <= MAX_GRID_DIMENSION
        if self.is_void:
            is_narrow = (
                can_cut
                and not self.products
                and any(word in doubts for word in ("too fast", "feature"))
            )
            advice = f"; {BREAKS_ADVICE}" if is_narrow else ""
            warn_inaccurate(f"the answer cannot be trusted: {doubts}{advice}")
        elif self.disagreements:
            edges = ", ".join(f"{a} and {b}" for a, b in self.disagreements)
            if self.has_jump:
                reached += f", except within {MARGIN:.0%} of the box's side from a face"
            warn_inaccurate(
                f"the boundary data disagree along the edges between {edges}, "
                f"so the solution is not smooth there: {reached}" + f"; {BREAKS_ADVICE}" * can_cut
            )
        elif self.meets(tol):
            return
        elif self.solver > self.estimate / 2:
            warn_inaccurate(f"the linear solver stopped short of tol = {tol:g}: {reached}")
        elif must_meet_tol or self.relative > GROSS_ERROR:
            if self.rounding > self.estimate / 2:
                doubts = ""  # none of them is to blame
                cause = "the problem is ill-conditioned, and rounding error is in the way"
            elif self.time > self.estimate / 2:
                doubts, cause = "", "shorter steps in time no longer reduce it"
            elif self.carried > self.estimate / 2:
                cause = "a mode that grows faster than the solution has magnified rounding errors"
            elif self.coefficients > self.estimate / 3:
                cause = "a coefficient that the operator differentiates is not smooth"
            cause = doubts or cause or "the degree is too low for this solution"
            if (
                not self.products
                and can_cut
                and "breaks" not in cause
                and self.floor < self.estimate / 2 + self.coefficients
                and self.carried < self.estimate / 2
            ):
                cause += f". If there are layers, peaks or singularities, {BREAKS_ADVICE}"
            warn_inaccurate(f"tol = {tol:g} was not reached: {reached}; {cause}")
