"""Derivatives of expressions, and substitution in them."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special

from ..errors import ProblemError
from ..fields.sampling.data import as_number, at_time
from .expression import (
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
)
from .formula import choices_at, steps_of

# The operations whose Python operators simplify zeros and ones away.
_ARITHMETIC: dict[Any, Callable[..., Expression]] = {
    np.add: operator.add,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
}


def derivative(expression: Expression, axis: int) -> Expression:
    """The derivative along an axis: worked out for a formula, and kept as a node otherwise."""
    if Impulse.NAME in expression.symbols:
        raise ProblemError("a delta function cannot be differentiated")
    if expression.unknowns or Given.NAME in expression.symbols:
        return Derivative(expression, axis)
    steps_of(expression)  # refuses one that has grown too long
    return partial_derivative(expression, Coordinate(axis))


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
    changes: dict[Expression, Expression] = {}
    for node in nodes(expression, containing=symbol.name):
        if isinstance(node, Operation) and node.function in (np.real, np.imag, np.conj):
            changes[node] = apply(node.function, changes[node.operands[0]])  # linear, with no slope
        elif isinstance(node, Operation):
            changes[node] = ZERO
            for index, operand in enumerate(node.operands):
                if operand in changes:
                    changes[node] += _slope(node, index) * changes[operand]
        elif isinstance(node, Derivative):
            changes[node] = derivative(changes[node.operands[0]], node.axis)
        else:
            changes[node] = direction
    return changes.get(expression, ZERO)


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
        replaced[node] = _rebuilt(node, operands) if operands else replacement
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
            replaced[node] = _rebuilt(node, [replaced.get(one, one) for one in node.operands])
    expression = replaced.get(expression, expression)
    return substitute(expression, TIME, Constant(time), choices_at(expression, time))


def rewritten(expression: Expression, rule: Callable[[Expression], Expression]) -> Expression:
    """The expression with a rule applied to each node, after its operands."""
    new: dict[Expression, Expression] = {}
    for node in nodes(expression):
        operands = [new[operand] for operand in node.operands]
        is_same = all(a is b for a, b in zip(operands, node.operands))
        new[node] = rule(node if is_same else _rebuilt(node, operands))
    return new[expression]


def _rebuilt(node: Expression, operands: Sequence[Expression]) -> Expression:
    """A node like this one, with other operands."""
    if isinstance(node, Derivative):
        return derivative(operands[0], node.axis)
    assert isinstance(node, Operation)
    if node.function in _ARITHMETIC:
        return _ARITHMETIC[node.function](*operands)
    return apply(node.function, *operands)


def _slope(node: Operation, index: int) -> Expression:
    """The derivative of an operation with respect to its operand number `index`."""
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
    scipy.special.erf: [lambda f, a: _bell(a)],
    scipy.special.erfc: [lambda f, a: -_bell(a)],
}
