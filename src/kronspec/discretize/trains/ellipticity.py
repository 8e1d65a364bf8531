"""Whether an equation is of a kind that the solvers for trains can be trusted with.

They take elliptic ones. Besides, an axis may have order 0, as a parameter does, or order 1 with its
condition where the flow comes in, as time does.
"""

from collections.abc import Sequence

import numpy as np

from ..._types import Array
from ...basis import chebyshev
from ...equations.conditions import Constraint
from ...errors import ProblemError
from ...fields.box import Face, axis_name
from ...fields.trains.interpolation import fresh_points
from ...fields.trains.values import surveyed
from ...formats.trains.train import TensorTrain
from ..coefficients import pure_orders
from .symbol import Symbol

_POINTS = 60  # at which the terms of second order must make a definite form
_LINE_POINTS = 33  # at least, on each line along which a coefficient's sign is checked
_ROUNDING = 1e-12  # a value this far below a coefficient's largest has no sign
_ADVICE = "format='tt' takes only elliptic equations"


def check_ellipticity(
    symbol: Symbol, mass: Symbol | None, constraints: Sequence[Sequence[Constraint]]
) -> float:
    """The sign of the high eigenvalues, or a ProblemError that names what is in the way."""
    dim, directions = len(symbol.orders), {}
    for key in symbol.coefficients:
        if sum(k / most for k, most in zip(key, symbol.orders) if k) > 1:
            raise ProblemError(f"a mixed derivative outranks the unmixed ones, and {_ADVICE}")
    for axis, order in enumerate(symbol.orders):
        if order % 2 and order > 1:
            raise ProblemError(f"L has order {order} along {axis_name(axis)}, and {_ADVICE}")
        if order:
            leading = symbol.coefficients.get(pure_orders(axis, order, dim))
            what = f"the coefficient of the highest derivative along {axis_name(axis)}"
            directions[axis] = _direction(leading, what) * (-1) ** (order // 2)
    even = [z for axis, z in directions.items() if symbol.orders[axis] % 2 == 0]
    if any((z / even[0]).real < -_ROUNDING for z in even):
        raise ProblemError(f"the highest derivatives along two axes differ in sign, and {_ADVICE}")
    if not directions and mass is None:
        _direction(symbol.coefficients.get((0,) * dim), "the operator")
    for axis in directions:
        flow = (directions[axis] / even[0]).real if even else 0.0
        _check_conditions(axis, constraints[axis], flow, has_others=len(directions) > 1)
    sign = -1.0 if even and even[0].real < 0 else 1.0
    if not symbol.is_complex:
        _check_mixed_terms(symbol, sign)
    if mass is not None:
        _check_mass(mass, constraints)
    return sign


def _direction(coefficient: TensorTrain | None, what: str) -> complex:
    """A number of modulus 1 towards which all of a coefficient's values point."""
    values = np.zeros(1)
    if coefficient is not None and max(coefficient.shape) == 1:
        values = np.array([coefficient.first_entry()])
    elif coefficient is not None:
        shape = [max(2 * n, _LINE_POINTS) if n > 1 else 1 for n in coefficient.shape]
        values = np.concatenate(surveyed([coefficient], shape).fibres, axis=None)
    largest = values[np.abs(values).argmax()]
    if not largest or (values / largest).real.min() <= _ROUNDING:
        raise ProblemError(
            f"{what} vanishes or changes sign in the box, or spans over twelve digits, "
            f"and {_ADVICE}"
        )
    return largest / abs(largest)


def _check_conditions(
    axis: int, constraints: Sequence[Constraint], flow: float, has_others: bool
) -> None:
    """Refuse conditions that make the problem ill-posed. `flow` counts for an axis of order 1."""
    if not has_others or any(c.row.low and c.row.high for c in constraints):
        return
    low = sum(c.face.side < 0 for c in constraints)
    if len(constraints) == 1 and flow * constraints[0].face.side > 0:
        raise ProblemError(
            f"the problem is ill-posed, as the backward heat equation is: the condition along "
            f"{axis_name(axis)} must be on {Face(axis, -constraints[0].face.side).name}"
        )
    if len(constraints) > 1 and 2 * low != len(constraints):
        raise ProblemError(
            f"the faces across {axis_name(axis)} have unequal numbers of conditions, and {_ADVICE}"
        )


def _check_mixed_terms(symbol: Symbol, sign: float) -> None:
    axes = [axis for axis, order in enumerate(symbol.orders) if order == 2]
    terms = {
        key: c
        for key, c in symbol.coefficients.items()
        if sum(key) == 2 == sum(key[axis] for axis in axes)
    }
    if all(2 in key for key in terms):
        return
    points = fresh_points(next(iter(terms.values())), _POINTS)
    form = np.zeros((len(points), len(axes), len(axes)))
    for key, train in terms.items():
        rows = [chebyshev.vandermonde(x, n - 1) for x, n in zip(points.T, train.shape)]
        i, j = (i for i, axis in enumerate(axes) for _ in range(key[axis]))
        form[:, i, j] -= sign * train.contracted_by_rows(rows)
    if _least_eigenvalue(form + form.transpose(0, 2, 1)) <= 0:
        raise ProblemError(f"the mixed derivatives outweigh the unmixed ones, and {_ADVICE}")


def _least_eigenvalue(matrices: Array) -> float:
    return float(np.linalg.eigvalsh(matrices).min())


def _check_mass(mass: Symbol, constraints: Sequence[Sequence[Constraint]]) -> None:
    if any(map(any, mass.coefficients)) or mass.is_complex:
        raise ProblemError("format='tt' takes as B only a positive function, with no derivative")
    if _direction(next(iter(mass.coefficients.values()), None), "B") != 1:
        raise ProblemError("format='tt' takes as B only a positive function")
    for axis, own in enumerate(constraints):
        if len(own) % 2 or not own or len({c.face for c in own if not c.row.low * c.row.high}) == 1:
            raise ProblemError(
                f"eigs with format='tt' needs an even order along {axis_name(axis)}, and "
                "conditions on both its faces"
            )
