"""The Jacobian of a TS, and solves with it at other shifts than the scheme's."""

from typing import Any

import numpy as np

from ..._types import Array
from ...discretize.discrete_problem import DiscreteProblem
from ...errors import ConvergenceError
from ...petsc.error_translation import reason_name
from ...petsc.low_order.choice import PCChoice
from ...petsc.mats.aij import taken_type
from ...petsc.mats.shell import replace_operator
from ...petsc.runtime import PETSc
from ...petsc.vectors import solved


class ShiftedSolver:
    """Solves with A + shift M by the KSP and the Mat of a TS, between its steps.

    They so obey the user's options, and need no new decomposition.
    With a `choice`, a solve may change the PC. Methods are collective.

    Attributes
    ----------
    shift : float or None
        That of the Mat now, or None if PETSc may have changed the Mat.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        ksp: Any,
        mat: Any,
        shift: float,
        choice: PCChoice | None = None,
    ) -> None:
        self.discrete, self.ksp, self._mat, self._choice = discrete, ksp, mat, choice
        self.shift: float | None = shift

    def move_to(self, discrete: DiscreteProblem) -> None:
        """Take the problem at another time."""
        if discrete is not self.discrete:
            self.discrete, self.shift = discrete, None

    def set_shift(self, shift: float) -> None:
        if shift != self.shift:
            replace_operator(self._mat, self.discrete.jacobian(shift, keep_pencils=True))
            self.shift = shift

    def solve(self, shift: float, rhs: Array, rtol: float = 0.0) -> Array:
        """The slab of the solution, to the KSP's tolerance or to a looser `rtol`."""
        self.set_shift(shift)
        dtype = taken_type(self._mat, self.discrete.stiffness)
        is_real = self.discrete.stiffness.dtype.kind == "f" and not np.iscomplexobj(rhs)
        solution = self._solve_held(rhs.astype(dtype, copy=False), rtol)
        return solution.real if is_real else solution

    def _solve_held(self, rhs: Array, rtol: float) -> Array:
        shape, ksp = self.discrete.trial.shape, self.ksp
        own_rtol = ksp.getTolerances()[0]
        try:
            ksp.setTolerances(rtol=max(rtol, own_rtol))
            solution = solved((self._choice or ksp).solve, rhs, shape, self.discrete.comm)
        finally:
            ksp.setTolerances(rtol=own_rtol)
        if ksp.getConvergedReason() < 0:
            reason = reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
            raise ConvergenceError(
                f"the time stepping did not converge: a linear solve ended with {reason}"
            )
        return solution
