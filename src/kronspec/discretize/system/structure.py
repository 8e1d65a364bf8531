"""The orders of a system's unknowns, and how each of their conditions is imposed."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ...basis.interface import BoundaryRow
from ...basis.pieces.galerkin import HIGHEST_ORDER
from ...equations.calculus import is_linear, substitute
from ...equations.conditions import (
    Bounded,
    Condition,
    Constraint,
    Dirichlet,
    FaceCondition,
    Periodic,
    axis_constraints,
    conditions_by_face,
)
from ...equations.expression import ZERO, Derivative, Expression, nodes
from ...equations.formula import to_data
from ...equations.jets import Lowering, Slopes
from ...equations.system import System
from ...errors import ProblemError, counted
from ...fields.box import Face, axis_name

_ABSENT = -(10**6)  # the order of an unknown in an equation that lacks it


class WeakCondition(NamedTuple):
    """A condition that is a term in the equation of index `carrier`.

    It fixes the unknown's derivative of some `order` across the face, 0 or 1.
    """

    expression: Expression
    face: Face
    unknown: int
    order: int
    carrier: int


class Structure:
    """What the equations and the conditions of a system say about its discretization.

    Parameters
    ----------
    has_start : list of bool, optional
        In a run, whether each unknown has been given an initial state.

    Attributes
    ----------
    orders : ndarray, shape (unknowns, axes)
        The order of the equations in each unknown, which is 0 for a multiplier.
    is_multiplier : list of bool
    is_periodic : list of bool
        By axis.
    poles : list of Face
        Those on which an unknown is `Bounded`.
    constraints : list
        For each unknown and axis, those of its trial space. One with no weights leaves a face free.
    weak : list of WeakCondition
    """

    def __init__(
        self,
        system: System,
        equations: Sequence[Expression],
        bc: Any,
        dim: int,
        has_start: Sequence[bool] | None = None,
    ) -> None:
        self._system, self._dim, names = system, dim, system.names
        self._lowering = Lowering(system.unknowns, dim, has_start is not None)
        self._slopes = Slopes(is_complex=False)
        # By equation, unknown and axis.
        self._table = np.full((len(names), len(names), dim), _ABSENT)
        for i, equation in enumerate(equations):
            lowered = self._lowering.lowered(equation, f"the equation of {names[i]}")
            for j, orders in self._slopes.terms(lowered):
                self._table[i, j] = np.maximum(self._table[i, j], orders)
        is_keyed = system.is_keyed(bc)
        given = system.each(bc, "bc") if is_keyed else [bc] * len(names)
        faces = [None if own is None else conditions_by_face(own, dim) for own in given]
        self.is_multiplier = self._multipliers([is_keyed and _has_any(f) for f in faces], has_start)
        for i in range(len(names)) if has_start else ():
            if not self.is_multiplier[i]:
                self._table[i, i] = np.maximum(self._table[i, i], 0)
        self._own = np.maximum(np.einsum("iik->ik", self._table), 0)
        highest = np.maximum(self._table.max(axis=0), 0)
        self.orders = np.where(self._own >= HIGHEST_ORDER, self._own, highest)
        self.orders[self.is_multiplier] = 0
        self.is_periodic = [
            any(isinstance(c, Periodic) for own in faces if own for c in own[Face(axis, 1)])
            for axis in range(dim)
        ]
        self.poles: list[Face] = []
        self.weak: list[WeakCondition] = []
        self.constraints: list[list[list[Constraint]]] = [[] for _ in names]
        for axis in range(dim):
            lists = [self._listed(i, axis, own, is_keyed) for i, own in enumerate(faces)]
            if not self.is_periodic[axis]:
                self._check_count(axis, lists)
            for i, (low, high) in enumerate(lists):
                self.constraints[i].append(self._constraints(i, axis, low, high))

    def adopt_partner(self, index: int, equation: Expression) -> int | None:
        """The unknown v, if that of an index has the equation λu = a v + b u with constants.

        v then meets u's conditions, which it is given. Without them it would have spurious modes.
        """
        terms = self._slopes.terms(self._lowering.lowered(equation, "an equation"))
        others = {j for j, _ in terms} - {index}
        is_plain = all(c.value is not None and not any(orders) for (_, orders), c in terms.items())
        if not is_plain or len(others) != 1 or not self.orders[index].any():
            return None
        (other,) = others
        if self.orders[other].any() or self.is_multiplier[other]:
            return None
        self.constraints[other], self.orders[other] = self.constraints[index], self.orders[index]
        return other

    def _multipliers(self, has_bc: list[bool], has_start: Sequence[bool] | None) -> list[bool]:
        """Those that their own equations lack, which constrain unknowns that have no such lack."""
        is_in = self._table[:, :, 0] >= 0
        is_primal = is_in.diagonal()
        found = []
        for i, own in enumerate(is_primal):
            # u_t = v is no constraint on v, if u has a state or a second derivative.
            is_driven = bool(has_start and has_start[i]) or self._table[:, i].max() >= HIGHEST_ORDER
            is_ode = is_driven and self._table[i].max() == 0
            is_linked = bool((is_in[i] & is_primal).any() and (is_in[:, i] & is_primal).any())
            found.append(is_linked and not (own or has_bc[i] or is_ode))
        return found

    def _listed(
        self, i: int, axis: int, faces: Mapping[Face, list[Any]] | None, is_own: bool
    ) -> tuple[list[Any], list[Any]]:
        """An unknown's conditions on the two faces of an axis."""
        needs_some = self._own[i, axis] > 0 or self.orders[i, axis] >= HIGHEST_ORDER
        if self.is_multiplier[i] or not (needs_some or (faces and is_own)):
            return [], []
        if faces is None:
            default = Periodic() if self.is_periodic[axis] else Dirichlet(0)
            return [default], [default]
        return faces[Face(axis, -1)], faces[Face(axis, 1)]

    def _check_count(self, axis: int, lists: Sequence[tuple[list[Any], list[Any]]]) -> None:
        """Compare the number of conditions with the degree of the determinant of the symbol."""
        from scipy.optimize import linear_sum_assignment  # slow to import, and only systems need it

        orders, names = self._table[:, :, axis], self._system.names
        rows, columns = linear_sum_assignment(orders, maximize=True)
        if (needed := int(orders[rows, columns].sum())) < 0:
            lacking = names[columns[orders[rows, columns].argmin()]]
            raise ProblemError(
                f"the equations do not determine {lacking}: too few of them contain it"
            )
        if sum(len(low) + len(high) for low, high in lists) == needed:
            return
        name = axis_name(axis)
        counts = "; ".join(
            f"{unknown} has {len(low)} on {name}- and {len(high)} on {name}+"
            for unknown, (low, high) in zip(names, lists)
        )
        hint = "" if needed else f", and the box has {counted(self._dim, 'dimension')}"
        multipliers = " and ".join(compress(names, self.is_multiplier))
        note = multipliers and f". {multipliers} can have none, being absent from its own equation"
        given = sum(len(low) + len(high) for low, high in lists)
        raise ProblemError(
            f"the order in {name} is {needed}{hint}, so that axis needs "
            f"{counted(needed, 'boundary condition')}, but has {given}: {counts} "
            "(a list gives a face several, "
            f"[] none, and the default is Dirichlet(0)){note}"
        )

    def _constraints(self, i: int, axis: int, low: list[Any], high: list[Any]) -> list[Constraint]:
        order, name = int(self.orders[i, axis]), self._system.names[i]
        if self.is_periodic[axis]:
            if not all(isinstance(one, Periodic) for one in low + high) or len(low) != len(high):
                raise ProblemError(
                    f"Periodic() must be the only condition of every unknown on both faces of "
                    f"{axis_name(axis)}, but {name} has others"
                )
            return Periodic()._constraints(axis, max(order, HIGHEST_ORDER) if order else 0)
        placed = [(Face(axis, side), c) for side, own in ((-1, low), (1, high)) for c in own]
        if len(placed) > max(order, HIGHEST_ORDER) or (placed and not order):
            raise ProblemError(
                f"{name} has {counted(len(placed), 'condition')} along {axis_name(axis)}, but its "
                f"order there is {order}: give each unknown conditions of its own, or eliminate "
                "one to get an equation of higher order"
            )
        plain = [self._plain(i, face, condition) for face, condition in placed]
        if order > HIGHEST_ORDER:
            if None in plain:
                raise ProblemError(
                    f"the order of {name} in {axis_name(axis)} is {order}, so its conditions there "
                    f"must be linear in {name} and its normal derivatives, with constant weights"
                )
            return axis_constraints(axis, order, plain[: len(low)], plain[len(low) :])
        rows = [self._imposed(i, face, c, own) for (face, c), own in zip(placed, plain)]
        if order == 0 or (len(rows) == order == self._own[i, axis] == 1 and rows[0].row.weights):
            return rows
        faces = [Face(axis, side) for side, own in ((-1, low), (1, high)) if not own]
        return [*rows, *map(_free, faces)][:HIGHEST_ORDER]

    def _plain(self, i: int, face: Face, condition: Any) -> FaceCondition | None:
        """The condition as constant weights of the unknown's normal derivatives, if it has such."""
        if not isinstance(condition, FaceCondition | Condition):
            raise ProblemError(f"Periodic() must be on both faces of {axis_name(face.axis)}")
        if isinstance(condition, FaceCondition) and condition._has_constant_weights:
            return condition
        unknown, expression = self._system.unknowns[i], self._expression(i, face, condition)
        if expression.unknowns != unknown.unknowns or not is_linear(expression):
            return None
        weights, known = {}, -substitute(expression, unknown, ZERO)
        for (_, orders), weight in self._terms(expression, face).items():
            if weight.value is None or sum(orders) > orders[face.axis]:
                return None
            weights[sum(orders)] = weight.value * face.side ** sum(orders)
        if any(isinstance(node, Derivative) for node in nodes(known)):
            return None
        return FaceCondition(weights, to_data(known))

    def _expression(self, i: int, face: Face, condition: Any) -> Expression:
        own = condition._expression_for(self._system.unknowns[i])
        return self._system.expression(own, f"the condition on {face.name}")

    def _terms(self, expression: Expression, face: Face) -> dict[Any, Expression]:
        lowered = self._lowering.lowered(expression, f"the condition on {face.name}", face)
        return self._slopes.terms(lowered)

    def _imposed(self, i: int, face: Face, condition: Any, plain: Any) -> Constraint:
        """The constraint of a condition on an axis of order 1 or 2, or a free one and a `weak`."""
        axis, name = face.axis, self._system.names[i]
        if isinstance(condition, Bounded):
            self.poles += [face] * (face not in self.poles)
            return _free(face)
        if plain is not None and [*plain._weights] == [0]:
            return plain._constraint(face)
        expression = self._expression(i, face, condition)
        own = (orders for j, orders in self._terms(expression, face) if j == i)
        order = max((sum(one) for one in own if sum(one) == one[axis]), default=-1)
        if order < 0:
            raise ProblemError(
                f"the condition of {name} on {face.name} has neither {name} nor its normal "
                "derivative in it: give it to an unknown that it has"
            )
        if order >= self.orders[i, axis]:
            raise ProblemError(
                f"the condition of {name} on {face.name} has a derivative of order {order}; it "
                f"must be below the order in {axis_name(axis)}, which is {self.orders[i, axis]}"
            )
        is_own = self._own[i, axis] == self.orders[i, axis]
        carrier = i if is_own else int(self._table[:, i, axis].argmax())
        self.weak.append(WeakCondition(expression, face, i, order, carrier))
        return _free(face)


def _free(face: Face) -> Constraint:
    return Constraint(
        BoundaryRow((), float(face.side < 0), float(face.side > 0)), face, 0.0, face.name
    )


def _has_any(faces: Mapping[Face, list[Any]] | None) -> bool:
    return any(not isinstance(c, Periodic) for own in (faces or {}).values() for c in own)
