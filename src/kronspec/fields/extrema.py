"""The least and the greatest value of a real field: a search on a grid, and then Newton's method.

Both work in the angles θ of each piece, whose points are −cos θ. A polynomial is even about both
ends in θ, so an extremum on a face or a cut is a critical point like any other.
"""

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft
from mpi4py import MPI

from .._types import Array
from ..basis import chebyshev
from ..basis.decay import EPS
from ..basis.interface import Basis
from ..formats.full import FullTensor
from ..formats.mode_product import mode_product
from ..formats.scaling import power_of_two_near
from ..formats.tensor import AxisMap, Tensor, as_matrix
from ..formats.tucker import Tucker
from ..parallel.messages import allgather, broadcast
from ..parallel.slabs import cache_chunks
from .space import Space, by_piece

# Grid steps for each degree, by dimension. Two put four points on the shortest wave.
_OVERSAMPLING = {1: 8, 2: 4, 3: 2}
_FEWEST_STEPS = 8  # on a piece whose degree is not zero
_LOW_RANK_POINTS = 2**23  # of a low-rank field's grid, past which its axes are thinned
_LONGEST_MATRIX = 256  # coefficients, past which an axis goes to the grid by FFT
_FEWEST_PLANES = 8  # that are searched at once, as the two beside them are computed again
# A parabola rises above its highest point on a grid by an eighth of the second difference at most.
# This allows for twice that.
_RISE = 1 / 4
# Peaks are polished so many at a time. The limit bounds the work.
_BATCH, _MOST_PEAKS = 32, 1024
_MOST_STEPS = 60  # of Newton's method, which needs about five unless the peak is flat
_SHRINKAGE, _GROWTH = 4, 2  # of the trust region, after a step that fails and one that succeeds
_RIDGE = 100 * EPS  # the spread of heights along a ridge that is level but for rounding
_MOST_MIRROR_IMAGES = 48  # that the symmetries of a cube give one peak
_CAUTION = 4  # a peak is given up if so many times the gain that is left would not make it the best
_TIE = 4 * EPS  # a peak that cannot beat the best by this share of the field is not polished


class Place(NamedTuple):
    """A point of the box, as the index of its piece and its angle there along each axis.

    Unlike coordinates, this tells the two sides of a cut apart.
    """

    pieces: Array
    angles: Array

    def value(self, space: Space, tensor: Tensor) -> complex:
        """The value here of a field with the same cuts. Collective for a full tensor."""
        axes = zip(space.bases, self.pieces[:, None], self.angles[:, None])
        return tensor.contracted([_rows(*axis)[0] for axis in axes]).item()

    def described(self, space: Space) -> str:
        """The coordinates, for a message."""
        texts = []
        for basis, piece, angle in zip(space.bases, self.pieces, self.angles):
            low, high = (basis.interval.low, *basis.cuts, basis.interval.high)[piece : piece + 2]
            texts.append(f"{low + (high - low) * math.sin(angle / 2) ** 2:.6g}")
        return f"({', '.join(texts)})"


class Extremum(NamedTuple):
    """An extreme value, and a place where the field has it."""

    value: float
    place: Place


class _Line(NamedTuple):
    """The grid along one axis: the piece and the angle of each point."""

    pieces: Array
    angles: Array


class _Peaks(NamedTuple):
    """Points of the grid that no neighbour tops, with a guess and a bound of the peak near each."""

    indices: Array
    guesses: Array
    bounds: Array


def least(space: Space, tensor: Tensor) -> Extremum:
    """The minimum over the closed box. Collective for a full tensor."""
    return _extremum(space, tensor, -1.0)


def greatest(space: Space, tensor: Tensor) -> Extremum:
    """The maximum over the closed box. Collective for a full tensor."""
    return _extremum(space, tensor, 1.0)


