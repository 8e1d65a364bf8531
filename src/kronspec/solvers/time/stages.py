"""The true residual of each implicit stage of a TS."""

import re
from typing import Any

from ...errors import ConvergenceError
from ...petsc.runtime import PETSc

# A stage may leave this share of its residual, or so many times the KSP's rtol if that is more,
_STAGE_RESIDUAL, _RTOL_MARGIN = 1e-7, 100
# plus this share of the size of the equation's terms, for rounding.
_ROUNDING_RESIDUAL = 1e-11


class StageWatch:
    """A monitor on the SNES of a TS, which refuses a stage that was not solved.

    One linear solve makes a stage, and options such as a lagged Jacobian can spoil it unseen.
    Watching adds half to the cost of a step. Where the user has set no such option, only the
    first step after each call of `resume` is watched, unless `always` is set. Only a watched SNES
    forms the residual again after its solve, on which a scheme may depend.
    """

    def __init__(self, snes: Any, rtol: float, always: bool = False) -> None:
        self._snes, self._allowed = snes, max(_STAGE_RESIDUAL, _RTOL_MARGIN * rtol)
        prefix = re.escape(snes.getOptionsPrefix() or "")
        given = (name for name in PETSc.Options().getAll() if "cgs_refinement" not in name)
        is_tuned = any(re.match(f"{prefix}(ksp|pc|snes)_", name) for name in given)
        self._watches_every_step = always or is_tuned
        self._stages: list[list[float]] = []
        self._is_watching = False
        self.residual = 0.0

    def resume(self) -> None:
        """Watch the next step at least."""
        if not self._is_watching:
            self._snes.setMonitor(self._record)
            self._is_watching = True

    def _record(self, snes: Any, iteration: int, norm: float) -> None:
        if iteration == 0:
            self._stages.append([])
        self._stages[-1].append(norm)

    def check(self, size: float, time: float) -> None:
        """Raise `ConvergenceError` if a stage of the last step failed.

        `size` is that of the equation's terms.
        """
        stages, self._stages = self._stages, []
        if self._is_watching and not self._watches_every_step:
            self._snes.monitorCancel()
            self._is_watching = False
        for norms in stages:
            self.residual = norms[-1] / (max(norms[0], size) or 1.0)
            if not norms[-1] <= self._allowed * norms[0] + _ROUNDING_RESIDUAL * size:
                raise ConvergenceError(
                    f"the step to t = {time:.6g} did not converge: its solve left "
                    f"{norms[-1] / norms[0]:.1e} of the residual. Check the -ksp_, -pc_ and "
                    "-snes_ options"
                )
