"""The eigenvalues of a Laplace-like operator: all sums of one eigenvalue from each axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._types import Array

# Of the modes that differ only in the last axis, at most this many are listed: the nearest to
# zero, and a neighbour on either side. That bounds the work by a multiple of one plane.
_MOST_PER_FIBRE = 3


@dataclass(frozen=True)
class Mode:
    """An eigenvalue of a Laplace-like operator, with the index of its term along each axis."""

    index: tuple[int, ...]
    value: complex  # the sum of the terms and the shift
    scale: float  # the sum of their moduli

    @property
    def gap(self) -> float:
        """The relative distance from resonance: 1 if the terms do not cancel, 0 if they do."""
        return abs(self.value) / self.scale if self.scale else 0.0


def smallest_modes(axes: Sequence[Array], shift: complex, count: int = 1) -> list[Mode]:
    """Return up to `count` modes of small modulus in ascending order, without forming all sums.

    `axes` has the eigenvalues of each axis. The first mode is the smallest of all. The others may
    skip some, since only a few are listed of those that differ in the last axis alone.
    """
    if count == 1 and (mode := _smallest_if_definite(axes, shift)) is not None:
        return [mode]
    # For each sum over the other axes, the last axis's eigenvalues that come nearest to cancel it.
    partial_sums = reduce(np.add.outer, axes[:-1], np.asarray(complex(shift)))
    targets, last = -partial_sums.ravel(), axes[-1]
    per_fibre = min(count, _MOST_PER_FIBRE, len(last))
    find_nearest = _nearest_in_plane if last.imag.any() else _nearest_on_line
    nearest = find_nearest(last, targets, per_fibre)
    moduli = np.abs(last[nearest] - targets[:, None])
    modes = []
    for place in np.argsort(moduli, axis=None)[:count]:
        leading_index = np.unravel_index(place // per_fibre, partial_sums.shape)
        modes.append(_mode_at(axes, shift, [*leading_index, nearest.flat[place]]))
    return modes


def _smallest_if_definite(axes: Sequence[Array], shift: complex) -> Mode | None:
    """Return the smallest mode if it is real and all lie on one side of the imaginary axis."""
    for sign in (1, -1):
        extreme = _mode_at(axes, shift, [int(np.argmin(sign * values.real)) for values in axes])
        if sign * extreme.value.real > 0 and extreme.value.imag == 0:
            return extreme
    return None


def _nearest_in_plane(values: Array, targets: Array, count: int) -> Array:
    """Return the indices of the complex values nearest to each target, as (targets, count)."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    tree = KDTree(np.column_stack([values.real, values.imag]))
    _, indices = tree.query(np.column_stack([targets.real, targets.imag]), range(1, count + 1))
    return indices


def _nearest_on_line(values: Array, targets: Array, count: int) -> Array:
    """Return the indices of the real values around each target's nearest, as (targets, count)."""
    order = np.argsort(values.real)
    ascending = values.real[order]
    midpoints = (ascending[1:] + ascending[:-1]) / 2
    nearest = np.searchsorted(midpoints, targets.real)
    window_starts = np.clip(nearest - count // 2, 0, len(values) - count)
    return order[window_starts[:, None] + np.arange(count)]


def _mode_at(axes: Sequence[Array], shift: complex, index: Sequence[int | np.integer]) -> Mode:
    terms = [shift, *(values[i] for values, i in zip(axes, index))]
    return Mode(tuple(map(int, index)), complex(sum(terms)), float(sum(map(abs, terms))))


def lowest_sums(spectra: Sequence[Array], count: int) -> tuple[Array, Array]:
    """Return the sums of one eigenvalue from each axis that have the least real parts.

    The second result has a row for each, with its index along every axis.
    """
    sums, indices = np.zeros(1), np.zeros((1, 0), int)
    for spectrum in spectra:
        lowest = np.argsort(spectrum.real, kind="stable")[:count]
        sums = np.add.outer(sums, spectrum[lowest]).ravel()
        order = np.argsort(sums.real, kind="stable")[:count]
        earlier, last = np.divmod(order, len(lowest))
        sums, indices = sums[order], np.column_stack([indices[earlier], lowest[last]])
    return sums, indices