def _extremum(space: Space, tensor: Tensor, sign: float) -> Extremum:
    if isinstance(tensor, Tucker):
        tensor = Tucker(tensor.core, tensor.factors)  # each process has it all, and works alone
    comm, norm = tensor.comm, tensor.norm()
    if not math.isfinite(norm):
        return Extremum(math.nan, Place(np.zeros(space.dim, int), np.zeros(space.dim)))
    unit = sign * power_of_two_near(norm)
    tensor = tensor * (1 / unit)
    lines, own = _grid_peaks(space, tensor)
    peaks = broadcast(comm, _highest(allgather(comm, own)))
    pieces = np.column_stack([line.pieces[i] for line, i in zip(lines, peaks.indices.T)])
    angles = np.column_stack([line.angles[i] for line, i in zip(lines, peaks.indices.T)])
    best = Extremum(-math.inf, Place(pieces[0], angles[0]))
    waiting, heights = np.arange(len(pieces)), np.zeros(0)
    while len(waiting):
        batch, waiting = waiting[:_BATCH], waiting[_BATCH:]
        values, found = _polished(space, tensor, pieces[batch], angles[batch], best.value)
        top = values.argmax()
        if values[top] > best.value:
            best = Extremum(float(values[top]), Place(pieces[batch[top]], found[top]))
        # The bounds would keep all the points of a ridge, or of a pattern that repeats.
        heights = np.append(heights, values)
        is_ridge = np.count_nonzero(heights >= best.value - _RIDGE) > _MOST_MIRROR_IMAGES
        hopes = peaks.guesses if is_ridge else peaks.bounds
        waiting = waiting[hopes[waiting] > best.value + _TIE]
    return best._replace(value=unit * best.value + 0.0)  # the sum turns −0 into 0


def _steps(basis: Basis, dim: int) -> Array:
    """The number of the grid's steps on each piece."""
    degrees = np.array(basis.degrees)
    return np.where(degrees, np.maximum(_OVERSAMPLING[dim] * degrees, _FEWEST_STEPS), 0)


def _on_line(basis: Basis, steps: Array, columns: Array) -> Array:
    """The values of columns of coefficients at equally spaced angles on each piece."""
    parts = []
    for count, part in zip(steps, by_piece(basis, columns)):
        halved = chebyshev.resized(part / 2, count + 1)
        halved[0] *= 2
        parts.append(scipy.fft.dct(halved, type=1, axis=0)[::-1] if count else part)
    return np.concatenate(parts)


def _grid_peaks(space: Space, tensor: Tensor) -> tuple[list[_Line], _Peaks]:
    """The grid, and the peaks in this process's planes of it, which are never all held."""
    lines: list[_Line] = []
    maps: list[AxisMap] = []
    for basis in space.bases:
        steps = _steps(basis, space.dim)
        angles = np.concatenate([np.linspace(0, np.pi, count + 1) for count in steps])
        lines.append(_Line(np.repeat(np.arange(len(steps)), steps + 1), angles))
        to_line = partial(_on_line, basis, steps)
        maps.append(to_line if basis.size > _LONGEST_MATRIX else as_matrix(to_line, basis.size))
    if isinstance(tensor, Tucker):
        values = tensor.mode_products(maps).truncated(0.0)
        kept = _telling_rows(values)
        lines = [_Line(line.pieces[i], line.angles[i]) for line, i in zip(lines, kept)]
        maps = [factor[i] for factor, i in zip(values.factors, kept)]
        slab, start = mode_product(values.core, maps[0], 0), 0
    else:
        spread = tensor.mode_product(0, maps[0])
        assert isinstance(spread, FullTensor)
        slab, start = spread.local, spread.slabs.owned.start
    found = [_Peaks(np.zeros((0, space.dim), int), np.zeros(0), np.zeros(0))]
    plane_size = math.prod(len(line.pieces) for line in lines[1:])
    for bundle in cache_chunks(math.ceil(len(slab) / _FEWEST_PLANES), _FEWEST_PLANES * plane_size):
        first, stop = _FEWEST_PLANES * bundle.start, _FEWEST_PLANES * bundle.stop
        low = max(first - 1, 0)
        planes = slab[low : stop + 1]
        block = FullTensor(planes, planes.shape, MPI.COMM_SELF).mode_products([None, *maps[1:]])
        owners = [lines[0].pieces[start + low :][: len(planes)], *(a.pieces for a in lines[1:])]
        peaks = _peaks_in(block.local, owners, slice(first - low, stop - low))
        peaks.indices[:, 0] += start + low
        found = [_highest([*found, peaks])]
    return lines, found[0]


