"""The choice of the finer space on which an error is solved for."""

import math
from collections.abc import Sequence

import numpy as np

from ..._types import Array, Shape
from ...errors import RankLimitError, Severity
from ...fields.box import Face
from ...fields.sampling.grid_function import GridFunction
from ...fields.space import Space
from ...fields.survey.faces import apart_from_poles
from ...fields.survey.needed_degree import needed_degree
from ...parallel.collective import from_root
from ..accuracy import Accuracy
from ..limits import shortage

Surveyed = tuple[GridFunction, Face | None]  # data, and the face on which it lives if any

# Coefficients are split, and low-rank data is sampled, so much more accurately there.
FINER_TOL_SHARE = 1e-3
# The finer space should have an error so many times smaller. Its data is resolved to that share
# of the likely error, and to four digits at least.
_GAIN, _LOOSEST_SURVEY = 30, 1e-4
# An axis that needs it gains at least so many degrees, since a symmetry may hide every other one,
# and up to this factor whatever the cost. Past so many unknowns the second factor must do.
_LEAST_DEGREES, _RATIO, _LARGE_RATIO, _LARGE_UNKNOWNS = 4, 1.5, 1.25, 2**20
# An axis gains more while that is cheap: up to so many unknowns, and up to this degree, where
# decomposing its pencil takes a few tenths of a second.
_CHEAP_UNKNOWNS, _CHEAP_DEGREE = 2**17, 512
# Where no degree in reach would do, the aim is this factor, and this degree at least. Aliasing
# errors change sign from degree to degree, and two that are alike could cancel.
_ROUGH_RATIO, _ROUGH_DEGREE = 4, 128
_SHRINK = 0.9  # the step by which an aim that is too dear comes down


def finer_spaces(
    space: Space, accuracy: Accuracy, data: Sequence[Surveyed], vectors: int
) -> tuple[list[Space], Array]:
    """The spaces whose errors add up to that on `space`, and whether each axis is suspect.

    That is one space, or one for each axis if so many `vectors` of the whole would not fit, or
    none if those would not. An axis is suspect if it, or any data along it, has not decayed.
    Collective.
    """
    needs = _data_degrees(space, accuracy, data)
    degree, is_suspect = from_root(space.comm, lambda: _finer_degree(space, accuracy, needs))
    if space.format.is_low_rank:
        # The error is the difference of two solutions, and so may have the ranks of both.
        space = space.with_format(space.format.with_max_rank(2 * space.format.max_rank))
    whole = space.with_degree(degree)
    if not shortage(whole, vectors):
        return [whole], is_suspect
    parts = [
        space.with_degree([*space.degree[:axis], n, *space.degree[axis + 1 :]])
        for axis, n in enumerate(degree)
        if n > space.degree[axis]
    ]
    return [] if any(shortage(part, vectors) for part in parts) else parts, is_suspect


def _data_degrees(space: Space, accuracy: Accuracy, data: Sequence[Surveyed]) -> list[float]:
    """For each axis, the degree that resolves all the data well enough, or infinity."""
    tol = min(accuracy.relative / _GAIN, _LOOSEST_SURVEY)
    reach = [max(2 * n, _CHEAP_DEGREE if space.dim < 3 else _ROUGH_DEGREE) for n in space.degree]
    needs = [0.0] * space.dim
    for function, face in data:
        if function.constant is None:
            try:
                found = needed_degree(function, space.with_degree(reach), tol, face)
            except RankLimitError:
                return [math.inf] * space.dim
            found = apart_from_poles(found, function, space)
            needs = [math.inf if n is None else max(n, need) for n, need in zip(found, needs)]
    return needs


def _finer_degree(space: Space, accuracy: Accuracy, needs: list[float]) -> tuple[Shape, Array]:
    is_suspect = ~accuracy.is_decayed | (np.array(needs) > space.degree)
    is_doubted = any(c.severity is Severity.NEEDS_CHECK for c in accuracy.cautions)
    is_large = not space.format.is_low_rank and math.prod(space.shape) > _LARGE_UNKNOWNS
    ratio = _LARGE_RATIO if is_large else _RATIO
    least, aim = list(space.degree), list(space.degree)
    for axis, basis in enumerate(space.bases):
        n = basis.degree
        wanted = ratio * n if is_doubted else n
        if not accuracy.is_decayed[axis] and accuracy.by_axis[axis] <= accuracy.floor:
            wanted = ratio * n  # the tail is noise, whose rate of decay says nothing
        elif not accuracy.is_decayed[axis]:
            # Twice the degrees that the decay asks for, since it may be slowing down.
            wanted = max(wanted, n + 2 * basis.degrees_to_gain(accuracy.profiles[axis], _GAIN))
        rough = max(_ROUGH_RATIO * n, _ROUGH_DEGREE)
        wanted = max(min(wanted, rough), rough if needs[axis] == math.inf else needs[axis])
        if is_suspect[axis] or is_doubted:
            aim[axis] = math.ceil(wanted) + _LEAST_DEGREES
            least[axis] = min(aim[axis], max(math.ceil(ratio * n), n + _LEAST_DEGREES))
    if aim == list(space.degree):
        # Only rounding is in doubt, and on the same grid it would repeat itself unseen.
        aim = least = [n + 1 for n in aim]
    return _affordable(space, least, aim), is_suspect


def _affordable(space: Space, least: list[int], aim: list[int]) -> Shape:
    """The degree between `least` and `aim` that is nearest to the aim and cheap, if any is."""
    degree = [max(low, min(high, _CHEAP_DEGREE)) for low, high in zip(least, aim)]
    if space.format.is_low_rank:
        return tuple(degree)
    while degree != least and math.prod(space.with_degree(degree).shape) > _CHEAP_UNKNOWNS:
        degree = [max(low, int(_SHRINK * n)) for low, n in zip(least, degree)]
    return tuple(degree)
