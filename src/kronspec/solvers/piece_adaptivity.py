"""Cutting pieces and raising their degrees until the error is below the tolerance."""

import math
from collections.abc import Sequence
from functools import partial

from .._types import Shape
from ..basis.pieces.piecewise import PiecewiseBasis
from ..basis.pieces.refinement import has_singularity
from ..basis.polynomial import ChebyshevBasis
from ..discretize.problem import Problem
from ..discretize.source import Source
from ..discretize.weak.survey import data_mesh, smoothing_shares
from ..errors import BREAKS_ADVICE, Caution, Severity
from ..fields.box import Face, axis_name
from ..fields.pieces.data_mesh import DataMesh
from ..fields.pieces.left_out import Locus
from ..fields.pieces.refiner import Refiner, around, axis_errors, fitted, with_bases
from ..fields.request import Request
from ..fields.sampling.grid_function import GridFunction
from ..fields.sampling.sampler import Sampler
from ..fields.space import Space
from ..parallel.collective import from_root
from ..parallel.messages import broadcast
from .adaptivity import Adaptivity
from .estimator.attempt import Attempt, Solution
from .estimator.pieces import richer_bases, tails_in
from .limits import shortage

# The first pieces resolve the data to this power of the tolerance, which lets the solution's own
# decay show the rest. They have so many degrees more, and this resolution and degree at least.
_DATA_POWER, _SPARE_DEGREES, _FIRST_RESOLUTION, _FIRST_DEGREE = 2 / 3, 2, 16, 10
_FEW_PIECES = 4  # an axis with more starts with only the degrees that they need
_SAFETY = 1.5  # each piece aims this far below its share of the error that is allowed
# The work, in unknowns solved directly, that a singularity is worth: without a `tol` from the user,
# with one, and where no cuts can follow the data.
_PATIENCE, _ASKED_PATIENCE, _ROUGH_PATIENCE = 3e7, 1e8, 2e6
_SPENT_SHARE = 1 / 2  # of the work so far, which counts against that
_USUAL_AXIS, _USUAL_ITERATED_AXIS = 150, 50  # in 2-D, the length at which an unknown costs 1
_ROUGH_AXIS = 200  # the most coefficients along an axis, in that last case
# From this work on, an error within the second factor of the goal is removed in a last step, which
# gains the third at least.
_LARGE_WORK, _LAST_GAIN, _LEAST_LAST_GAIN = 2**20, 12, 3
_LOOSEST_LAYERS = 0.1  # a tolerance for which layers at a left-out place are of no use
# Below this relative error, one that is so many times what decay says is likely to be rounding.
_NEAR_ROUNDING, _MOST_UNDERSTATEMENT = 1e-9, 30
_MOST_STEPS, _MOST_SETBACKS, _PROGRESS = 30, 2, 0.7
_ROUNDING_CAUSE = "finer pieces no longer reduce it, so rounding error is in the way"


def adaptivity_for(problem: Problem, request: Request, tol: float, vectors: int) -> Adaptivity:
    """The adaptivity that suits a problem, with or without pieces."""
    return (Adaptivity if problem.weak is None else PieceAdaptivity)(request, tol, vectors)


def surveyed(
    problem: Problem,
    request: Request,
    source: Source,
    states: Sequence[Sampler] = (),
    times: Sequence[float] = (0.0,),
) -> DataMesh:
    """The mesh of a problem's data, whose doubts and needs are noted in the source. Collective."""
    mesh = data_mesh(problem, request, source, states, times)
    source.cautions += mesh.cautions
    may_cut = _cuttable(problem, request)
    if request.degree is not None or not all(may_cut):
        # The solution's own pieces may then not follow the data, but those for its error do.
        source.data_bases = [_data_basis(mesh, k, problem, request) for k in range(problem.dim)]
    return mesh


