"""What the tests of pieces share."""

from functools import reduce

import numpy as np

LINE = [(-1, 1)]
SQUARE = LINE * 2


def conductivity(x, *others):
    return np.where(x < 0.2, 1.0, 50.0)


def block(*points):
    return 1.0 * (reduce(np.maximum, map(abs, points)) < 0.3)


def largest_error(u, exact):
    """At random points, half of whose coordinates are drawn piece by piece, however thin."""
    generator, points = np.random.default_rng(0), []
    for side, cuts in zip(u.box, u.breaks):
        edges = np.insert(side, 1, cuts)
        by_piece = np.interp(generator.uniform(0, len(cuts) + 1, 1000), range(len(edges)), edges)
        points.append(generator.permutation([*generator.uniform(*side, 1000), *by_piece]))
    return np.abs(u(*points) - exact(*points)).max()


def assert_resolved(u, exact, bound):
    assert u.report.resolved
    assert largest_error(u, exact) <= bound
