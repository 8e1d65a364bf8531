"""The first space of a system and its longest step in time, from a survey of its data."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...basis.interval import Interval
from ...basis.pieces.piecewise import PiecewiseBasis
from ...basis.polynomial import ChebyshevBasis
from ...discretize.system.problem import SystemProblem
from ...discretize.weak.survey import without_poles
from ...errors import BREAKS_ADVICE, Caution, Severity
from ...fields.box import Face, axis_name
from ...fields.grid import Grid
from ...fields.pieces.data_mesh import DataMesh, Surveyed
from ...fields.pieces.refiner import with_bases
from ...fields.sampling.data import depends_on_time
from ...fields.sampling.sampler import Sampler
from ...fields.space import Space
from ...fields.survey.faces import apart_from_poles
from ...fields.survey.needed_degree import needed_degree
from ...parallel.messages import broadcast
from ..adaptivity import Adaptivity
from ..piece_adaptivity import PieceAdaptivity
from .attempt import VECTORS

_DENSE_DEGREE = {1: 1024, 2: 512, 3: 256}  # by dimension the default limit: every axis is dense
_FIRST_DEGREE, _MOST_GROWTH = 12, 1.5  # in 3-D, where each degree is dear
_ROUGH_DEGREE = 28  # to start from, for data that no degree resolves
_DATA_POWER = 2 / 3  # of the tolerance, to which the first space resolves the data
_LOWEST_DEGREE, _COARSE_ENTRIES = 10, 2000  # a smaller space costs little less
# Moving data is looked at so many times, on so many points along each axis. A step may span the
# third number of the degrees that it needs in time.
_TIMES, _POINTS_IN_SPACE, _DEGREES_IN_STEP = 96, 10, 10
_GUESS_TOL = 1e-3  # enough to tell one solution from another


def first_space(
    problem: SystemProblem, count: int = 1, least_degree: Sequence[int] | None = None
) -> tuple[Adaptivity, Space]:
    """The adaptivity for solves in `count` states, and the space to start from. Collective."""
    request, vectors = problem.request, VECTORS * count * len(problem.names)
    request.hold_default_to([_DENSE_DEGREE[problem.dim]] * problem.dim)
    states = [state for state in problem.states if state and state.constant is None]
    if problem.has_pieces:
        pieces = PieceAdaptivity(request, request.tol, vectors)
        pieces.must_resolve_data = problem.timing is not None
        mesh = _mesh(problem, states)
        is_plain = [problem.is_plain(axis) for axis in range(problem.dim)]
        space = pieces.space_on(mesh, is_plain, problem.structure.poles, False, None, least_degree)
        _note_doubts(problem, mesh, space)
        return pieces, space
    adaptivity = Adaptivity(request, request.tol, vectors)
    adaptivity.may_leap = problem.timing is None and problem.dim < 3
    if problem.dim == 3:
        adaptivity.first_degree, adaptivity.most_growth = _FIRST_DEGREE, _MOST_GROWTH
    tol = request.tol**_DATA_POWER
    needs = [_needed(problem, sampler, face, tol) for sampler, face in problem.surveyed()]
    if problem.timing is None:
        found = (
            needed_degree(one, request.space(request.max_degree), _GUESS_TOL) for one in states
        )
        of_states: list[Sequence[int | None]] = [
            [_FIRST_DEGREE if n is None else n for n in own] for own in found
        ]
    else:
        of_states = [_needed(problem, state, None, request.tol) for state in states]
    problem.guess_degree = [max(n or 0 for n in own) for own in zip([0] * problem.dim, *of_states)]
    needs += of_states
    problem.is_rough = any(None in need for need in needs)
    problem.data_degree = [max(n or 0 for n in own) for own in zip([0] * problem.dim, *needs)]
    if request.degree is not None:
        return adaptivity, request.space(request.degree)
    orders = problem.structure.orders.max(axis=0).tolist()
    # Every error is measured, so rough data needs no degree beyond what that asks for.
    needs = [[_ROUGH_DEGREE if n is None else n for n in own] for own in needs]
    return adaptivity, adaptivity.space_for([[0] * problem.dim, *needs], orders, least_degree)


def halved(space: Space, least_degree: Sequence[int]) -> list[Space]:
    """The spaces of half the degrees, a quarter and so on, from the coarsest that is worth it."""
    spaces, least = [space], [max(_LOWEST_DEGREE, n) for n in least_degree]
    while spaces[0].entries > _COARSE_ENTRIES:
        pairs = zip(map(PiecewiseBasis.of, spaces[0].bases), least)
        bases = [b.with_degrees([min(n, max(n // 2, low)) for n in b.degrees]) for b, low in pairs]
        if (coarser := with_bases(space, bases)).entries * 2 > spaces[0].entries:
            break
        spaces.insert(0, coarser)
    return spaces[:-1]


def _needed(
    problem: SystemProblem, sampler: Sampler, face: Face | None, tol: float
) -> Sequence[int | None]:
    if sampler.constant is not None:
        return [0] * problem.dim
    finest = problem.request.space(problem.request.max_degree)
    found = apart_from_poles(needed_degree(sampler, finest, tol, face), sampler, finest)
    if None in found:
        reason = f"{sampler.label} is not smooth, or needs a higher max_degree; {BREAKS_ADVICE}"
        problem.cautions.append(Caution(reason, Severity.NEEDS_CHECK))
    return found


def _mesh(problem: SystemProblem, states: list[Sampler]) -> DataMesh:
    request, poles = problem.request, problem.structure.poles
    anchors = [set(cuts) for cuts in request.given_cuts]
    for sheet in problem.sheets:
        anchors[sheet.axis] |= {sheet.position} - {*problem.box[sheet.axis]}
    found = [*problem.surveyed(), *((state, None) for state in states if problem.timing)]
    data = [
        Surveyed(one if face else without_poles(one, poles, request), face, one)
        for one, face in found
    ]
    return DataMesh(data, request, [sorted(cuts) for cuts in anchors])


def _note_doubts(problem: SystemProblem, mesh: DataMesh, space: Space) -> None:
    problem.cautions += mesh.cautions
    may_cut = [not problem.is_plain(axis) for axis in range(problem.dim)]
    if problem.request.degree is not None or not all(may_cut):
        tol = problem.request.tol**_DATA_POWER
        problem.data_bases = [mesh.basis(k, tol, True, own) for k, own in enumerate(may_cut)]
    for axis, (anchors, cuts) in enumerate(zip(mesh.anchors, space.breaks)):
        if missing := [x for x in anchors if x not in cuts]:
            reason = (
                f"the data is not smooth at {axis_name(axis)} = {missing[0]:.6g}, which is no cut"
            )
            problem.cautions.append(Caution(reason, Severity.NEEDS_CHECK))


class Pace(NamedTuple):
    """What steps in time must keep to.

    The `longest` passes over no change in the data, which `may_jump`. A step may have an error of
    `slack` times the state's last coefficients, beyond its tolerance.
    """

    longest: float = math.inf
    may_jump: bool = False
    slack: float = 3.0


def pace_of(problem: SystemProblem) -> Pace:
    """What a survey of the data in time shows. Collective."""
    assert problem.timing is not None
    end, degrees = problem.timing.end, [0]
    grid, times = (
        Grid.scattered(problem.box, _POINTS_IN_SPACE, problem.comm),
        ChebyshevBasis(Interval(0, end), _TIMES),
    )
    moving = [(partial(problem.sampler, one), one.face) for one in problem.data if one.moves]
    moving += [
        (partial(problem.boundary_data, c), c.face)
        for c in problem.imposed
        if depends_on_time(c.data)
    ]
    for sampler_at, face in moving:
        own = grid.on_face(face)
        values = [
            np.broadcast_to(sampler_at(t).all_values(own), own.shape).ravel()
            for t in times.interval.from_reference(times.points)
        ]
        profile = np.abs(times.to_coefficients(np.array(values))).max(axis=1)
        found = (
            times.resolving_degree(profile, profile.max(), problem.request.tol)
            if profile.any()
            else _TIMES // 2
        )
        degrees.append(2 * _TIMES if found is None else found)
    longest = end * _DEGREES_IN_STEP / max(degrees) if max(degrees) else math.inf
    return broadcast(problem.comm, Pace(longest, problem.has_kinks or max(degrees) > _TIMES))
