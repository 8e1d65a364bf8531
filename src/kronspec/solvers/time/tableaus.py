"""Collocation schemes of high order, in the form that `StageSolver` takes."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from ..._types import Array
from ...formats.eigenvalues import eig


class Tableau(NamedTuple):
    """A scheme whose increments Z at its `nodes` satisfy W Z = h (rates + w · rate at the start).

    Attributes
    ----------
    nodes : ndarray
        Shares of the step. The last is 1.
    derivative, start_weights : ndarray
        W and w.
    values, right, left : ndarray
        W = right · diag(values) · left.
    """

    nodes: Array
    derivative: Array
    start_weights: Array
    values: Array
    right: Array
    left: Array


def _differentiation(points: Array) -> Array:
    """The matrix from a polynomial's values at some points to its slopes there."""
    gaps = points[:, None] - points + np.eye(len(points))
    products = gaps.prod(axis=1)
    matrix = products[:, None] / products / gaps
    return matrix - np.diag(matrix.sum(axis=1))


def _tableau(nodes: Array, derivative: Array, start_weights: Array) -> Tableau:
    values, right = eig(derivative)
    return Tableau(nodes, derivative, start_weights, values, right, np.linalg.inv(right))


@cache
def radau(stages: int) -> Tableau:
    """Radau IIA, of order 2 · stages − 1, which damps the modes that it does not resolve."""
    nodes = np.append((roots_jacobi(stages - 1, 1, 0)[0] + 1) / 2, 1)
    return _tableau(nodes, _differentiation(np.append(0, nodes))[1:, 1:], np.zeros(stages))


@cache
def lobatto(stages: int) -> Tableau:
    """Lobatto IIIA, of order 2 · stages, which damps no such mode and also looks at the start."""
    points = np.concatenate([[0], (roots_jacobi(stages - 1, 1, 1)[0] + 1) / 2, [1]])
    slopes = _differentiation(points)
    # The polynomial has one degree more than the points fix, which its slope at the start does.
    bump = (points[:, None] - points + np.eye(len(points))).prod(axis=1)
    weights = -bump[1:] / bump[0]
    return _tableau(points[1:], slopes[1:, 1:] + np.outer(weights, slopes[0, 1:]), weights)


def interpolation(given: Tableau, wanted: Tableau) -> Array:
    """The matrix from increments at the nodes of one scheme to those at another's."""
    points = np.append(0, given.nodes)
    vandermonde = (
        np.polynomial.chebyshev.chebvander(2 * x - 1, len(points) - 1)
        for x in (points, wanted.nodes)
    )
    return np.linalg.solve(*(matrix.T for matrix in vandermonde)).T[:, 1:]
