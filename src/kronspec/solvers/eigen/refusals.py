"""What `eigs` refuses, of one equation and of a system alike."""

from collections.abc import Sequence

from ...discretize.problem import Problem
from ...discretize.system.problem import SystemProblem
from ...equations.conditions import Constraint
from ...errors import ProblemError
from ...fields.grid import Grid

SPURIOUS = 0.25  # the relative error at which a mode owes more to the truncation than to the PDE
_FACE_POINTS = 20  # along each axis, to see whether boundary data is zero


def require_homogeneous(
    problem: Problem | SystemProblem, constraints: Sequence[Constraint]
) -> None:
    """Raise `ProblemError` if one of a problem's constraints has data. Collective."""
    for constraint in constraints:
        data = problem.boundary_data(constraint)
        if data.constant == 0:
            continue
        face = Grid.scattered(problem.box, _FACE_POINTS, problem.comm).on_face(constraint.face)
        if data.all_values(face).any():
            raise ProblemError(f"eigs needs homogeneous conditions, but {data.label} is not 0")
