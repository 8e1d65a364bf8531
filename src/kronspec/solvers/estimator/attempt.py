"""A solve on one space, and the measuring of its error on a finer one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array, Shape
from ...basis.pieces.piecewise import PiecewiseBasis
from ...errors import Caution, ConvergenceError, RankLimitError, Severity
from ...fields.field import Field
from ...fields.pieces.left_out import MARGIN, in_words
from ...fields.pieces.tails import largest_value
from ...fields.report import Report
from ...fields.space import Space
from ..accuracy import GROSS_ERROR, Accuracy
from . import pieces
from .decay import SOLVER_ROUNDING
from .finer_space import Surveyed, finer_spaces

# The finer space is taken to leave at most this share of the error. A slower convergence cannot
# be told from two degrees, and the estimate is then too small.
MOST_LEFT = 0.75
# Where an axis is suspect too, rounding or a solver is blamed for at most so many times its own
# figure.
_MARGIN = 10


@dataclass
class Solution:
    """A field with what its report will say. `misfit` is the largest error in a condition."""

    field: Field
    accuracy: Accuracy
    method: str
    iterations: int
    residual: float
    misfit: float

    def reported(self, tol: float, covers: str = "") -> Field:
        """The field with its report."""
        accuracy = self.accuracy
        misfit, is_resolved = self.misfit / (accuracy.scale or 1.0), accuracy.meets(tol)
        figures = self.iterations, self.residual, misfit, accuracy.estimate, is_resolved
        return self.field._with_report(
            Report(self.method, *figures, in_words(accuracy.left_out), covers)
        )


class Attempt(ABC):
    """The solutions of a problem on one space, whose accuracies are from decay until `confirm`.

    Attributes
    ----------
    solutions : list of Solution
    cost : float
        The work for each unknown, where that of a direct solve is 1.
    least_degree : tuple or None
        A degree that the driver needs, whatever the accuracy says.
    is_hopeless : bool
        Whether the driver knows that no higher degree would help.
    is_comparable : bool
        Whether the solution differs from that on a coarser space by their errors alone.
    is_direct : bool
        Whether the linear solver's error is known to be rounding, and no fault of an iteration.
    """

    is_comparable = is_direct = False

    def __init__(
        self, space: Space, solutions: list[Solution], tol: float, vectors: int, has_pieces: bool
    ) -> None:
        self.space, self.solutions, self.tol, self._has_pieces = space, solutions, tol, has_pieces
        self._vectors = vectors  # of full size, which solving for the errors holds
        self.cost = 1.0
        self.least_degree: Shape | None = None
        self.is_hopeless = False

    @property
    def accuracy(self) -> Accuracy:
        """That of the one solution, or else the worst relative errors of all."""
        several = [solution.accuracy for solution in self.solutions]
        return several[0] if len(several) == 1 else Accuracy.worst(several)

    @abstractmethod
    def _errors_on(self, finer: Space) -> Iterable[Field]:
        """Each solution's difference from the one on a finer space, to a digit or two."""

    @abstractmethod
    def _data(self) -> Sequence[Surveyed]:
        """The data that the finer space must resolve."""

    @abstractmethod
    def _data_bases(self) -> Sequence[PiecewiseBasis]:
        """The pieces that the data needs, where the solution's may lack them."""

    def confirm(self) -> None:
        """Make the accuracies final, by solving for the errors if need be. Collective."""
        if self.accuracy.is_final:
            return
        spaces, is_suspect = self._finer_spaces()
        if not spaces:
            self._leave_unconfirmed("a finer space does not fit in memory", self.tol)
            return
        try:
            sizes = np.sum([self._sizes_on(finer) for finer in spaces], axis=0)
            if len(spaces) == 1:
                sizes = self._with_second_opinion(sizes, spaces[0])
        except (ConvergenceError, RankLimitError) as failure:
            # That bodes ill for the guess, and even a user who has fixed the degree must hear.
            self._leave_unconfirmed(f"on a finer space {failure}", max(self.tol, GROSS_ERROR))
            return
        for solution, size in zip(self.solutions, sizes):
            scale, guessed = self._largest_value(solution), solution.accuracy
            solution.accuracy = _measured(guessed, size, scale, is_suspect, self.is_direct)

    def _sizes_on(self, finer: Space) -> list[float]:
        pairs = zip(self.solutions, self._errors_on(finer), strict=True)
        return [self._size_of(error, solution, finer) for solution, error in pairs]

    def _with_second_opinion(self, sizes: Array, finer: Space) -> Array:
        """The sizes of the errors on a finer space, or their mean on two if chance plays a part."""
        return sizes

    def _largest_value(self, solution: Solution) -> float:
        u = solution.field
        if not self._has_pieces:
            return u._largest_value()
        return largest_value(u._space, u._tensor, solution.accuracy.left_out)

    def confirm_by(self, coarser: Solution) -> None:
        """`confirm`, for one solution on pieces, from that on a coarser space within this one."""
        (solution,) = self.solutions
        u, accuracy = solution.field, solution.accuracy
        size = pieces.error_left(u, accuracy, coarser.field, coarser.accuracy)
        scale = self._largest_value(solution)
        solution.accuracy = _measured(accuracy, size, scale, ~accuracy.is_decayed, self.is_direct)

    def _finer_spaces(self) -> tuple[list[Space], Array]:
        accuracy = self.accuracy
        if not self._has_pieces:
            return finer_spaces(self.space, accuracy, self._data(), self._vectors)
        data_bases = self._data_bases()
        finer = pieces.enriched_space(self.space, accuracy, data_bases, self._vectors, self.tol)
        is_doubted = any(caution.severity is Severity.NEEDS_CHECK for caution in accuracy.cautions)
        return [finer] if finer else [], ~accuracy.is_decayed | is_doubted

    def _size_of(self, error: Field, solution: Solution, finer: Space) -> float:
        if not self._has_pieces:
            return _whole_error(solution, error, self._face_share(finer))
        return pieces.whole_error(self.space, solution.accuracy, error)

    def _face_share(self, finer: Space) -> float:
        """The share of the error that a finer space is known to leave."""
        return 0.0

    def _leave_unconfirmed(self, reason: str, tol: float) -> None:
        """Keep the figures from decay, but never let them pass for an error below `tol`."""
        doubt = f"the error could not be computed, and is a guess from decay, since {reason}"
        for solution in self.solutions:
            accuracy = solution.accuracy
            severity = Severity.VOIDS if accuracy.meets(tol) else Severity.EXPLAINS
            cautions = [*accuracy.cautions, Caution(doubt, severity)]
            solution.accuracy = replace(accuracy, is_final=True, cautions=cautions)


