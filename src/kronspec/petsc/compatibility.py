"""Whether PETSc, MPI and the launcher fit together."""

import ctypes
from typing import Any

import numpy as np
from mpi4py import MPI


def petsc_fault(petsc: Any) -> str | None:
    """Why kronspec cannot run on this petsc4py.PETSc module, or None if it can."""
    if np.dtype(petsc.ScalarType) != np.float64:
        return (
            f"this PETSc is built for {np.dtype(petsc.ScalarType).name} scalars, and kronspec "
            "needs real double precision: point PETSC_DIR and SLEPC_DIR at such a build"
        )
    if _address(petsc, "MPIUni_Abort"):
        return (
            "this PETSc was built without MPI, so each rank would solve a copy of its own: "
            "build it again with mpicc on the PATH"
        )
    ours, theirs = _address(MPI, "PMPI_Init"), _address(petsc, "PMPI_Init")
    if ours and theirs and ours != theirs:
        return (
            f"PETSc and mpi4py ({mpi_name()}) are linked to different MPI libraries: "
            "install mpi4py from source with the mpicc that built PETSc"
        )
    return None


def mpi_name() -> str:
    return " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split()).strip("\0")


def _address(module: Any, symbol: str) -> int | None:
    """Where a symbol lies, among an extension module and the libraries that it is linked to."""
    try:
        return ctypes.cast(getattr(ctypes.CDLL(module.__file__), symbol), ctypes.c_void_p).value
    except (AttributeError, OSError):
        return None
