"""Three-point differences along one axis, with its conditions built in."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .._types import Array, Matrix
from .interface import BoundaryRow

FEWEST_POINTS = 3  # so that the one-sided differences at the two ends do not reach each other
# Conditions fix the values at the ends if their matrix, with rows of unit size, has no singular
# value below this. Two conditions on one face give zero but for rounding.
_RANK_TOLERANCE = 1e-10


def three_point_differences(
    points: Array, half_width: float, rows: Sequence[BoundaryRow]
) -> tuple[Matrix, Matrix, Matrix, Matrix] | None:
    """The backward, forward, central and second differences on values at inner reference points.

    The values at the two ends come from the homogeneous `rows`, of which there are one or two.
    The result is None if the rows do not fix them.
    """
    nodes = half_width * np.concatenate([[-1.0], points, [1.0]])
    extension = _extension(nodes, rows)
    if extension is None:
        return None
    steps, count = np.diff(nodes), len(points)
    slopes = sp.diags([-1 / steps, 1 / steps], [0, 1], (count + 1, count + 2)).tocsr() @ extension
    backward, forward, spans = slopes[:-1], slopes[1:], steps[:-1] + steps[1:]
    central = sp.diags(steps[1:] / spans) @ backward + sp.diags(steps[:-1] / spans) @ forward
    second = sp.diags(2 / spans) @ (forward - backward)
    if len(rows) == 1 and not (rows[0].low and rows[0].high):
        # A difference that looked away from the only condition would never see it.
        backward = forward = central = backward if rows[0].low else forward
    return backward, forward, central, second


def _extension(nodes: Array, rows: Sequence[BoundaryRow]) -> Matrix | None:
    """The matrix from the values at the inner nodes to those at all of them."""
    if len(rows) == 1:
        _, low, high = rows[0]
        # Linked ends share their slope as well. The value at a free end is never used.
        other = (((1, 1.0),), low, high) if low and high else (((0, 1.0),), high, low)
        rows = [rows[0], BoundaryRow(*other)]
    equations = np.zeros((2, len(nodes)))
    for equation, row in zip(equations, rows):
        for order, weight in row.weights:
            equation[:3] += weight * row.low * _end_weights(nodes[:3], order)
            equation[:-4:-1] += weight * row.high * _end_weights(nodes[:-4:-1], order)
    equations /= np.abs(equations).max(axis=1, keepdims=True)
    at_ends = equations[:, [0, -1]]
    if np.linalg.matrix_rank(at_ends, _RANK_TOLERANCE) < 2:
        return None
    low_end, high_end = map(sp.csr_matrix, -np.linalg.solve(at_ends, equations[:, 1:-1]))
    return sp.vstack([low_end, sp.identity(len(nodes) - 2), high_end], format="csr")


def _end_weights(nodes: Array, order: int) -> Array:
    """The weights of a derivative, at the first of three nodes, of the parabola through them."""
    near, far = nodes[1:] - nodes[0]
    curvature = np.array([1 / (near * far), 1 / (near * (near - far)), 1 / (far * (far - near))])
    slope = -curvature * [near + far, far, near]
    return (np.array([1.0, 0.0, 0.0]), slope, 2 * curvature)[order]