def _whole_error(solution: Solution, error: Field, least_left: float) -> float:
    """The largest value of an error, with the share that the finer space leaves of it.

    That share is the ratio of the sums of the missing coefficients, each of which is about the
    last one times the degree if the convergence is slow. Only the error's smooth part keeps its
    sign from one degree to the next, so only that part is hidden in the difference.
    """
    u, is_decayed = solution.field, solution.accuracy.is_decayed
    before = after = 0.0
    for axis, (coarse, fine) in enumerate(zip(u._tensor.profiles(), error._tensor.profiles())):
        if len(fine) > len(coarse) and not is_decayed[axis]:
            before += u._space.bases[axis].slow_tail(coarse)
            after += error._space.bases[axis].slow_tail(fine)
    left = max(min(after / before, MOST_LEFT) if before else 0.0, least_left)
    margin = MARGIN if solution.accuracy.has_jump else 0.0
    hidden = _smooth_part(error, u.degree)._largest_value(margin) * left / (1 - left) if left else 0
    return error._largest_value(margin) + hidden


def _smooth_part(error: Field, degree: Shape) -> Field:
    """An error's terms up to half of the solution's degree."""
    space = error._space.with_degree([n // 2 for n in degree])
    return Field(space, space.transferred(error._tensor, error._space))


def _measured(
    guessed: Accuracy, size: float, scale: float, is_suspect: Array, is_direct: bool
) -> Accuracy:
    """The accuracy with a measured error, which is shared out among the causes that decay saw."""
    shares = np.where(is_suspect, np.maximum(guessed.by_axis, np.finfo(float).tiny), 0.0)
    solver, rounding, carried = 0.0, 0.0, 0.0
    scale = max(scale, guessed.least_scale)
    size = max(size - guessed.time, 0.0)  # of which the finer space has one of its own
    if guessed.carried > guessed.truncation + guessed.floor:
        carried = min(size, _MARGIN * guessed.carried)
        size -= carried
    if size <= _MARGIN * guessed.rounding and guessed.truncation <= guessed.rounding:
        shares, rounding = 0 * shares, size
    elif is_suspect.any():
        solver = size * (guessed.solver / (guessed.solver + shares.sum()))
        solver = min(solver, _MARGIN * guessed.solver)
        shares = shares / shares.sum() * (size - solver)
    elif guessed.solver > SOLVER_ROUNDING * guessed.scale and not is_direct:
        solver = size
    else:
        rounding = size / math.sqrt(2)  # the finer space has as much, and independent of it
    if is_direct:
        rounding, solver = rounding + solver, 0.0
    rescaled = scale / (guessed.scale or 1.0)
    return replace(
        guessed,
        scale=scale,
        by_axis=shares,
        is_final=True,
        rounding=max(rescaled * guessed.rounding, rounding),
        coefficients=rescaled * guessed.coefficients,
        solver=solver,
        carried=carried,
    )
