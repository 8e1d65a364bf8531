"""The running PETSc and SLEPc.

Importing this starts neither: that is collective, and only a call knows its processes. Until then
a host may still start PETSc in its own way.
"""

import atexit
import gc
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, TypeVar, cast

import petsc4py
import petsc4py.lib
from mpi4py import MPI  # started first, so that MPI outlives PETSc

from .._types import Comm
from ..errors import ProblemError
from ..parallel.collective import collective_call, collective_errors
from ..parallel.communicator import as_comm, same_processes
from ..parallel.messages import global_max
from ..parallel.status import status_line
from ..parallel.threads import limited_blas_threads, reserve_blas_buffer
from ..parallel.turns import sole_use_of_petsc
from . import c_api
from .arguments import Option, as_words, split_arguments
from .compatibility import petsc_fault, slepc_version_fault

Function = TypeVar("Function", bound=Callable[..., Any])

_SAFE_EXIT_VERSION = (3, 26)  # a petsc4py that is known not to need `_keep_objects_at_exit`
# PETSc's handler would replace the host's, and aborts on signals that Python ignores.
_NO_HANDLER = "no_signal_handler"


@dataclass
class _Start:
    """How PETSc came to run in this process."""

    is_checked: bool = False
    is_by_kronspec: bool = False
    may_be_alone: bool = False  # whether other processes may never have started theirs


_start = _Start()


class _Deferred:
    """The module `petsc4py.PETSc`. If no call has started it, its first use does, on the world."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        require_petsc()
        vars(self)[name] = value = getattr(sys.modules["petsc4py.PETSc"], name)
        return value


PETSc: Any = _Deferred()


@contextmanager
def petsc_call(name: str, comm: Any) -> Iterator[Comm]:
    """Run the body of a public call that uses PETSc, on the communicator that a user gave."""
    comm = as_comm(comm)
    with collective_call(comm, name), sole_use_of_petsc(comm), status_line(name, comm):
        start_petsc(comm)
        yield comm


def start_petsc(comm: Comm, first_options: Sequence[Option] = ()) -> bool:
    """Start PETSc with `first_options` and then the command line's, or return False if it runs.

    PETSc's own start is collective on the world. So unless all of that is here, and has yet to
    start, each process starts alone. Raises ProblemError for a PETSc that is unfit. Collective.
    """
    is_world, was_running = same_processes(comm, MPI.COMM_WORLD), _is_running()
    is_together = not global_max(comm, was_running) and is_world
    with collective_errors(comm):
        if not _start.is_checked:
            _start_here(is_together, first_options)
    _start.may_be_alone &= not is_world
    return not was_running


def entry_point(function: Function) -> Function:
    """Make the whole of a public function a `petsc_call`, on its keyword `comm`."""

    @wraps(function)
    def called(*arguments: Any, comm: Any = None, **keywords: Any) -> Any:
        with petsc_call(function.__name__, comm) as comm:
            return function(*arguments, comm=comm, **keywords)

    return cast(Function, called)


def require_petsc() -> None:
    """Check the PETSc that a host runs, or else start it on the world."""
    if not _start.is_checked:
        _start_here(is_together=True)


def has_read_command_line() -> bool:
    """Return whether kronspec started PETSc, and so gave it the command line."""
    return _start.is_by_kronspec


@cache
def load_slepc() -> Any:
    """Return the module `slepc4py.SLEPc`, which is loaded at the first call.

    Raises ProblemError if it is from another release than PETSc.
    """
    petsc_version = PETSc.Sys.getVersion()
    from slepc4py import SLEPc

    _be_first_at_exit()
    fault = slepc_version_fault(SLEPc.Sys.getVersion(), petsc_version)
    if fault is not None:
        raise ProblemError(fault)
    return SLEPc


def _is_running() -> bool:
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc is not None and bool(petsc.Sys.isInitialized())


def _start_here(is_together: bool, first_options: Sequence[Option] = ()) -> None:
    """Check PETSc, and start it unless it runs: with the whole world, or else alone."""
    # This loads it without starting it, since starting it on the wrong MPI would crash.
    petsc = petsc4py.lib.ImportPETSc()
    if (fault := petsc_fault(petsc)) is not None:
        raise ProblemError(fault)
    if not _is_running():
        options = [*first_options, *split_arguments(sys.argv[1:])[0]]
        # PETSc would take the "-c" of `python -c` for an option.
        program = "".join(sys.argv[:1]).lstrip("-") or "kronspec"
        petsc4py.init(
            [program, *as_words([(_NO_HANDLER, None), *options])],
            comm=None if is_together else MPI.COMM_SELF,
        )
        del petsc.Options()[_NO_HANDLER]
        _start.is_by_kronspec, _start.may_be_alone = True, not is_together
        if not is_together:
            _set_world(MPI.COMM_WORLD)  # as a host that comes to use this PETSc expects
    _be_first_at_exit()
    with limited_blas_threads():
        reserve_blas_buffer(c_api.multiply_once)
    _start.is_checked = True


def _set_world(comm: Comm) -> None:
    c_api.set_world(comm)
    petsc4py.init()  # has petsc4py read that variable again


def _be_first_at_exit() -> None:
    """Run `_prepare_exit` before the collective clean-up that petsc4py and slepc4py register."""
    atexit.unregister(_prepare_exit)
    atexit.register(_prepare_exit)


def _prepare_exit() -> None:
    if PETSc.Sys.isFinalized():
        return
    if _start.may_be_alone:
        _set_world(MPI.COMM_SELF)  # since PETSc's end is collective
    if PETSc.Sys.getVersion() < _SAFE_EXIT_VERSION:
        _keep_objects_at_exit()


def _keep_objects_at_exit() -> None:
    """Keep every PETSc object that may own a Mat or PC of type python from being destroyed.

    Older petsc4py destroys what is still alive at exit only once Python has shut down, and
    crashes on those types.
    """
    harmless = PETSc.Viewer, PETSc.Vec, PETSc.IS, PETSc.DM
    for candidate in gc.get_objects():
        may_own = issubclass(type(candidate), PETSc.Object) and not isinstance(candidate, harmless)
        if may_own and candidate:  # a destroyed object is false
            candidate.incRef()
