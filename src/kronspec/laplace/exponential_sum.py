"""Solving with Σ I⊗…⊗A_k⊗…⊗I in any dimension, by a sum of exponentials.

The inverse is the integral of exp(−tA) over t > 0, and each exp(−tA) is the Kronecker product of
the axes' own. The trapezoidal rule in log t converges geometrically. Its times double every few
steps, so the exponentials come from squaring, and no axis needs eigenvectors.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .._types import Array, Comm
from ..basis.decay import EPS
from ..formats.eigenvalues import eigvals
from ..formats.trains.cross import points_around
from ..formats.trains.rounding import Stack, rounded_sum, skeleton, trailing_sizes
from ..formats.trains.train import TensorTrain, train_sum, unfolded
from ..parallel.collective import distribute_jobs, from_root

# The steps for each doubling of t that are tried in turn. Two do for a real spectrum on a few axes.
# A product of many flows changes faster, and so does one with complex eigenvalues.
_STEPS_PER_DOUBLING = 2, 3, 4, 6, 8, 12, 16, 24, 32, 48
_WIDEST_ANGLE = 1.47  # of an eigenvalue from the real axis, which the last of those can follow
_PROBES = 24  # points at which two rules are compared
# Two rules that differ by less than this, and no less than the last two did by this factor, differ
# by rounding.
_NOISE_LEVEL, _LEAST_GAIN = 1e-10, 3
_TAYLOR_NORM, _TAYLOR_TERMS = 1 / 8, 13  # from this norm of tA down, so many terms give exp(−tA)
# The lowest mode is below rounding after the first of these times its eigenvalue. The flows of many
# axes may together rise before they fall, for which the integral goes on so many times longer.
_DECAY_TIME, _TRANSIENT = 42, 16
_BATCH_COLUMNS, _FEWEST_IN_BATCH, _MERGED_AT_ONCE = 96, 4, 4  # that one rounding takes. Empirical.


class ExponentialSum:
    """The inverse of a Laplace-like operator whose eigenvalues lie in a sector.

    Parameters
    ----------
    matrices : sequence of ndarray
        A_k for each axis. Equal ones that are one object are worked on once.
    is_singular : bool
        Whether the first unknown is a null vector. Sources must then be in the range.

    Attributes
    ----------
    is_applicable : bool
        Whether there is such a sector.
    gap : float
        The lowest eigenvalue over the size of the axes' that add up to it.
    lowest : float
        That eigenvalue's modulus.
    """

    def __init__(self, matrices: Sequence[Array], is_singular: bool) -> None:
        self._matrices, self._is_singular = matrices, is_singular
        # In this order the entries fall from the top left, and low eigenvalues keep their digits.
        distinct = {id(matrix): matrix for matrix in matrices}
        found = {key: eigvals(matrix[::-1, ::-1]) for key, matrix in distinct.items()}
        spectra = [found[id(matrix)] for matrix in matrices]
        is_complex = any(map(np.iscomplexobj, distinct.values()))
        middle = sum(s.mean() for s in spectra)
        self._turn = np.conj(np.sign(middle.real) if not is_complex else middle / abs(middle))
        lows = [s[np.argmin((self._turn * s).real)] for s in spectra]
        least = sum(lows)
        # With one axis's eigenvalue changed at a time, these span the angles of all the sums.
        sums = np.concatenate([least + s - low for s, low in zip(spectra, lows)])
        # An axis's share of a constant may cancel its lowest eigenvalue, but not the spacing.
        spacings = [np.sort(np.abs(s - low))[1:3].max(initial=0) for s, low in zip(spectra, lows)]
        size = sum(map(abs, lows)) + min(spacings)
        if is_singular:
            sums = sums[np.abs(sums) > math.sqrt(EPS) * np.abs(sums).max() / len(sums) ** 2]
        angles = np.angle(self._turn * sums)
        if is_complex:
            bisector = (angles.min() + angles.max()) / 2
            self._turn, angles = self._turn * np.exp(-1j * bisector), angles - bisector
        self.lowest = float(np.abs(sums).min())
        self.gap = min(self.lowest / size, 1.0) if size else float(self.lowest > 0)
        self.is_applicable = bool(self.lowest and np.abs(angles).max() < _WIDEST_ANGLE)
        self._slowest = float((self._turn * sums).real.min())
        # Each axis takes an equal share of the lowest decay, so that no flow overflows.
        rates = [(self._turn * low).real for low in lows]
        self._shifts = {id(m): np.mean(rates) - rate for m, rate in zip(matrices, rates)}
        self._norms = {key: np.linalg.norm(matrix, 1) for key, matrix in distinct.items()}

    def solve(
        self,
        rhs: TensorTrain,
        outputs: Sequence[Array],
        peak: Array,
        tol: float,
        least: float,
        comm: Comm,
    ) -> tuple[TensorTrain, int] | None:
        """The solution with a matrix applied along each axis, and the number of terms in the sum.

        Its entries are right to `tol` times the largest, or times `least` if that is more. The
        largest is likely near the multi-index `peak`. Axes with one A_k must have one output.
        The result is None if no rule converges. Collective.
        """
        chosen = from_root(comm, partial(self._chosen_flows, rhs, outputs, peak, tol, least))
        if chosen is None:
            return None
        flows, mixtures, scale = chosen
        count = max(_BATCH_COLUMNS // max(rhs.ranks), _FEWEST_IN_BATCH)
        batches = [slice(i, i + count) for i in range(0, len(flows.weights), count)]
        error = tol * scale / math.sqrt(2 * len(batches))
        parts = distribute_jobs(comm, [partial(flows.sum_of, batch, error) for batch in batches])
        while len(parts) > 1:
            groups = [parts[i : i + _MERGED_AT_ONCE] for i in range(0, len(parts), _MERGED_AT_ONCE)]
            error = tol * scale / math.sqrt(2 * len(groups))
            parts = distribute_jobs(comm, [partial(train_sum, g, error=error) for g in groups])
        return parts[0].mode_products(mixtures), len(flows.weights)

    def _chosen_flows(
        self, rhs: TensorTrain, outputs: Sequence[Array], peak: Array, tol: float, least: float
    ) -> "tuple[_Flows, list[Array], float] | None":
        """Those of the fewest steps that reach `tol` at some points, thinned out.

        The other results are the weights that undo the thinning, and the largest value there.
        """
        shape, generator = tuple(map(len, outputs)), np.random.default_rng(0)
        points = points_around(np.array([peak, np.array(shape) // 2]), shape, _PROBES, generator)
        change, start_tol = math.inf, tol
        fewer, last = None, np.zeros(0)
        for steps in _STEPS_PER_DOUBLING:
            with np.errstate(over="ignore", invalid="ignore"):
                flows = _Flows(self, rhs, outputs, steps, start_tol)
                terms = flows.terms_at(points)
            values = terms.sum(axis=0)
            scale = float(np.abs(values).max(initial=least))
            if fewer is not None:
                previous, change = change, float(np.abs(values - last).max()) / (scale or 1.0)
                if change <= tol or previous / _LEAST_GAIN < change < _NOISE_LEVEL:
                    return fewer, fewer.thin_out(), scale
            # A source that is large beside its solution has high modes, which need earlier times.
            source = np.abs(terms[0] / flows.weights[0]).max()
            start_tol = tol * min(self._slowest * scale / source, 1.0) if source and scale else tol
            fewer, last = flows, values
        return None

    def times(self, steps: int, tol: float) -> tuple[Array, Array]:
        """The rule's times and weights. The first stands for all those before the second."""
        norms = [self._norms[id(m)] + abs(self._shifts[id(m)]) for m in self._matrices]
        # That one is exact to second order in t times the highest eigenvalue.
        accurate = (tol / self._slowest / sum(norms) ** 2) ** (1 / 3)
        first = min(_TAYLOR_NORM / 2 / max(norms), max(accurate, tol / self._slowest))
        last = _DECAY_TIME * (1 if self._is_singular else _TRANSIENT) / self._slowest
        step, ratio = math.log(2) / steps, 2 ** (1 / steps)
        times = np.outer(2.0 ** np.arange(math.log2(last / first)), ratio ** np.arange(steps))
        times = first * times.ravel()
        weights = np.append(first / (ratio - 1), times) * step * self._turn
        return np.append(first / (ratio + 1), times), weights

    def exponentials(self, matrix: Array, times: Array, steps: int) -> Iterator[Array]:
        """An axis's factor of exp(−tA) at each of the rule's times."""
        identity = np.eye(len(matrix))
        generator = -(self._turn * matrix + self._shifts[id(matrix)] * identity)
        # Held less the identity, an exponential keeps the slight change in its low modes.
        powers = [times[1] * generator]
        for k in range(2, _TAYLOR_TERMS + 1):
            powers.append(powers[-1] @ powers[0] / k)
        ratios = times[: steps + 1, None] / times[1]
        changes = np.tensordot(ratios ** np.arange(_TAYLOR_TERMS, 0, -1), powers[::-1], 1)
        yield identity + changes[0]
        changes = changes[1:]
        for _ in range(len(times) // steps):
            yield from identity + changes
            changes = 2 * changes + changes @ changes


class _Flows:
    """The terms of one rule: the right-hand side after each of its times."""

    def __init__(
        self,
        inverse: ExponentialSum,
        rhs: TensorTrain,
        outputs: Sequence[Array],
        steps: int,
        tol: float,
    ) -> None:
        times, self.weights = inverse.times(steps, tol)
        self._cores = rhs.cores
        # For each axis: an array (times, output, m), and the m coordinates of its core's fibres.
        self._axes: dict[int, tuple[Array, Array]] = {}
        sharing: dict[int, list[int]] = {}
        for k, matrix in enumerate(inverse._matrices):
            sharing.setdefault(id(matrix), []).append(k)
        for axes in sharing.values():
            fibres = [unfolded(rhs.cores[k]) for k in axes]
            basis, where = np.unique(np.hstack(fibres), axis=1, return_inverse=True)
            if basis.shape[1] < len(basis):
                coordinates = np.eye(basis.shape[1])[:, where.ravel()]
            else:
                basis, coordinates = np.eye(len(basis)), np.hstack(fibres)
            exponentials = inverse.exponentials(inverse._matrices[axes[0]], times, steps)
            flows = np.array([outputs[axes[0]] @ (one @ basis) for one in exponentials])
            ends = np.cumsum([some.shape[1] for some in fibres])[:-1]
            self._axes |= {k: (flows, own) for k, own in zip(axes, np.split(coordinates, ends, 1))}

    def thin_out(self) -> list[Array]:
        """Keep only the rows of which all others are mixtures, and return each axis's weights."""
        thinned: dict[int, tuple[Array, Array]] = {}
        weights = {}
        for k, (flows, coordinates) in list(self._axes.items()):
            if id(flows) not in thinned:
                columns = unfolded(flows)
                columns = columns / np.maximum(np.abs(columns).max(axis=0), np.finfo(float).tiny)
                own, rows = skeleton(np.asarray(np.linalg.qr(columns.T, mode="r")).T, 0.0)
                thinned[id(flows)] = own, flows[:, rows]
            weights[k], kept = thinned[id(flows)]
            self._axes[k] = kept, coordinates
        return [weights[k] for k in range(len(weights))]

    def _stack(self, terms: slice, rows: Sequence[Array | slice]) -> Iterator[Array]:
        """The cores of some terms, with only some rows along each axis, and without the weights."""
        for k, core in enumerate(self._cores):
            flows, coordinates = self._axes[k]
            entries = flows[terms][:, rows[k]] @ coordinates
            yield entries.reshape(*entries.shape[:2], len(core), -1).transpose(0, 2, 1, 3)

    def terms_at(self, points: Array) -> Array:
        """The entries of each term at multi-indices, with a row for each term."""
        product = self.weights[:, None, None, None]
        for cores in self._stack(slice(None), list(points.T)):
            product = product @ cores.transpose(0, 2, 1, 3)
        return product[..., 0, 0]

    def sum_of(self, terms: slice, error: float) -> TensorTrain:
        """Some of the terms, added and rounded."""
        stack: Stack = list(self._stack(terms, [slice(None)] * len(self._cores)))
        stack[0] = stack[0] * self.weights[terms, None, None, None]
        sizes = trailing_sizes(stack)[0].ravel()
        matter = (sizes > error / len(sizes)) | (sizes == sizes.max())
        return TensorTrain(rounded_sum([[cores[matter] for cores in stack]], error=error))
