"""Boundary data in any dimension, and a train that takes it."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from ..._types import Array, Shape
from ...basis import chebyshev
from ...errors import ProblemError
from ...fields.box import MAX_GRID_DIMENSION
from ...fields.trains.interpolation import Interpolant, TrainData, fresh_points
from ...fields.trains.values import resized
from ...formats.trains.train import TensorTrain, train_sum
from ...parallel.collective import from_root
from ...parallel.messages import broadcast
from .axis import TrainAxis
from .problem import TrainProblem

# Values that more than so many faces share are first tried on the whole box, up to this rank
# and this degree.
_MANY_FACES, _SHARED_RANK, _SHARED_DEGREE = 2 * MAX_GRID_DIMENSION, 30, 96
_FACE_MARGIN = 10  # on the error of that interpolant, within which it must meet the data on a face
# The smooth lift may be this many times the data, which loses as many roundings. In many
# dimensions it can be exponentially larger.
_LARGEST_SMOOTH_LIFT = 30
_ROUNDING_SHARE = 1 / 30  # of the data's tolerance, since a row's samples are scaled down
_DISAGREEMENT = 1e-9  # between two faces' values, relative to all: far more than rounding
_CHECK_POINTS = 60  # on each face, for the misfit


class BoundaryData:
    """The data of all of a problem's conditions. Creation and the methods are collective.

    Attributes
    ----------
    least_scale : float
        A value that the solution is known to reach. Its lift may leave little else to solve for.
    """

    least_scale = 0.0

    def __init__(self, problem: TrainProblem) -> None:
        self._problem = problem
        listed = [data for own in problem.boundary for data in own]
        self._given = [data for data in listed if data.constant != 0]
        # The faces whose values one function on the whole box gives, and that function.
        self._covered: set[TrainData] = set()
        self._whole: Interpolant | None = None
        alike: dict[Any, list[TrainData]] = {}
        for data, constraint in zip(listed, chain(*problem.constraints)):
            if data.constant != 0 and constraint.row.weights == ((0, 1),):
                alike.setdefault(data.constant or id(data.data), []).append(data)
        if len(faces := max(alike.values(), key=len, default=[])) > _MANY_FACES:
            with suppress(ProblemError):
                self._share(faces)

    @property
    def _tol(self) -> float:
        return self._problem.interpolation_tol

    @cached_property
    def disagreements(self) -> list[tuple[str, str]]:
        """A pair of faces whose values differ along their edge, if some points show one."""
        problem, generator = self._problem, np.random.default_rng(0)
        pairs = zip(chain(*problem.boundary), chain(*problem.constraints))
        on_values = [(data, c) for data, c in pairs if c.row.weights == ((0, 1),)]
        on_values = [(data, c) for data, c in on_values if not c.row.low * c.row.high]
        if not self._given or not on_values:
            return []
        # Half of the coordinates are at an end.
        points = np.clip(generator.uniform(-2, 2, (problem.dim, _CHECK_POINTS)), -1, 1)
        values = np.array([data.values(list(points)) for data, _ in on_values])
        is_on = np.array([points[c.face.axis] == c.face.side for _, c in on_values])
        first = is_on.argmax(axis=0)
        gaps = is_on * np.abs(values - values[first, np.arange(_CHECK_POINTS)])
        face, point = np.unravel_index(gaps.argmax(), gaps.shape)
        found = [(on_values[first[point]][1].place, on_values[face][1].place)]
        differs = gaps.max() > _DISAGREEMENT * np.abs(values).max()
        return broadcast(problem.comm, found if differs else [])

    def _share(self, faces: list[TrainData]) -> None:
        """Interpolate one function once for all its faces, if it is simple inside the box too."""
        finest = self._problem.finest
        space = replace(finest, format=finest.format.with_max_rank(_SHARED_RANK))
        limit = tuple(min(n, _SHARED_DEGREE) for n in finest.degree)
        whole = TrainData(faces[0].data, space, "", []).interpolant(limit, self._tol)
        if not (whole.scale and all(whole.is_decayed)):
            return
        points = from_root(finest.comm, partial(fresh_points, whole.train, _CHECK_POINTS))
        ends = [chebyshev.vandermonde(np.array([-1.0, 1.0]), n - 1) for n in whole.train.shape]
        on_faces = _contracted_with_rows(whole.train, points, ends)
        allowed = _FACE_MARGIN * max(whole.error, self._tol * whole.scale)
        for data in faces:
            assert data.face is not None
            own = on_faces[data.face.axis][int(data.face.side > 0)]
            misfit = np.abs(own - data.values(list(points.T))).max()
            if from_root(finest.comm, partial(bool, misfit <= allowed)):
                self._covered.add(data)
                self._whole = whole
                self.least_scale = max(self.least_scale, float(np.abs(own).max()))

    def interpolants(self, limit: Shape) -> dict[TrainData, Interpolant]:
        """Those of the data that is not zero, up to some degrees."""
        own = (data for data in self._given if data not in self._covered)
        found = {data: data.interpolant(limit, self._tol) for data in own}
        return found | {data: self._whole for data in self._covered if self._whole}

    def lift(self, axes: list[TrainAxis]) -> TensorTrain | None:
        """The coefficients of a function that takes the data, or None if zero does."""
        shape = [axis.constrained.basis.size for axis in axes]
        found = self.interpolants(tuple(n - 1 for n in shape))
        whole = self._whole and resized(self._whole.train, shape)
        faces = []
        for k, own in enumerate(self._problem.boundary):
            constrained, on_face = axes[k].constrained, [*shape[:k], 1, *shape[k + 1 :]]
            for i, data in enumerate(own):
                if data in self._covered:
                    continue
                if data in found:
                    given = resized(found[data].train, on_face)
                    faces.append((k, i, given * (1 / constrained.row_scales[i])))
                if whole is not None:
                    faces.append((k, i, whole.mode_product(k, -constrained.rows[[i]])))
        if not faces:
            return whole
        lift = partial(_lift, faces, axes, whole, _ROUNDING_SHARE * self._tol)
        return from_root(self._problem.comm, lift)

    def misfit(self, u: TensorTrain, axes: list[TrainAxis]) -> float:
        """The largest error in a condition, at points other than the grid's."""
        comm, largest = self._problem.comm, 0.0
        points = from_root(comm, partial(fresh_points, u, _CHECK_POINTS))
        found = _contracted_with_rows(u, points, [axis.constrained.rows for axis in axes])
        for axis, own, values in zip(axes, self._problem.boundary, found):
            for data, row_values, scale in zip(own, values, axis.constrained.row_scales):
                wanted = data.values(list(points.T)) / scale
                largest = max(largest, float(np.abs(row_values - wanted).max()))
        return from_root(comm, partial(float, largest))


