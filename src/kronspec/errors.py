"""What kronspec raises and warns about."""

import os
import sys
import warnings
from collections.abc import Sequence
from enum import Enum
from types import FrameType
from typing import Any, NamedTuple

BAD_INPUT, FAILURE, INTERRUPTED = 2, 1, 130  # exit statuses; the last is the shell's for SIGINT
# The end of each message about a fault that pieces would cure.
BREAKS_ADVICE = "breaks='auto' would cut the box into pieces to follow that"
_SHOWN_ENTRIES = 3  # at each end of a long tuple
_PACKAGE = os.path.dirname(__file__) + os.sep


class ProblemError(ValueError):
    """The problem is ill-posed, malformed or not supported."""


class RankLimitError(ProblemError):
    """Data or a solution needs a higher rank than its format allows."""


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


def brief(entries: Sequence[Any]) -> str:
    """A tuple for a message, with only the ends of a long one."""
    words = [*map(str, entries)]
    if len(words) > 2 * _SHOWN_ENTRIES + 1:
        words[_SHOWN_ENTRIES:-_SHOWN_ENTRIES] = [f"… {len(words) - 2 * _SHOWN_ENTRIES} more …"]
    return f"({', '.join(words)}{',' * (len(words) == 1)})"


def exit_status(error: BaseException) -> int:
    """The status with which an error ends a job."""
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED
    return BAD_INPUT if isinstance(error, ProblemError) else FAILURE


def is_own_frame(frame: FrameType) -> bool:
    """Whether a frame runs kronspec's code."""
    return frame.f_code.co_filename.startswith(_PACKAGE)


def warn_caller(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and (
        is_own_frame(frame) or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_inaccurate(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's line."""
    warn_caller(message, AccuracyWarning)
