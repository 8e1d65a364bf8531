"""The weight that brings an equation into divergence form, and that makes a pole's flux vanish.

Galerkin's method needs p ∂(q ∂u) divided by p. At a pole it needs the volume's own factor, such as
the r of polar coordinates, which a user may or may not have written.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._types import Array
from ...equations.conditions import Constraint
from ...errors import ProblemError
from ...fields.box import Face
from ...fields.grid import Grid
from ...fields.sampling.grid_function import GridFunction
from ..coefficients import Coefficient, Product, pure_orders
from ..well_posedness.equation import NEARER, VANISHING_SHARE, BoundEquation
from .terms import WeakTerm, frozen_coefficients

_REFERENCE = 0.2371, -0.3119, 0.1543  # a point of no symmetry, through which lines are taken


class DivergenceWeight(GridFunction):
    """|p₀| Π_k g_k(x_k) / Π distance^power.

    p_k is the left factor of the leading term along axis k, and g_k is |p_k / p₀| on one line.
    """

    def __init__(self, lefts: Mapping[int, Coefficient], powers: Mapping[Face, int]) -> None:
        self._lefts, self._powers = lefts, powers

    @staticmethod
    def _size(values: Array) -> Array:
        """The moduli, but complex values as they are, since a jump in the phase must go too."""
        return values if np.iscomplexobj(values) else np.abs(values)

    def __call__(self, grid: Grid) -> Array:
        result = grid.constant(1.0)
        if self._lefts:
            (_, first), *others = self._lefts.items()
            result = self._size(first(grid) / first.products[0].scalar)
            point = Grid(grid.box, [np.array([x]) for x in _REFERENCE[: len(grid.box)]], grid.comm)
            for axis, left in others:
                if left.ratio(first) is None:
                    line = point.with_axis(axis, np.append(grid.reference[axis], _REFERENCE[axis]))
                    ratios = self._size(left.all_values(line) / first.all_values(line)).ravel()
                    if len(ratios) > 1:
                        result = result * grid.along(axis, ratios[:-1] / ratios[-1])
        for (axis, side), power in self._powers.items():
            ends = grid.box[axis]
            distance = np.abs(grid.points[axis] - ends[side > 0]) / ends.half_width
            result = result / grid.along(axis, distance**power)
        return result


def divergence_weight(
    terms: Sequence[WeakTerm], equation: BoundEquation, constraints: Sequence[Constraint]
) -> GridFunction | None:
    """The weight of an equation, or None for 1. Collective.

    Raises `ProblemError` if `Bounded` is on a face where the equation is regular.
    """
    leading: dict[int, list[WeakTerm]] = {}
    for term in terms:
        if sum(term.orders) == 2 and term.outer == term.inner:
            leading.setdefault(term.outer.index(1), []).append(term)
    one = Coefficient([Product(1.0)])
    lefts = {axis: own[0].left if len(own) == 1 else one for axis, own in leading.items()}
    if equation.degeneracies or all(left.constant is not None for left in lefts.values()):
        lefts = {}
    faces = [constraint.face for constraint in constraints if constraint.is_bounded]
    powers = {face: _pole_power(face, leading.get(face.axis, []), equation) for face in faces}
    powers = {face: power for face, power in powers.items() if power}
    return DivergenceWeight(lefts, powers) if lefts or powers else None


def _pole_power(face: Face, leading: Sequence[WeakTerm], equation: BoundEquation) -> int:
    """The power of the distance that puts p ∂(q ∂u) + b ∂u in divergence form near a face."""
    axis, dim = face.axis, len(equation.box)

    def near(coefficient: Coefficient) -> Array:
        """The values at the two distances."""
        return np.array(
            [values[int(face.side > 0)] for values in equation.near_faces(coefficient, axis)]
        )

    def is_vanishing(values: Array) -> bool:
        return bool((np.abs(values[1]) < VANISHING_SHARE * np.abs(values[0])).any())

    if axis not in equation.leading:
        raise ProblemError(f"Bounded() on {face.name} needs an unmixed second derivative across it")
    lead = near(equation.leading[axis])
    with np.errstate(all="ignore"):
        ratios = [lead / near(c) for c in equation.coefficients.values()]
    bare = [term._replace(left=Coefficient([Product(1.0)])) for term in leading]
    fluxes = [*map(near, frozen_coefficients(bare).values())]
    if not any(map(is_vanishing, [lead, *ratios, *fluxes])):
        raise ProblemError(
            f"Bounded() is for a face where the leading coefficient vanishes, such as r = 0, but "
            f"the equation is regular on {face.name}, where every solution is bounded. Give that "
            "face another condition"
        )
    power, convection = 0, equation.coefficients.get(pure_orders(axis, 1, dim))
    if convection is not None:
        inward = -face.side * NEARER * equation.box[axis].half_width
        power = int(np.median((inward * near(convection)[1] / lead[1]).real) > 1 / 2)
    return power if any(map(is_vanishing, fluxes)) else max(power, 1)
