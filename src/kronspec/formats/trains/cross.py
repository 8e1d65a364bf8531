"""Cross approximation: a tensor train from a few of a tensor's fibres.

A sweep goes through the axes. At each it samples the fibres through the pivots on both sides and
through some further points, and picks the next pivots among them. Each sweep is then checked at
fresh points, of which the worst join the next.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._types import Array, Comm, Shape
from ...parallel.collective import from_root
from ..tucker_sum import require_low_rank
from .rounding import Cores, extended_indices, reversed_cores, skeleton
from .train import TensorTrain, train_sum

Entries = Callable[
    [Sequence[Array]], Array
]  # from an array of indices for each axis; they broadcast

# The values of all these constants are empirical.
_MOST_SWEEPS = 24
_CHECK_POINTS = 600
# A sweep takes so many further points, or this share of the rank. Half are the worst of the check.
_FEWEST_EXTRA_POINTS, _EXTRA_SHARE = 6, 0.6
_FIRST_POINTS = 8  # of each kind, from which the first sweep climbs to the peaks
# An error below this level, which a sweep fails to divide by this gain, is taken to be the
# rounding error of the entries themselves.
_NOISE_LEVEL, _LEAST_GAIN = 1e-11, 3
_CUTOFF_MARGIN = 4  # since interpolation magnifies what each bond leaves out
# The pivots are more than rounding will keep, so only this share counts against the rank's limit.
_SHARE_COUNTED_AS_RANK = 0.8


def train_cross(
    entries: Entries, shape: Shape, hints: Array, tol: float, max_rank: int, comm: Comm, what: str
) -> tuple[TensorTrain, float]:
    """A train for a tensor that is known by its entries, and its largest error at fresh points.

    That error and `tol` are relative to the largest entry. The rows of `hints` are multi-indices at
    which a feature may hide. A tensor that needs more than `max_rank` raises ProblemError, which
    calls it `what`. Collective: process 0 makes every choice.
    """
    generator, sweeper = np.random.default_rng(0), _Sweeper(entries, shape, tol, comm)
    cores: Cores = [np.zeros((1, n, 1)) for n in shape]
    error = math.inf
    for sweep in range(_MOST_SWEEPS + 1):
        points = points_around(np.vstack([sweeper.peak, hints]), shape, _CHECK_POINTS, generator)
        values = sweeper.sample(list(points.T))
        misfits = from_root(comm, partial(_misfits, cores, points, values))
        previous, error = error, float(misfits.max()) / (sweeper.largest or 1.0)
        is_noise = previous / _LEAST_GAIN < error < _NOISE_LEVEL
        if sweep == _MOST_SWEEPS or (sweep > 1 and (error <= tol or is_noise)):
            break
        rank = max(len(core) for core in cores)
        half = max(_FEWEST_EXTRA_POINTS, int(_EXTRA_SHARE * rank)) // 2 if sweep else _FIRST_POINTS
        extra = np.vstack([sweeper.peak, hints, points[np.argsort(misfits)[-half:]], points[:half]])
        cores = sweeper.sweep(extra, is_backward=sweep % 2 == 1, is_first=not sweep)
        ranks = [int(_SHARE_COUNTED_AS_RANK * len(core)) for core in cores]
        require_low_rank([max(ranks)], max_rank, what)
    rounding = max(tol, min(error, _NOISE_LEVEL)) / _CUTOFF_MARGIN
    train = from_root(comm, partial(train_sum, [TensorTrain(cores)], rounding))
    require_low_rank([max(train.ranks)], max_rank, what)
    return train.on(comm), error


def points_around(places: Array, shape: Shape, count: int, generator: np.random.Generator) -> Array:
    """Random multi-indices, as rows: anywhere, or at any distance from one of some places.

    In many dimensions, points that are spread evenly are all far from any one place. The first
    place gets half of the others, and the places themselves are the last rows.
    """
    anywhere = generator.integers(shape, size=(count, len(shape)))
    origins = places[
        generator.integers(len(places), size=count) * generator.integers(2, size=count)
    ]
    reach = generator.random((count, 1))
    pulled = np.rint(origins + reach * (anywhere - origins)).astype(int)
    partly = np.where(generator.random(anywhere.shape) < reach**2, anywhere, origins)
    kind = np.arange(count)[:, None] % 3
    return np.vstack([np.select([kind == 0, kind == 1], [anywhere, pulled], partly), places])


def _misfits(cores: Cores, points: Array, values: Array) -> Array:
    product = np.ones((len(points), 1, 1))
    for core, indices in zip(cores, points.T):
        product = product @ core.transpose(1, 0, 2)[indices]
    return np.abs(product[:, 0, 0] - values)


class _Sweeper:
    """The pivots of a cross approximation, and the largest entry that it has met.

    Attributes
    ----------
    largest : float
    peak : array
        The multi-index of that entry. At first it is the centre.
    """

    def __init__(self, entries: Entries, shape: Shape, tol: float, comm: Comm) -> None:
        self._entries, self._shape, self._comm = entries, shape, comm
        self._cutoff = tol / _CUTOFF_MARGIN / math.sqrt(len(shape))
        self.largest, self.peak = 0.0, np.array(shape) // 2
        # For each count of axes, the last sweep's pivots in them, with the axes in its order.
        self._pivots = [np.zeros((0, k), int) for k in range(len(shape))]

    def sample(self, indices: Sequence[Array]) -> Array:
        values = self._entries(indices)
        place = np.unravel_index(np.abs(values).argmax(), values.shape)
        if abs(values[place]) > self.largest:
            self.largest = abs(values[place])
            self.peak = np.array([i[(*map(int, np.mod(place, i.shape)),)] for i in indices])
        return values

    def sweep(self, extra: Array, is_backward: bool, is_first: bool) -> Cores:
        """The cores from one pass. It must go the other way from the last."""
        order = slice(None, None, -1 if is_backward else 1)
        shape, extra = self._shape[order], extra[:, order]
        cores, pivots = [], [np.zeros((1, 0), int)]
        for k, length in enumerate(shape):
            ahead = np.vstack([self._pivots[len(shape) - 1 - k][:, ::-1], extra[:, k + 1 :]])
            ahead = np.unique(ahead, axis=0) if ahead.size else ahead[:1]
            indices = [
                *pivots[-1].T[:, :, None, None],
                np.arange(length)[None, :, None],
                *ahead.T[:, None, None, :],
            ]
            values = self.sample(indices[order])
            if k == len(shape) - 1:
                cores.append(values)
                break
            matrix = values.reshape(-1, len(ahead))
            if is_first:  # each point may be on the slope of another peak, however low it lies
                matrix = matrix / np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
            # Far from the peak all is tiny, and the pivots must still lead towards it.
            cutoff = self._cutoff * np.abs(matrix).max()
            weights, rows = from_root(self._comm, partial(skeleton, matrix, cutoff))
            cores.append(weights.reshape(-1, length, len(rows)))
            pivots.append(extended_indices(pivots[-1], rows, length))
        self._pivots = pivots
        return reversed_cores(cores) if is_backward else cores
