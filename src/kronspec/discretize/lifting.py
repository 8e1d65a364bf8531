"""Boundary data, and its *lift*: a function in the space that takes that data on the faces."""

import math
import operator
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import combinations
from typing import Protocol

import numpy as np

from .._types import Array
from ..basis.decay import EPS
from ..equations.conditions import Constraint
from ..errors import ProblemError
from ..fields.box import Face, box_offset
from ..fields.grid import Grid
from ..fields.pieces.left_out import Locus
from ..fields.sampling.interpolator import Interpolator
from ..fields.sampling.sampler import Sampler
from ..formats.tensor import Tensor
from ..parallel.collective import from_root
from ..parallel.messages import broadcast
from .trial_space import TrialSpace

_CHECK_POINTS = 10  # along each axis, for the misfit
# Two faces disagree if they differ by more than so many times their truncation errors, plus
# rounding: a fixed part, and one for each half-width of the box's distance from the origin.
# The factors are empirical.
_TRUNCATION_MARGIN, _EDGE_NOISE, _OFFSET_NOISE = 30, 500 * EPS, 20 * EPS
# Data comes to agree towards an edge if its gap at the first of these distances, in half-widths,
# is at most this share of that at the second, as it is for powers of the distance from 0.08 up.
# Both are outside the 1e-5 within which `np.isclose` takes a point to lie on a face.
_EDGE_DISTANCES, _EDGE_APPROACH = (2.0**-14, 2.0**-10), 0.8
# A derivative at an edge comes from these Chebyshev points of a stretch of so many half-widths,
# which is short enough for them to resolve smooth data.
_STENCIL, _STENCIL_WIDTH = (1 - np.cos(np.linspace(0, np.pi, 8))) / 2, 2.0**-6

_Row = tuple[int, int]  # an axis, and the number of one of its constraints
# By axis, the coefficients of its data: one slice across the axis for each boundary row.
_Faces = dict[int, Tensor]


class HasBoundaryData(Protocol):
    """A problem, of one unknown or of several."""

    def boundary_data(self, constraint: Constraint, time: float = 0.0) -> Sampler: ...


