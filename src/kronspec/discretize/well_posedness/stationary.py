"""Whether L u = f is well posed, where an axis may stand for time.

The test is Hadamard's. With the coefficients frozen at a point, a short wave along the other axes
varies like exp(κx) along one, for each root κ of a polynomial. A root whose real part falls without
bound as the wave gets shorter needs a condition on the low face, and one whose real part rises
needs one on the high face. The other roots, such as the wave equation's, may have theirs on either.
"""

import itertools
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from ..._types import Array
from ...errors import Caution, Severity
from ...fields.box import Face, axis_name
from ...fields.grid import Grid
from ...formats.eigenvalues import eigvals
from ...parallel.collective import from_root
from ..coefficients import Orders
from .equation import NEAR, BoundEquation, values_on
from .evolution import NO_DEGENERATE_DIFFUSION

_POINTS = 6  # along each axis at which the coefficients are frozen; each costs some small roots
# The two wave numbers, for each half-width, that stand for the limit. They are past any degree.
_SHORT, _SHORTER = 2.0**12, 2.0**16
_UNBOUNDED = 1.5  # a real part that grows so much between them has no bound; a fourth root doubles
# A real part below this share of the root comes from terms of lower order. Of those, frozen
# coefficients prove nothing: a beam of varying stiffness has them.
_PRINCIPAL_SHARE = 1e-2


def check_stationary(equation: BoundEquation) -> list[Caution]:
    """The doubts about L u = f, or a `ProblemError` if it is singular in the box. Collective."""
    cautions = _degeneracy_cautions(equation)
    splits = {axis: split for axis in equation.axes if (split := equation.split(axis))}
    if len(equation.axes) < 2 or all(low == high for low, high in splits.values()):
        return cautions
    # An axis with uneven conditions is the likelier fault, so it is the one to name.
    for axis in sorted(splits, key=lambda k: splits[k][0] == splits[k][1]):
        for grid, directions in _waves(equation, axis, splits):
            frozen = {key: values_on(c, grid) for key, c in equation.coefficients.items()}
            needs = from_root(equation.comm, partial(_needs, equation, frozen, axis, directions))
            for side, needed, count in zip((-1, 1), needs, splits[axis]):
                if needed > count:
                    return [*cautions, _ill_posed(Face(axis, side), needed, count)]
    return cautions


def _ill_posed(face: Face, needed: int, count: int) -> Caution:
    return Caution(
        f"the problem is ill-posed, since {face.name} has {count} of the conditions along "
        f"{axis_name(face.axis)} and needs {needed}. As in the Cauchy problem for Laplace's "
        "equation, or in the backward heat equation, the least change in the data can change the "
        "solution without bound",
        Severity.VOIDS,
    )


def _degeneracy_cautions(equation: BoundEquation) -> list[Caution]:
    """A caution for each zero of a leading coefficient, unless that is to be refused."""
    cautions = []
    for axis, degeneracy in equation.degeneracies.items():
        is_even = equation.orders[axis] % 2 == 0
        if _is_singular(equation, axis):
            raise degeneracy.refusal("the equation is singular there")
        if is_even and not degeneracy.changes_sign:
            raise degeneracy.refusal(NO_DEGENERATE_DIFFUSION)
        kind = "is of mixed type" if is_even else "degenerates"
        reason = f"the equation {kind}, and may have no smooth solution, since {degeneracy}"
        cautions.append(Caution(reason, Severity.NEEDS_CHECK))
    return cautions


def _is_singular(equation: BoundEquation, axis: int) -> bool:
    """Whether no other term takes over where the leading one along an axis vanishes."""
    others = [k for k in equation.axes if k != axis]
    if equation.orders[axis] % 2:
        if not others:
            return equation.varies_along_own_axis(axis) or len(equation.coefficients) == 1
        leading = equation.leading[axis]
        return all(c.ratio(leading) is not None for c in equation.coefficients.values())
    if not all(k in equation.degeneracies for k in others):
        return False
    products = (equation.signs(axis) * equation.signs(k) for k in others)
    return not any(product.min() < 0 < product.max() for product in products)


def _waves(
    equation: BoundEquation, axis: int, splits: Mapping[int, tuple[int, int]]
) -> Iterator[tuple[Grid, list[Array]]]:
    """Points, with the directions d of the waves exp(k d·x) across an axis to try at them."""
    dim, others = len(equation.box), [k for k in equation.axes if k != axis]
    inside = Grid.scattered(equation.box, _POINTS, equation.comm)
    faces = inside.with_axis(axis, np.array([-1 + NEAR, 1 - NEAR]))
    units = [np.eye(dim)[k] / equation.box[k].half_width for k in others]
    diagonals = [a + sign * b for a, b in itertools.combinations(units, 2) for sign in (1, -1)]
    # A flow may turn round inside the box, as long as it enters and leaves by the right faces.
    may_turn = axis in equation.degeneracies and equation.orders[axis] % 2
    waves = [1j * d for d in units + diagonals]
    yield faces if may_turn else inside, waves
    if not may_turn:
        # A patch of the other sign may lie between those points.
        for degeneracy in equation.degeneracies.values():
            yield Grid(equation.box, [*degeneracy.point[:, None]], equation.comm), waves
    # Along an axis that stands for time, waves also grow from the face of the initial data.
    for k, unit in zip(others, units):
        if k in splits and 0 in splits[k]:
            forward = 1 if splits[k][0] else -1
            yield faces.with_axis(k, np.array([-forward * (1 - NEAR)])), [forward * unit]


def _needs(
    equation: BoundEquation, frozen: Mapping[Orders, Array], axis: int, directions: list[Array]
) -> tuple[int, int]:
    """The most conditions that any of the waves needs on the low face, and on the high one."""
    points = np.unique(np.column_stack([values.ravel() for values in frozen.values()]), axis=0)
    low = high = 0
    for direction in directions:
        polynomials = np.zeros((2, len(points), equation.orders[axis] + 1), complex)
        for key, values in zip(frozen, points.T):
            across = [k for k in range(len(key)) if k != axis]
            for polynomial, number in zip(polynomials, (_SHORT, _SHORTER)):
                factor = np.prod([(number * direction[k]) ** key[k] for k in across])
                polynomial[:, key[axis]] += factor * values
        # The degree may drop, for this direction or at some points.
        while polynomials.shape[-1] > 1 and not polynomials[..., -1].any():
            polynomials = polynomials[..., :-1]
        polynomials = polynomials[:, polynomials[..., -1].all(axis=0)]
        if polynomials.shape[-1] == 1 or not polynomials.size:
            continue
        short, shorter = _roots(polynomials) * equation.box[axis].half_width
        rate = abs(shorter.real)
        least = np.maximum(_UNBOUNDED * abs(short.real), _PRINCIPAL_SHARE * abs(shorter))
        is_unbounded = rate > np.maximum(least, 1)
        low = max(low, int((is_unbounded & (shorter.real < 0)).sum(axis=1).max()))
        high = max(high, int((is_unbounded & (shorter.real > 0)).sum(axis=1).max()))
    return low, high


def _roots(polynomials: Array) -> Array:
    """The roots, by ascending real part, from ascending coefficients along the last axis."""
    degree = polynomials.shape[-1] - 1
    companion = np.zeros((*polynomials.shape[:-1], degree, degree), complex)
    companion[...] = np.eye(degree, k=-1)
    companion[..., -1] = -polynomials[..., :-1] / polynomials[..., -1:]
    return np.sort(eigvals(companion))
