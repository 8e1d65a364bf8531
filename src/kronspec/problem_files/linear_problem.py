"""One linear equation of a problem file, as a call with an operator."""

from ..equations.expression import ONE
from ..equations.formula import to_data
from ..equations.linear_equation import LinearEquation
from ..equations.operators import Operator
from ..errors import ProblemError
from .document import Entries
from .reader import Reader
from .tables import BOTH_RATES, INHOMOGENEOUS, Call, match_tables, read_eigen, read_time


def linear_call(top: Entries, reader: Reader, equation: LinearEquation) -> Call:
    """The entry point that an equation calls for, with the arguments from it and its table."""
    (name,) = reader.unknowns.names
    if not equation.L._monomials:
        raise ProblemError(f"the equation has no term in {name}, such as lap({name})")
    has_rate, has_eigenvalue = equation.has_time_derivative, bool(equation.B._monomials)
    match_tables(top, name, has_rate, has_eigenvalue)
    if equation.stray.value != 0 or (has_eigenvalue and (has_rate or equation.source.value != 0)):
        raise ProblemError(INHOMOGENEOUS.format(name))
    if has_eigenvalue:
        count, keywords = read_eigen(top["eigen"], reader)
        return Call("eigs", (equation.L, count), {"B": equation.B, **keywords})
    if has_rate:
        return _evolution(top, reader, equation, name)
    return Call("solve", (equation.L, to_data(equation.source)), {})


def _evolution(top: Entries, reader: Reader, equation: LinearEquation, name: str) -> Call:
    is_wave = equation.inertia.value != 0
    if is_wave and equation.rate.value != 0:
        raise ProblemError(BOTH_RATES.format(name))
    initial, times, keywords = read_time(top["time"], reader, [name], is_wave)
    leading = equation.inertia if is_wave else equation.rate
    operator = Operator(-ONE / leading * equation.L._expression)
    try:
        operator._at(0.0)
    except ProblemError as error:
        rate = f"{name}_tt" if is_wave else f"{name}_t"
        raise ProblemError(f"a coefficient, divided by that of {rate}, at t = 0: {error}") from None
    keywords["f"] = to_data(equation.source / leading)
    return Call("evolve", (operator, initial, times), keywords)
