"""Data as a train of Chebyshev coefficients, at the degrees that it needs."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array, Shape
from ...basis import chebyshev
from ...basis.decay import truncation_error
from ...errors import Caution, ProblemError, Severity, brief, warn_inaccurate
from ...formats.trains.cross import points_around, train_cross
from ...formats.trains.train import TensorTrain
from ...parallel.collective import collective_errors, from_root, require_same
from ..approximation import ATTAINABLE, ROUNDING, degree_to_confirm
from ..box import MAX_GRID_DIMENSION, Face
from ..report import Report
from ..sampling import calling
from ..sampling.cross_interpolator import SAMPLE_NOISE
from ..sampling.data import Separable, TensorData, as_data
from ..sampling.sampler import Sampler
from ..space import Space
from ..survey.needed_degree import needed_degree
from .sampling import PointSampler
from .values import chopped, peak_profiles, resized, summed, surveyed, to_coefficients

_FIRST_DEGREE = 24  # even, so that the centre is a point of the grid
# The cross gets this share of the tolerance, and all the axes' tails together the second.
_CROSS_SHARE, _TAIL_SHARE = 1 / 10, 1 / 10
# The check off the grid takes so many points, from a grid with so many to each of its own.
_FRESH_POINTS, _FRESH_GRID = 1000, 1009
# Decay has deceived if the error there is this many times what it and the cross led one to expect.
_DECEIVED = 100
_UNRESOLVED = 1e-2  # a relative error above which data may have features that a solve would miss
_UNSEEN = 2  # the largest error in the box over that at the points of a check. Empirical.


class Interpolant(NamedTuple):
    """The coefficients of some data, and how good they are.

    `scale` is its largest value, `error` is in the same units, and `is_decayed` is by axis.
    """

    train: TensorTrain
    scale: float
    error: float
    is_decayed: Sequence[bool]

    @property
    def relative_error(self) -> float:
        return self.error / (self.scale or 1.0)

    @property
    def needed_degree(self) -> list[int | None]:
        """For each axis. That of rough data is low, since a finer space samples it again."""
        rough = None if self.relative_error > _UNRESOLVED else _FIRST_DEGREE
        return [n - 1 if fits else rough for n, fits in zip(self.train.shape, self.is_decayed)]


class TrainData:
    """A user's data on a box, or on one face of it. Creation and the methods are collective.

    On a face, its trains have length 1 across it. Doubts are added to `cautions`.
    """

    def __init__(
        self, data: Any, space: Space, label: str, cautions: list[Caution], face: Face | None = None
    ) -> None:
        with collective_errors(space.comm):
            self.data = as_data(data, space.dim, label)
        kind = "a callable" if callable(self.data) else self.data
        require_same(space.comm, **{label: (kind, isinstance(data, Separable | TensorData))})
        self.label, self.face, self._space, self._cautions = label, face, space, cautions
        self._sample = PointSampler(data, label, space.comm)
        # Reference points where a feature is likely: the centre, two corners, and those of any
        # fields that the data is made of.
        self._hints = np.outer([0, -1, 1], np.ones(space.dim))
        self._least_degree = [_FIRST_DEGREE] * space.dim
        for train in data._trains() if isinstance(data, TensorData) else ():
            self._hints = np.vstack(
                [self._hints, from_root(space.comm, partial(extreme_points, train))]
            )
            self._least_degree = [*map(max, self._least_degree, train.shape)]
        self._resolved: dict[float, Interpolant] = {}  # by tolerance

    @property
    def constant(self) -> Any:
        return None if callable(self.data) else self.data

    def values(self, reference: Sequence[Array]) -> Array:
        """The values at reference points, whose coordinates broadcast."""
        if not callable(self.data):
            return np.full(np.broadcast_shapes(*(x.shape for x in reference)), self.data)
        points = [side.from_reference(x) for side, x in zip(self._space.box, reference)]
        if self.face is not None:
            axis, side = self.face
            points[axis] = np.full_like(points[axis], self._space.box[axis][side > 0])
        return self._sample(points)

    def interpolant(self, limit: Shape, tol: float) -> Interpolant:
        """That of the lowest degrees which reach a relative `tol`, or else of those at a limit."""
        tol = max(tol, SAMPLE_NOISE)
        for own_tol, known in self._resolved.items():
            if own_tol <= tol and all(n <= most + 1 for n, most in zip(known.train.shape, limit)):
                return known
        limit = tuple(0 if self.face and k == self.face.axis else n for k, n in enumerate(limit))
        own = self.data._train_on(self._space.box) if isinstance(self.data, TensorData) else None
        if not callable(self.data):
            train = TensorTrain.of_vectors([np.ones(1)] * len(limit)) * self.data
            found = Interpolant(train, abs(self.data), 0.0, [True] * len(limit))
        elif isinstance(self.data, Separable):
            found = self._of_products(self.data, limit, tol)
        elif own is not None:
            found = self._of_train(own, limit)
        else:
            found = self._by_cross(limit, tol)
        if all(found.is_decayed):
            self._resolved[tol] = found
        return found

    def _of_train(self, train: TensorTrain, limit: Shape) -> Interpolant:
        train = trace(train, self.face)
        profiles, scale = from_root(self._space.comm, partial(peak_profiles, train))
        shape = [min(n, most + 1) for n, most in zip(train.shape, limit)]
        error = sum(float(profile[n:].sum()) for profile, n in zip(profiles, shape))
        is_whole = [n == own for n, own in zip(shape, train.shape)]
        return Interpolant(resized(train, shape), scale, error, is_whole)

    def _of_products(self, data: Separable, limit: Shape, tol: float) -> Interpolant:
        space, label = self._space, f"a factor of {self.label}"
        known: dict[tuple[Any, ...], Interpolant] = {}

        def on_line(factor: Any, k: int) -> Interpolant:
            face = self.face._replace(axis=0) if self.face and self.face.axis == k else None
            key = id(factor) if callable(factor) else factor, space.box[k], limit[k], face
            if key not in known:
                line = Space(space.bases[k : k + 1], space.comm, space.format)
                own = TrainData(factor, line, label, self._cautions, face)
                known[key] = own.interpolant(limit[k : k + 1], tol / space.dim)
            return known[key]

        terms = [[on_line(factor, k) for k, factor in enumerate(term)] for term in data._terms]
        trains = [TensorTrain([f.train.cores[0] for f in term]) for term in terms]
        error = sum(
            np.prod([f.scale for f in term]) * sum(f.relative_error for f in term) for term in terms
        )
        train = from_root(space.comm, partial(summed, trains))
        scale = from_root(space.comm, lambda: surveyed([train]).largest)
        is_decayed = [all(f.is_decayed[0] for f in axis) for axis in zip(*terms)]
        return Interpolant(train, scale, float(error), is_decayed)

    def _by_cross(self, limit: Shape, tol: float) -> Interpolant:
        comm, degree = self._space.comm, self._first_degree(limit, tol)
        cross_tol, max_rank = max(_CROSS_SHARE * tol, SAMPLE_NOISE), self._space.format.max_rank
        while True:
            grid = [chebyshev.points(n) for n in degree]
            values, cross_error = train_cross(
                lambda indices, grid=grid: self.values([x[i] for x, i in zip(grid, indices)]),  # type: ignore[misc]
                tuple(map(len, grid)),
                nearest_indices(self._hints, [len(x) for x in grid]),
                cross_tol,
                max_rank,
                comm,
                self.label,
            )
            chop = partial(chopped, to_coefficients(values), _TAIL_SHARE * tol / len(degree))
            train, is_decayed, scale = from_root(comm, chop)
            is_decayed = [fits or not most for fits, most in zip(is_decayed, limit)]
            error = self.misfit(train)
            if all(is_decayed) and error > _DECEIVED * max(tol, cross_error) * scale:
                is_decayed = [not most for most in limit]
            if not all(is_decayed):
                profiles, _ = from_root(comm, partial(peak_profiles, train))
                tails = zip(profiles, is_decayed)
                error = max(error, sum(truncation_error(p, scale) for p, ok in tails if not ok))
                is_decayed = [fits or _UNSEEN * error <= tol * scale for fits in is_decayed]
            wanted = zip(degree, is_decayed, limit)
            raised = [n if fits else min(2 * n, most) for n, fits, most in wanted]
            if raised == degree:
                break
            degree = raised
        if not scale:
            self._doubt_zero()
        return Interpolant(train, scale, _UNSEEN * max(error, cross_error * scale), is_decayed)

    def _first_degree(self, limit: Shape, tol: float) -> list[int]:
        """In few dimensions, one that sees the narrow features which the survey of grids finds."""
        space, found = self._space, [None] * len(limit)
        if space.dim <= MAX_GRID_DIMENSION and max(limit) > _FIRST_DEGREE:
            finest = Space.of_polynomials(space.box, limit, space.comm)
            sampler = Sampler(self.data, space.dim, self.label)
            with suppress(ProblemError):  # the cross has the last word
                found = needed_degree(sampler, finest, tol, self.face)  # type: ignore[assignment]
                found = [most if n is None else n for n, most in zip(found, limit)]  # type: ignore[misc]
        least = (max(degree_to_confirm(n or 0), own) for n, own in zip(found, self._least_degree))
        return [min(n, most) for n, most in zip(least, limit)]

    def misfit(self, train: TensorTrain) -> float:
        """The largest difference from the function of a train, at points off its grid."""
        comm = self._space.comm
        points = list(from_root(comm, partial(fresh_points, train, _FRESH_POINTS, self._hints)).T)
        rows = [chebyshev.vandermonde(x, n - 1) for x, n in zip(points, train.shape)]
        wanted = self.values(points)
        return from_root(comm, lambda: float(np.abs(train.contracted_by_rows(rows) - wanted).max()))

    def _doubt_zero(self) -> None:
        known: list[float | None] = [None] * self._space.dim
        if self.face is not None:
            known[self.face.axis] = self._space.box[self.face.axis][self.face.side > 0]
        if not calling.has_no_hiding_place(self.data, known, self._space.comm):  # type: ignore[arg-type]
            reason = (
                f"{self.label} is zero at every point that was tried. If it has a narrow feature, "
                "give it as a Separable, and if it is zero, as the number 0"
            )
            self._cautions.append(
                Caution(reason, Severity.EXPLAINS if self.face else Severity.VOIDS)
            )


def trace(train: TensorTrain, face: Face | None) -> TensorTrain:
    """The coefficients of a function on a face, with length 1 across it. None is the whole box."""
    if face is None:
        return train
    return train.mode_product(
        face.axis, float(face.side) ** np.arange(train.shape[face.axis])[None]
    )


def peak_of(train: TensorTrain, *others: TensorTrain) -> Array:
    """The reference point of its grid where a function, plus any others, is about largest."""
    best = surveyed([train, *others], train.shape).peak
    return np.array([chebyshev.points(n - 1)[i] for n, i in zip(train.shape, best)])


def extreme_points(train: TensorTrain) -> Array:
    """The reference points, as rows, where a function's real part is about least and greatest."""
    real = train.real_part()
    level = TensorTrain.of_vectors([np.ones(1)] * len(train.shape)) * surveyed([real]).largest
    return np.array([peak_of(real, level * sign) for sign in (-1.0, 1.0)])


