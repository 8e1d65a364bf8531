"""Boundary conditions, and the constraints that they put on each axis."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

from .._types import Shape
from ..basis.interface import BoundaryRow
from ..errors import ProblemError, counted
from ..fields.box import MAX_GRID_DIMENSION, Face, axis_name, axis_names, lettered
from ..fields.sampling.data import Data, as_number
from .expression import NORMAL, Derivative, Expression, as_expression


class Constraint(NamedTuple):
    """One equation on the boundary: `row` applied to u equals `data`, sampled on `face`.

    `place` names it in messages. If the weights a and b of a Robin condition are `varying`, the row
    has numbers in their place.
    """

    row: BoundaryRow
    face: Face
    data: Data
    place: str
    varying: tuple[Data, Data] | None = None

    @property
    def is_bounded(self) -> bool:
        """Whether it only asks that the solution be finite."""
        return not self.row.weights

    @property
    def data_label(self) -> str:
        return f"the data on {self.place}"


class FaceCondition:
    """The condition Σ_k weights[k] ∂ₙᵏu = data on one face, where n points out of the box."""

    def __init__(self, weights: Mapping[int, complex], data: Data) -> None:
        self._weights = {order: weight for order, weight in weights.items() if weight}
        self._data = data

    _varying: tuple[Data, Data] | None = None

    @property
    def _has_unknowns(self) -> bool:
        return any(getattr(one, "unknowns", None) for one in (self._data, *(self._varying or ())))

    @property
    def _has_constant_weights(self) -> bool:
        return not (self._varying or self._has_unknowns)

    def _expression_for(self, unknown: Expression) -> Expression:
        """The E of the same `Condition`."""
        result = -as_expression(self._data, "boundary data")
        for order, weight in enumerate(self._varying) if self._varying else self._weights.items():
            term = unknown
            for _ in range(order):
                term = Derivative(term, NORMAL)
            result += term * weight
        return result

    def _constraint(self, face: Face) -> Constraint:
        weights = tuple((k, weight * face.side**k) for k, weight in self._weights.items())
        row = BoundaryRow(weights, low=float(face.side < 0), high=float(face.side > 0))
        return Constraint(row, face, self._data, face.name)

    def __repr__(self) -> str:
        terms = []
        for order, weight in self._weights.items():
            name = "u_" + "n" * order if order else "u"
            terms.append(name if weight == 1 else f"{weight:g}*{name}")
        return f"<{type(self).__name__}: {' + '.join(terms)} = {self._data!r}>"


class AxisCondition(ABC):
    """A homogeneous condition that links the two faces of an axis, and is its only one."""

    @abstractmethod
    def _rows(self, order: int) -> list[BoundaryRow]:
        """The boundary rows for an axis along which the operator has this order."""

    def _constraints(self, axis: int, order: int) -> list[Constraint]:
        place = f"{axis_name(axis)} ({type(self).__name__.lower()})"
        return [Constraint(row, Face(axis, 1), 0.0, place) for row in self._rows(order)]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


class Condition:
    """The condition E = 0 on a face, for any expression: oblique, coupled or nonlinear.

    It must contain the unknown that it is given for, or that one's derivative across the face.

    Examples
    --------
    >>> import kronspec as ks
    >>> u = ks.Unknown("u")
    >>> bc = {"x-": ks.Dirichlet(2), "x+": ks.Condition(ks.Dn(u) + u**4)}
    >>> round(float(ks.solve((ks.Dx**2)(u), bc=bc, box=[(0, 1)])(1)), 12)
    1.0
    """

    def __init__(self, E: Expression) -> None:
        if not (isinstance(E, Expression) and E.unknowns):
            raise ProblemError(
                f"Condition takes an expression with an unknown, such as Dn(u) + u**4, not {E!r}"
            )
        self._expression = E

    def _expression_for(self, unknown: Expression) -> Expression:
        return self._expression

    def __repr__(self) -> str:
        return f"<Condition on {', '.join(sorted(self._expression.unknowns))}>"


BoundaryCondition = FaceCondition | AxisCondition | Condition


class Dirichlet(FaceCondition):
    """The condition u = g."""

    def __init__(self, g: Data = 0) -> None:
        super().__init__({0: 1.0}, g)


class Neumann(FaceCondition):
    """The condition ∂ₙu = g, where n points out of the box."""

    def __init__(self, g: Data = 0) -> None:
        super().__init__({1: 1.0}, g)


class Robin(FaceCondition):
    """The condition a u + b ∂ₙu = g, where n points out of the box. All three may be any data.

    A b that varies must not vanish, and then the axis must have order 2.
    """

    def __init__(self, a: Data, b: Data, g: Data = 0) -> None:
        a, b = (w if callable(w) else as_number(w, f"Robin's {n}") for n, w in zip("ab", (a, b)))
        self._varying = (a, b) if callable(a) or callable(b) else None
        super().__init__({k: 1.0 if callable(w) else w for k, w in enumerate((a, b))}, g)
        if not self._weights:
            raise ProblemError("Robin(0, 0, g) is no condition: a or b must be nonzero")

    def _constraint(self, face: Face) -> Constraint:
        return super()._constraint(face)._replace(varying=self._varying)

    def __repr__(self) -> str:
        return f"<Robin: a*u + b*u_n = {self._data!r}>" if self._varying else super().__repr__()


class NormalDerivative(FaceCondition):
    """The condition ∂ₙᵏu = g, where n points out of the box."""

    def __init__(self, k: int, g: Data = 0) -> None:
        if not isinstance(k, Integral) or k < 0:
            raise ProblemError(f"the order of a normal derivative is a whole number, not {k!r}")
        super().__init__({int(k): 1.0}, g)


class Bounded(FaceCondition):
    """The condition that u stays finite, on a face where the equation is singular, as at r = 0.

    It stands for all the conditions of that face, along an axis of order 2.
    """

    def __init__(self) -> None:
        super().__init__({}, 0.0)

    def __repr__(self) -> str:
        return "<Bounded>"


class Periodic(AxisCondition):
    """The condition that u repeats along an axis. It supplies all that the axis needs."""

    def _rows(self, order: int) -> list[BoundaryRow]:
        return [BoundaryRow(((k, 1.0),), low=-1.0, high=1.0) for k in range(order)]


def assign_constraints(bc: Any, orders: Shape) -> list[list[Constraint]]:
    """For each axis, as many constraints as the operator's order along it, from a user's `bc`."""
    on_faces = conditions_by_face(bc, len(orders))
    if any(isinstance(one, Condition) for listed in on_faces.values() for one in listed):
        raise ProblemError(
            "a Condition needs an equation that is an expression: write L(u) in place of the "
            "operator L. A Solver takes none"
        )
    return [
        axis_constraints(axis, order, on_faces[Face(axis, -1)], on_faces[Face(axis, 1)])
        for axis, order in enumerate(orders)
    ]


def conditions_by_face(bc: Any, dim: int) -> dict[Face, list[BoundaryCondition]]:
    """The conditions that a user's `bc` gives each face."""
    table = bc if isinstance(bc, Mapping) else {"*": Dirichlet(0) if bc is None else bc}
    known = [name + side for name in axis_names(dim) for side in ("-", "+", "")] + ["*"]
    listed = {}
    for key, value in table.items():
        if lettered(key) not in known:
            names = ", ".join(map(repr, known))
            names = names if dim <= MAX_GRID_DIMENSION else f"'0-', '0+', '0', …, '{dim - 1}', '*'"
            raise ProblemError(f"unknown face {key!r}; this box has {names}")
        if lettered(key) in listed:
            raise ProblemError(f"bc names {lettered(key)!r} twice, the second time as {key!r}")
        listed[lettered(key)] = _as_list(key, value)
    faces = [Face(axis, side) for axis in range(dim) for side in (-1, 1)]
    return {f: next((listed[key] for key in face_keys(f) if key in listed), []) for f in faces}


