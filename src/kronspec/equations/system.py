"""The unknowns and the equations that a user gave, and a single linear one as an operator."""

from collections.abc import Mapping
from typing import Any

from ..errors import ProblemError
from .calculus import directional_derivative, is_linear, substitute
from .conditions import Condition, FaceCondition
from .expression import (
    NORMAL,
    TIME,
    ZERO,
    Derivative,
    Expression,
    Impulse,
    U,
    Unknown,
    as_expression,
    nodes,
)
from .operators import Operator


def is_system(equation: Any) -> bool:
    """Whether what a user gave as the equation is an expression or a dict of them."""
    return isinstance(equation, Expression | Mapping)


class System:
    """One expression for each unknown.

    Attributes
    ----------
    unknowns : list of Unknown
    equations : list of Expression
    is_single : bool
        Whether the user gave an expression and no dict, and so gets fields and no dicts.
    """

    def __init__(self, given: Expression | Mapping[Any, Any]) -> None:
        self.is_single = isinstance(given, Expression)
        if isinstance(given, Expression):
            if len(names := sorted(given.unknowns)) != 1:
                raise ProblemError(
                    f"there is 1 equation for the unknowns {', '.join(names)}: a system is a dict "
                    "from each unknown to its equation"
                    if names
                    else "the equation has no unknown: apply the operator to an Unknown"
                )
            given = {names[0]: given}
        if not given:
            raise ProblemError("the system has no equations")
        self.unknowns = [key if isinstance(key, Unknown) else Unknown(key) for key in given]
        self.equations = [
            self.expression(equation, f"the equation of {key}") for key, equation in given.items()
        ]

    @property
    def names(self) -> list[str]:
        return [unknown.name for unknown in self.unknowns]

    def expression(self, value: Any, label: str) -> Expression:
        """Data or an expression in this system's unknowns, as a node of the tree."""
        expression = as_expression(value, label)
        if stray := sorted(expression.unknowns - {*self.names}):
            raise ProblemError(
                f"{label} has the unknown {stray[0]}, which has no equation: there are equations "
                f"for {', '.join(self.names)}"
            )
        return expression

    def is_keyed(self, given: Any) -> bool:
        """Whether something is a dict by unknown, as opposed to one by face."""
        keys = given if isinstance(given, Mapping) else ()
        return any(isinstance(key, Unknown) or key in self.names for key in keys)

    def each(self, given: Any, label: str, default: Any = None) -> list[Any]:
        """A value for each unknown, from a dict by unknown or from one value for them all."""
        if not isinstance(given, Mapping):
            return [default if given is None else given] * len(self.unknowns)
        for key in given:
            if key not in self.names:
                raise ProblemError(
                    f"{label} has the key {key!r}, which is none of the unknowns, "
                    f"{', '.join(self.names)}"
                )
        return [given.get(name, default) for name in self.names]

    def with_sources(self, f: Any, sign: int) -> list[Expression]:
        """The equations, with a multiple of the user's `f` added."""
        sources = zip(self.equations, self.each(f, "f", 0))
        return [equation + self.expression(one, "the source") * sign for equation, one in sources]

    def result(self, fields: list[Any]) -> Any:
        """A field for each unknown, in the form that the user expects."""
        return fields[0] if self.is_single else dict(zip(self.unknowns, fields))


def as_linear(system: System, equation: Expression, bc: Any) -> tuple[Operator, Expression] | None:
    """L and g of an equation L u + g, if `solve` could take it as an operator with this `bc`."""
    if not (system.is_single and is_linear(equation) and _is_plain(bc)):
        return None
    unknown = system.unknowns[0]
    linear, known = (
        directional_derivative(equation, unknown, U),
        substitute(equation, unknown, ZERO),
    )
    derivatives = (node for node in nodes(equation) if isinstance(node, Derivative))
    if any(node.axis == NORMAL or not node.unknowns for node in derivatives):
        return None
    if Impulse.NAME in linear.symbols or any(isinstance(one, Derivative) for one in nodes(known)):
        return None
    return Operator(linear), known


def as_linear_pencil(system: System, mass: Any, bc: Any) -> tuple[Operator, Any] | None:
    """L and B of an eigenproblem, if `eigs` could take them as operators with this `bc`."""
    given = [
        system.equations[0],
        *([system.expression(mass, "B")] if getattr(mass, "unknowns", None) else []),
    ]
    parts = [as_linear(system, one, bc) for one in given]
    if any(part is None or part[1].value != 0 for part in parts):
        return None
    operators = [part[0] for part in parts if part]
    return operators[0], operators[1] if operators[1:] else mass


def refuse_time(expressions: list[Expression]) -> None:
    """Raise `ProblemError` if a stationary problem has the time in it."""
    if any(TIME.name in expression.symbols for expression in expressions):
        raise ProblemError("the problem has the time t in it, which only evolve gives")


def _is_plain(bc: Any) -> bool:
    if isinstance(bc, Mapping | list | tuple):
        return all(map(_is_plain, bc.values() if isinstance(bc, Mapping) else bc))
    return not (isinstance(bc, Condition) or (isinstance(bc, FaceCondition) and bc._has_unknowns))
