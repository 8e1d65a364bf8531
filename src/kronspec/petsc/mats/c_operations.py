"""Operations of a shell Mat that petsc4py has no hook for, and that C code and SLEPc call.

Without them MatAXPY reads the rows through a null pointer on PETSc 3.18.
"""

from ctypes import CFUNCTYPE, Structure, c_double, c_int, c_void_p
from functools import cache
from typing import Any

from .. import c_api
from ..compatibility import is_newer_than_tested
from ..runtime import PETSc
from ..vectors import held_type

_MATOP_GET_ROW, _MATOP_AXPY = 1, 39  # from petscmat.h, in every release that is tested
_FINAL_ASSEMBLY = 0


def attach_to(mat: Any) -> None:
    """Give a new Mat of type python the operations."""
    # Another release may number them otherwise, and raises an error of its own without them.
    if not is_newer_than_tested(PETSc.Sys.getVersion()):
        for number, function in ((_MATOP_GET_ROW, _get_row), (_MATOP_AXPY, _axpy_for_c())):
            c_api.call("MatSetOperation", c_void_p(mat.handle), number, function)


class _Complex(Structure):
    """C's `double complex`, which 64-bit machines pass as they do this structure."""

    _fields_ = (("real", c_double), ("imag", c_double))


@cache
def _axpy_for_c() -> Any:
    """Return `_axpy` as a C function, whose signature depends on PETSc's scalar type."""
    scalar = _Complex if held_type().kind == "c" else c_double
    return CFUNCTYPE(c_int, c_void_p, scalar, c_void_p, c_int)(_axpy)


def _axpy(mat: int, factor: float | _Complex, other: int, structure: int) -> int:
    """Add a multiple of another Mat. PETSc comes here only if that is of type python too."""
    try:
        c_api.python_context(mat).add(
            complex(factor.real, factor.imag),
            getattr(c_api.python_context(other), "operator", None),
        )
        for name in ("MatAssemblyBegin", "MatAssemblyEnd"):  # so that its PC is set up again
            c_api.call(name, c_void_p(mat), _FINAL_ASSEMBLY)
    except BaseException as error:  # ctypes would print it and report success
        return c_api.new_error("MatAXPY", str(error) or type(error).__name__)
    return 0


@CFUNCTYPE(c_int)
def _get_row() -> int:
    return c_api.new_error(
        "MatGetRow",
        "a matrix-free Kronecker Mat has no rows to read, and can be added only to another: "
        "convert it to aij, or give a Solver -kronspec_mat_type aij",
    )