def _contracted_with_rows(train: TensorTrain, points: Array, rows: list[Array]) -> list[Array]:
    """For each axis, the values at some points with its own coordinate replaced by each row."""
    at_points = [
        (chebyshev.vandermonde(x, n - 1) @ core).transpose(1, 0, 2)
        for x, n, core in zip(points.T, train.shape, train.cores)
    ]
    lefts, rights = [np.ones((len(points), 1, 1))], [np.ones((len(points), 1, 1))]
    for first, last in zip(at_points, at_points[::-1]):
        lefts.append(lefts[-1] @ first)
        rights.insert(0, last @ rights[0])
    return [
        ((left[:, 0] @ (own @ core).transpose(1, 0, 2)) * right[..., 0]).sum(axis=2)
        for left, own, core, right in zip(lefts, rows, train.cores, rights[1:])
    ]


def _lift(
    faces: list[tuple[int, int, TensorTrain]],
    axes: list[TrainAxis],
    whole: TensorTrain | None,
    tol: float,
) -> TensorTrain:
    """Any `whole`, plus a function that gives some rows of some axes their values.

    Along an edge the earlier axis has its way, and any disagreement is kept close to the edge.
    """
    to_samples, from_samples = [a.to_samples for a in axes], [a.from_samples for a in axes]
    sizes = [axis.constrained.basis.size for axis in axes]
    inside = [
        matrix * (np.arange(len(matrix)) < n)[:, None] for matrix, n in zip(to_samples, sizes)
    ]
    terms = []
    for k, i, face in faces:
        place = np.eye(len(inside[k]), 1, -sizes[k] - i) / axes[k].row_units[i]
        terms.append(face.mode_products([*inside[:k], place, *to_samples[k + 1 :]]))
    samples = train_sum(terms, tol)
    rough = samples.mode_products(from_samples)
    # That falls steeply to zero from the faces. A part that meets zero conditions makes it smooth.
    flatten = [np.eye(c.basis.size) - c.lift @ c.rows for c in (a.constrained for a in axes)]
    terms = [
        rough.mode_products(to_samples),
        rough.mode_products(flatten).mode_products(to_samples) * -1.0,
    ]
    gain = max(float(axis.row_units.max(initial=1.0)) for axis in axes)
    if terms[1].largest_entry() > _LARGEST_SMOOTH_LIFT * gain * samples.largest_entry():
        del terms[1]
    terms += [whole.mode_products(to_samples)] if whole else []
    return train_sum(terms, tol).mode_products(from_samples)
