"""Fitting a Kronecker sum with scaled rows to the lines of a matrix.

The form is A = diag(w) (Σ_k m⊗…⊗a_k⊗…⊗m + σ m⊗…⊗m), where the rows of each mass m sum to 1.
On a line along axis k, the sum of A's entries over the other axes is then w (a_k + level · m_k),
and the sum of those that leave the line is a multiple of w m_k. Each line so gives a pencil, and
the fit is their median: exact if A has this form, and blind to a hole that few lines meet.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Array, Matrix
from .lines import Lines, periodic_distance

Pencil = tuple[Matrix, Matrix]

# A sum of a row's entries below this share of their moduli is rounding error: some fifty roundings.
NEGLIGIBLE = 1e-14
# The share μ of a mass's row that is off the diagonal: for finite differences, for linear elements,
# and for compact schemes of fourth order. One of these is taken if it explains the stencil so well.
_COMMON_SHARES, _SHARE_TOLERANCE = (0.0, 1 / 3, 1 / 6), 1e-3
_LARGEST_SHARE = 0.47  # the mass (μ/2, 1 − μ, μ/2) is singular at 1/2
# A matrix is nearly a mass if its row sums are this many times its stiffness.
_MASS_DOMINANCE = 10
# Under this share of the row sum a stiffness is too noisy to show the masses, and its square, the
# error of doing without, is rounding.
_FAINT_STIFFNESS = 1e-8
_OVERSTATED = 5  # times the reaction, or the lowest eigenvalue without it: twice the iterations
_SWEEPS = 3  # the first spreads from one point, and two more outvote a flaw at that point


def fit_pencils(
    sample: Sequence[Lines], spatial: Sequence[int], is_flat: bool
) -> tuple[list[Pencil], complex]:
    """Return (a_k, m_k) for each axis, and σ. A one-sided boundary row has a row of zeros in m_k.

    Only the `spatial` axes are taken to be difference operators. Another may couple in any way.
    The *reaction* is the rows' sums over w. It is fitted by its least value alone if `is_flat`, or
    if a sum of functions of one axis each would overstate it, which no smoother could mend.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # NaN marks what a line cannot tell
        return _Fit(sample, spatial).pencils(is_flat)


