"""The condition on the data of a problem whose operator annihilates constants."""

import numpy as np

from ...basis.decay import EPS
from ...discretize.problem import Problem
from ...fields.grid import Grid
from ...parallel.collective import from_root
from ..accuracy import Accuracy

# The factors are empirical. Rounding leaves so much in the first equation, relative to its terms.
_EQUATION_NOISE = 1e3 * EPS
_MARGIN = 10  # on the imbalance that the solution's estimated errors could explain
_WEIGHT_POINTS = 16  # along each axis, for the weight's mean in the message
INCOMPATIBLE = (
    "the data is incompatible: with only Neumann or periodic conditions the source must balance "
    "the flux through the faces, and the defect is {:.6g} (the amount by which the source is too "
    "large, on average over the box)"
)


def incompatibility(
    problem: Problem, imbalance: complex, first_entry: complex, accuracy: Accuracy, tol: float
) -> str | None:
    """Words for the fault, unless the source balances the boundary flux within the errors.

    The solve has left out the first equation, whose right-hand side is `first_entry`. That is the
    same as taking the constant `imbalance` from the source. Collective.
    """
    scales, stiffness = problem.scales, problem.scales.total_stiffness
    terms = abs(first_entry) + stiffness * accuracy.scale * max(accuracy.degree)
    noise = _EQUATION_NOISE * terms
    # An error in the highest modes has a flux that is larger by the degree.
    explained = sum(
        error * (scales.stiffness(axis) or scales.unit) * n ** (problem.orders[axis] / 2)
        for axis, (error, n) in enumerate(zip(accuracy.by_axis, accuracy.degree))
    )
    explained += stiffness * (accuracy.solver + accuracy.coefficients)
    allowed = noise + _MARGIN * explained + tol * scales.unit * accuracy.scale
    if from_root(problem.comm, lambda: abs(imbalance) <= allowed):
        return None
    return INCOMPATIBLE.format(imbalance * _mean_weight(problem))


def _mean_weight(problem: Problem) -> complex:
    if problem.weight is None or problem.weak is not None:
        return 1.0  # on pieces, the imbalance is in the source's own units
    grid = Grid.scattered(problem.box, _WEIGHT_POINTS, problem.comm)
    return np.mean(problem.weight.all_values(grid)).item()
