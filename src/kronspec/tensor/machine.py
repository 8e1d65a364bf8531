"""A rank's share of its node: memory, and BLAS threads."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (loads its BLAS before the pools are listed)
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from .._types import Comm
from .collective import largest

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_SURELY_FREE = 2**28
_SET_BY_USER = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
_RANKS_ON_NODE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")


def ranks_on_node() -> int:
    """Read from the launcher, since a call on a sub-communicator cannot ask the whole world."""
    for name in _RANKS_ON_NODE:
        count = os.environ.get(name, "").split("(")[0].split(",")[0]
        if count.isdigit():
            return max(int(count), 1)
    return MPI.COMM_WORLD.size


def available_bytes() -> float:
    """The memory that is free on this node, within the job's own limit."""
    limits = [math.inf]
    for name in ("/proc/meminfo", *_CGROUP_LIMITS):
        try:
            text = Path(name).read_text()
        except OSError:
            continue
        if found := re.search(r"MemAvailable:\s*(\d+) kB", text):
            limits.append(1024 * int(found[1]))
        elif text.strip().isdigit():
            limits.append(int(text))
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def lack_of_memory(bytes_each: float, comm: Comm) -> str | None:
    """Words for the shortage, if the ranks cannot each have so much. Collective."""
    need = bytes_each * min(ranks_on_node(), comm.size)
    if need > _SURELY_FREE and need > (free := -float(largest(comm, -available_bytes()))):
        return (
            f"about {need / 1e9:.3g} GB of memory on a node, where {free / 1e9:.3g} GB is available"
        )
    return None


@cache
def _limits(petsc_is_loaded: bool) -> list[tuple[Any, int]]:
    if any(os.environ.get(name) for name in _SET_BY_USER):
        return []
    cores = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    share = max(1, min(allowed, cores // ranks_on_node()))
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    # The large products run in NumPy's pool. Idle threads of the others would spin against it.
    numpy_pools = [pool for pool in pools if "numpy" in pool.filepath] or pools
    return [(pool, share if pool in numpy_pools else 1) for pool in pools]


@contextmanager
def blas_share() -> Iterator[None]:
    """Lower the thread counts inside the block, unless the user has set one."""
    lowered = []
    for pool, limit in _limits("petsc4py.PETSc" in sys.modules):
        count = pool.get_num_threads()
        if count > limit:
            lowered.append((pool, count))
            pool.set_num_threads(limit)
    try:
        yield
    finally:
        for pool, count in lowered:
            pool.set_num_threads(count)
