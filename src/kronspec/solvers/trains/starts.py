"""Where the sweeps for eigenvalues start."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..._types import Array
from ...discretize.trains.discrete_problem import DiscreteTrainProblem
from ...fields.trains.interpolation import extreme_points
from ...formats.trains.train import TensorTrain

_SAME_STATE = 0.5  # the share of a function's square norm that others must span, to stand for it


def smooth_trains(shape: tuple[int, ...], count: int) -> list[TensorTrain]:
    """Random trains that differ in their first cores, and lean to the lowest functions."""
    generator = np.random.default_rng(0)
    ranks = [count, *(min(count, math.prod(shape[k:])) for k in range(1, len(shape))), 1]
    first, *others = (
        generator.standard_normal((ranks[k], n, ranks[k + 1])) / 4.0 ** np.arange(n)[:, None]
        for k, n in enumerate(shape)
    )
    return [TensorTrain([core[None], *others]) for core in first]


def in_deepest_well(discrete: DiscreteTrainProblem) -> TensorTrain | None:
    """The trial function nearest to a point mass where the potential is lowest, if one varies."""
    problem = discrete.problem
    potential = problem.symbol.coefficients.get((0,) * problem.dim)
    if potential is None or max(potential.shape) == 1:
        return None
    places = zip(discrete.space.bases, extreme_points(potential * problem.sign)[0], discrete.axes)
    rows = [basis.vandermonde(np.array([x])) @ axis.functions for basis, x, axis in places]
    return TensorTrain.of_vectors([row / (np.linalg.norm(row) or 1.0) for row in rows])


def lowest_together(runs: Sequence[tuple[Array, list[TensorTrain]]]) -> list[TensorTrain]:
    """The first run's vectors, with a second run's one if that is lower and new, as one block."""
    (values, trains), ((value,), (other,)) = runs
    gram = np.array([[p.inner(q) for q in trains] for p in trains])
    overlaps = np.array([p.inner(other) for p in trains])
    spanned = overlaps @ np.linalg.solve(gram, overlaps)
    if value >= values[-1] or spanned > _SAME_STATE * other.inner(other).real:
        return trains
    trains = [other, *trains[:-1]]
    # A sum in which all first cores but one are zero is that one train.
    scaled = ([train * float(train is own) for train in trains] for own in trains)
    return [reduce(TensorTrain.__add__, terms) for terms in scaled]
