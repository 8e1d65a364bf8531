"""What kronspec raises and warns about."""

import os
import sys
import warnings
from enum import Enum
from typing import NamedTuple


class ProblemError(ValueError):
    """The problem is ill-posed, malformed or not supported."""


class ConvergenceError(RuntimeError):
    """A solver failed, and there is no answer to return."""


class AccuracyWarning(UserWarning):
    """An answer was returned, but it falls short of the tolerance."""


class Severity(Enum):
    """What a `Caution` does to the report."""

    EXPLAINS = "If the tolerance is missed, this is named as the cause."
    NEEDS_CHECK = "The same, and decay proves nothing, so the error is always solved for."
    VOIDS = "The answer is never called resolved, and the user is always warned."


class Caution(NamedTuple):
    """A doubt about a problem or its data. `reason` is a clause that completes a warning."""

    reason: str
    severity: Severity = Severity.EXPLAINS


def counted(count: int, noun: str) -> str:
    """A count with its noun, in the plural unless it is 1, for messages."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def warn_inaccurate(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's line."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
