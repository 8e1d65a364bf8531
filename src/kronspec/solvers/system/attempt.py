"""The solutions of a system on one space, with their errors from decay."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from ..._types import Array
from ...basis.decay import EPS
from ...basis.pieces.piecewise import PiecewiseBasis
from ...basis.pieces.refinement import Tails
from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.evaluation import Evaluation, Instant
from ...discretize.system.problem import SystemProblem
from ...discretize.system.unknown_space import LOST_DEGREES
from ...errors import Caution, Severity
from ...fields.box import volume
from ...fields.pieces.left_out import Locus
from ...fields.pieces.refiner import axis_errors
from ...fields.pieces.tails import NOISE, tails_of
from ...fields.space import Space
from ..accuracy import Accuracy
from ..estimator.attempt import Attempt, Solution
from ..estimator.finer_space import Surveyed
from ..estimator.pieces import transform_rounding
from .balance import Balance

_MULTIPLIER_NOISE = 30  # times that of the others, since it balances their derivatives
_LEAST_MULTIPLIER_TOL = 1e-11  # which is what that noise comes to in a corner
_TAIL_GAIN = 2  # the error over the first coefficient that is missing
# Full tensors that a solve holds for each unknown and state: a short Krylov basis, and the values
# and the slopes on the grid.
VECTORS = 80
MOST_ROUNDING = 1e-11  # a larger error that decay does not show may well have another cause
_HIDDEN = Caution(
    "a function of an unknown has a narrow peak between the values that it takes on the grid",
    Severity.VOIDS,
)
_KINKS = Caution("a function of an unknown has a kink or a jump, whose place no cut can know")
_ROUGH_WORK = 5e7  # about the products, a second's worth, past which rough data gets no more
_CHEAP = 2**15  # coefficients of all the unknowns, up to which the finer space is a scalar's
_JUMP_DEGREE = 24  # a higher one gains little where the boundary data jumps
_MOST_FINER, _FINER_DEGREES = 1.4, 4  # the degree on which errors are measured: a factor, and a sum


def guessed_accuracy(
    system: DiscreteSystem,
    index: int,
    slab: Array,
    scale: float,
    error: float,
    left_out: Sequence[Locus] = (),
) -> Accuracy:
    """What decay says of one unknown, whose solver has left a relative `error`. Collective."""
    space, problem, tensor = system.space, system.problem, system.field(slab)._tensor
    noise = max(NOISE, error) * scale
    if problem.has_pieces:
        tails = tails_of(space, tensor, left_out)
    else:
        tails = [Tails(own, np.zeros((0, len(own))), noise) for own in tensor.profiles()]
    if problem.structure.is_multiplier[index]:
        tails = [_continued(tail, basis) for tail, basis in zip(tails, system.quadrature.bases)]
        noise *= _MULTIPLIER_NOISE
    if problem.has_pieces:
        by_axis = axis_errors(space, [tail._replace(noise=noise) for tail in tails])
    else:
        by_axis = np.zeros(space.dim)
        for axis, (basis, (profile, *_)) in enumerate(zip(space.bases, tails)):
            if (
                profile[-LOST_DEGREES:].max() > noise
                and basis.resolving_degree(profile, scale, EPS) is None
            ):
                by_axis[axis] = basis.truncation_error(profile, scale, _TAIL_GAIN)
    return Accuracy(
        space.degree,
        scale,
        [tail.profile for tail in tails],
        by_axis=by_axis,
        is_decayed=by_axis == 0,
        is_final=False,
        rounding=transform_rounding(space.box) * scale,
        solver=error * scale * (error > problem.request.tol / 2),
        left_out=[*left_out],
        cautions=list(dict.fromkeys(problem.cautions)),
        products=[tail.products for tail in tails] if problem.has_pieces else [],
    )


def _continued(tails: Tails, basis: PiecewiseBasis) -> Tails:
    """A multiplier's decay, with each piece's last coefficients in the places that it lacks."""
    profile, products = tails.profile.copy(), tails.products.copy()
    for piece in basis.pieces:
        own = np.arange(piece.degree + 1)
        source = piece.entries.start + np.where(own < LOST_DEGREES, own, own - LOST_DEGREES)
        profile[piece.entries], products[:, piece.entries] = profile[source], products[:, source]
    return tails._replace(profile=profile, products=products)


def assessed(
    system: DiscreteSystem,
    state: Sequence[Array],
    scales: Array,
    *,
    method: str,
    iterations: int,
    residual: float,
    error: float,
    time: float = 0.0,
) -> list[Solution]:
    """A solution for each unknown, whose errors are measured against `scales`. Collective."""
    problem, solutions = system.problem, []
    at = Evaluation(system, [slab[:, None] for slab in state], Instant([time]))
    # The mean over a face, since a flux need not have a value at its edges.
    misfits = [
        system.quadrature.mean(np.abs(at(one, face)), face) for _, face, one in problem.misfits
    ]
    liftings = [unknown.lifting(time) for unknown in system.unknowns]
    edges = [
        lifting.disagreements(scale) if lifting and lifting.has_data else []
        for lifting, scale in zip(liftings, scales)
    ]
    # Where one unknown jumps, the others are singular too.
    jumps = [locus for i, own in enumerate(edges) for locus in _jumps(problem, i, own)]
    left_out = list(dict.fromkeys(jumps)) if problem.has_pieces else []
    for i, (slab, scale, lifting) in enumerate(zip(state, scales, liftings)):
        u = system.field(slab)
        accuracy = guessed_accuracy(system, i, slab, scale, error, left_out)
        if not problem.has_pieces:
            accuracy.disagreements, accuracy.has_jump = edges[i], bool(jumps)
        if scale > u._tensor.largest_entry() * (1 + EPS):
            accuracy.least_scale = scale
        if problem.structure.is_multiplier[i]:
            accuracy.relate_to(scale * max(_LEAST_MULTIPLIER_TOL / problem.request.tol, 1))
        own = [misfit for (j, _, _), misfit in zip(problem.misfits, misfits) if j == i]
        misfit = max([*own, lifting.misfit(u._tensor) if lifting else 0.0])
        solutions.append(Solution(u, accuracy, method, iterations, residual, misfit))
    return solutions


def _jumps(problem: SystemProblem, index: int, edges: list[tuple[str, str]]) -> list[Locus]:
    """The edges along which an unknown's values disagree."""
    planes = {
        c.place: (c.face.axis, problem.box[c.face.axis][c.face.side > 0])
        for axis in problem.structure.constraints[index]
        for c in axis
        if not c.row.order
    }
    found = (edge for edge in edges if planes.keys() >= {*edge})
    return [Locus(tuple(planes[place] for place in edge), "discontinuous") for edge in found]


