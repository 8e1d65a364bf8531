"""Derivatives of expressions, and substitution in them."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.special

from ..errors import ProblemError
from ..fields.field import Field
from ..fields.sampling.data import as_number, at_time
from .expression import (
    ARITHMETIC,
    NORMAL,
    ONE,
    TIME,
    ZERO,
    Constant,
    Coordinate,
    Derivative,
    Expression,
    Given,
    Impulse,
    Operation,
    Symbol,
    apply,
    nodes,
    select,
)
from .formula import choices_at, steps_of


def derivative(expression: Expression, axis: int) -> Expression:
    """The derivative along an axis: worked out for a formula, and kept as a node otherwise."""
    if Impulse.NAME in expression.symbols:
        raise ProblemError("a delta function cannot be differentiated")
    if expression.value is not None:
        return ZERO
    if expression.unknowns or axis == NORMAL:
        return Derivative(expression, axis)
    leaves = [node for node in steps_of(expression) if not isinstance(node, Operation)]
    if not all(map(_has_derivatives, leaves)):
        return Derivative(expression, axis)
    changes = {leaf: Given(leaf.function.diff(axis)) for leaf in leaves if isinstance(leaf, Given)}  # type: ignore[attr-defined]
    along = (leaf for leaf in leaves if isinstance(leaf, Coordinate) and leaf.axis == axis)
    return change_of(expression, {**changes, **dict.fromkeys(along, ONE)})


def _has_derivatives(leaf: Expression) -> bool:
    if isinstance(leaf, Given):
        return isinstance(leaf.function, Field) and not any(leaf.function.breaks)
    return not isinstance(leaf, Derivative)


def partial_derivative(expression: Expression, symbol: Symbol) -> Expression:
    """The derivative with respect to a symbol, with all the other symbols held fixed."""
    return directional_derivative(expression, symbol, ONE)


def directional_derivative(
    expression: Expression, symbol: Symbol, direction: Expression
) -> Expression:
    """The first-order change in an expression when `symbol` changes by `direction`.

    `Derivative` nodes stay where they are. With the unknown itself as the direction, this is the
    part of a linear equation that has the unknown in it, still in divergence form.
    """
    leaves = (node for node in nodes(expression, containing=symbol.name) if not node.operands)
    return change_of(expression, dict.fromkeys(leaves, direction), bool(symbol.unknowns))


def change_of(
    expression: Expression, directions: Mapping[Any, Expression], ignores_kinks: bool = False
) -> Expression:
    """The first-order change in an expression when some of its leaves change.

    Newton's method `ignores_kinks` and jumps. A derivative in space cannot, and refuses them.
    """
    changes: dict[Expression, Expression] = dict(directions)
    for node in nodes(expression):
        if not any(operand in changes for operand in node.operands):
            continue
        own = [changes.get(operand, ZERO) for operand in node.operands]
        if isinstance(node, Derivative):
            changes[node] = derivative(own[0], node.axis)
            continue
        assert isinstance(node, Operation)
        if node.function in (np.real, np.imag, np.conj):
            changes[node] = apply(node.function, own[0])  # linear, with no slope
        elif ignores_kinks and node.function in _PIECEWISE_CHANGES:
            changes[node] = _PIECEWISE_CHANGES[node.function](*node.operands, *own)
        else:
            terms = (_slope(node, i) * one for i, one in enumerate(own) if one.value != 0)
            changes[node] = reduce(operator.add, terms, ZERO)
    return changes.get(expression, ZERO)


def is_smooth(expression: Expression) -> bool:
    """Whether every function within has a derivative in the tree."""
    operations = (node for node in nodes(expression) if isinstance(node, Operation))
    return all(node.function in _SLOPES for node in operations)


def is_linear(expression: Expression) -> bool:
    """Whether the unknowns are only added, differentiated and multiplied by known factors."""
    return all(
        node.function is np.add
        or (node.function is np.multiply and not all(one.unknowns for one in node.operands))
        for node in nodes(expression)
        if node.unknowns and isinstance(node, Operation)
    )


def substitute(
    expression: Expression,
    symbol: Symbol,
    replacement: Expression,
    replaced: dict[Expression, Expression] | None = None,
) -> Expression:
    """The expression with another in place of a symbol. Subtrees without the symbol are shared.

    `replaced` keeps the result for each subtree, from one call to the next.
    """
    replaced = {} if replaced is None else replaced
    for node in nodes(expression, containing=symbol.name, done=replaced):
        operands = [replaced.get(operand, operand) for operand in node.operands]
        replaced[node] = rebuilt(node, operands) if operands else replacement
    return replaced.get(expression, expression)


def frozen(expression: Expression, time: float) -> Expression:
    """The expression at one time, which any data with a parameter named t gets too."""
    replaced: dict[Expression, Expression] = {}
    functions: dict[int, Any] = {}
    for node in nodes(expression, containing=Given.NAME):
        if isinstance(node, Given):
            # Equal data must stay one object, or its terms would not be seen to be alike.
            if id(node.function) not in functions:
                functions[id(node.function)] = at_time(node.function, time)
            data = functions[id(node.function)]
            is_known = not callable(data)
            replaced[node] = Constant(as_number(data, "a coefficient")) if is_known else Given(data)
        else:
            replaced[node] = rebuilt(node, [replaced.get(one, one) for one in node.operands])
    expression = replaced.get(expression, expression)
    return substitute(expression, TIME, Constant(time), choices_at(expression, time))


def rewritten(expression: Expression, rule: Callable[[Expression], Expression]) -> Expression:
    """The expression with a rule applied to each node, after its operands."""
    new: dict[Expression, Expression] = {}
    for node in nodes(expression):
        operands = [new[operand] for operand in node.operands]
        is_same = all(a is b for a, b in zip(operands, node.operands))
        new[node] = rule(node if is_same else rebuilt(node, operands))
    return new[expression]


def rebuilt(node: Expression, operands: Sequence[Expression]) -> Expression:
    """A node like this one, with other operands."""
    if isinstance(node, Derivative):
        return derivative(operands[0], node.axis)
    assert isinstance(node, Operation)
    if node.function in ARITHMETIC:
        return ARITHMETIC[node.function](*operands)
    return apply(node.function, *operands)


def _slope(node: Operation, index: int) -> Expression:
    """The derivative of an operation with respect to its operand number `index`."""
    if node.function not in _SLOPES and node.function not in _PIECEWISE_CHANGES:
        raise ProblemError(
            f"the derivative of {node.function.__name__} is not known: use other functions"
        )
    if node.function not in _SLOPES:
        raise ProblemError(
            "abs, sign, min, max, where and comparisons are not smooth, and cannot be "
            "differentiated, except as the a of div(a*grad(u))"
        )
    return _SLOPES[node.function][index](node, *node.operands)


def _bell(a: Expression) -> Expression:
    return apply(np.exp, -(a**2)) * (2 / math.sqrt(math.pi))


# For each function, one rule for each operand. A rule takes the result f and the operands.
_SLOPES: dict[Any, list[Callable[..., Expression]]] = {
    np.add: [lambda f, a, b: ONE, lambda f, a, b: ONE],
    np.multiply: [lambda f, a, b: b, lambda f, a, b: a],
    np.divide: [lambda f, a, b: ONE / b, lambda f, a, b: -f / b],
    np.power: [lambda f, a, b: b * a ** (b - 1), lambda f, a, b: f * apply(np.log, a)],
    np.exp: [lambda f, a: f],
    np.log: [lambda f, a: ONE / a],
    np.log10: [lambda f, a: ONE / (a * math.log(10))],
    np.log2: [lambda f, a: ONE / (a * math.log(2))],
    np.sqrt: [lambda f, a: ONE / (f * 2)],
    np.sin: [lambda f, a: apply(np.cos, a)],
    np.cos: [lambda f, a: -apply(np.sin, a)],
    np.tan: [lambda f, a: ONE + f**2],
    np.sinh: [lambda f, a: apply(np.cosh, a)],
    np.cosh: [lambda f, a: apply(np.sinh, a)],
    np.tanh: [lambda f, a: ONE - f**2],
    np.arcsin: [lambda f, a: (ONE - a**2) ** -0.5],
    np.arccos: [lambda f, a: -((ONE - a**2) ** -0.5)],
    np.arctan: [lambda f, a: ONE / (ONE + a**2)],
    np.arctan2: [lambda f, a, b: b / (a**2 + b**2), lambda f, a, b: -a / (a**2 + b**2)],
    np.arcsinh: [lambda f, a: (a**2 + 1) ** -0.5],
    np.arccosh: [lambda f, a: (a**2 - 1) ** -0.5],
    np.arctanh: [lambda f, a: ONE / (ONE - a**2)],
    np.expm1: [lambda f, a: f + 1],
    np.exp2: [lambda f, a: f * math.log(2)],
    np.log1p: [lambda f, a: ONE / (a + 1)],
    np.cbrt: [lambda f, a: ONE / (f**2 * 3)],
    np.hypot: [lambda f, a, b: a / f, lambda f, a, b: b / f],
    np.logaddexp: [lambda f, a, b: apply(np.exp, a - f), lambda f, a, b: apply(np.exp, b - f)],
    scipy.special.expit: [lambda f, a: f * (ONE - f)],
    scipy.special.j0: [lambda f, a: -apply(scipy.special.j1, a)],
    scipy.special.i0: [lambda f, a: apply(scipy.special.i1, a)],
    scipy.special.erf: [lambda f, a: _bell(a)],
    scipy.special.erfc: [lambda f, a: -_bell(a)],
}


def _phase(value: Any) -> Any:
    """value / |value|, and 0 at 0."""
    return value / np.where(value == 0, 1, np.abs(value))


def _either(condition: Expression, chosen: Expression, otherwise: Expression) -> Expression:
    return (
        ZERO
        if chosen.value == otherwise.value == 0
        else apply(select, condition, chosen, otherwise)
    )


# The change away from a kink or a jump. A rule takes the operands, and then their changes.
_PIECEWISE_CHANGES: dict[Any, Callable[..., Expression]] = {
    np.abs: lambda a, da: (apply(_phase, a).conj() * da).real,
    _phase: lambda a, da: ZERO,
    np.sign: lambda a, da: ZERO,
    np.heaviside: lambda a, b, da, db: ZERO,
    np.maximum: lambda a, b, da, db: _either(a >= b, da, db),
    np.minimum: lambda a, b, da, db: _either(a <= b, da, db),
    select: lambda c, a, b, dc, da, db: _either(c, da, db),
}
