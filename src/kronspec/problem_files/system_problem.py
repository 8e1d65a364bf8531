"""A problem file's nonlinear equation or system, as a call with expressions."""

from typing import Any

from ..equations.calculus import directional_derivative, is_linear, partial_derivative, substitute
from ..equations.conditions import Condition, Periodic
from ..equations.expression import EIGENVALUE, ONE, ZERO, Expression, U, Unknown
from ..errors import ProblemError
from .boundary import Conditions
from .declarations import Equation
from .document import Entries
from .linearity import parameters_in
from .reader import Reader
from .tables import BOTH_RATES, INHOMOGENEOUS, Call, match_tables, read_eigen, read_time


def system_call(top: Entries, reader: Reader, equations: list[Equation], bc: Conditions) -> Call:
    """The entry point that the equations call for, with the arguments from them and its table."""
    if reader.unknowns.is_single:
        (only,) = equations
        equations = [only._replace(expression=substitute(only.expression, U, Unknown(only.name)))]
    for equation in equations:
        if not {*reader.unknowns.names} & equation.expression.unknowns and "time" not in top:
            raise equation.entry.error("this equation has no term in an unknown", equation.text)
    moving = [e for e in equations if {*parameters_in(e.expression)} - {"lambda"}]
    spectral = [e for e in equations if EIGENVALUE.name in e.expression.unknowns]
    first = (moving or spectral or equations)[0]
    with first.placing_errors():
        match_tables(top, first.name, bool(moving), bool(spectral))
        if moving and spectral:
            raise ProblemError(INHOMOGENEOUS.format("an unknown"))
    if spectral:
        return _eigenproblem(top, reader, equations, bc)
    if moving:
        return _evolution(top, reader, equations, bc)
    return Call("solve", (_as_argument({e.name: e.expression for e in equations}),), {})


def free_levels(equations: list[Equation], bc: Conditions) -> list[str]:
    """The unknowns without conditions to which a constant could be added, such as a pressure."""
    written = [equation.expression for equation in equations] + _general_conditions(bc)
    return [
        name
        for name, expression, *_ in equations
        if not (name in expression.unknowns or _has_conditions(name, bc))
        and f"{name}_t" not in parameters_in(expression)
        and f"{name}_tt" not in parameters_in(expression)
        and all(directional_derivative(one, Unknown(name), ONE).value == 0 for one in written)
    ]


def _general_conditions(bc: Conditions) -> list[Expression]:
    listed = (one for faces in bc.values() for own in faces.values() for one in own)
    return [one._expression for one in listed if isinstance(one, Condition)]


def _has_conditions(name: str, bc: Conditions) -> bool:
    return any(not isinstance(one, Periodic) for own in bc.get(name, {}).values() for one in own)


def _as_argument(by_name: dict[str, Expression]) -> Any:
    return by_name if len(by_name) > 1 else next(iter(by_name.values()))


def _with_own_unknown(expression: Expression, name: str) -> Expression:
    """The same function, written so that the unknown is not taken for a multiplier."""
    return expression if name in expression.unknowns else expression + Unknown(name) - Unknown(name)


def _eigenproblem(top: Entries, reader: Reader, equations: list[Equation], bc: Conditions) -> Call:
    operators, masses = {}, {}
    for equation in equations:
        name, expression = equation.name, equation.expression
        operator = substitute(expression, EIGENVALUE, ZERO)
        masses[name] = mass = -partial_derivative(expression, EIGENVALUE)
        with equation.placing_errors():
            for part in (operator, mass):
                _require_linear_and_homogeneous(part, reader.unknowns.names)
        operators[name] = operator if mass.value == 0 else _with_own_unknown(operator, name)
    if not all(map(is_linear, _general_conditions(bc))):
        raise top["boundary"].error("the conditions of an eigenproblem must be linear")
    count, keywords = read_eigen(top["eigen"], reader)
    return Call("eigs", (_as_argument(operators), count), {"B": _as_argument(masses), **keywords})


def _require_linear_and_homogeneous(expression: Expression, names: list[str]) -> None:
    if not is_linear(expression):
        raise ProblemError("this is nonlinear, and an eigenproblem must be linear")
    for name in names:
        expression = substitute(expression, Unknown(name), ZERO)
    if expression.value != 0:
        raise ProblemError(INHOMOGENEOUS.format("an unknown"))


def _evolution(top: Entries, reader: Reader, equations: list[Equation], bc: Conditions) -> Call:
    sides, orders = {}, dict[str, int]()
    for equation in equations:
        with equation.placing_errors():
            sides[equation.name], order = _solved_for_rate(equation, reader)
            if order and {*orders.values()} - {order}:
                raise ProblemError(
                    "the equations must all have first time derivatives, or all second ones: make "
                    "the velocity an unknown, as in u_t = v and v_t = lap(u)"
                )
        orders |= {equation.name: order} if order else {}
    for equation in equations:
        if equation.name not in orders:
            with equation.placing_errors():
                _require_constraint(equation, [*orders], bc)
    initial, times, keywords = read_time(top["time"], reader, [*orders], 2 in orders.values())
    return Call("evolve", (_as_argument(sides), initial, times), keywords)


def _solved_for_rate(equation: Equation, reader: Reader) -> tuple[Expression, int]:
    """What an unknown's time derivative equals, and its order. A constraint has order 0."""
    name, expression = equation.name, equation.expression
    rates = {1: reader.unknowns.rates[name], 2: reader.unknowns.accelerations[name]}
    own = {order: rate for order, rate in rates.items() if rate.name in expression.unknowns}
    spelt = [rate.name.strip("<>") for rate in own.values()]
    if others := [word for word in parameters_in(expression) if word not in spelt]:
        raise ProblemError(
            f"this is the equation of {name}, so it can have {name}_t or {name}_tt, but no "
            f"{others[0]}"
        )
    if len(own) > 1:
        raise ProblemError(BOTH_RATES.format(name))
    for order, rate in own.items():
        if (factor := partial_derivative(expression, rate)).value == 0:
            raise ProblemError(f"the factor of {name}_{'t' * order} is 0")
        return _with_own_unknown(-substitute(expression, rate, ZERO) / factor, name), order
    return expression, 0


def _require_constraint(equation: Equation, evolving: list[str], bc: Conditions) -> None:
    """Refuse an equation without a time derivative that `evolve` would give one."""
    name, present = equation.name, equation.expression.unknowns
    if name in present or not present & {*evolving}:
        raise ProblemError(
            f"this equation has no {name}_t, so it must be a constraint on the unknowns that "
            f"evolve, without {name} itself, as div(U) = 0 is for a pressure"
        )
    if _has_conditions(name, bc):
        raise ProblemError(f"this equation is a constraint, so {name} takes no boundary conditions")
