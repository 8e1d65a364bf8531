"""Robin conditions whose weights vary over their face, or in time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Comm
from ..equations.conditions import Constraint
from ..errors import ProblemError
from ..fields.box import Box
from ..fields.grid import Grid
from ..fields.sampling.data import Data, as_data, at_time, depends_on_time
from ..fields.sampling.sampler import Sampler

_POINTS = 32  # along each axis of a face, for a mean and for the zeros of a weight
_NEGLIGIBLE_MEAN = 1e-8  # of the largest value: the Laplace-like part would be all but singular


def with_mean_weights(
    constraint: Constraint, box: Box, comm: Comm, time: float | None
) -> Constraint:
    """The condition a u + b ∂ₙu = g as u = g/a, or as κ u + ∂ₙu = g/b with κ = a/b. Collective.

    The row gets the mean of κ at a `time`, which is None in a stationary problem.
    """
    if constraint.varying is None:
        return constraint
    (a, b), face, has_time = constraint.varying, constraint.face, time is not None
    grid = Grid.scattered(box, _POINTS, comm).on_face(face)
    own_a, own_b = (
        Sampler(at_time(weight, time), len(box), f"Robin's {name} on {face.name}").all_values(grid)
        for name, weight in (("a", a), ("b", b))
    )
    as_data(at_time(constraint.data, time), len(box), constraint.data_label)
    name, divisor, values = ("b", b, own_b) if own_b.any() else ("a", a, own_a)
    if not values.all() or (not np.iscomplexobj(values) and values.min() < 0 < values.max()):
        raise ProblemError(
            f"Robin's {name} vanishes on part of {face.name}, where the condition would change its "
            "kind, and that is not supported. A b that is small but not zero is"
        )
    data = _quotient(constraint.data, divisor, has_time)
    if name == "a":
        row = constraint.row._replace(weights=((0, 1.0),))
        return constraint._replace(row=row, data=data, varying=None)
    rates = own_a / own_b
    mean = rates.mean().item()
    weights = [(0, mean)] if abs(mean) > _NEGLIGIBLE_MEAN * np.abs(rates).max() else []
    row = constraint.row._replace(weights=(*weights, (1, float(face.side))))
    return constraint._replace(row=row, data=data, varying=(_quotient(a, b, has_time), 1.0))


def _quotient(dividend: Data, divisor: Data, has_time: bool) -> Data:
    """Data over data, which has a parameter t if either gets the time."""
    if not callable(divisor) and (divisor == 1 or not callable(dividend)):
        return dividend if callable(dividend) else dividend / divisor
    if not callable(dividend) and dividend == 0:
        return 0.0

    def at(time: float | None) -> Callable[..., Any]:
        parts = [at_time(data, time) for data in (dividend, divisor)]
        return lambda *x: np.divide(*(part(*x) if callable(part) else part for part in parts))

    if has_time and (depends_on_time(dividend) or depends_on_time(divisor)):
        return lambda *x, t: at(t)(*x)
    return at(None)