def face_keys(face: Face) -> tuple[str, str, str]:
    """The keys of `bc` that cover a face, the most specific first."""
    return face.name, axis_name(face.axis), "*"


def _as_list(key: str, value: Any) -> list[BoundaryCondition]:
    conditions = list(value) if isinstance(value, list | tuple) else [value]
    for condition in conditions:
        if not isinstance(condition, BoundaryCondition):
            raise ProblemError(
                f"bc for {key!r} must be a condition, such as Dirichlet(0) or Periodic(), "
                f"or a list of them, not {condition!r}"
            )
    return conditions


def axis_constraints(axis: int, order: int, low: list[Any], high: list[Any]) -> list[Constraint]:
    """The constraints from the conditions on the two faces of an axis."""
    name = axis_name(axis)
    linking = next((one for one in low + high if isinstance(one, AxisCondition)), None)
    if linking is not None:
        if not all([type(one) for one in face] == [type(linking)] for face in (low, high)):
            call = f"{type(linking).__name__}()"
            raise ProblemError(
                f"{call} must be the only condition on both {name}- and {name}+; "
                f"write {{{name!r}: {call}}}"
            )
        return linking._constraints(axis, order)
    if any(isinstance(one, Bounded) for one in low + high):
        if order != 2:
            raise ProblemError(
                f"Bounded() needs an operator of order 2 in {name}, but this has order {order}. "
                "Write the equation as two of order 2, or give the conditions that the regular "
                "solution meets"
            )
        if len(low) != 1 or len(high) != 1:
            raise ProblemError(
                f"Bounded() stands for all the conditions of its face, so {name}- and {name}+ "
                f"need one each, but have {len(low)} and {len(high)}"
            )
    if len(low) + len(high) != order:
        raise ProblemError(
            f"the operator has order {order} in {name}, so that axis needs "
            f"{counted(order, 'boundary condition')}, but it has {len(low) + len(high)}: "
            f"{len(low)} on {name}- and {len(high)} on {name}+ (a list gives a face several, "
            "[] none, and the key '*' covers the faces not named)"
        )
    constraints = [condition._constraint(Face(axis, -1)) for condition in low]
    constraints += [condition._constraint(Face(axis, 1)) for condition in high]
    for constraint in constraints:
        highest = constraint.row.order
        if highest >= order:
            raise ProblemError(
                f"the condition on {constraint.place} has a derivative of order {highest}; "
                f"it must be below the operator's order in {name}, which is {order}"
            )
    return constraints
