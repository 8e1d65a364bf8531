"""Boundary data in any dimension, and a train that takes it."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..._types import Array, Shape
from ...basis import chebyshev
from ...errors import ProblemError
from ...fields.box import MAX_GRID_DIMENSION
from ...fields.trains.interpolation import Interpolant, TrainData, fresh_points, trace
from ...fields.trains.values import resized
from ...formats.trains.train import TensorTrain, train_sum
from ...parallel.collective import from_root
from .axis import TrainAxis
from .problem import DATA_SHARE, TrainProblem

# Data that so many faces share is first tried on the whole box, up to this rank and this degree.
_MANY_FACES, _SHARED_RANK, _SHARED_DEGREE = 4 * MAX_GRID_DIMENSION, 30, 96
_FACE_MARGIN = 10  # on the error of that interpolant, within which it must meet the data on a face
# The smooth lift may be this many times the data, which loses as many roundings. In many
# dimensions it can be exponentially larger.
_LARGEST_SMOOTH_LIFT = 30
_CHECK_POINTS = 60  # on each face, for the misfit


class BoundaryData:
    """The data of all of a problem's conditions. Creation and the methods are collective."""

    def __init__(self, problem: TrainProblem) -> None:
        self._problem, self._tol = problem, DATA_SHARE * problem.tol
        listed = [data for own in problem.boundary for data in own]
        self._given = [data for data in listed if data.constant != 0]
        self._traces: dict[TrainData, Interpolant] = {}
        counts = Counter(id(data.data) for data in listed if data.constant is None)
        for key, count in counts.items():
            if count > _MANY_FACES:
                self._share([data for data in listed if id(data.data) == key])

    def _share(self, faces: list[TrainData]) -> None:
        """Interpolate one function once for all its faces, if it is simple inside the box too."""
        finest = self._problem.finest
        space = replace(finest, format=finest.format.with_max_rank(_SHARED_RANK))
        limit = tuple(min(n, _SHARED_DEGREE) for n in finest.degree)
        with suppress(ProblemError):
            whole = TrainData(faces[0].data, space, "", []).interpolant(limit, self._tol)
            if not (whole.scale and all(whole.is_decayed)):
                return
            points = from_root(finest.comm, partial(fresh_points, whole.train, _CHECK_POINTS))
            on_faces = _values_on_faces(whole.train, points, [np.array([-1.0, 1.0])] * finest.dim)
            allowed = _FACE_MARGIN * max(whole.error, self._tol * whole.scale)
            for data in faces:
                assert data.face is not None
                own = on_faces[data.face.axis][int(data.face.side > 0)]
                misfit = np.abs(own - data.values(list(points.T))).max()
                if from_root(finest.comm, partial(bool, misfit <= allowed)):
                    self._traces[data] = whole._replace(train=trace(whole.train, data.face))

    def interpolants(self, limit: Shape) -> dict[TrainData, Interpolant]:
        """Those of the data that is not zero, up to some degrees."""
        return {
            data: self._traces.get(data) or data.interpolant(limit, self._tol)
            for data in self._given
        }

    def lift(self, axes: list[TrainAxis]) -> TensorTrain | None:
        """The coefficients of a function that takes the data, or None if zero does."""
        shape = [axis.constrained.basis.size for axis in axes]
        found = self.interpolants(tuple(n - 1 for n in shape))
        faces = {
            (k, i): resized(found[data].train, [1 if j == k else n for j, n in enumerate(shape)])
            for k, own in enumerate(self._problem.boundary)
            for i, data in enumerate(own)
            if data in found
        }
        return from_root(self._problem.comm, partial(_lift, faces, axes)) if faces else None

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


def _values_on_faces(train: TensorTrain, points: Array, ends: list[Array]) -> list[Array]:
    rows = [chebyshev.vandermonde(x, n - 1) for x, n in zip(ends, train.shape)]
    return _contracted_with_rows(train, points, rows)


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


def _lift(faces: dict[tuple[int, int], TensorTrain], axes: list[TrainAxis]) -> TensorTrain:
    """A function that takes some data, which is given by axis and row.

    Along an edge the earlier axis has its way, and any disagreement is kept close to the edge.
    """
    terms, inside = [], []
    for axis in axes:
        inside.append(axis.to_samples.copy())
        inside[-1][axis.constrained.basis.size :] = 0
    for (k, i), face in faces.items():
        own = axes[k].constrained
        place = np.eye(len(inside[k]), 1, -own.basis.size - i)
        place /= own.row_scales[i] * axes[k].row_units[i]
        terms.append(face.mode_products([*inside[:k], place, *(a.to_samples for a in axes[k + 1 :])]))
    samples = train_sum(terms)
    rough = samples.mode_products([axis.from_samples for axis in axes])
    # That falls steeply to zero from the faces. A part that meets zero conditions makes it smooth.
    flatten = [np.eye(c.basis.size) - c.lift @ c.rows for c in (a.constrained for a in axes)]
    to_samples = [axis.to_samples for axis in axes]
    part = rough.mode_products(flatten).mode_products(to_samples)
    gain = max(float(axis.row_units.max(initial=1.0)) for axis in axes)
    if part.largest_entry() > _LARGEST_SMOOTH_LIFT * gain * samples.largest_entry():
        return rough
    smooth = train_sum([rough.mode_products(to_samples), part * -1.0])
    return smooth.mode_products([axis.from_samples for axis in axes])