def _telling_rows(values: Tucker) -> list[Array]:
    """For each axis of a low-rank grid, the points whose slices differ most, if not all fit.

    The factors must be orthonormal.
    """
    dim, kept, room = len(values.shape), {}, float(_LOW_RANK_POINTS)
    for done, axis in enumerate(np.argsort(values.shape)):
        length = values.shape[axis]
        count = min(length, int(room ** (1 / (dim - done))))
        room /= count
        kept[axis] = np.arange(length)
        if count < length:
            others = tuple(k for k in range(dim) if k != axis)
            rows = values.factors[axis] * np.sqrt(np.square(values.core).sum(axis=others))
            chosen, distances = [], np.full(length, np.inf)
            index = np.square(rows).sum(axis=1).argmax()
            for _ in range(count):
                chosen.append(index)
                distances = np.minimum(distances, np.square(rows - rows[index]).sum(axis=1))
                index = distances.argmax()
            kept[axis] = np.unique(chosen)
    return [kept[axis] for axis in range(dim)]


def _neighbours(pieces: Array) -> tuple[Array, Array]:
    """The point before and the point after each point of a line, mirrored at a piece's ends."""
    own, is_joined = np.arange(len(pieces)), pieces[1:] == pieces[:-1]
    has_before, has_after = np.insert(is_joined, 0, False), np.append(is_joined, False)
    before = np.where(has_before, own - 1, own + has_after)
    return before, np.where(has_after, own + 1, before)


def _peaks_in(values: Array, pieces: list[Array], planes: slice) -> _Peaks:
    """The peaks in some planes of a block of values, whose points lie in these pieces."""
    # Whole arrays are compared along one axis, which leaves few points for the others.
    before, after = _neighbours(pieces[0])
    is_peak = values[planes] >= np.maximum(values[before[planes]], values[after[planes]])
    indices = np.argwhere(is_peak)
    indices[:, 0] += planes.start
    heights = values[tuple(indices.T)]
    guesses, bounds = heights.copy(), heights.copy()
    for axis in reversed(range(values.ndim)):
        drops = []
        for beside in _neighbours(pieces[axis]):
            moved = list(indices.T)
            moved[axis] = beside[moved[axis]]
            drops.append(heights - values[tuple(moved)])
        keep = np.minimum(*drops) >= 0
        back, ahead = (drop[keep] for drop in drops)
        bend = back + ahead
        indices, heights = indices[keep], heights[keep]
        guesses = guesses[keep] + (back - ahead) ** 2 / (8 * np.where(bend, bend, 1.0))
        bounds = bounds[keep] + _RISE * bend
    return _Peaks(indices, guesses, bounds)


def _highest(groups: list[_Peaks]) -> _Peaks:
    """The most promising of the peaks, the best first."""
    peaks = _Peaks(*map(np.concatenate, zip(*groups)))
    order = np.argsort(-peaks.guesses, kind="stable")[:_MOST_PEAKS]
    return _Peaks(*(array[order] for array in peaks))