def nearest_indices(points: Array, shape: Sequence[int]) -> Array:
    """The multi-indices on a Chebyshev grid that are nearest to reference points."""
    indices = np.rint(np.arccos(-points) / np.pi * shape - 0.5).astype(int)
    return np.clip(indices, 0, np.subtract(shape, 1))


def fresh_points(train: TensorTrain, count: int, hints: Sequence[Array] | Array = ()) -> Array:
    """Reference points, as rows, on no usual grid and at all distances from a function's peak.

    Some are about the `hints` instead.
    """
    shape, generator = (_FRESH_GRID,) * len(train.shape), np.random.default_rng(1)
    places = nearest_indices(np.array([peak_of(train), *hints]), shape)
    return chebyshev.points(_FRESH_GRID - 1)[points_around(places, shape, count, generator)]


def space_of(train: TensorTrain, like: Space) -> Space:
    """The space of a train of coefficients, on the box and the processes of another."""
    return like.with_degree([n - 1 for n in train.shape])


def interpolate_train(
    data: Any, space: Space, tol: float, is_fixed: bool, must_meet_tol: bool, label: str
) -> tuple[Space, TensorTrain, Report]:
    """The interpolant in a space, or unless that `is_fixed` in as little of it as `tol` needs."""
    cautions: list[Caution] = []
    found = TrainData(data, space, label, cautions).interpolant(space.degree, tol / _UNSEEN)
    train = resized(found.train, space.shape) if is_fixed else found.train
    error = found.error + ROUNDING * found.scale
    is_resolved = error <= max(tol, ATTAINABLE) * found.scale and not cautions
    space = space_of(train, space)
    if cautions:
        warn_inaccurate(f"the interpolant cannot be trusted: {cautions[0].reason}")
    elif must_meet_tol and not is_resolved:
        cause = "is noisy" if all(found.is_decayed) else "is not smooth, or needs a higher degree"
        warn_inaccurate(
            f"the interpolant has an error of about {error:.1e} at degree {brief(space.degree)}; "
            f"{label} {cause}"
        )
    return (
        space,
        train.on(space.comm),
        Report("cross interpolation", 0, 0.0, 0.0, error, is_resolved),
    )