def _data_basis(mesh: DataMesh, axis: int, problem: Problem, request: Request) -> PiecewiseBasis:
    tol = request.tol**_DATA_POWER
    if request.breaks is None and request.degree is None and not mesh.anchors[axis]:
        # Joined with the solution's one polynomial, every piece would get its whole degree.
        whole = mesh.basis(axis, tol, True, may_cut=False)
        if whole.degree < request.max_degree[axis]:
            return whole
    return mesh.basis(axis, tol, True, may_cut=not _is_plain(problem, axis))


def note_missing_cuts(mesh: DataMesh, space: Space, problem: Problem, source: Source) -> None:
    """Add a caution if the data is singular in a plane at which the space has no cut."""
    assert problem.weak is not None
    for axis, (anchors, cuts) in enumerate(zip(mesh.anchors, space.breaks)):
        if missing := [x for x in anchors if x not in cuts]:
            advice = "where there is no cut: add that to breaks"
            if axis in problem.weak.uncuttable:
                advice = f"which cannot be cut, since {problem.weak.uncuttable[axis]}"
            reason = f"the data is not smooth at {axis_name(axis)} = {missing[0]:.6g}, {advice}"
            source.cautions.append(Caution(reason, Severity.NEEDS_CHECK))
            return


def _is_plain(problem: Problem, axis: int) -> bool:
    return problem.weak is not None and axis in problem.weak.uncuttable


def _cuttable(problem: Problem, request: Request) -> list[bool]:
    return [request.breaks is not None and not _is_plain(problem, k) for k in range(problem.dim)]


def _usual_axis(attempt: Attempt) -> float:
    return _USUAL_AXIS if attempt.cost == 1 else _USUAL_ITERATED_AXIS


def _work(attempt: Attempt) -> float:
    """In unknowns solved directly. In 2-D each costs more, as the axes are long."""
    entries = attempt.space.entries
    return attempt.cost * (
        entries**1.5 / _usual_axis(attempt) if attempt.space.dim == 2 else entries
    )


