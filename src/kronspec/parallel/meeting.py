"""The *meeting*: a small reduction in which processes tell each other whether all is well.

It is nonblocking, so a process that has failed can give up on others that never come. With
KRONSPEC_CHECK_COLLECTIVES=1 every collective operation begins with one, which compares the lines
of kronspec that led to it.
"""

import math
import os
import sys
import time
import zlib
from collections import Counter
from types import FrameType
from typing import NamedTuple, NoReturn

import numpy as np
from mpi4py import MPI

from .._types import Comm
from ..errors import FAILURE, is_own_frame

_IS_CHECKING = os.environ.get("KRONSPEC_CHECK_COLLECTIVES", "0") not in ("", "0")
# A check that waits so long has met one of PETSc's own collectives, or a process that has left.
_CHECK_SECONDS = 120.0
_POLL_SECONDS = 1e-3  # between looks, once a wait has lasted as long
# MPICH's launcher drops output that it has not passed on when a run aborts. The wait is empirical.
_SECONDS_BEFORE_ABORT = 0.5
_UNSAID = -math.inf, -math.inf  # what leaves a maximum as it is

_meetings: Counter[int] = Counter()  # how many there have been, by the communicator's handle
_abandoned: list[object] = []  # buffers that MPI may still write to


class Outcome(NamedTuple):
    """What all the processes learn at a meeting."""

    has_failure: bool
    has_one_purpose: bool
    needs_one_purpose: bool


def meet(
    comm: Comm,
    purpose: str,
    has_failed: bool = False,
    needs_one_purpose: bool = False,
    seconds: float = math.inf,
) -> Outcome | None:
    """The outcome of a meeting, or None if the others have not come within so many seconds.

    After None the communicator is of no more use. Collective.
    """
    is_checked = _IS_CHECKING and not has_failed
    site = _range(_call_site_digest()) if is_checked else _UNSAID
    aim = _range(zlib.crc32(purpose.encode())) if purpose else _UNSAID
    said = np.array([has_failed, needs_one_purpose, *aim, *site])
    heard = np.empty_like(said)
    _meetings[comm.py2f()] += 1
    request = comm.Iallreduce(said, heard, MPI.MAX)
    if not _completes(request, _CHECK_SECONDS if is_checked else seconds):
        if is_checked:
            _abort_out_of_step(f"waited {_CHECK_SECONDS:g} s for the others")
        _abandoned.append((request, said, heard))
        return None
    outcome = Outcome(bool(heard[0]), heard[2] == -heard[3], bool(heard[1]))
    if is_checked and not outcome.has_failure and outcome.has_one_purpose and heard[4] != -heard[5]:
        _abort_out_of_step("came to a collective operation by another way than others")
    return outcome


def check_in_step(comm: Comm, size: object = None) -> None:
    """If checks are on, abort unless all the processes come by the same lines, with one `size`."""
    if _IS_CHECKING and comm.size > 1:
        outcome = meet(comm, f"communicate {size}", needs_one_purpose=True)
        if outcome is None or not outcome.has_one_purpose:
            _abort_out_of_step("came to a collective operation that others did not")


def latest_meeting(comm: Comm) -> tuple[int, int]:
    """What tells a communicator's latest meeting from any other."""
    return comm.py2f(), _meetings[comm.py2f()]


def outdate_agreements(comm: Comm) -> None:
    """Change `latest_meeting`, so that an error which was agreed on then must be so again."""
    _meetings[comm.py2f()] += 1


def abort(message: str, status: int) -> NoReturn:
    """End the whole job, for an error that the other processes cannot be told of."""
    if message:
        print(message, file=sys.stderr, flush=True)
    time.sleep(_SECONDS_BEFORE_ABORT)
    MPI.COMM_WORLD.Abort(status)
    raise SystemExit(status)


def _range(code: int) -> tuple[float, float]:
    """Two numbers whose maxima over the processes are opposite only if all have the same code."""
    return float(code), -float(code)


def _completes(request: MPI.Request, seconds: float) -> bool:
    if seconds == math.inf:
        request.Wait()
        return True
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited > seconds:
            return False
        if waited > _POLL_SECONDS:
            time.sleep(_POLL_SECONDS)
    return True


def _own_frames() -> list[FrameType]:
    """The frames of kronspec that are being run, from here out to the user's latest call."""
    frames, frame = [], sys._getframe(1).f_back
    while frame is not None:
        if is_own_frame(frame):
            frames.append(frame)
        elif frame.f_globals.get("__name__") not in ("contextlib", "functools"):
            break
        frame = frame.f_back
    return frames


def _call_site_digest() -> int:
    """A number for the lines that those frames are at."""
    # Unlike that of a string, the hash of integers is the same on every process.
    return hash(tuple([(frame.f_code.co_firstlineno, frame.f_lineno) for frame in _own_frames()]))


def _abort_out_of_step(what: str) -> NoReturn:
    site = "".join(
        f"\n  {os.path.basename(own.f_code.co_filename)}:{own.f_lineno} in {own.f_code.co_name}"
        for own in reversed(_own_frames())
    )
    abort(f"kronspec: out of step: process {MPI.COMM_WORLD.rank} {what}, at{site}", FAILURE)