def median(values: Array, axis: int = 0) -> Array:
    """Return the median of the finite values, by parts if they are complex, or NaN if none is."""
    values = np.where(np.isfinite(values), values, np.nan)
    if np.iscomplexobj(values):
        imaginary = np.where(np.isnan(values.real), np.nan, values.imag)
        return median(values.real, axis) + 1j * median(imaginary, axis)
    count = np.isfinite(values).sum(axis, keepdims=True)
    ordered = np.sort(values, axis)  # with NaN last
    low, high = (np.take_along_axis(ordered, k // 2, axis) for k in (count - 1, count))
    return ((low + high) / 2).squeeze(axis)


class _Fit:
    """The stages of `fit_pencils`. A row's *strength* along an axis is w Σ a_k off the diagonal."""

    def __init__(self, sample: Sequence[Lines], spatial: Sequence[int]) -> None:
        self._sample, self._spatial = sample, spatial
        self._row_sums = [_row_sums(lines) for lines in sample]
        self._share = self._mass_share()
        self._line, self._plane = self._reference_row()
        first, row = sample[0], (self._line, self._plane)
        self._point = [self._plane, *first.positions[1:, self._line]]
        self._strengths = np.array([self._strength(first, k)[row] for k in range(len(sample))])
        self._row_sum = self._row_sums[0][row]
        stiffness = np.abs(self._strengths[spatial]).sum()
        self._is_mass = self._share > 0 and abs(self._row_sum) > _MASS_DOMINANCE * stiffness
        # Strengths are summed with these factors, so that those of opposite signs do not cancel.
        self._signs = {
            k: np.conj(self._strengths[k]) / abs(self._strengths[k])
            for k in spatial
            if abs(self._strengths[k]) > NEGLIGIBLE * stiffness
        }
        if self._is_mass:
            self._signs = dict.fromkeys(spatial, 1.0)

    def pencils(self, is_flat: bool) -> tuple[list[Pencil], complex]:
        shift: complex
        if self._is_mass:
            # The row sums give w to rounding, which the faint stiffness would not.
            scalings, shift = self._row_sums, 1.0 - len(self._sample)
        else:
            scalings = self._row_scalings()
        masses = [self._mass(lines, w) for lines, w in zip(self._sample, scalings)]
        scalings = [
            self._with_one_sided_rows(*three) for three in zip(self._sample, scalings, masses)
        ]
        levels = [np.zeros(len(w)) for w in scalings]
        if not self._is_mass:
            levels, shift = self._levels(scalings, masses)
        reactions = [sums / w for sums, w in zip(self._row_sums, scalings)]
        profiles = [
            _filled(median(reaction - level[:, None] * mass.sum(axis=1)))
            for reaction, level, mass in zip(reactions, levels, masses)
        ]
        if not self._is_mass and (is_flat or self._overstates(reactions, levels, profiles)):
            profiles, shift = self._flattened(reactions, profiles)
        pencils = []
        for lines, w, mass, level, profile in zip(self._sample, scalings, masses, levels, profiles):
            rows = _filled(median(lines.total / w[..., None] - level[:, None, None] * mass))
            rows[~(lines.total != 0).any(axis=0) & _is_past_a_face(lines)] = 0
            pencils.append((lines.matrix(_with_row_sums(rows, profile)), lines.matrix(mass)))
        return pencils, shift

    @property
    def _sign(self) -> complex:
        """The factor of modulus 1 that makes the differences positive."""
        strength = self._strengths[self._spatial].sum()
        return -np.conj(strength) / abs(strength) if abs(strength) > 0 else 1.0

    def _overstates(
        self, reactions: Sequence[Array], levels: Sequence[Array], profiles: Sequence[Array]
    ) -> bool:
        """Return whether a reaction is positive, and its fit negative or far above it somewhere."""
        lowest = sum(
            abs(self._strengths[k]) * (np.pi / len(profiles[k])) ** 2 for k in self._spatial
        )
        inner = [(k, _inner_planes(self._sample[k])) for k in self._spatial]
        actual, fitted = (
            (
                self._sign * np.concatenate([values[k][:, planes].ravel() for k, planes in inner])
            ).real
            for values in (reactions, [np.add.outer(*two) for two in zip(levels, profiles)])
        )
        is_far = (fitted < -lowest) | (fitted > _OVERSTATED * (actual + lowest))
        return not np.any(actual < -lowest / 2) and bool(is_far[np.isfinite(actual)].any())

    def _flattened(
        self, reactions: Sequence[Array], profiles: Sequence[Array]
    ) -> tuple[list[Array], complex]:
        """Return profiles that keep only what the faces add, and the least reaction."""
        flat, least = list(profiles), np.inf
        for k in self._spatial:
            planes, profile = _inner_planes(self._sample[k]), profiles[k]
            values = (self._sign * reactions[k][:, planes]).real
            least = np.min(values[np.isfinite(values)], initial=least)
            nearest = np.clip(np.arange(len(profile)), planes.start, planes.stop - 1)
            flat[k] = profile - profile[nearest]
            if planes.start <= self._first_free(k) + 1:  # a row or two of a wider stencil may dip
                flat[k] = np.where((self._sign * flat[k]).real > 0, flat[k], 0)
        return flat, (max(least, 0.0) if np.isfinite(least) else 0.0) / self._sign

    def _first_free(self, axis: int) -> int:
        return int(self._sample[axis].is_usable.any(axis=0).argmax())

    def _mass_share(self) -> float:
        """Return the μ with which masses explain the entries that step along two axes."""
        lines = self._sample[self._spatial[-1]]
        others = [lines.across[k] for k in self._spatial[:-1]]
        if not others:
            return 0.0
        sizes = np.abs(lines.total).sum(axis=2) + np.abs(lines.inline[..., 0])
        corners = sum(across[..., 1:].sum(axis=2) for across in others) / len(others)
        edges = sum(across.sum(axis=2) for across in others) / len(others)
        edges = edges + lines.total[..., 1:].sum(axis=2)
        centre = self._row_sums[lines.axis]
        # Each row has corners = μ edges − μ² centre.
        for share in _COMMON_SHARES:
            misses = np.abs(corners - share * edges + share**2 * centre) / sizes
            if not median(misses.ravel()) > (_SHARE_TOLERANCE if share else NEGLIGIBLE):
                return share
        square, linear, constant = (
            (sums / lines.inline[..., 0]).real for sums in (centre, edges, corners)
        )
        root = np.sqrt(np.maximum(linear**2 - 4 * square * constant, 0))
        typical = median((2 * constant / (linear - root)).ravel())
        return float(np.clip(np.nan_to_num(typical), 0, _LARGEST_SHARE))

    def _strength(self, lines: Lines, axis: int) -> Array:
        entries = lines.total[..., 1:] if axis == lines.axis else lines.across[axis]
        share = self._share if axis in self._spatial else 0
        return entries.sum(axis=2) - share * self._row_sums[lines.axis]

    def _reference_row(self) -> tuple[int, int]:
        """Return the line along axis 0 and the plane of the lattice point at which w is 1."""
        lines, sample = self._sample[0], self._sample
        planes = (
            np.unique(sample[1].positions[0])
            if len(sample) > 1
            else np.arange(lines.total.shape[1])
        )
        strengths = np.array([self._strength(lines, k)[:, planes] for k in self._spatial])
        coupled_axes = (np.abs(strengths) > 0).sum(axis=0) + lines.is_usable[:, planes]
        # Of the best rows, the middle one.
        best = np.argwhere(coupled_axes == coupled_axes.max())
        line, plane = best[len(best) // 2]
        return line, planes[plane]

    def _leaving(self, lines: Lines) -> Array:
        """Return the entries across the lines, a multiple of w m_k: [line, plane, step]."""
        parts = [
            sign * (lines.across[k] - self._share * lines.total)
            for k, sign in self._signs.items()
            if k != lines.axis
        ]
        return np.where(lines.is_usable[..., None], sum(parts), np.nan) if parts else np.zeros(0)

    def _profiles_at_reference(self, values: Sequence[Any]) -> list[Array]:
        """Return a function of each axis's planes that is known at the reference point alone."""
        return [
            np.where(np.arange(lines.total.shape[1]) == plane, value, np.nan)
            for lines, plane, value in zip(self._sample, self._point, values)
        ]

    def _row_scalings(self) -> list[Array]:
        """Return w on each axis's lines, by comparing their strengths across with the fit's."""
        profiles = self._profiles_at_reference(list(self._strengths))
        along = [self._strength(lines, lines.axis) for lines in self._sample]
        leaving = [self._leaving(lines) for lines in self._sample]
        across = [entries.sum(axis=-1) for entries in leaving]
        scalings: list[Any] = [None] * len(profiles)
        for _ in range(_SWEEPS):
            for k, lines in enumerate(self._sample):
                if leaving[k].size:
                    signs = [(j, sign) for j, sign in self._signs.items() if j != k]
                    fitted = np.sum([s * profiles[j][lines.positions[j]] for j, s in signs], axis=0)
                    scalings[k] = across[k] / fitted[:, None]
                else:
                    # No other axis tells w, so it is constant on each line.
                    ratios = median(along[k] / profiles[k], axis=1)[:, None]
                    constant = ratios if np.isfinite(ratios).any() else 1.0
                    scalings[k] = np.where(lines.is_usable, constant, np.nan)
                profiles[k] = median(along[k] / scalings[k])
        return scalings

    def _mass(self, lines: Lines, scaling: Array) -> Array:
        """Return m_k[plane, step]."""
        size, leaving = lines.total.shape[1], self._leaving(lines)
        plain = np.zeros((size, len(lines.steps)))
        plain[:, 0] = 1
        if not leaving.size:
            return plain
        rows = leaving / scaling[..., None]
        factors = median(rows.sum(axis=2), axis=1)[:, None, None]
        rows = rows / factors
        if self._is_mass:
            rows = np.where(
                np.abs(factors) > _FAINT_STIFFNESS, rows, lines.total / scaling[..., None]
            )
        mass = _with_row_sums(median(rows), median(rows.sum(axis=2)))
        is_sound = np.isfinite(mass).all(axis=1)
        if lines.axis in self._spatial:
            spread = np.abs(mass[:, 1:]).sum(axis=1)
            is_sound &= spread * (1 - _LARGEST_SHARE) <= np.abs(mass[:, 0]) * _LARGEST_SHARE
        if self._share:
            plain[:, 1:] = np.isin(lines.steps[1:], (1, size - 1)) * self._share / 2
            plain[:, 1:] *= _filled(median(np.abs(lines.total[..., 1:]))) > 0
            plain[:, 0] -= plain[:, 1:].sum(axis=1)
        mass = np.where(is_sound[:, None], mass, plain)
        mass[self._one_sided_planes(lines)] = 0
        return mass

    def _one_sided_planes(self, lines: Lines) -> list[int]:
        """Return the faces of an axis whose rows couple along it alone, as u₀ − u₁ = 0 does."""
        planes = np.flatnonzero(lines.is_usable.any(axis=0))
        if len(planes) <= 2:
            return []
        ends = planes[[0, -1]]
        across = sum(
            np.abs(lines.across[k][:, ends]).sum(axis=2) for k in self._signs if k != lines.axis
        )
        shares = across / np.abs(lines.inline[:, ends, 0])
        return list(ends[median(np.where(lines.is_usable[:, ends], shares, np.nan)) <= NEGLIGIBLE])

    def _with_one_sided_rows(self, lines: Lines, scaling: Array, mass: Array) -> Array:
        """Return w, with values that make the rows without mass about as large as the rest."""
        size = self._row_sum if self._is_mass else self._strengths[self._spatial].sum()
        is_massless = ~mass.any(axis=1) & lines.is_usable
        return np.where(is_massless, lines.total[..., 0] / (1 if self._is_mass else -size), scaling)

    def _levels(
        self, scalings: Sequence[Array], masses: Sequence[Array]
    ) -> tuple[list[Array], Any]:
        """Return each line's level, and σ, by a fit of σ + Σ_k v_k to the rows' sums over w."""
        profiles = self._profiles_at_reference([0.0] * len(masses))
        shift, levels = np.nan_to_num(self._row_sum), list(profiles)
        for _ in range(_SWEEPS):
            for k, (lines, w) in enumerate(zip(self._sample, scalings)):
                others = [v[lines.positions[j]] for j, v in enumerate(profiles) if j != k]
                levels[k] = sum(others, np.full(len(w), shift))
                profiles[k] = median(
                    self._row_sums[k] / w - levels[k][:, None] * masses[k].sum(axis=1)
                )
        return levels, shift


def _inner_planes(lines: Lines) -> slice:
    """Return the planes whose rows do not reach past the first or last free one, or the middle."""
    size = lines.total.shape[1]
    planes = np.flatnonzero(lines.is_usable.any(axis=0))
    reach = int(periodic_distance(lines.steps, 0, size).max())
    if not len(planes) or planes[-1] - planes[0] < 2 * reach:
        return slice(size // 2, size // 2 + 1)
    return slice(planes[0] + reach, planes[-1] + 1 - reach)


def _is_past_a_face(lines: Lines) -> Array:
    """Return whether [plane, step] leads round the end of the axis."""
    size = lines.total.shape[1]
    columns = np.arange(size)[:, None] + (lines.steps + size // 2) % size - size // 2
    return (columns < 0) | (columns >= size)


def _row_sums(lines: Lines) -> Array:
    """Return the rows' sums, which are zero if they are rounding errors and NaN if not usable."""
    sums = lines.total.sum(axis=2)
    sums[np.abs(sums) <= NEGLIGIBLE * np.abs(lines.inline[..., 0])] = 0
    return np.where(lines.is_usable, sums, np.nan)


def _with_row_sums(rows: Array, sums: Array) -> Array:
    """Return rows[plane, step] with the diagonal that gives these sums, on which low modes hang."""
    return np.column_stack([sums - rows[:, 1:].sum(axis=1), rows[:, 1:]])


def _filled(values: Array) -> Array:
    """Return values[plane, ...], with the median over the planes for any that is unknown."""
    return np.where(np.isfinite(values), values, np.nan_to_num(median(values)))
