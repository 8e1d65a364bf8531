"""The values of a full tensor at many scattered points, from short series on patches of its box.

A point then costs m³ operations and not n³, where m is 30 to 50.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from .._types import Array
from ..basis.complex_parts import by_parts
from ..basis.patches import Patches
from ..basis.polynomial import ChebyshevBasis
from ..formats.mode_product import mode_product
from ..formats.tensor import Tensor
from ..parallel.messages import global_sum
from .space import Space

_PATCH_DEGREES = 6, 9, 13, 20, 30, 50, 100  # the degrees for each patch that are tried
# In multiplications of a GEMM: a sum that is no GEMM for each entry, Python's work on a patch, and
# a point's for each of its functions. Measured.
_SUM_COST, _PATCH_COST, _FUNCTION_COST = 16, 1e6, 60
_BATCH_ENTRIES = 2**18  # of the partial sums, which then stay in cache
_STRIP_POINTS = 2**14  # that have their functions evaluated at once
_LEAST_WORK = 1e8  # a few milliseconds, which choosing would not win back


def patches_for(space: Space, points: int) -> list[Patches] | None:
    """The patches of each axis that serve so many points fastest, or None if none pay."""
    is_polynomial = all(isinstance(basis, ChebyshevBasis) for basis in space.bases)
    if space.format.is_low_rank or space.dim == 1 or not is_polynomial:
        return None
    best, least = None, points * _cost_of_a_point(space.shape)
    if least < _LEAST_WORK:
        return None
    for share in _PATCH_DEGREES:
        patches = [Patches(n, math.ceil((n + 1) / share)) for n in space.degree]
        shape, count, cost = list(space.shape), 1, 0.0
        for axis, own in enumerate(patches):
            count = min(count * own.count, points)
            cost += count * (own.size * math.prod(shape) + _PATCH_COST)
            shape[axis] = own.size
        if (cost := cost + points * _cost_of_a_point(shape)) < least:
            best, least = patches, cost
    return best


def _cost_of_a_point(shape: Sequence[int]) -> float:
    return math.prod(shape[:-1]) * (shape[-1] + _SUM_COST) + _FUNCTION_COST * sum(shape)


def values_by_patches(
    space: Space, tensor: Tensor, patches: list[Patches], x: list[Array]
) -> Array:
    """The values at reference points that are the same on every process. Collective."""
    labels, places = zip(*(own.locate(along_axis) for own, along_axis in zip(patches, x)))
    order = np.argsort(np.ravel_multi_index(labels, [own.count for own in patches]), kind="stable")
    labels = tuple(along_axis[order] for along_axis in labels)
    restrictions = [[own.restriction(k) for k in range(own.count)] for own in patches[1:]]
    comm, values = space.comm, np.zeros(len(order), tensor.dtype)

    def on_strip(series: Array, span: slice) -> None:
        """Evaluate the points in a row of patches along the last axis."""
        batch = max(_BATCH_ENTRIES // math.prod(series.shape[:-1]), 1)
        for first in range(span.start, span.stop, _STRIP_POINTS):
            chosen = order[first : min(first + _STRIP_POINTS, span.stop)]
            columns = [own.columns(place[chosen]) for own, place in zip(patches, places)]
            for patch, run in _runs(labels[-1], slice(first, first + len(chosen))):
                core = mode_product(series, restrictions[-1][patch], series.ndim - 1)
                for start in range(run.start - first, run.stop - first, batch):
                    part = slice(start, min(start + batch, run.stop - first))
                    at_points = partial(_summed, [own[:, part] for own in columns])
                    values[chosen[part]] = by_parts(at_points, core)

    for patch, span in _runs(labels[0], slice(0, len(order))):
        layer = tensor.contracted([patches[0].restriction(patch), *[None] * (space.dim - 1)])
        strips = [(patch, span)] if space.dim == 2 else list(_runs(labels[1], span))
        for number, strip in strips:
            if number % comm.size == comm.rank:
                on_strip(layer if space.dim == 2 else restrictions[0][number] @ layer, strip)
    return global_sum(comm, values)


def _runs(labels: Array, span: slice) -> Iterator[tuple[int, slice]]:
    """Each label within a span where they rise, and the span that has it."""
    edges = [span.start, *(span.start + 1 + np.flatnonzero(np.diff(labels[span]))), span.stop]
    for start, stop in pairwise(edges):
        yield int(labels[start]), slice(start, stop)


def _summed(columns: Sequence[Array], core: Array) -> Array:
    """The series with these coefficients at the points that have these columns on each axis."""
    sums = core.reshape(-1, core.shape[-1]) @ columns[-1]
    for own in reversed(columns[:-1]):
        sums = np.einsum("ijp,jp->ip", sums.reshape(-1, *own.shape), own)
    return sums[0]
