"""Taking turns at what the whole process shares: among threads, and with the host's own code."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

from .._types import Comm
from ..errors import FAILURE
from .meeting import abort
from .messages import global_max

# Threads that want PETSc for different communicators try for a random time up to this, and start
# again unless they have it on all their processes. It is long beside a reduction.
_LONGEST_TRY_SECONDS = 0.05


class Setting(Protocol):
    """A change to the process's global state, which can be made and undone many times.

    `withdraw` must bear being called twice, or after an `impose` that was cut short.
    """

    def impose(self) -> None: ...

    def withdraw(self) -> None: ...


@dataclass(eq=False)
class _Block:
    setting: Setting | None


class _ThreadState(threading.local):
    """What one thread holds.

    Attributes
    ----------
    blocks : tuple
        Those of `in_force` that it is in, the innermost last.
    has_petsc : bool
        Whether it holds the lock on PETSc.
    """

    def __init__(self) -> None:
        self.blocks: tuple[_Block, ...] = ()
        self.has_petsc = False


_own = _ThreadState()
_petsc_lock = threading.Lock()
_users: dict[int, int] = {}  # the thread that is using each communicator, by its handle
_jitter = random.Random()


@contextmanager
def in_force(setting: Setting | None) -> Iterator[None]:
    """Run a block with one setting in force, or with none, in place of the enclosing call's."""
    outer, block = _own.blocks, _Block(setting)
    try:
        _enter((*outer, block))
        yield
    finally:
        # An interrupt can skip an inner block's exit, which then comes late or never.
        if block in _own.blocks:
            _enter(outer)


def _enter(blocks: tuple[_Block, ...]) -> None:
    """Change to the setting of the last of these blocks."""
    if _own.blocks and (old := _own.blocks[-1].setting) is not None:
        old.withdraw()
    _own.blocks = blocks
    if blocks and (new := blocks[-1].setting) is not None:
        new.impose()


@contextmanager
def sole_use_of(comm: Comm) -> Iterator[None]:
    """Run a block that communicates, and end the job if another thread is in one too.

    A lock would not do: the threads might get it in another order on another process, and the
    halves of two different problems would be solved as one.
    """
    was_user = _is_user_of(comm)
    try:
        _claim(comm)
        yield
    finally:
        if not was_user:
            _users.pop(comm.py2f(), None)


@contextmanager
def sole_use_of_petsc(comm: Comm) -> Iterator[None]:
    """Run a block while no other thread of kronspec's uses PETSc. Collective."""
    had_petsc = _own.has_petsc
    try:
        _take_petsc(comm)
        yield
    finally:
        if not had_petsc:
            _release_petsc()


@contextmanager
def between_petsc_calls(comm: Comm) -> Iterator[None]:
    """Run the host's code with no setting in force, and let other threads have their turn.

    It may then wait for such a thread. Collective.
    """
    is_outermost = len(_own.blocks) == 1  # an enclosing call may be inside PETSc
    with in_force(None):
        if not is_outermost:
            yield
            return
        agreeing = MPI.COMM_SELF  # after an exception, the others may not come
        try:
            _release_petsc()
            _users.pop(comm.py2f(), None)
            yield
            agreeing = comm
        finally:
            if comm.size > 1:
                _claim(comm)
            _take_petsc(agreeing)


def _is_user_of(comm: Comm) -> bool:
    return _users.get(comm.py2f()) == threading.get_ident()


def _claim(comm: Comm) -> None:
    _users.setdefault(comm.py2f(), threading.get_ident())
    if not _is_user_of(comm):
        abort(
            "kronspec: error: two threads are calling kronspec on one communicator of several "
            "processes: give each thread its own, from comm.Dup()",
            FAILURE,
        )


def _take_petsc(comm: Comm) -> None:
    had_petsc = _own.has_petsc
    while True:
        seconds = _jitter.uniform(0, _LONGEST_TRY_SECONDS) if comm.size > 1 else -1
        _own.has_petsc = had_petsc or _petsc_lock.acquire(timeout=seconds)
        if comm.size == 1 or not global_max(comm, not _own.has_petsc):
            return
        if not had_petsc:
            _release_petsc()


def _release_petsc() -> None:
    if _own.has_petsc:
        _own.has_petsc = False
        _petsc_lock.release()