class Lifting:
    """A problem's boundary data at one time, interpolated on the faces. Creation is collective."""

    def __init__(
        self, problem: HasBoundaryData, trial: TrialSpace, interpolator: Interpolator, time: float
    ) -> None:
        self._space, self._axes, self._constraints = trial.space, trial.axes, trial.imposed
        self.time = time
        self._data = [
            [problem.boundary_data(constraint, time) for constraint in constraints]
            for constraints in trial.imposed
        ]
        self._faces: _Faces = {}
        if any(sampler.constant != 0 for samplers in self._data for sampler in samplers):
            axes = [axis for axis, constraints in enumerate(self._constraints) if constraints]
            self._faces = {axis: self._interpolated(axis, interpolator) for axis in axes}

    @property
    def has_data(self) -> bool:
        """Whether any of it may be other than zero."""
        return bool(self._faces)

    def _interpolated(self, axis: int, interpolator: Interpolator) -> Tensor:
        constraints, scales = self._constraints[axis], self._axes[axis].row_scales
        slices = []
        for i, (constraint, data) in enumerate(zip(constraints, self._data[axis])):
            face = interpolator.face_coefficients(data, constraint.face, scales[i])
            slices.append(face.mode_product(axis, np.eye(len(constraints), 1, -i)))
        faces = reduce(operator.add, slices)
        closing = [None if k == axis else own.continuity for k, own in enumerate(self._axes)]
        return faces if all(m is None for m in closing) else faces.mode_products(closing)

    def lift(self, given: Tensor | None = None) -> list[Tensor]:
        """Tensors whose sum meets the conditions, if added to `given`; none if zero does.

        Their sum is not rounded, since that would spoil a derivative on a face.
        """
        # Both orders together favour no axis at an edge.
        axes = list(self._faces)
        forward, backward = self._reconciled(axes), self._reconciled(axes[::-1])
        faces = {k: (forward[k] + backward[k]) * 0.5 for k in axes}
        if given is not None:
            missing = self._negated_traces(given)
            faces = {k: faces[k] + trace if faces else trace for k, trace in missing.items()}
        # Each axis supplies what the earlier axes' lifts have not.
        for j, k in combinations(faces, 2):
            on_edge = faces[j].mode_product(k, self._axes[k].rows)
            faces[k] -= on_edge.mode_product(j, self._axes[j].lift)
        terms: list[Tensor] = []
        space = self._space
        for k, face in faces.items():
            lifts = [axis.lift if j == k else None for j, axis in enumerate(self._axes)]
            terms = space.format.exact_sum([*terms, space.format.expanded(face, lifts, space.comm)])
        return terms

    def _negated_traces(self, coefficients: Tensor) -> _Faces:
        """Minus the data that a function has on the faces."""
        traces = {}
        for k, axis in enumerate(self._axes):
            if len(axis.rows):
                rows = [-axis.rows if j == k else None for j in range(self._space.dim)]
                traces[k] = self._space.format.contracted(coefficients, rows)
        return traces

    def _reconciled(self, axes: list[int]) -> _Faces:
        """Data that agrees along the edges, where later axes have their way.

        The change is kept close to the edge. Spread over the face, it would be a wrong answer.
        """
        faces = dict(self._faces)
        for j, k in reversed(list(combinations(axes, 2))):
            faces[j] += self._mismatch(faces, j, k).mode_product(k, self._axes[k].edge_lift)
        return faces

    def _mismatch(self, faces: _Faces, j: int, k: int) -> Tensor:
        """Along the edges between axes j and k: what k's data says, less what j's says."""
        from_k = faces[k].mode_product(j, self._axes[j].rows)
        return from_k - faces[j].mode_product(k, self._axes[k].rows)

    def disagreements(self, solution_size: float) -> list[tuple[str, str]]:
        """The pairs of faces whose data differ along their edge. Collective.

        A difference that is rounding error beside the data or the solution is none.
        """
        if len(self._faces) < 2:
            return []
        largest = max(solution_size, *(face.norm() for face in self._faces.values()))
        noise = (_EDGE_NOISE + _OFFSET_NOISE * box_offset(self._space.box)) * largest
        found = [
            (self._constraints[j][a].place, self._constraints[k][b].place)
            for (j, a), (k, b) in from_root(self._space.comm, lambda: self._suspects(noise))
            if not self._data_agree((j, a), (k, b), noise)
        ]
        return list(dict.fromkeys(found))

    def _suspects(self, noise: float) -> list[tuple[_Row, _Row]]:
        """The pairs whose interpolants differ along their edge by more than they are uncertain."""
        found = []
        for j, k in combinations(self._faces, 2):
            mismatch = np.moveaxis(self._mismatch(self._faces, j, k).to_array(), (j, k), (0, 1))
            mismatch = np.abs(mismatch).reshape(*mismatch.shape[:2], -1).max(axis=2)
            uncertainty = np.add.outer(self._row_errors(k, j, noise), self._row_errors(j, k, noise))
            found += [((j, a), (k, b)) for a, b in np.argwhere(mismatch > uncertainty).tolist()]
        return found

    def _data_agree(self, first: _Row, second: _Row, noise: float) -> bool:
        """Whether the data itself agrees at an edge, where rough data's interpolants may not.

        It must also come to agree on the way there: one callable with a jump has a single value on
        the edge itself.
        """
        if all(self._data[axis][i].constant is not None for axis, i in (first, second)):
            return False
        gaps = []
        for distance in (0.0, *_EDGE_DISTANCES):
            try:
                one, gain = self._near_edge(first, second, distance)
                other, other_gain = self._near_edge(second, first, distance)
            except ProblemError:
                return False  # it has no value there
            gaps.append(np.abs(one - other).max() - noise * (gain + other_gain))
        at_edge, near, far = gaps
        return broadcast(self._space.comm, at_edge <= 0 and near <= max(_EDGE_APPROACH * far, 0))

    def _near_edge(self, own: _Row, other: _Row, distance: float) -> tuple[Array, float]:
        """One constraint's data with another's row applied to it, a distance inside their edge.

        The second result is the factor by which that magnifies rounding errors.
        """
        (j, a), (k, b) = own, other
        face, row = self._constraints[j][a].face, self._constraints[k][b].row
        grid, half_width = self._space.grid().on_face(face), self._space.box[k].half_width
        steps = _STENCIL if any(order for order, _ in row.weights) else np.zeros(1)
        # The Taylor coefficients of the polynomial through values at those steps.
        taylor = np.linalg.inv(np.vander(steps, increasing=True))
        result, gain = np.zeros(()), 0.0
        for side, share in ((-1, row.low), (1, row.high)):
            if share:
                step = -side * _STENCIL_WIDTH
                weights = (share / self._axes[k].row_scales[b]) * sum(
                    weight * math.factorial(order) / (step * half_width) ** order * taylor[order]
                    for order, weight in row.weights
                )
                near = grid.with_axis(k, side * (1 - distance) + step * steps)
                values = np.broadcast_to(self._data[j][a].all_values(near), near.shape)
                result = result + np.tensordot(weights, values, (0, k)).ravel()
                gain += np.abs(weights).sum()
        return result / self._axes[j].row_scales[a], gain

    def _row_errors(self, across: int, along: int, noise: float) -> Array:
        """The error in each boundary row of one axis, applied to the data of another."""
        face, basis = self._faces[across], self._space.bases[along]
        error = basis.truncation_error(face.profiles()[along], face.norm())
        return (_TRUNCATION_MARGIN * error + noise) * np.abs(self._axes[along].rows).max(axis=1)

    def misfit(self, coefficients: Tensor) -> float:
        """The largest error in a condition, at points other than the grid's. Collective."""
        return max((float(errors.max()) for *_, errors in self._misfits(coefficients)), default=0.0)

    def least_error(self, coefficients: Tensor, left_out: Sequence[Locus]) -> float:
        """About the least error in a function that explains its misfit. Collective.

        A misfit in a derivative may come from a far smaller error, in the highest coefficients.
        """
        least = 0.0
        for row, face, errors in self._misfits(coefficients):
            points = self._check_grid.on_face(face).reference
            for locus in left_out:
                errors = errors * (locus.distances(self._space.box, points) > 1)
            least = max(least, float(errors.max() / np.abs(row).max(initial=1.0)))
        return least

    @cached_property
    def _check_grid(self) -> Grid:
        return Grid.scattered(self._space.box, _CHECK_POINTS, self._space.comm)

    @cached_property
    def _check_maps(self) -> list[Array]:
        """One contraction that serves all the faces: for each axis its points, then its rows."""
        return [
            np.concatenate([basis.vandermonde(x), axis.rows])
            for basis, x, axis in zip(self._space.bases, self._check_grid.reference, self._axes)
        ]

    def _misfits(self, coefficients: Tensor) -> Iterator[tuple[Array, Face, Array]]:
        """For each condition its row, its face, and the errors' sizes at the check points there."""
        values = coefficients.contracted(self._check_maps)
        for axis, constraints in enumerate(self._constraints):
            for i, (constraint, data) in enumerate(zip(constraints, self._data[axis])):
                place = [slice(_CHECK_POINTS)] * values.ndim
                place[axis] = slice(_CHECK_POINTS + i, _CHECK_POINTS + i + 1)
                wanted: float | Array | None = data.constant
                if wanted is None:
                    wanted = data.all_values(self._check_grid.on_face(constraint.face))
                errors = values[tuple(place)] - wanted / self._axes[axis].row_scales[i]
                yield self._axes[axis].rows[i], constraint.face, np.abs(errors)