def levelled(system: DiscreteSystem, state: Sequence[Array]) -> list[Array]:
    """The state with mean zero where the level is free. Collective."""
    result = [*state]
    for i in system.problem.free_levels:
        u = system.field(state[i])
        result[i] = (u - u.integral() / volume(u.box))._tensor.slab()
    return result


class SystemAttempt(Attempt):
    """An attempt whose data is that of a `SystemProblem`."""

    most_finer = _MOST_FINER
    _balance: Balance | None = None

    def __init__(
        self, system: DiscreteSystem, solutions: list[Solution], tol: float, count: int = 1
    ) -> None:
        self.problem: SystemProblem = system.problem
        vectors = VECTORS * count * len(system.unknowns)
        super().__init__(system.space, solutions, tol, vectors, self.problem.has_pieces)
        work = system.space.entries * len(system.unknowns) * count * solutions[0].iterations
        self.is_hopeless = self.problem.is_rough and work * max(system.space.shape) > _ROUGH_WORK
        self.is_hopeless |= self.accuracy.has_jump and max(system.space.resolution) >= _JUMP_DEGREE

    def look_for_hidden_features(self, system: DiscreteSystem) -> None:
        """Ask for a finer space if a function of an unknown has a feature that this one misses."""
        stacks = [solution.field._tensor.slab()[:, None] for solution in self.solutions]
        if self.problem.nonlinearities.hidden_at(
            Evaluation(system, stacks, Instant()), system.comm
        ):
            self.least_degree = tuple(2 * n for n in self.space.resolution)
            for solution in self.solutions:
                solution.accuracy.cautions = [*solution.accuracy.cautions, _HIDDEN]

    def note_balance(
        self, system: DiscreteSystem, state: Sequence[Array], time: float = 0.0
    ) -> None:
        """Take in the state before it was levelled. Its balance is checked again in `confirm`."""
        scales = np.array([solution.accuracy.scale for solution in self.solutions])
        self._balance = Balance(system, state, scales, time)
        if self._balance.is_doubtful(self.primal_accuracy.relative):
            self.confirm()  # now, to refuse before the degree is raised for nothing

    @property
    def primal_accuracy(self) -> Accuracy:
        """The worst relative errors of the unknowns that are no multipliers."""
        accuracies = (solution.accuracy for solution in self.solutions)
        return Accuracy.worst(without_multipliers(self.problem, accuracies))

    @property
    def has_jump(self) -> bool:
        """Whether some boundary data jumps at an edge."""
        return self.accuracy.has_jump or bool(self.accuracy.left_out)

    def check_balance(self, finer: DiscreteSystem, state: Sequence[Array]) -> None:
        """Raise `ProblemError` if a finer state shows the same imbalance."""
        if self._balance is not None:
            self._balance.require(finer, state, self.has_jump)

    def confirm(self) -> None:
        is_decayed = not (self.accuracy.is_final or self.accuracy.truncation)
        super().confirm()
        if is_decayed and self.accuracy.relative < MOST_ROUNDING:
            for accuracy in (solution.accuracy for solution in self.solutions):
                accuracy.rounding += accuracy.truncation  # the data's own noise made it suspect
                accuracy.by_axis = 0 * accuracy.by_axis
        if self.problem.has_kinks or self.problem.is_rough:
            self.blame_degree()
        for accuracy in (one.accuracy for one in self.solutions if self.problem.has_kinks):
            accuracy.cautions = list(dict.fromkeys([*accuracy.cautions, _KINKS]))

    def blame_degree(self) -> None:
        """Put an error that decay does not show, and that is large for rounding, down to that."""
        for accuracy in (solution.accuracy for solution in self.solutions):
            if accuracy.rounding > MOST_ROUNDING * accuracy.scale:
                accuracy.by_axis = accuracy.by_axis + accuracy.rounding / self.space.dim
                accuracy.rounding = 0.0

    def _data(self) -> Sequence[Surveyed]:
        return self.problem.surveyed()

    def _data_bases(self) -> Sequence[PiecewiseBasis]:
        return self.problem.data_bases

    def _finer_spaces(self) -> tuple[list[Space], Array]:
        spaces, is_suspect = super()._finer_spaces()
        # Each iteration costs more than a scalar one, so only the data's own needs go further.
        is_dear = (
            self.problem.timing or sum(s.entries for s in spaces) * len(self.solutions) > _CHEAP
        )
        if is_dear and not (self._has_pieces or self.problem.is_rough) and len(spaces) == 1:
            most = (
                max(int(self.most_finer * n) + _FINER_DEGREES, need)
                for n, need in zip(self.space.degree, self.problem.data_degree)
            )
            spaces = [spaces[0].with_degree([*map(min, spaces[0].degree, most)])]
        return spaces, is_suspect


def most_doubtful(problem: SystemProblem, solutions: Sequence[Solution]) -> list[Accuracy]:
    """The accuracies that a warning is about.

    Where no accuracy was asked for, that leaves out the multipliers. A pressure converges slowly in
    the corners of most boxes, while all else is good.
    """
    accuracies = [solution.accuracy for solution in solutions]
    return accuracies if problem.request.must_meet_tol else without_multipliers(problem, accuracies)


def warn_of(problem: SystemProblem, solutions: Sequence[Solution], cause: str) -> None:
    """Issue an `AccuracyWarning` if the user should hear of the worst error."""
    accuracies, request = most_doubtful(problem, solutions), problem.request
    worst = max(accuracies, key=lambda one: (bool(one.disagreements), one.relative))
    worst.warn(request.tol, request.must_meet_tol, cause)


def without_multipliers(problem: SystemProblem, accuracies: Iterable[Accuracy]) -> list[Accuracy]:
    """Those of the other unknowns, from the accuracies of one or more states."""
    skipped = itertools.cycle(problem.structure.is_multiplier)
    return [accuracy for accuracy, skip in zip(accuracies, skipped) if not skip]
