"""PETSc's errors as kronspec's, and Python's errors carried through PETSc unchanged.

Importing this does not start PETSc. `petsc4py.PETSc` is looked up only once it has failed.
"""

import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from types import FrameType
from typing import Any, TypeVar, cast

import petsc4py

from ..errors import ConvergenceError, ProblemError
from ..parallel.failures import failing_together
from ..parallel.meeting import check_in_step
from ..parallel.threads import limited_blas_threads

Method = TypeVar("Method", bound=Callable[..., Any])

FAILED_SOLVE_CODES = (82, 91)  # PETSC_ERR_CONV_FAILED and PETSC_ERR_NOT_CONVERGED
_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
_PYTHON_EXCEPTION = 101  # PETSC_ERR_PYTHON
_FILE_ERRORS = (65, 66, 67)  # PETSC_ERR_FILE_OPEN, _READ and _WRITE

# The latest exception from a callback, if any. PETSc itself passes on only an error code.
_raised_in_callback: list[BaseException] = []


@contextmanager
def petsc_callback() -> Iterator[None]:
    """Record an exception in code that PETSc calls, for `callback_errors` to raise as it was."""
    try:
        yield
    except BaseException as error:
        if not isinstance(error, petsc4py.PETSc.Error):
            _raised_in_callback[:] = [error]
        raise


def petsc_hook(method: Method) -> Method:
    """Make a collective method of a Python Mat or PC, which any host may call through PETSc.

    It limits BLAS's threads, fails on all the processes or ends the job, and shows its error to a
    host that is not written in Python.
    """

    @wraps(method)
    def hook(self: Any, owner: Any, *arguments: Any) -> Any:
        comm = owner.comm.tompi4py()
        check_in_step(comm)
        with (
            shown_to_c_host(sys._getframe(), comm.rank),
            petsc_callback(),
            failing_together(comm),
            limited_blas_threads(),
        ):
            return method(self, owner, *arguments)

    return cast(Method, hook)


@contextmanager
def shown_to_c_host(frame: FrameType, rank: int = 0) -> Iterator[None]:
    """On process 0, print an error that leaves a frame which has no caller in Python.

    petsc4py gives PETSc a blank message for it.
    """
    try:
        yield
    except BaseException as error:
        if frame.f_back is None and rank == 0:
            if isinstance(error, ProblemError | ConvergenceError):
                # In one piece, or another process's output may come before the end of the line.
                print(f"kronspec: error: {error}\n", end="", file=sys.stderr, flush=True)
            else:
                traceback.print_exception(error)
        raise


@contextmanager
def callback_errors() -> Iterator[None]:
    """Raise a callback's exception as it was, so that a handler around a solve can catch it.

    petsc4py 3.18 does so itself, and 3.26 raises a PETSc error in its place.
    """
    _raised_in_callback.clear()
    try:
        yield
    except (petsc4py.PETSc.Error, SystemError) as caught:
        if _raised_in_callback:
            raise _raised_in_callback.pop() from None
        # The user's own monitor or PC has recorded nothing.
        error: Any = caught.__cause__ if isinstance(caught, SystemError) else caught
        while getattr(error, "ierr", None) == _PYTHON_EXCEPTION and error.__cause__ is not None:
            if not isinstance(error := error.__cause__, petsc4py.PETSc.Error):
                raise error from None
        raise
    else:
        # petsc4py 3.18 drops it if a signal's handler runs while the error is on its way.
        if _raised_in_callback:
            raise _raised_in_callback.pop()
    finally:
        _raised_in_callback.clear()


@contextmanager
def translated_errors() -> Iterator[None]:
    """Raise a PETSc error as the exception behind it, or else as one of kronspec's or Python's."""
    earlier = sys.exception()
    try:
        with callback_errors():
            yield
    except (petsc4py.PETSc.Error, SystemError) as caught:
        # An interrupt may come before a callback can record it.
        cause: BaseException | None = caught
        while cause is not None and cause is not earlier:
            if isinstance(cause, KeyboardInterrupt | MemoryError):
                raise cause from None
            cause = cause.__cause__ or cause.__context__
        # slepc4py 3.26 wraps the error in a SystemError.
        error: Any = caught.__cause__ if isinstance(caught, SystemError) else caught
        if not isinstance(error, petsc4py.PETSc.Error):
            raise
        raise _as_kronspec_error(error) from error


def _as_kronspec_error(error: Any) -> Exception:
    """Return the exception to raise for a PETSc error: its message, without the C traceback."""
    # The first line is the error code, and each other starts with "[process number]".
    lines = [re.sub(r"^\[\d+\] ?", "", line) for line in str(error).splitlines()[1:]]
    message = " ".join(line for line in lines if not re.search(r"\(\) (at|line) ", line))
    # PETSc 3.18's allocator gives a line number for the code, and its caller for the message.
    if error.ierr == _OUT_OF_MEMORY or any(line.startswith("PetscMallocAlign(") for line in lines):
        return MemoryError(f"PETSc is out of memory: {message}")
    if error.ierr in FAILED_SOLVE_CODES:
        return ConvergenceError(f"PETSc's solver failed: {message}")
    if error.ierr in _FILE_ERRORS:
        return ProblemError(f"PETSc cannot use a file that an option names: {message}")
    if "python" in message:  # PETSc names the Mat type that lacks an operation
        message += (
            " (a PC that needs the matrix's entries needs -kronspec_mat_type aij, "
            "in the full format)"
        )
    return ProblemError(f"PETSc refused the options: {message}")


def reason_name(reasons: type, reason: int) -> str:
    """Return the name of a converged reason, from a class such as `KSP.ConvergedReason`.

    Of several names for one value, the longest is taken.
    """
    names = [name for name, value in vars(reasons).items() if value == reason and name.isupper()]
    return max(names, key=len, default=str(reason))
