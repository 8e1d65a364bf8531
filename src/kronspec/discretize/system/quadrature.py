"""Gauss's points of a space, on which a system is evaluated, and calculus on values there."""

import math
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._types import Array, Matrix, Shape
from ...basis.pieces.piecewise import PiecewiseBasis
from ...fields.box import Face
from ...fields.grid import Grid
from ...fields.space import Space
from ...parallel.messages import global_sum
from .stacks import AxisMatrix

_PENALTY = 2  # times the constant of the trace inequality, which makes a penalty stable


class Quadrature:
    """The grid of a space, whose axes are all taken as pieces. Its methods are collective.

    Parameters
    ----------
    is_periodic : list of bool
        For each axis, whether its two ends are joined as a cut is.
    flux_faces : list of Face
        Those on which a derivative takes the exact value of its flux, for a condition to cancel.
    """

    def __init__(self, space: Space, is_periodic: list[bool], flux_faces: list[Face]) -> None:
        self.bases = [PiecewiseBasis.of(basis) for basis in space.bases]
        self.space = Space(tuple(self.bases), space.comm)
        self.comm, self.flux_faces, self._is_periodic = space.comm, flux_faces, is_periodic
        self._volume = self.space.grid()
        # Each object remembers its own results.
        for name in ("grid", "synthesis", "derivative", "trace", "delta", "values"):
            setattr(self, name, cache(getattr(self, name)))

    def grid(self, face: Face | None = None) -> Grid:
        return self._volume.on_face(face)

    def full(self, values: Any, face: Face | None = None, count: int = 1) -> Array:
        """Values that broadcast, as a stack with every axis at its length."""
        first, *others = self.grid(face).slabs.local_shape
        count = max(count, np.shape(values)[1] if np.ndim(values) else 1)
        shape = (first, count, *others)
        return values if np.shape(values) == shape else np.broadcast_to(values, shape).copy()

    def synthesis(self, axis: int, order: int = 0, side: int = 0) -> Matrix:
        """The matrix from coefficients to a derivative on the grid, or at the end on a `side`."""
        basis = self.bases[axis]
        if side:
            return basis.limit_row(0 if side < 0 else -1, side, order)[None]
        return basis.sparse_synthesis(order) if basis.cuts else basis.synthesis(order)

    def values(self, axis: int, order: int = 0, side: int = 0) -> AxisMatrix:
        """`synthesis`, for stacks."""
        return AxisMatrix(self.synthesis(axis, order, side), axis, self.comm)

    @cached_property
    def _analyses(self) -> list[Matrix]:
        return [b.sparse_analysis() if b.cuts else b.analysis() for b in self.bases]

    def derivative(self, axis: int) -> AxisMatrix:
        """The derivative of values. Half of each jump goes to each side, as a delta function.

        Against a continuous test function, that is integration by parts.
        """
        basis, analysis = self.bases[axis], self._analyses[axis]
        last = len(basis.cuts)
        seams = [(k, k + 1) for k in range(last)] + [(last, 0)] * self._is_periodic[axis]
        below = [basis.limit_row(k, 1) for k, _ in seams]
        above = [basis.limit_row(k, -1) for _, k in seams]
        places, jumps = (
            [(a + b) / 2 for a, b in zip(above, below)],
            [*map(np.subtract, above, below)],
        )
        for face in self.flux_faces:
            if face.axis == axis:
                places.append(self.synthesis(axis, 0, face.side)[0])
                jumps.append(-face.side * places[-1])
        matrix = self.synthesis(axis, 1) @ analysis
        if places:
            deltas = (np.array(places) @ analysis) / basis.weights
            matrix = matrix + sp.csr_matrix(deltas).T @ sp.csr_matrix(np.array(jumps) @ analysis)
        return AxisMatrix(matrix, axis, self.comm)

    def _extrapolation(self, face: Face) -> Array:
        return self.synthesis(face.axis, 0, face.side) @ self._analyses[face.axis]

    def trace(self, face: Face) -> AxisMatrix:
        """The map from values on the grid to those on a face."""
        return AxisMatrix(self._extrapolation(face), face.axis, self.comm)

    def delta(self, face: Face) -> AxisMatrix:
        """The map from values on a face to those of their product with its delta function."""
        column = self._extrapolation(face) / self.bases[face.axis].weights
        return AxisMatrix(column.T, face.axis, self.comm)

    def penalty(self, face: Face) -> float:
        basis = self.bases[face.axis]
        piece = basis.pieces[0 if face.side < 0 else -1]
        return _PENALTY * (piece.degree + 1) ** 2 / basis.half_width_of(piece)

    def marginal(self, values: Any, kept: int | None = None, face: Face | None = None) -> Array:
        """The mean of each tensor in a stack over all the axes but one, on every process.

        The result has the shape (tensors,), or (points, tensors) along the axis that is `kept`.
        """
        grid = self.grid(face)
        result = values * grid.constant(1.0)[:, None]
        weights = [
            np.ones(1) if face and face.axis == k else basis.mean_weights()
            for k, basis in enumerate(self.bases)
        ]
        for axis in range(len(weights) - 1, 0, -1):
            if axis != kept:
                own = weights[axis] if result.shape[axis + 1] > 1 else np.ones(1)
                result = np.tensordot(result, own, (axis + 1, 0))
        if kept == 0:
            return grid.gathered(result)
        result = global_sum(self.comm, np.tensordot(weights[0][grid.slabs.owned], result, (0, 0)))
        return result if kept is None else result.T * np.ones((grid.shape[kept], 1))

    def mean(self, values: Any, face: Face | None = None) -> Any:
        """The mean of a number, or of a stack's first tensor."""
        return self.marginal(values, None, face)[0] if np.ndim(values) else values

    def along(self, axis: int, values: Array) -> Array:
        """The stack of a function of one axis."""
        return self.grid().along(axis, values)[:, None]

    def wave_factor(self, orders: Shape) -> float:
        """What a derivative multiplies half a wave across the box by."""
        widths = (basis.interval.half_width for basis in self.bases)
        return math.prod((math.pi / 2 / width) ** n for width, n in zip(widths, orders))
