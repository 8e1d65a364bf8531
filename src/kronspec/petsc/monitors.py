"""Monitors that put the steps of PETSc's solvers on the status line, if there is one."""

from typing import Any

from ..parallel import status


def show_newton_steps(snes: Any) -> None:
    """Add the monitors to a SNES and its KSP."""
    if status.is_shown():
        snes.setMonitor(lambda _, step, __: status.note(status.Level.STEP, f"step {step + 1}"))
        snes.ksp.setMonitor(note_iteration)


def show_restarts(eps: Any) -> None:
    """Add the monitor to an EPS."""

    def monitor(_: Any, restarts: int, found: int, *__: Any) -> None:
        status.note(status.Level.STEP, f"{found} eigenvalues after {restarts} restarts")

    if status.is_shown():
        eps.setMonitor(monitor)


def note_iteration(ksp: Any, iteration: int, norm: float) -> None:
    """The monitor of a KSP."""
    status.note(status.Level.ITERATION, f"iteration {iteration}, residual {norm:.0e}")