def _rows(basis: Basis, pieces: Array, angles: Array) -> list[Array]:
    """The matrices from coefficients to the values at some points, and to two derivatives by θ."""
    sizes = np.add(basis.degrees, 1)
    k = np.concatenate([np.arange(size) for size in sizes])
    is_own = np.repeat(np.arange(len(sizes)), sizes) == pieces[:, None]
    # Measuring from the nearer end keeps the multiples of the angle small, and the ends exact.
    is_high = (angles > np.pi / 2)[:, None]
    phases = k * (angles[:, None] - np.pi * is_high)
    signs = is_own * np.where(is_high, 1.0, (-1.0) ** k)
    values = signs * np.cos(phases)
    return [values, -k * signs * np.sin(phases), -k * k * values]


def _derivatives(
    space: Space, tensor: Tensor, pieces: Array, angles: Array
) -> tuple[Array, Array, Array]:
    """The values, gradients and Hessians by the angles, at the points in the arrays' rows."""
    axes = range(space.dim)
    pairs = list(itertools.combinations_with_replacement(axes, 2))
    wanted: list[tuple[int, ...]] = [(), *((axis,) for axis in axes), *pairs]
    rows = map(_rows, space.bases, pieces.T, angles.T)
    matrices = [np.vstack([r[by.count(axis)] for by in wanted]) for axis, r in enumerate(rows)]
    found = tensor.contracted_by_rows(matrices).reshape(len(wanted), -1)
    hessians = np.empty((len(pieces), space.dim, space.dim))
    for (i, j), entries in zip(pairs, found[1 + space.dim :]):
        hessians[:, i, j] = hessians[:, j, i] = entries
    return found[0], found[1 : 1 + space.dim].T, hessians


def _polished(
    space: Space, tensor: Tensor, pieces: Array, angles: Array, to_beat: float
) -> tuple[Array, Array]:
    """The values and the angles of the maxima that are uphill of some points.

    Those that are sure to stay below another, or below `to_beat`, are left on the way.
    """
    counts = [_steps(basis, space.dim)[own] for basis, own in zip(space.bases, pieces.T)]
    spacings = np.pi / np.maximum(np.column_stack(counts), 1)
    angles, radii = angles.copy(), np.ones(len(angles))
    values, gradients, hessians = _derivatives(space, tensor, pieces, angles)
    for _ in range(_MOST_STEPS):
        scaled = hessians * spacings[:, :, None] * spacings[:, None, :]
        steps, gains = _ascent(gradients * spacings, scaled, radii)
        has_hope = values + _CAUTION * gains >= max(to_beat, values.max())
        moving = np.flatnonzero(steps.any(axis=1) & has_hope)
        steps, moving = broadcast(tensor.comm, (spacings * steps, moving))
        if not len(moving):
            break
        trial = angles[moving] + steps[moving]
        found = _derivatives(space, tensor, pieces[moving], trial)
        is_higher = found[0] > values[moving]
        radii[moving] *= np.where(is_higher, _GROWTH, 1 / _SHRINKAGE)
        for array, new in zip((angles, values, gradients, hessians), (trial, *found)):
            array[moving[is_higher]] = new[is_higher]
    return broadcast(tensor.comm, (values, angles))


def _ascent(gradients: Array, hessians: Array, radii: Array) -> tuple[Array, Array]:
    """The steps that maximize quadratic models within a radius along each of their principal axes.

    With them come the gains that are left, which are infinite if a maximum lies beyond the radius.
    An axis along which there is only rounding error to gain gets no step.
    """
    bends, directions = np.linalg.eigh(hessians)
    slopes, radii = np.einsum("pij,pi->pj", directions, gradients), radii[:, None]
    is_within = np.abs(slopes) < -bends * radii
    newton = -slopes / np.where(is_within, bends, 1.0)
    lengths = np.where(is_within, newton, np.copysign(radii, slopes))
    gains = lengths * (slopes + bends * lengths / 2)
    is_worthwhile = gains > EPS / 2
    steps = np.einsum("pij,pj->pi", directions, lengths * is_worthwhile)
    return steps, np.where(is_worthwhile & ~is_within, np.inf, gains).sum(axis=1)
