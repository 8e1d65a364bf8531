"""`kronspec info`: the versions in use, and whether they fit together."""

import platform
from importlib.metadata import PackageNotFoundError, version

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_info

from .. import __version__
from ..errors import ProblemError
from ..parallel.communicator import as_comm
from ..petsc.compatibility import NEWEST_TESTED, Version, dotted, is_newer_than_tested, mpi_name

Row = tuple[str, str]  # a component's name, and what is known about it


def print_info() -> int:
    """Print a row for each component and a verdict, and return the exit status.

    The status is 1 if the components do not fit together.
    """
    rows = [("kronspec", __version__), ("Python", platform.python_version())]
    for name in ("NumPy", "SciPy", "h5py", "mpi4py"):
        rows.append((name, _installed_version(name.lower())))
    rows.append(("MPI", f"{mpi_name()}; processes: {MPI.COMM_WORLD.size}"))
    petsc_rows, fault = _try_petsc()
    # BLAS comes last, since PETSc may load one of its own.
    for name, text in rows + petsc_rows + _blas_rows():
        print(f"{name:<9} {text}")
    if fault is not None:
        print(f"These do not fit together: {fault}.")
        return 1
    print("These fit together.")
    return 0


def describe_petsc(petsc_version: Version, index_bits: int, is_complex: bool = False) -> str:
    """Return the row's text for a PETSc that kronspec accepts."""
    scalars = "complex" if is_complex else "real"
    text = f"{dotted(petsc_version)}, {scalars} double precision, {index_bits}-bit indices"
    if is_newer_than_tested(petsc_version):
        text += f"; newer than any tested (up to {dotted(NEWEST_TESTED)})"
    return text


def _try_petsc() -> tuple[list[Row], str | None]:
    """Start PETSc and SLEPc, and return the rows of those that start, and the fault if any."""
    rows = []
    try:
        as_comm(None)  # refuses a launcher from another MPI
        from ..petsc.runtime import PETSc, load_slepc

        index_bits = np.iinfo(PETSc.IntType).bits
        is_complex = np.dtype(PETSc.ScalarType).kind == "c"
        rows.append(("PETSc", describe_petsc(PETSc.Sys.getVersion(), index_bits, is_complex)))
        rows.append(("SLEPc", dotted(load_slepc().Sys.getVersion())))
    except (ImportError, ProblemError) as error:
        return rows, str(error)
    return rows, None


def _blas_rows() -> list[Row]:
    return [
        ("BLAS", f"{pool['internal_api']} {pool['version']}, {pool['filepath']}")
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]


def _installed_version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "unknown"
