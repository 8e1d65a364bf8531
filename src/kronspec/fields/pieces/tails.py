"""The decay and the largest value of a tensor on pieces."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._types import Array
from ...basis.decay import EPS
from ...basis.pieces.piecewise import PiecewiseBasis
from ...basis.pieces.refinement import Tails
from ...formats.scaling import power_of_two_near
from ...formats.tensor import Tensor
from ...parallel.messages import global_max, global_sum
from ...parallel.slabs import Slabs, cache_chunks, redistribute
from ..space import Space
from .left_out import Locus

# An error on a piece within a left-out neighbourhood shows outside it like this power of their
# ratio of sizes, and by this share of that ratio at least. Empirical.
_REACH_POWER, _LEAST_WEIGHT = 6, 1e-3
_LAGS = 3
_OUTSIDE = 1 + 1e-9  # in margins; a cut may lie on the margin, but for rounding
NOISE = 20 * EPS  # what a solve or a transform leaves in every coefficient, beside the largest


def tails_of(space: Space, tensor: Tensor, left_out: Sequence[Locus] = ()) -> list[Tails]:
    """For each axis, the decay of a full tensor. Collective."""
    unit, layout = power_of_two_near(tensor.norm()), space.layout
    profiles = [np.zeros(n) for n in space.shape]
    products = [np.zeros((_LAGS, n)) for n in space.shape]
    for planes, chunk, before in _chunks(tensor, layout):
        weights = _weights(space, left_out, slice(planes.start - before, planes.stop)) / unit
        chunk = weights * chunk
        own = chunk[before:]
        _add_largest(np.abs(own), [profiles[0][planes], *profiles[1:]])
        for axis in range(space.dim):
            source = chunk if axis == 0 else own
            fibres = source.reshape(math.prod(source.shape[:axis]), source.shape[axis], -1)
            fibres = np.ascontiguousarray(fibres).view(float)  # both parts, if it has two
            stop = planes.stop if axis == 0 else space.shape[axis]
            for lag in range(min(_LAGS, fibres.shape[1])):
                first = max(lag, before if axis == 0 else 0)
                sums = np.einsum(
                    "ijk,ijk->j", fibres[:, first:], fibres[:, first - lag : -lag or None]
                )
                products[axis][lag, stop - len(sums) : stop] += sums
    stops = np.cumsum(space.shape)[:-1]
    profiles = np.split(unit * global_max(space.comm, np.concatenate(profiles)), stops)
    products = np.split(global_sum(space.comm, np.hstack(products)), stops, axis=1)
    noise = NOISE * max(profile.max() for profile in profiles)
    return [Tails(profile, own, noise) for profile, own in zip(profiles, products)]


def _chunks(tensor: Tensor, layout: Slabs) -> Iterator[tuple[slice, Array, int]]:
    """Some of this process's planes, their entries after a few planes before, and how many."""
    slab, owned, halo = tensor.slab(), layout.owned, _LAGS - 1
    blocks = layout.blocks()
    wanted = [(range(max(own.start - halo, 0), own.start), *rest) for own, *rest in blocks]
    earlier = redistribute(layout.comm, slab, blocks, wanted) if layout.comm.size > 1 else slab[:0]
    for part in cache_chunks(len(slab), math.prod(layout.shape[1:])):
        chunk = slab[max(part.start - halo, 0) : part.stop]
        if part.start < halo:
            chunk = np.concatenate([earlier[part.start - halo :], chunk])
        planes = slice(owned.start + part.start, owned.start + part.stop)
        yield planes, chunk, len(chunk) - (part.stop - part.start)


def _add_largest(sizes: Array, profiles: list[Array]) -> None:
    np.maximum(profiles[0], sizes.reshape(len(sizes), -1).max(axis=1), out=profiles[0])
    plane = sizes.max(axis=0)
    for axis, profile in enumerate(profiles[1:]):
        others = tuple(k for k in range(plane.ndim) if k != axis)
        np.maximum(profile, plane.max(axis=others), out=profile)


def _weights(space: Space, left_out: Sequence[Locus], planes: slice) -> Array | float:
    """How much each coefficient in some planes matters outside the neighbourhoods."""
    weights: Array | float = 1.0
    for locus in left_out:
        far_ends = [np.zeros(n) for n in space.shape]
        for axis, x in locus.coordinates:
            basis = PiecewiseBasis.of(space.bases[axis])
            is_below = basis.edges[1:] <= basis.interval.to_reference(np.array(x))
            ends = np.where(is_below, basis.edges[:-1], basis.edges[1:])
            far_ends[axis] = np.repeat(ends, np.add(basis.degrees, 1))
        reach = locus.distances(space.box, [far_ends[0][planes], *far_ends[1:]])
        weights = np.minimum(weights, np.maximum(reach**_REACH_POWER, _LEAST_WEIGHT * reach))
    return weights


def largest_value(space: Space, tensor: Tensor, left_out: Sequence[Locus] = ()) -> float:
    """The largest modulus, at points that include both sides of every cut. Collective."""
    grids = [PiecewiseBasis.of(basis).extremal_synthesis() for basis in space.bases]
    values = tensor.mode_products([matrix for _, matrix in grids]).slab()
    first, *others = (points for points, _ in grids)
    largest = 0.0
    for part in cache_chunks(len(values), math.prod(space.shape[1:])):
        sizes = np.abs(values[part])
        for locus in left_out:
            sizes *= (
                locus.distances(space.box, [first[space.layout.owned][part], *others]) >= _OUTSIDE
            )
        largest = max(largest, sizes.max())
    return float(global_max(space.comm, largest))
