"""The values of lowered expressions on the grid and on its faces."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._types import Array, Shape
from ...equations.expression import TIME, Expression, Impulse, Operation
from ...equations.jets import Datum, Divergence, Jet, Level, Mapped, OnFace, Penalty, Rate
from ...errors import ProblemError
from ...fields.box import Face
from ...fields.sampling.delta import delta_kernel
from ...parallel.messages import allgather
from .discrete_system import DiscreteSystem
from .quadrature import Quadrature
from .stacks import mixed

_ORDERED = np.maximum, np.minimum, np.heaviside, np.hypot, np.arctan2, np.cbrt, np.logaddexp


class Instant:
    """The times of a stack of states, and their time derivative: `matrix` · values − `offsets`.

    A stationary problem has neither.
    """

    def __init__(
        self,
        times: Sequence[float] = (0.0,),
        matrix: Array | None = None,
        offsets: Sequence[Any] = (),
    ) -> None:
        self.times, self.matrix, self.offsets = list(times), matrix, offsets
        self.known: dict[tuple[Expression, object], Any] = {}


class Jets:
    """The derivatives of some stacks on the grid, which share their first mode products.

    The stacks are of coefficients, or else `are_unknowns` of the trial functions.
    """

    def __init__(
        self, system: DiscreteSystem, stacks: Mapping[int, Array], are_unknowns: bool = False
    ) -> None:
        self._system, self.stacks, self._are_unknowns = system, stacks, are_unknowns
        self._products: dict[tuple[Any, ...], Array] = {}

    def __call__(self, index: int, orders: Shape | None = None, face: Face | None = None) -> Array:
        system, dim = self._system, self._system.space.dim
        owner = system.unknowns[index] if self._are_unknowns else system.quadrature
        stack, key = self.stacks[index], (index,)
        for axis in sorted(range(dim), key=lambda k: not face or k != face.axis):
            step = (
                axis,
                orders[axis] if orders else 0,
                face.side if face and face.axis == axis else 0,
            )
            if (key := (*key, step)) not in self._products:  # type: ignore[assignment]
                self._products[key] = owner.values(*step)(stack)
            stack = self._products[key]
        return stack

    def clear(self) -> None:
        """Let go of the products."""
        self._products.clear()

    def level(self, index: int) -> Array:
        """The weighted mean of each tensor of a stack, as a stack."""
        quadrature = self._system.quadrature
        means = self._system.level_weights[index] * quadrature.marginal(self(index))
        return quadrature.grid().constant(1.0)[:, None] * means.reshape(
            -1, *[1] * (len(quadrature.bases) - 1)
        )


def mapped_values(
    leaf: Mapped,
    face: Face | None,
    quadrature: Quadrature,
    inner: Callable[[Any, Face | None], Any],
) -> Array | None:
    """The values of a leaf, from a function that gives those of expressions, or None for zero."""

    def with_delta(own: Face, sign: int = 1) -> Array:
        return quadrature.delta(own)(sign * quadrature.full(inner(leaf.inner, own), own))

    if isinstance(leaf, OnFace):
        return None if inner(leaf.inner, leaf.face) is None else with_delta(leaf.face)
    assert isinstance(leaf, Divergence)
    if (source := inner(leaf, None) if face else inner(leaf.inner, None)) is None:
        return None
    if face:
        return quadrature.trace(face)(source)
    result = quadrature.derivative(leaf.axis)(quadrature.full(source))
    for own in quadrature.flux_faces:
        if own.axis == leaf.axis:
            result = result + with_delta(own, own.side)
    return result


class Evaluation:
    """Expressions at a stack of states. Each is evaluated once. The methods are collective."""

    def __init__(self, system: DiscreteSystem, stacks: Sequence[Array], instant: Instant) -> None:
        self.system, self.stacks, self.instant = system, stacks, instant
        self.jets = Jets(system, dict(enumerate(stacks)))
        self._known: dict[tuple[Expression, object], Any] = {}

    def __call__(self, expression: Expression, face: Face | None = None) -> Any:
        """A number, or a stack that broadcasts. Do not change it."""
        if expression.value is not None:
            return expression.value
        if (expression, face) not in self._store(expression):
            with np.errstate(all="ignore"):  # `domain_fault` names a value that is not finite
                for node in self.system.problem.steps(expression):
                    if (node, face) not in (store := self._store(node)):
                        store[node, face] = self._computed(node, face)
        return self._store(expression)[expression, face]

    def _store(self, node: Expression) -> dict[tuple[Expression, object], Any]:
        if node.unknowns:
            return self._known
        return self.instant.known if TIME.name in node.symbols else self.system.known

    def _computed(self, node: Expression, face: Face | None) -> Any:
        system, instant, quadrature = self.system, self.instant, self.system.quadrature
        if isinstance(node, Operation):
            operands = [self._store(one)[one, face] for one in node.operands]
            if node.function in _ORDERED and any(map(np.iscomplexobj, operands)):
                raise ProblemError(
                    "a comparison, or a function of reals, has a complex value: use .real or abs"
                )
            return node.function(*operands)
        if isinstance(node, Jet):
            return self.jets(node.index, node.orders, face)
        if isinstance(node, Mapped):
            return mapped_values(node, face, quadrature, self)
        if isinstance(node, Rate):
            if instant.matrix is None:
                return 0.0
            return mixed(instant.matrix, self.jets(node.index)) - instant.offsets[node.index]
        if isinstance(node, Datum):
            times, grid = instant.times[: None if node.moves else 1], quadrature.grid(face)
            slabs = [system.problem.sampler(node, time)(grid) for time in times]
            return np.stack(np.broadcast_arrays(*slabs), axis=1)
        if isinstance(node, Level):
            return self.jets.level(node.index)
        if isinstance(node, Impulse):
            grid = quadrature.grid(face)
            return grid.along(node.axis, delta_kernel(grid, node.axis, node.position))[:, None]
        return quadrature.penalty(node.face) if isinstance(node, Penalty) else node.value

    def residual(self, form: Sequence[Expression]) -> list[Array]:
        """The integral of each equation against its test functions."""
        full, count = self.system.quadrature.full, self.stacks[0].shape[1]
        with np.errstate(all="ignore"):
            pairs = zip(self.system.unknowns, form)
            return [unknown.tested(full(self(one), None, count)) for unknown, one in pairs]

    def domain_fault(self) -> str:
        """The first operation so far that had finite arguments and no finite value, in words."""
        stores = self.system.known, self.instant.known, self._known
        entries = (item for store in stores for item in store.items())
        faults = (self._fault(node, face, values) for (node, face), values in entries)  # type: ignore[arg-type]
        found = allgather(self.system.comm, next(filter(None, faults), ""))
        return next(filter(None, found), "a value overflows")

    def _fault(self, node: Expression, face: Face | None, values: Any) -> str:
        if not isinstance(node, Operation) or np.isfinite(values).all():
            return ""
        full, grid = self.system.quadrature.full, self.system.quadrature.grid(face)
        values = full(values, face)
        first, stage, *others = np.unravel_index(np.isfinite(values).argmin(), values.shape)
        arguments = [
            full(self._store(one)[one, face], face, values.shape[1])[first, stage, *others]
            for one in node.operands
        ]
        if not np.isfinite(arguments).all():
            return ""
        point = (x[i] for x, i in zip(grid.points, (first + grid.slabs.owned.start, *others)))
        return (
            f"{node.function.__name__}({', '.join(f'{a:.3g}' for a in arguments)}) has no finite "
            f"value, at the point ({', '.join(f'{x:.3g}' for x in point)})"
        )
