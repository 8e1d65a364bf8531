"""Communicators from users, and what the launcher says about the job."""

import os
import re
import sys
from typing import Any

from mpi4py import MPI

from .._types import Comm
from ..errors import ProblemError

# The variables in which the launchers of Open MPI, MPICH and Slurm count processes.
_PROCESSES_IN_JOB = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_PROCESSES_ON_NODE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")


def as_comm(comm: Any) -> Comm:
    """An mpi4py communicator from one of mpi4py's, one of PETSc's, or None for the world."""
    if comm is None:
        _check_launcher()
        comm = _world()
    if hasattr(comm, "tompi4py"):  # PETSc's, whose class this layer may not import
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise ProblemError(f"comm must be an mpi4py or PETSc communicator, not {comm!r}")
    return comm


def _world() -> Any:
    """PETSc's world if PETSc is running, since a host may start it on a part of MPI's."""
    petsc = sys.modules.get("petsc4py.PETSc")
    if petsc is not None and petsc.Sys.isInitialized():
        return petsc.COMM_WORLD
    return MPI.COMM_WORLD


def _check_launcher() -> None:
    """Raise ProblemError if the job was started by the launcher of another MPI library."""
    started = max(int(os.environ.get(name) or 1) for name in _PROCESSES_IN_JOB)
    if started > MPI.COMM_WORLD.size:
        raise ProblemError(
            f"the launcher started {started} processes, but they do not see each other, and each "
            f"would solve a copy of its own: use the mpiexec of {MPI.get_vendor()[0]}, which "
            "mpi4py is linked to (or pass comm=MPI.COMM_SELF if copies are what you want)"
        )


def same_processes(comm: Comm, other: Comm) -> bool:
    """Whether two communicators have the same processes in the same order."""
    return MPI.Comm.Compare(comm, other) in (MPI.IDENT, MPI.CONGRUENT)


def processes_on_node() -> int:
    """How many of the job's processes share this node: all of them, if the launcher does not say.

    MPI is not asked, since that would take a collective call on the whole world, which a solve
    on a sub-communicator cannot make.
    """
    for name in _PROCESSES_ON_NODE:
        count = os.environ.get(name, "")
        if count.isdecimal():
            return max(int(count), 1)
    return _slurm_tasks_on_node() or MPI.COMM_WORLD.size


def _slurm_tasks_on_node() -> int:
    """This node's entry in Slurm's list for the step, such as "4(x2),3", or 0 if there is none."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
    node = os.environ.get("SLURM_NODEID", "")
    if node.isdecimal() and int(node) < len(counts):
        return counts[int(node)]
    # The fullest node errs towards fewer threads and less memory for each process.
    return max(counts, default=0)
