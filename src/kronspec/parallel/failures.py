"""What becomes of an exception on some processes: it is raised on all, or it ends the job."""

import atexit
import math
import os
import pickle
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import TracebackType
from typing import NoReturn

from mpi4py import MPI

from .._types import Comm
from ..errors import FAILURE, ProblemError, exit_status, is_own_frame
from .meeting import Outcome, abort, latest_meeting, meet
from .messages import unchecked_allgather

# How long a process that has failed waits for the others. They may be busy with a user's callback
# and fail in the same way after it. An interrupt or a lack of memory gets the shorter wait.
_PATIENCE_VARIABLE, _PATIENCE_SECONDS, _URGENT_SECONDS = "KRONSPEC_ABORT_SECONDS", 10.0, 2.0
_HOOK_SECONDS = 5.0  # for the host's exception hook, which may itself wait for other processes
# What an error that cannot be pickled is sent as. The first type that it belongs to is taken.
_PICKLABLE_ERRORS = (
    ProblemError, ValueError, TypeError, ArithmeticError, LookupError, OSError, MemoryError,
)  # fmt: skip
# Attributes of an error that all the processes of a communicator have raised: the meeting at
# which they agreed on it, and their number.
_AGREED_AT, _AGREED_BY = "_agreed_at", "_agreed_by"


@contextmanager
def failing_together(comm: Comm, purpose: str = "unwind") -> Iterator[None]:
    """Run a block that communicates, and end the job if only some processes fail in it.

    It costs nothing unless there is an exception. Put it inside a block whose exit is collective.
    """
    try:
        yield
    except BaseException as error:
        share_failure(comm, error, purpose, needs_one_purpose=True)


def share_failure(
    comm: Comm,
    error: BaseException,
    purpose: str,
    needs_one_purpose: bool = False,
    is_patient: bool = False,
) -> NoReturn:
    """Raise the first failure on all the processes if they come to a meeting, or end the job.

    With `needs_one_purpose` they must come for the same `purpose`. That is for a place from which
    this process cannot follow them if they catch the error. With `is_patient` there is no time
    limit, which is for others that are known to be on their way.
    """
    if comm.size == 1 or vars(error).get(_AGREED_AT) == latest_meeting(comm):
        raise error
    is_urgent = isinstance(error, KeyboardInterrupt | MemoryError)
    seconds = math.inf if is_patient and not is_urgent else _patience(is_urgent)
    try:
        outcome = meet(comm, purpose, True, needs_one_purpose, seconds)
    except KeyboardInterrupt:
        outcome = None
    if outcome is None or _is_beyond_repair(outcome):
        _end_job(error)
    _raise_first(comm, error)


def require_no_failure(comm: Comm, purpose: str) -> None:
    """Meet the other processes, and raise the failure of any that has one. Collective."""
    outcome = meet(comm, purpose)
    assert outcome is not None
    if _is_beyond_repair(outcome):
        # Another process is saying why, and will end the job.
        threading.Event().wait(_HOOK_SECONDS + _URGENT_SECONDS)
        abort("", FAILURE)
    if outcome.has_failure or not outcome.has_one_purpose:
        _raise_first(comm, None)


def _is_beyond_repair(outcome: Outcome) -> bool:
    return outcome.needs_one_purpose and not outcome.has_one_purpose


def _patience(is_urgent: bool) -> float:
    if is_urgent:
        return _URGENT_SECONDS
    with suppress(KeyError, ValueError):
        return float(os.environ[_PATIENCE_VARIABLE])
    return _PATIENCE_SECONDS


def _raise_first(comm: Comm, error: BaseException | None) -> NoReturn:
    """Raise the error of the first process that has one, or else say that they are out of step."""
    packed = unchecked_allgather(comm, None if error is None else _packed(error))
    failures = [(process, _unpacked(*one)) for process, one in enumerate(packed) if one is not None]
    first: BaseException
    if failures:
        # An interrupt goes first, since an ordinary error may be caught.
        process, first = min(failures, key=lambda failure: isinstance(failure[1], Exception))
        is_own = type(first) is type(error) and str(first) == str(error)
        if error is not None and (is_own or (len(failures) == comm.size and _is_petscs(error))):
            first = error  # which keeps its traceback and its cause, as a copy does not
        else:
            first.add_note(f"This happened on process {process}.")
    else:
        first = ProblemError(
            "the processes are out of step: every call to kronspec, including the evaluation of "
            "a Field, must be made by all the processes of its communicator"
        )
    vars(first).update({_AGREED_AT: latest_meeting(comm), _AGREED_BY: comm.size})
    raise first


def _is_petscs(error: BaseException) -> bool:
    """Whether an error is one that PETSc's layer is yet to translate."""
    return isinstance(error, SystemError) or type(error).__module__.startswith("petsc4py")


def _packed(error: BaseException) -> tuple[bytes, str, BaseException]:
    """An error's pickle and its text, and one of a plainer type for where those do not agree."""
    kind = next((kind for kind in _PICKLABLE_ERRORS if isinstance(error, kind)), RuntimeError)
    pickled = b""
    if not isinstance(error, StopIteration):  # which a generator cannot raise
        with suppress(Exception):
            pickled = pickle.dumps(error)
    return pickled, str(error), kind(f"{type(error).__name__}: {error}")


def _unpacked(pickled: bytes, text: str, plain: BaseException) -> BaseException:
    with suppress(Exception):  # its class may exist on its own process alone
        if str(copy := pickle.loads(pickled)) == text:
            return copy
    return plain


def _end_job(error: BaseException, is_shown: bool = False) -> NoReturn:
    """Show an error through the host's exception hook, and end all the processes."""
    status = exit_status(error)
    with suppress(Exception):  # there may be no memory for a thread
        watchdog = threading.Timer(_HOOK_SECONDS, os._exit, [status])
        watchdog.daemon = True
        watchdog.start()
    with suppress(BaseException):
        if not is_shown:
            sys.excepthook(type(error), error, _from_the_top(error).__traceback__)
    with suppress(Exception):
        sys.stdout.flush()
    cause = f"{type(error).__name__}: {error}".removesuffix(": ")
    abort(
        f"kronspec: error: process {MPI.COMM_WORLD.rank} ends the job, since the others cannot be "
        f"told of its {cause}",
        status,
    )


def _from_the_top(error: BaseException) -> BaseException:
    """The error, with the frames that it would still have passed added to its traceback."""
    entry = error.__traceback__
    frame = entry.tb_frame.f_back if entry else None
    while frame is not None:
        entry, frame = TracebackType(entry, frame, frame.f_lasti, frame.f_lineno), frame.f_back
    return error.with_traceback(entry)


def _end_job_after_uncaught_error() -> None:
    """End the job if this process dies of an error from kronspec that others have not raised.

    They might wait for it for ever. The interpreter has shown the error, through the host's hook.
    """
    error, world = getattr(sys, "last_value", None), MPI.COMM_WORLD
    is_interactive = hasattr(sys, "ps1")
    if error is None or is_interactive or not MPI.Is_initialized() or MPI.Is_finalized():
        return
    if world.size in (1, vars(error).get(_AGREED_BY)):
        return
    if any(is_own_frame(frame) for frame, _ in traceback.walk_tb(error.__traceback__)):
        outcome = meet(world, "exit", True, True, _URGENT_SECONDS)
        if outcome is None or _is_beyond_repair(outcome):
            _end_job(error, is_shown=True)


# Threading's exit functions come before atexit's, among which petsc4py has a collective one.
getattr(threading, "_register_atexit", atexit.register)(_end_job_after_uncaught_error)
