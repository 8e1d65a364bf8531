"""The survey of a problem's data for cuts, and for where its solution cannot be approximated."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._types import Array
from ...basis.pieces.piecewise import WIDEST_SMOOTHING
from ...fields.box import Face
from ...fields.grid import Grid
from ...fields.pieces.data_mesh import DataMesh, Surveyed
from ...fields.pieces.features import jumps_at
from ...fields.pieces.left_out import MARGIN, Locus
from ...fields.request import Request
from ...fields.sampling.delta import DeltaSampler, Place
from ...fields.sampling.grid_function import ComputedFunction, GridFunction
from ...fields.sampling.sampler import Sampler
from ...fields.space import Space
from ...fields.survey.faces import powers_at_faces
from ...parallel.messages import broadcast
from ..coefficients import pure_orders
from ..problem import Problem
from ..source import Source

_LOWER_ORDER_SHARE = 0.1  # of a wave's or a layer's length, which a stand-in's width is at most
_FACE_POINTS = 24  # along each axis of a face, to find a jump in its data


def data_mesh(
    problem: Problem,
    request: Request,
    source: Source,
    states: Sequence[Sampler] = (),
    times: Sequence[float] = (0.0,),
) -> DataMesh:
    """The mesh for the coefficients, some `states`, and other data at some times. Collective."""
    assert problem.weak is not None
    drivers = dict.fromkeys([*states, *map(source.sampler_at, times)])
    anchors = [set(cuts) for cuts in request.given_cuts]
    data, poles = [], [c.face for c in problem.all_constraints if c.is_bounded]
    for frozen in dict.fromkeys(map(problem.at, times)):
        assert frozen.weak is not None
        data += [Surveyed(without_poles(c, poles, request)) for c in frozen.weak.binder.samplers]
        varying = (c for c in problem.all_constraints if c.varying)
        data += [Surveyed(frozen.robin_rate(c), c.face) for c in varying]
    for driver in drivers:
        if isinstance(driver, DeltaSampler):
            for place in driver.delta._places(problem.box):
                for axis, x in place:
                    if len(place) == 1:
                        anchors[axis] |= {x} - {*problem.box[axis]}
                    elif not problem.weak.binder.samplers and request.degree is None:
                        anchors[axis] -= {x}  # the cut was given for it, and is at no kink
            data += [Surveyed(without_poles(one, poles, request)) for one in driver.samplers]
        else:
            data.append(Surveyed(without_poles(driver, poles, request), None, driver))
    for constraint, time in itertools.product(problem.all_constraints, times):
        sampler = problem.boundary_data(constraint, time)
        data.append(Surveyed(sampler, constraint.face, sampler))
    mesh = DataMesh(list(dict.fromkeys(data)), request, [sorted(cuts) for cuts in anchors])
    is_driven = any(isinstance(one, DeltaSampler) for one in drivers) or len(times) > 1
    if not (is_driven or any(datum.sampler and datum.sampler.constant for datum in data)):
        mesh.cautions += mesh.doubts_of_zero()
    return mesh


def without_poles(sampler: Sampler, poles: Sequence[Face], request: Request) -> GridFunction:
    """The data, times the powers of the distance that keep it finite on any `Bounded` face."""
    powers: dict[Face, float] = {}
    for face in poles:
        found = powers_at_faces(sampler, request.space(request.max_degree), face.axis)
        if power := np.ceil(found[int(face.side > 0)].round(1)):
            powers[face] = power

    def values(grid: Grid) -> Array:
        slab = sampler(grid)
        for (axis, side), power in powers.items():
            distance = np.abs(grid.points[axis] - grid.box[axis][side > 0])
            slab = slab * grid.along(axis, distance**power)
        return slab

    function = ComputedFunction(values)
    function.label = sampler.label
    return function if powers else sampler


def smoothing_shares(problem: Problem) -> list[float]:
    """For each axis, the width of a smooth stand-in as a share of its side.

    It is round as the equation sees it, and short beside the lengths of the lower-order terms.
    """
    scales, dim = problem.scales, problem.dim
    stiffness = {k: scales.stiffness(k) for k, order in enumerate(problem.orders) if order == 2}
    stiffness = {k: size for k, size in stiffness.items() if size}
    rates = [abs(scales.reaction)]
    for k, size in stiffness.items():
        speed = scales.means.get(pure_orders(k, 1, dim), 0.0) / problem.box[k].half_width
        rates.append(abs(speed) ** 2 / size)
    fastest = max(
        [
            *stiffness.values(),
            *(rate * (2 * WIDEST_SMOOTHING / _LOWER_ORDER_SHARE) ** 2 for rate in rates),
        ]
    )
    shares = [
        WIDEST_SMOOTHING * math.sqrt(stiffness[k] / fastest) if k in stiffness else WIDEST_SMOOTHING
        for k in range(dim)
    ]
    return broadcast(problem.comm, shares)


def singular_loci(
    problem: Problem, space: Space, source: Source, time: float, edges: list[tuple[str, str]]
) -> list[Locus]:
    """Where the solution is infinite or jumps. Collective.

    `edges` are the pairs of faces whose data disagree.
    """
    sampler = source.sampler_at(time)
    places = sampler.delta._places(space.box) if isinstance(sampler, DeltaSampler) else []
    poles = {
        (c.face.axis, space.box[c.face.axis][c.face.side > 0])
        for c in problem.all_constraints
        if c.is_bounded
    }
    infinite = [place for place in places if len(place) > 1 or place[0] in poles]
    loci = [
        Locus(image, "infinite") for place in infinite for image in _across_seams(place, problem)
    ]
    on_values = {c.place: c for c in problem.all_constraints if c.row.weights and not c.row.order}

    def plane(face: Face) -> tuple[int, float]:
        return face.axis, space.box[face.axis][face.side > 0]

    jumps = []
    for pair in (pair for pair in edges if on_values.keys() >= {*pair}):
        # A periodic axis has its seam on both faces.
        rows = [on_values[place] for place in pair]
        sides = [
            [Face(c.face.axis, s) for s, w in ((-1, c.row.low), (1, c.row.high)) if w] for c in rows
        ]
        jumps += [tuple(map(plane, faces)) for faces in itertools.product(*sides)]
    for constraint in on_values.values():
        data, face = problem.boundary_data(constraint, time), constraint.face
        lines = Grid.scattered(space.box, _FACE_POINTS, space.comm).on_face(face)
        for axis, basis in enumerate(space.bases):
            if axis != face.axis and data.constant is None and problem.orders[axis]:
                cuts = (x for x in getattr(basis, "anchors", ()) if jumps_at(data, lines, axis, x))
                jumps += [tuple(sorted([plane(face), (axis, x)])) for x in cuts]
    return loci + [Locus(place, "discontinuous") for place in dict.fromkeys(jumps)]


def _across_seams(place: Place, problem: Problem) -> Iterator[Place]:
    """A place, and the far face of each periodic axis that its neighbourhood wraps around to."""
    choices = []
    for axis, x in place:
        low, high = side = problem.box[axis]
        is_periodic = any(c.row.low and c.row.high for c in problem.constraints[axis])
        reach = 2 * MARGIN * side.half_width * is_periodic
        ends = [far for near, far in ((low, high), (high, low)) if abs(x - near) < reach]
        choices.append([(axis, coordinate) for coordinate in (x, *ends)])
    return itertools.product(*choices)
