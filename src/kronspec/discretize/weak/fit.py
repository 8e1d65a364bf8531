"""The Laplace-like operator that tabulated terms are, or are near.

Such an operator has a positive *density* m_j(x_j) in the mass matrix of each axis. A term along
axis k has the coefficient s(x_k) Π_{j≠k} m_j. Layers are of this kind, with their conductivity as
the density. The fit takes medians over lines, so that it is the background of any inclusion.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Array
from .tables import ROUNDING, Table, lower_median

_EXACT = 1 + 1e3 * ROUNDING  # the spread of a fit that is exact on the lines
_SIMPLER_MARGIN = 1.5  # an inexact fit must narrow the spread of a simpler one by this factor


class Nesting(NamedTuple):
    """An `axis` whose term has a `density` of its own on an `inner_axis`."""

    axis: int
    inner_axis: int
    density: Array


class Densities(NamedTuple):
    """The density of each axis, and any exception to them."""

    lines: list[Array]
    nesting: Nesting | None = None

    def for_term(self, axis: int) -> list[Array]:
        """The densities in a term along an axis."""
        if self.nesting is None or axis != self.nesting.axis:
            return self.lines
        _, inner_axis, density = self.nesting
        return [density if k == inner_axis else line for k, line in enumerate(self.lines)]


def densities(
    leading: dict[int, Table], mass: Table | None, shape: Sequence[int], may_nest: Sequence[int]
) -> Densities:
    """The densities that fit the leading coefficients best. Collective.

    `may_nest` are the axes that could be the `axis` of a `Nesting`, the likeliest first.
    """
    candidates = [Densities([np.ones(n) for n in shape]), Densities(_common(leading, mass, shape))]
    for axis in may_nest if len(leading) == len(shape) == 3 else ():
        lines = _common({k: table for k, table in leading.items() if k != axis}, mass, shape, axis)
        for inner_axis in (k for k in leading if k != axis):
            if _is_positive(density := leading[axis].shape_along(inner_axis)):
                candidates.append(Densities(lines, Nesting(axis, inner_axis, density)))
    ranges = [contrast(leading, one) for one in candidates]
    spreads = [most / least if least > 0 else math.inf for least, most in ranges]
    if spreads[1] <= _EXACT:
        return candidates[1]  # which may follow the mass where the plain ones do not
    # A simpler one is preferred, as it leaves fewer clusters of eigenvalues.
    allowed = _EXACT if min(spreads) <= _EXACT else _SIMPLER_MARGIN * min(spreads)
    return next(one for one, spread in zip(candidates, spreads) if spread <= allowed)


def _common(
    leading: dict[int, Table], mass: Table | None, shape: Sequence[int], skipped: int = -1
) -> list[Array]:
    """The density of each axis that the others' terms agree on, or else their geometric mean.

    An axis that they say nothing of takes the shape of the coefficient of the mass.
    """
    result = []
    for axis, length in enumerate(shape):
        shapes = [table.shape_along(axis) for k, table in leading.items() if k != axis]
        is_agreed = all(np.allclose(one, shapes[0], rtol=ROUNDING, atol=0) for one in shapes)
        if (
            shapes
            and is_agreed
            and shapes[0].all()
            and (axis != skipped or _is_positive(shapes[0]))
        ):
            result.append(shapes[0])
            continue
        shapes = shapes or ([mass.shape_along(axis)] if mass else [])
        if shapes and _is_positive(np.array(shapes)):
            result.append(np.prod(shapes, axis=0) ** (1 / len(shapes)))
        else:
            result.append(np.ones(length))
    return result


def _is_positive(values: Array) -> bool:
    return not np.iscomplexobj(values) and values.min() > 0


def own_line(table: Table, axis: int, masses: Sequence[Array], is_leading: bool) -> Array:
    """The s of a term along an axis: a median over the lines, or for a lower order a mean."""
    lines, across = table.lines[axis], table.across(axis, masses)
    if is_leading:
        ratios = lines / across
        median = lower_median(ratios)
        if _is_positive(ratios * np.sign(median[0])):
            # On a chequerboard, any one line is further from the others than a constant is.
            spreads = [np.ptp(np.log(np.abs(ratios / fit))) for fit in (median[:, None], 1)]
            if spreads[0] > spreads[1] + math.log(_SIMPLER_MARGIN):
                return np.full(len(median), lower_median(ratios.reshape(1, -1))[0])
        return median
    # The first line plus the others' excess, so that equal lines leave no rounding errors.
    ratios, weights = lines / across, np.abs(across) / np.abs(across).sum()
    return ratios[:, 0] + (ratios - ratios[:, :1]) @ weights


def contrast(leading: dict[int, Table], fitted_densities: Densities) -> tuple[float, float]:
    """The least and the greatest ratio of a leading coefficient to its fit, on the lines."""
    ratios = [np.ones(1)]
    for axis, table in leading.items():
        masses = fitted_densities.for_term(axis)
        fitted = np.outer(own_line(table, axis, masses, True), table.across(axis, masses))
        lines = table.lines[axis]
        with np.errstate(all="ignore"):
            ratios.append(np.where(lines == fitted, 1.0, lines / fitted).ravel())
    every = np.concatenate(ratios)
    if np.iscomplexobj(every):
        # A phase counts as much as a factor of that many e-folds.
        turns = np.exp(np.abs(np.angle(every)))
        every = np.abs(every) * turns
    return float(every.min()), float(every.max())


def reaction_lines(table: Table, masses: Sequence[Array]) -> tuple[complex, list[Array | None]]:
    """The c and the s_k of a fit (c + Σ s_k) Π m_k to the coefficient of u, with None for zero."""
    ratios = [
        table.lines[k] / table.across(k, masses) / mass[:, None] for k, mass in enumerate(masses)
    ]
    means = [own_line(table, k, masses, False) / mass for k, mass in enumerate(masses)]
    varying = [
        k
        for k, mean in enumerate(means)
        if np.abs(mean - mean[0]).max() > ROUNDING * np.abs(mean).max()
    ]
    if len(varying) < 2:
        constant = 0.0 if varying else means[0][0].item()
        return constant, [means[k] if k in varying else None for k in range(len(masses))]
    weights = np.abs(masses[0][table.picks[0]])
    mean = (means[0][table.picks[0]] @ weights / weights.sum()).item()
    lines = [means[k] - mean if k in varying else None for k in range(len(masses))]
    # The sum must not dip below the reaction's own range, or it could lose its definiteness.
    for sign in (1, -1):
        least = min((sign * own.real).min() for own in ratios)
        dip = sign * mean.real + sum((sign * line.real).min() for line in lines if line is not None)
        if least >= 0 > dip + ROUNDING * abs(mean):
            mean += sign * (least - dip)
    return mean, lines
