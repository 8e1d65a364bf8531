"""The few parts of PETSc's C interface that petsc4py lacks. PETSc must be loaded."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from mpi4py import MPI

from .._types import Comm

# An MPI_Comm is a pointer in Open MPI and an int in MPICH.
_CommHandle: Any = ctypes.c_int if MPI._sizeof(MPI.Comm) == 4 else ctypes.c_void_p
_UNSUPPORTED = 56  # PETSC_ERR_SUP


@cache
def _library() -> ctypes.PyDLL:
    # A symbol is looked for in the module's libraries too. This kind of DLL keeps Python's lock.
    return ctypes.PyDLL(sys.modules["petsc4py.PETSc"].__file__)


def call(name: str, *arguments: Any) -> None:
    """Call one of PETSc's functions, and raise `PETSc.Error` if it fails."""
    if code := getattr(_library(), name)(*arguments):
        raise sys.modules["petsc4py.PETSc"].Error(code)


def set_world(comm: Comm) -> None:
    """Make a communicator the C variable PETSC_COMM_WORLD."""
    _world().value = _handle_of(comm).value


@contextmanager
def as_world(comm: Comm) -> Iterator[None]:
    """Run a block in which what is collective on PETSc's world is so on `comm` instead."""
    before = _world().value
    try:
        set_world(comm)
        yield
    finally:
        _world().value = before


def was_used(name: str) -> bool:
    """Return whether an option in the database has been read. Asking for it would mark it so."""
    flag = ctypes.c_int()
    call("PetscOptionsUsed", None, name.encode(), ctypes.byref(flag))
    return bool(flag.value)


def multiply_once(size: int) -> None:
    """Square a matrix of zeros with PETSc's own BLAS, if that can be found."""
    if multiply := getattr(_library(), "dgemm_", None):
        length, one = ctypes.byref(ctypes.c_int64(size)), ctypes.byref(ctypes.c_double(1))
        a, b = ((ctypes.c_double * size**2)() for _ in range(2))
        multiply(b"N", b"N", length, length, length, one, a, length, a, length, one, b, length)


def python_context(mat_handle: int) -> Any:
    """Return the context of a Mat of type python."""
    address = ctypes.c_void_p()
    call("MatPythonGetContext", ctypes.c_void_p(mat_handle), ctypes.byref(address))
    return ctypes.cast(address, ctypes.py_object).value if address else None


def new_error(function: str, message: str) -> int:
    """Start an error as C code would, and return the code that the function must return."""
    template = f"kronspec: {message}".replace("%", "%%").encode()
    # PETSc keeps these two pointers, so the bytes must stay.
    name, file = _kept(function), _kept("kronspec")
    return _library().PetscError(
        _handle_of(MPI.COMM_SELF), 0, name, file, _UNSUPPORTED, 0, template
    )


@cache
def _kept(text: str) -> bytes:
    return text.encode()


def _world() -> Any:
    return _CommHandle.in_dll(_library(), "PETSC_COMM_WORLD")


def _handle_of(comm: Comm) -> Any:
    return _CommHandle.from_address(MPI._addressof(comm))
