"""The true residual of each implicit stage of a TS."""

from typing import Any

from ..errors import ConvergenceError


class StageWatch:
    """One linear solve makes a stage, and options such as a lagged Jacobian can spoil it unseen."""

    def __init__(self, snes: Any, rtol: float) -> None:
        self._allowed = max(1e-7, 100 * rtol)
        self._stages: list[list[float]] = []
        self.residual = 0.0
        snes.setMonitor(self._record)

    def _record(self, snes: Any, iteration: int, norm: float) -> None:
        if iteration == 0:
            self._stages.append([])
        self._stages[-1].append(norm)

    def check(self, size: float, time: float) -> None:
        """Call after each step. `size` is that of the equation's terms, which sets its rounding."""
        stages, self._stages = self._stages, []
        for norms in stages:
            self.residual = norms[-1] / (max(norms[0], size) or 1.0)
            if not norms[-1] <= self._allowed * norms[0] + 1e-11 * size:
                raise ConvergenceError(
                    f"the step to t = {time:.6g} did not converge: its solve left "
                    f"{norms[-1] / norms[0]:.1e} of the residual. Check the -ksp_, -pc_ and "
                    "-snes_ options"
                )