class PieceAdaptivity(Adaptivity):
    """The choice of spaces for a problem on pieces.

    Each piece's decay says whether to cut it or to raise its degree. Where a measured error is
    larger than decay had said, later goals are tightened by that factor.
    """

    def first_space(
        self,
        problem: Problem,
        functions: Sequence[GridFunction] = (),
        times: Sequence[float] = (0.0,),
        least_degree: Sequence[int] | None = None,
    ) -> Space:
        request = self._request
        states = [function for function in functions if isinstance(function, Sampler)]
        mesh = surveyed(problem, request, problem.source, states, times)
        poles = [c.face for c in problem.all_constraints if c.is_bounded]
        plain = [_is_plain(problem, axis) for axis in range(problem.dim)]
        smoothing = smoothing_shares(problem)
        space = self.space_on(mesh, plain, poles, not problem.has_time, smoothing, least_degree)
        note_missing_cuts(mesh, space, problem, problem.source)
        return space

    def space_on(
        self,
        mesh: DataMesh,
        is_plain: Sequence[bool],
        poles: Sequence[Face],
        may_trim: bool,
        smoothing: Sequence[float] | None = None,
        least_degree: Sequence[int] | None = None,
    ) -> Space:
        """The first space, for data with this mesh. An axis that `is_plain` is never cut."""
        request = self._request
        self._limit = request.max_degree
        self._may_cut = may_cut = [request.breaks is not None and not own for own in is_plain]
        self._layered: list[Locus] = []
        self._refiner = Refiner(request, may_cut, may_trim)
        self._is_rough, self._has_had_last = mesh.is_rough, False
        self._coarser: Solution | None = None
        self._spent: dict[Shape, float] = {}  # the work on each space so far
        self._understatement, self._least_measured, self._setbacks = 1.0, math.inf, 0
        bases = []
        for axis, side in enumerate(request.box):
            if request.degree is not None:
                cuts = mesh.anchors[axis] if request.finds_cuts else request.given_cuts[axis]
                cuts = cuts if may_cut[axis] else ()
                basis = PiecewiseBasis(side, cuts, [request.degree[axis]] * (len(cuts) + 1))
            else:
                resolution = max(_FIRST_RESOLUTION, least_degree[axis] if least_degree else 0)
                basis = self._first_basis(mesh, axis, resolution, may_cut[axis])
            basis = basis.with_poles([side[face.side > 0] for face in poles if face.axis == axis])
            basis = basis.with_smoothing(smoothing[axis]) if smoothing else basis
            bases.append(ChebyshevBasis(side, basis.degree) if is_plain[axis] else basis)
        return Space(tuple(bases), request.comm, dtype=request.dtype)

    def forget(self) -> None:
        super().forget()
        self._least_measured, self._setbacks = math.inf, 0

    def _first_basis(
        self, mesh: DataMesh, axis: int, resolution: int, may_cut: bool
    ) -> PiecewiseBasis:
        tol = self._tol if self.must_resolve_data else self._tol**_DATA_POWER
        basis = mesh.basis(axis, tol, not self.must_resolve_data, may_cut)
        if not may_cut and (basis.degree > self._limit[axis] or mesh.anchors[axis]):
            basis = basis.with_degree(2 * _FIRST_RESOLUTION)
        if len(basis.degrees) <= _FEW_PIECES:
            basis = basis.with_degrees(
                [max(n, _FIRST_DEGREE - _SPARE_DEGREES) for n in basis.degrees]
            )
        return fitted(basis, _SPARE_DEGREES, resolution, self._limit[axis])

    def _next_space(self, attempt: Attempt) -> Space | None:
        if self._request.degree is not None or attempt.is_hopeless:
            return None
        space = attempt.space
        self._spent[space.shape] = _work(attempt)
        if self._coarser is not None:
            gain = self._coarser.accuracy.truncation / (attempt.accuracy.truncation or math.inf)
            if broadcast(space.comm, gain >= _LEAST_LAST_GAIN - 1):  # or decay is no guide
                attempt.confirm_by(self._coarser)
        self._coarser = None
        finer = space.with_resolution(
            [*map(min, attempt.least_degree or (), self._limit)] or space.resolution
        )
        if finer.shape == space.shape or attempt.least_degree is None:
            bases, self.cause, is_last = from_root(space.comm, partial(self._next_step, attempt))
            if bases is None:
                return None
            self._has_had_last |= is_last
            finer = with_bases(space, bases)
            self._coarser = attempt.solutions[0] if is_last else None
        if reason := shortage(finer, self._vectors):
            self.cause = reason
            return None
        return finer

    def _next_step(self, attempt: Attempt) -> tuple[list[PiecewiseBasis] | None, str, bool]:
        """`_next_bases`, and whether the step to them is to show the error as well.

        A large problem that is near its goal is so spared a further solve for that.
        """
        space, accuracy = attempt.space, attempt.accuracy
        if (bases := self._with_layers(attempt)) is not None:
            return bases, "", False
        gain = self._understatement * accuracy.relative / self._tol
        is_large = space.entries * attempt.cost > _LARGE_WORK and not (
            self._is_rough or accuracy.left_out
        )
        if (
            attempt.is_comparable
            and is_large
            and not accuracy.is_final
            and gain < _LAST_GAIN
            and not self._has_had_last
        ):
            bases = richer_bases(space, accuracy, max(_SAFETY * gain, _LEAST_LAST_GAIN))
            is_allowed = all(basis.degree <= most for basis, most in zip(bases, self._limit))
            is_allowed &= self._request.breaks is not None and accuracy.truncation > accuracy.floor
            if is_allowed and self._refiner.fits(bases, self._most_entries(attempt)):
                return bases, "", True
        return *self._next_bases(attempt), False

    def _with_layers(self, attempt: Attempt) -> list[PiecewiseBasis] | None:
        """Bases with layers around the places that are left out, if those are new."""
        new = [locus for locus in attempt.accuracy.left_out if locus not in self._layered]
        self._layered += new
        own, tol = [*map(PiecewiseBasis.of, attempt.space.bases)], self._tol
        while new and tol < _LOOSEST_LAYERS:
            bases = list(own)
            for axis, basis in enumerate(own):
                places = {x for locus in new for k, x in locus.coordinates if k == axis}
                if places and self._may_cut[axis]:
                    layered = around(basis, sorted(places), tol)
                    bases[axis] = layered.with_degrees(
                        [min(n, self._limit[axis]) for n in layered.degrees]
                    )
            if self._refiner.fits(bases, self._patience_for(attempt)):
                return bases if any(self._may_cut) else None
            tol *= 10
        return None

    def _patience_for(self, attempt: Attempt) -> float:
        """The entries that the patience still pays for."""
        patience = _ASKED_PATIENCE if self._request.is_tol_given else _PATIENCE
        left = max(patience - _SPENT_SHARE * sum(self._spent.values()), 0.0)
        entries = left / attempt.cost
        return (_usual_axis(attempt) * entries) ** (2 / 3) if attempt.space.dim == 2 else entries

    def _next_bases(self, attempt: Attempt) -> tuple[list[PiecewiseBasis] | None, str]:
        """The bases to try next, or None to stop, and what is in the way if that is known."""
        space, accuracy = attempt.space, attempt.accuracy
        tails = tails_in(accuracy)
        guess = axis_errors(space, tails)
        # There is no use in going far below the errors that no refinement removes.
        goal = max(self._tol * accuracy.scale - accuracy.floor, accuracy.floor / 2)
        earlier = self._history[-2].relative if len(self._history) > 1 else math.inf
        is_near_rounding = accuracy.relative < _NEAR_ROUNDING
        if accuracy.is_final:
            is_unseen = accuracy.truncation > goal and not (guess.any() or is_near_rounding)
            if is_unseen and self._request.breaks is None:
                return None, f"the data has detail that one polynomial misses; {BREAKS_ADVICE}"
            if accuracy.truncation <= goal or not guess.any():
                return None, _ROUNDING_CAUSE
            self._setbacks += accuracy.relative > _PROGRESS * self._least_measured
            self._least_measured = min(self._least_measured, accuracy.relative)
            understatement = min(
                accuracy.truncation / guess.sum(),
                _MOST_UNDERSTATEMENT if is_near_rounding else math.inf,
            )
            self._understatement = max(self._understatement, understatement)
            if is_near_rounding and self._setbacks:
                return None, _ROUNDING_CAUSE
        elif self._understatement * guess.sum() <= goal:
            return None, ""
        elif is_near_rounding and accuracy.relative > _PROGRESS * earlier:
            return None, ""  # the tails may be noise, which only measuring can tell
        if self._setbacks >= _MOST_SETBACKS or len(self._history) >= _MOST_STEPS:
            if self._request.breaks is None:
                return None, f"a higher degree no longer reduces it; {BREAKS_ADVICE}"
            return None, "finer pieces no longer reduce it"
        goal /= _SAFETY * space.dim * self._understatement
        # Decay is then not the whole story.
        self._refiner.may_trim &= not (accuracy.is_final or accuracy.left_out or accuracy.cautions)
        bases = self._refiner.bases(space, tails, goal, self._most_entries(attempt))
        cause = self._refiner.obstacle or (_ROUNDING_CAUSE if is_near_rounding else "")
        if self._refiner.obstacle and self._request.breaks is None:
            cause += f"; if it is not, {BREAKS_ADVICE}"
        return bases, cause

    def _most_entries(self, attempt: Attempt) -> float:
        """The size at which to give up, unless the user has allowed a higher degree."""
        space = attempt.space
        if self._is_rough:
            return min(
                _ROUGH_PATIENCE / attempt.cost, _ROUGH_AXIS**space.dim * 10 ** (space.dim == 1)
            )
        bases = map(PiecewiseBasis.of, space.bases)
        is_singular = any(map(has_singularity, bases, tails_in(attempt.accuracy)))
        if self._refiner.is_generous or not is_singular:
            return math.inf
        return self._patience_for(attempt)
