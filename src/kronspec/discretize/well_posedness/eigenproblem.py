"""Whether L u = λ B u has separate eigenvalues to find."""

from ...errors import ProblemError
from ...fields.box import Face, axis_name
from .equation import BoundEquation
from .evolution import NO_DEGENERATE_DIFFUSION


def check_eigenproblem(equation: BoundEquation) -> None:
    """Raise `ProblemError` if there are no eigenvalues, or none that stand apart. Collective."""
    for axis, degeneracy in equation.degeneracies.items():
        if len(equation.axes) <= 1:
            raise degeneracy.refusal("the equation is singular there")
        if equation.orders[axis] % 2 == 0:
            raise degeneracy.refusal(NO_DEGENERATE_DIFFUSION)
    for axis in equation.axes:
        split = equation.split(axis)
        if split is not None and 0 in split:
            raise ProblemError(
                f"there are no eigenvalues: all the conditions along {axis_name(axis)} are on "
                f"{Face(axis, -1 if split[0] else 1).name}, which makes an initial value problem "
                "that only zero solves. Give both faces a condition, or use Periodic()"
            )
