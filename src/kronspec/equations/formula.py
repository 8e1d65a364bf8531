"""Known expressions as data: NumPy functions of the coordinates and the time."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..fields.box import axis_name
from ..fields.sampling.data import at_time
from ..fields.sampling.delta import Delta
from .expression import (
    ONE,
    TIME,
    Constant,
    Coordinate,
    Derivative,
    Expression,
    Given,
    Impulse,
    Operation,
    has_moving_data,
    nodes,
    select,
)

# Each derivative multiplies a formula's length, so a few lines of text could take for ever.
MAX_OPERATIONS = 10_000
_MOST_DELTA_TERMS = 300  # likewise for a product of sums


def steps_of(formula: Expression) -> list[Expression]:
    """The nodes of a known expression in the order of evaluation, if they are not too many."""
    steps = nodes(formula)
    if len(steps) > MAX_OPERATIONS:
        raise ProblemError(f"it has more operations than the limit, {MAX_OPERATIONS}")
    return steps


def to_data(formula: Expression) -> Any:
    """A known expression as a number, a callable of the coordinates, or a `Delta`.

    If the expression has the time in it, the callable has the keyword `t`.
    """
    if formula.value is not None:
        return formula.value
    if isinstance(formula, Given):
        return formula.function
    steps = steps_of(formula)
    if Impulse.NAME in formula.symbols:
        return _to_delta(formula)
    uses = Counter(operand for step in steps for operand in step.operands)
    if TIME.name in formula.symbols:
        return lambda *points, t: _evaluate(steps, uses.copy(), points, t)
    if has_moving_data(formula):
        return lambda *points, t=None: _evaluate(steps, uses.copy(), points, t)
    return lambda *points: _evaluate(steps, uses.copy(), points, None)


def values_of(formula: Expression, points: Sequence[Any], time: float | None) -> Any:
    """The values of a known expression at points, and at a time if it needs one."""
    if Impulse.NAME in formula.symbols:
        raise ProblemError("an expression with a Delta has no values: write Delta(...) + the rest")
    if TIME.name in formula.symbols and time is None:
        raise ProblemError("the expression depends on the time, which is its keyword t")
    steps = steps_of(formula)
    uses = Counter(operand for step in steps for operand in step.operands)
    return _evaluate(steps, uses, points, time)


def choices_at(expression: Expression, time: float) -> dict[Expression, Expression]:
    """What each `select` that has the time in it becomes at one time.

    Putting the time into its operands would fail on a branch that is undefined but not chosen.
    """
    choices: dict[Expression, Expression] = {}
    for node in nodes(expression, containing=TIME.name):
        if isinstance(node, Operation) and node.function is select:
            data = partial(to_data(node), t=time)
            is_number = node.symbols == TIME.symbols and np.isfinite(data())
            choices[node] = Constant(complex(data())) if is_number else Given(data)
    return choices


def _to_delta(formula: Expression) -> Delta:
    deltas: dict[Expression, Delta] = {}

    def value(operand: Expression) -> Any:
        return deltas[operand] if operand in deltas else to_data(operand)

    for step in nodes(formula, containing=Impulse.NAME):
        function = step.function if isinstance(step, Operation) else None
        if isinstance(step, Impulse):
            deltas[step] = Delta(**{axis_name(step.axis): step.position})
        elif function is np.add:
            deltas[step] = value(step.operands[0]) + value(step.operands[1])
        elif function is np.multiply:
            deltas[step] = value(step.operands[0]) * value(step.operands[1])
        elif function is np.divide and step.operands[1] not in deltas:
            deltas[step] = deltas[step.operands[0]] * to_data(ONE / step.operands[1])
        else:
            raise ProblemError("a delta function can only be added to data and multiplied by it")
        if len(deltas[step]._terms) > _MOST_DELTA_TERMS:
            raise ProblemError(f"it has more delta functions than the limit, {_MOST_DELTA_TERMS}")
    return deltas[formula]


def _evaluate(
    steps: Sequence[Expression], uses_left: Counter[Expression], points: Sequence[Any], time: Any
) -> Any:
    """The value of the last step. Each array is dropped after its last use."""
    values: dict[Expression, Any] = {}
    # The sampler names the point where a value is not finite.
    with np.errstate(all="ignore"):
        for step in steps:
            if isinstance(step, Operation):
                values[step] = step.function(*(values[operand] for operand in step.operands))
            elif isinstance(step, Coordinate):
                if step.axis >= len(points):
                    raise ProblemError(
                        f"there is no {step.name} on a box of dimension {len(points)}"
                    )
                values[step] = points[step.axis]
            elif isinstance(step, Given):
                values[step] = (
                    data(*points) if callable(data := at_time(step.function, time)) else data
                )
            elif step.unknowns:
                raise ProblemError("an expression with an unknown in it has no values")
            elif isinstance(step, Derivative):
                raise ProblemError(
                    "data cannot have a Dn in it, or the derivative of a callable: write that "
                    "callable with ks.x, or make it a Field"
                )
            else:
                values[step] = time if TIME.name in step.symbols else step.value
            for operand in step.operands:
                uses_left[operand] -= 1
                if not uses_left[operand]:
                    del values[operand]
    return values[steps[-1]]
