"""Whether PETSc, SLEPc and MPI fit together. Importing this does not start PETSc.

A fault is the reason, in words for the user, why kronspec cannot run. None means that it can.
"""

import ctypes
from typing import Any

import numpy as np
from mpi4py import MPI

Version = tuple[int, ...]  # (major, minor, patch), of which the first two name the release

OLDEST_SUPPORTED = (3, 18)
NEWEST_TESTED = (3, 26)


def petsc_fault(petsc: Any) -> str | None:
    """Return the fault of a `petsc4py.PETSc` module, which need not have been started."""
    if (fault := petsc_version_fault(petsc.Sys.getVersion())) is not None:
        return fault
    if np.dtype(petsc.ScalarType) not in (np.float64, np.complex128):
        return (
            f"this PETSc is built for {np.dtype(petsc.ScalarType).name} scalars, and kronspec "
            "needs double precision, real or complex: point PETSC_DIR and SLEPC_DIR at such a build"
        )
    if _symbol_address(petsc, "MPIUni_Abort"):
        return (
            "this PETSc was built without MPI, so each process would solve a copy of its own: "
            "build it again with mpicc on the PATH"
        )
    mpi4py_init, petsc_init = _symbol_address(MPI, "PMPI_Init"), _symbol_address(petsc, "PMPI_Init")
    if mpi4py_init and petsc_init and mpi4py_init != petsc_init:
        return (
            f"PETSc and mpi4py ({mpi_name()}) are linked to different MPI libraries: "
            "install mpi4py from source with the mpicc that built PETSc"
        )
    return None


def petsc_version_fault(version: Version) -> str | None:
    """Return the fault of a PETSc that is too old. No version is too new."""
    if _release(version) >= OLDEST_SUPPORTED:
        return None
    return (
        f"this PETSc is version {dotted(version)}, and kronspec needs {dotted(OLDEST_SUPPORTED)} "
        "or newer: install a newer PETSc and petsc4py"
    )


def slepc_version_fault(slepc_version: Version, petsc_version: Version) -> str | None:
    """Return the fault of a SLEPc from another release than PETSc's. Patch levels may differ."""
    if _release(slepc_version) == _release(petsc_version):
        return None
    return (
        f"PETSc {dotted(petsc_version)} and SLEPc {dotted(slepc_version)} are from different "
        f"releases: install SLEPc and slepc4py {dotted(_release(petsc_version))}"
    )


def is_newer_than_tested(version: Version) -> bool:
    """Return whether a PETSc is from a later release than any that kronspec is tested with."""
    return _release(version) > NEWEST_TESTED


def dotted(version: Version) -> str:
    """Return a version as text, such as "3.18.5"."""
    return ".".join(map(str, version))


def mpi_name() -> str:
    """Return the name and version of mpi4py's MPI library, such as "Open MPI v4.1.4"."""
    first_line = MPI.Get_library_version().splitlines()[0]
    words = first_line.split(",")[0].split()
    return " ".join(words).strip("\0")


def _release(version: Version) -> Version:
    return version[:2]


def _symbol_address(module: Any, symbol: str) -> int | None:
    """Return a symbol's address in an extension module or its libraries, if it is there."""
    try:
        function = getattr(ctypes.CDLL(module.__file__), symbol)
    except (AttributeError, OSError):
        return None
    return ctypes.cast(function, ctypes.c_void_p).value
