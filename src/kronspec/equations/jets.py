"""Expressions in the form that a grid evaluates: functions of jets, data and divergences.

A *jet* is a derivative of an unknown. Any other derivative, such as that of a flux, stays whole.
All these are leaves of the tree, so a Jacobian is a partial derivative for each leaf.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Shape
from ..errors import ProblemError
from ..fields.box import Face, axis_name
from ..fields.sampling.data import as_data, depends_on_time
from .calculus import change_of, derivative, is_smooth, rebuilt
from .expression import (
    NORMAL,
    ONE,
    TIME,
    ZERO,
    Constant,
    Derivative,
    Expression,
    Given,
    Impulse,
    Operation,
    Placeholder,
    Symbol,
    Unknown,
    nodes,
)
from .formula import to_data


class Jet(Placeholder):
    """A derivative of the unknown with some index."""

    def __init__(self, index: int, orders: Shape) -> None:
        super().__init__("<jet>")
        self.index, self.orders = index, orders


class Rate(Placeholder):
    """The highest time derivative of an unknown."""

    def __init__(self, index: int) -> None:
        super().__init__("<rate>")
        self.index = index


class Level(Placeholder):
    """The mean of an unknown, times a weight that the solver sets."""

    def __init__(self, index: int) -> None:
        super().__init__("<level>")
        self.index = index


class Datum(Symbol):
    """A known function, as the `formula` that was written and as `data` to sample.

    It is sampled on one `face` alone, if it has one.
    """

    def __init__(self, formula: Expression, label: str, face: Face | None, has_time: bool) -> None:
        super().__init__("<datum>")
        self.formula, self.data, self.label, self.face = formula, to_data(formula), label, face
        self.moves = has_time and depends_on_time(self.data)
        self.symbols |= TIME.symbols if self.moves else frozenset()


class Penalty(Symbol):
    """The inverse of the length that the grid resolves at a face."""

    def __init__(self, face: Face) -> None:
        super().__init__("<penalty>")
        self.face = face


class Mapped(Symbol):
    """A linear map of the values of an `inner` expression."""

    def __init__(self, inner: Expression) -> None:
        super().__init__("<mapped>")
        self.inner, self.unknowns = inner, inner.unknowns
        self.symbols |= inner.symbols & TIME.symbols


class Divergence(Mapped):
    """The derivative along an axis, with a delta function for each jump."""

    def __init__(self, inner: Expression, axis: int) -> None:
        super().__init__(inner)
        self.axis = axis


class OnFace(Mapped):
    """The product with a delta function on a face."""

    def __init__(self, inner: Expression, face: Face) -> None:
        super().__init__(inner)
        self.face = face


class Lowering:
    """The translation of a system's expressions, which makes one leaf of each that is alike.

    Parameters
    ----------
    smoothness : list of tuple, optional
        For each unknown and axis, the highest derivative that has no delta function in it.
    """

    def __init__(
        self,
        unknowns: Sequence[Unknown],
        dim: int,
        has_time: bool,
        smoothness: Sequence[Sequence[float]] | None = None,
    ) -> None:
        self._unknowns, self._dim, self._has_time = list(unknowns), dim, has_time
        self._smoothness = smoothness or [[np.inf] * dim] * len(unknowns)
        self._leaves: dict[Any, Expression] = {}

    def jet(self, index: int, orders: Shape) -> Expression:
        return self._leaves.setdefault((index, orders), Jet(index, orders))

    def lowered(self, expression: Expression, label: str, face: Face | None = None) -> Expression:
        """The translation of an equation, or of a condition on a face."""
        new: dict[Expression, Expression] = {}

        def of(node: Expression) -> Expression:
            return new[node] if node in new else self._datum(node, label, face)

        for node in nodes(expression):
            if isinstance(node, Unknown):
                new[node] = self.jet(self._unknowns.index(node), (0,) * self._dim)
            elif isinstance(node, Derivative):
                axis, side = self._direction(node.axis, label, face)
                new[node] = self._derivative(of(node.operands[0]), axis) * side
            elif isinstance(node, Impulse):
                new[node] = node
            elif any(operand in new for operand in node.operands):
                new[node] = rebuilt(node, [*map(of, node.operands)])
        return of(expression)

    def _direction(self, axis: int, label: str, face: Face | None) -> tuple[int, int]:
        if axis >= self._dim:
            raise ProblemError(
                f"{label} differentiates along {axis_name(axis)}, but the box has dimension "
                f"{self._dim}; laplacian and div_grad take dim={self._dim}"
            )
        if axis != NORMAL:
            return axis, 1
        if face is None:
            raise ProblemError(f"{label} has a Dn, which only a Condition can have")
        return face.axis, face.side

    def _datum(self, formula: Expression, label: str, face: Face | None) -> Expression:
        if isinstance(formula, Constant):
            return formula
        key = "datum", id(formula.function) if isinstance(formula, Given) else formula, face
        if key not in self._leaves:
            for given in (node for node in nodes(formula) if isinstance(node, Given)):
                if not (self._has_time and depends_on_time(given.function)):
                    as_data(given.function, self._dim, f"some data in {label}")
            self._leaves[key] = Datum(formula, f"some data in {label}", face, self._has_time)
        return self._leaves[key]

    def _derivative(self, inner: Expression, axis: int) -> Expression:
        """The derivative, which goes inside sums and constant factors."""
        done: dict[Expression, Expression] = {}
        stack = [inner]
        while stack:
            node = stack[-1]
            parts = _linear_operands(node)
            if waiting := [part for part in parts if part not in done]:
                stack += waiting
                continue
            stack.pop()
            operands = [done[part] if part in parts else part for part in node.operands]
            done[node] = rebuilt(node, operands) if parts else self._of_term(node, axis)
        return done[inner]

    def _of_term(self, term: Expression, axis: int) -> Expression:
        changes = {leaf: self._of_leaf(leaf, axis) for leaf in nodes(term) if not leaf.operands}
        is_flux = any(isinstance(leaf, Jet) and leaf.orders[axis] for leaf in changes)
        is_known = all(change is not None for change in changes.values())
        if is_known and is_smooth(term) and not (is_flux and term.operands):
            return change_of(term, changes)  # type: ignore[arg-type]
        return self._leaves.setdefault(("divergence", term, axis), Divergence(term, axis))

    def _of_leaf(self, leaf: Expression, axis: int) -> Expression | None:
        """The derivative of a leaf, if it is known and has no delta function in it."""
        if isinstance(leaf, Jet) and leaf.orders[axis] < self._smoothness[leaf.index][axis]:
            return self.jet(leaf.index, raised(leaf.orders, axis))
        if isinstance(leaf, Datum) and is_smooth(leaf.formula):
            slope = derivative(leaf.formula, axis)
            if not isinstance(slope, Derivative):
                return self._datum(slope, leaf.label.removeprefix("some data in "), leaf.face)
        return ZERO if isinstance(leaf, Constant) else None


def _linear_operands(node: Expression) -> list[Expression]:
    """The terms of a sum, or what a constant multiplies."""
    function = node.function if isinstance(node, Operation) else None
    varying = [operand for operand in node.operands if operand.value is None]
    if function is np.multiply and len(varying) == 1:
        return varying
    return [*node.operands] if function is np.add else []


def raised(orders: Shape, axis: int) -> Shape:
    """The orders of one more derivative."""
    return tuple(n + (k == axis) for k, n in enumerate(orders))


class Slope(NamedTuple):
    """An expression changes by `factor` · δ + `mirror` · conj(δ) when a leaf changes by δ."""

    leaf: Any
    factor: Expression
    mirror: Expression


class Slopes:
    """The partial derivatives of lowered expressions, each of which is worked out once."""

    def __init__(self, is_complex: bool) -> None:
        self._is_complex = is_complex
        self._known: dict[Expression, list[Slope]] = {}
        self._terms: dict[Expression, dict[tuple[int, Shape], Expression]] = {}

    def __call__(self, expression: Expression) -> list[Slope]:
        if expression not in self._known:
            steps = nodes(expression)
            functions = {step.function for step in steps if isinstance(step, Operation)}
            has_mirror = self._is_complex and bool(functions & {np.abs, np.real, np.imag, np.conj})
            leaves = (step for step in steps if step.unknowns and not step.operands)
            self._known[expression] = [_slope(expression, leaf, has_mirror) for leaf in leaves]
        return self._known[expression]

    def terms(self, expression: Expression) -> dict[tuple[int, Shape], Expression]:
        """The coefficient of each jet in the linearization, by unknown and orders.

        The derivative of a flux acts on its jets alone, and faces are left out.
        """
        if expression not in self._terms:
            terms: dict[tuple[int, Shape], Expression] = {}
            for leaf, factor, _ in self(expression):
                own: dict[tuple[int, Shape], Expression] = {}
                if isinstance(leaf, Jet):
                    own = {(leaf.index, leaf.orders): ONE}
                elif isinstance(leaf, Divergence):
                    inner = self.terms(leaf.inner).items()
                    own = {(j, raised(orders, leaf.axis)): c for (j, orders), c in inner}
                for key, coefficient in own.items():
                    terms[key] = terms.get(key, ZERO) + factor * coefficient
            self._terms[expression] = terms
        return self._terms[expression]


def _slope(expression: Expression, leaf: Expression, has_mirror: bool) -> Slope:
    along_real = change_of(expression, {leaf: ONE}, ignores_kinks=True)
    if not has_mirror:
        return Slope(leaf, along_real, ZERO)
    turned = change_of(expression, {leaf: Constant(1j)}, ignores_kinks=True) * 1j
    return Slope(leaf, (along_real - turned) * 0.5, (along_real + turned) * 0.5)


def leaves_of(expressions: Sequence[Expression]) -> list[Expression]:
    """All the leaves of some lowered expressions, those inside `Mapped` ones included."""
    found: dict[Expression, None] = {}
    waiting = list(expressions)
    for node in itertools.chain.from_iterable(map(nodes, waiting)):  # the list grows meanwhile
        if not node.operands and node not in found:
            found[node] = None
            if isinstance(node, Mapped):
                waiting.append(node.inner)
    return list(found)
