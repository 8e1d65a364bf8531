"""Poisson's equation by collocation and fast diagonalization: with_numpy.py DEGREE.

The error is taken at its own points. It has no estimate, and no field to evaluate.
"""

import sys

import numpy as np
from poisson_problems import sines, sines_source
from timing import least_time, report


def solve(n):
    x = np.cos(np.pi * np.arange(n + 1) / n)
    c = np.r_[2, np.ones(n - 1), 2] * (-1) ** np.arange(n + 1)
    D = np.outer(c, 1 / c) / (x[:, None] - x + np.eye(n + 1))
    D -= np.diag(D.sum(axis=1))
    values, V = np.linalg.eig(-(D @ D)[1:-1, 1:-1])
    on_all_axes = lambda M, u: M @ (M @ u.reshape(n - 1, -1)).reshape(u.shape) @ M.T
    points = np.ix_(*[x[1:-1]] * 3)
    modes = on_all_axes(np.linalg.inv(V), sines_source(*points))
    return points, on_all_axes(V, modes / sum(np.ix_(values, values, values)))


solve(8)
seconds, (points, u) = least_time(lambda: solve(int(sys.argv[1])))
report(seconds, u - sines(*points))
