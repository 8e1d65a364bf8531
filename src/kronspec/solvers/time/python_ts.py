"""A TS whose steps are kronspec's own."""

from collections.abc import Callable
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._types import Comm
from ...petsc.runtime import PETSc


def python_ts(step: Callable[[Any], None], comm: Comm, prefix: str, cleanup: ExitStack) -> Any:
    """A TS of type python that lands on its last time, and lives until `cleanup` closes."""
    ts = PETSc.TS().createPython(SimpleNamespace(step=step), comm)
    cleanup.callback(ts.destroy)
    ts.setOptionsPrefix(prefix or None)
    ts.setMaxSteps(np.iinfo(np.int32).max)
    ts.setFromOptions()
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    return ts
