"""The parts of an expression that is linear in u, in its time derivatives and in the eigenvalue."""

from typing import NamedTuple

from .calculus import directional_derivative, partial_derivative, substitute
from .expression import EIGENVALUE, U_T, U_TT, ZERO, Expression, U
from .operators import Operator


class LinearEquation(NamedTuple):
    """The equation inertia · u_tt + rate · u_t + L u − λ (B u + stray) = source.

    L and B keep their divergence form. The other parts are known expressions. `stray` is what
    multiplies λ without u, which no eigenproblem may have.
    """

    inertia: Expression
    rate: Expression
    L: Operator
    B: Operator
    stray: Expression
    source: Expression

    @property
    def has_time_derivative(self) -> bool:
        return self.inertia.value != 0 or self.rate.value != 0


def split_linear(expression: Expression) -> LinearEquation:
    """The parts of the equation `expression` = 0."""
    plain = expression
    for unknown in (U_TT, U_T, EIGENVALUE):
        plain = substitute(plain, unknown, ZERO)
    with_eigenvalue = -partial_derivative(expression, EIGENVALUE)
    return LinearEquation(
        inertia=partial_derivative(expression, U_TT),
        rate=partial_derivative(expression, U_T),
        L=Operator(directional_derivative(plain, U, U)),
        B=Operator(directional_derivative(with_eigenvalue, U, U)),
        stray=substitute(with_eigenvalue, U, ZERO),
        source=-substitute(plain, U, ZERO),
    )
