"""Each process's share of its node's cores, as BLAS threads."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from threadpoolctl import ThreadpoolController

from .cgroup import cpu_quota, cpu_set_size
from .communicator import processes_on_node
from .system_files import SYSTEM_ROOT, cpus_in, named_value, text_or_empty

_SET_BY_USER = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
# OpenBLAS multiplies matrices of this size in a buffer, of up to these bytes.
_BUFFERED_SIZE, _BUFFER_BYTES = 128, 2**27 + 2**20


def share_of_cores(allowed: set[int], cores: int, processes: int, root: Path = SYSTEM_ROOT) -> int:
    """The threads for a process that is `allowed` some of a node's `cores`, among `processes`.

    Its own CPU set does not say whether the others have the same one, so the CPUs that the whole
    job has on the node are shared out. `root` is the folder that holds proc and sys.
    """
    job_cpus = min(cores, cpu_set_size(root), cpu_quota(root))
    if processes > 1 and (launched := _cpus_of_launched(processes, root)):
        job_cpus = min(job_cpus, len(launched | allowed))
    return max(1, min(len(allowed), int(job_cpus // processes)))


def _cpus_of_launched(processes: int, root: Path) -> set[int]:
    """The CPUs on which the launcher's children may run, or none if it is not found.

    The launcher is the nearest ancestor with a child for each process. Any nearer is a wrapper.
    """
    proc, ancestor = root / "proc", "self"
    while ancestor := named_value(proc / ancestor / "status", "PPid"):
        children = _children(proc / ancestor)
        if len(children) >= processes:
            lists = [
                named_value(proc / child / "status", "Cpus_allowed_list") for child in children
            ]
            return cpus_in(",".join(lists))
    return set()


def _children(process: Path) -> list[str]:
    """The ids of the children of the process with this folder in /proc."""
    try:
        threads = list((process / "task").iterdir())
    except OSError:
        return []
    return [child for thread in threads for child in text_or_empty(thread / "children").split()]


@cache
def _thread_limits(petsc_is_loaded: bool) -> list[tuple[Any, int]]:
    """Each loaded BLAS library's thread pool, with the most threads that it should use.

    The list is empty if the user has set a count. The argument is only the key of the cache:
    PETSc may bring a BLAS of its own, so the pools are listed again once it is loaded.
    """
    if any(os.environ.get(name) for name in _SET_BY_USER):
        return []
    cores = os.cpu_count() or 1
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(cores))
    share = share_of_cores(allowed, cores, processes_on_node())
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    # The large products run in NumPy's pool. Idle threads of the others would spin against it.
    numpy_pools = [pool for pool in pools if "numpy" in pool.filepath] or pools
    return [(pool, share if pool in numpy_pools else 1) for pool in pools]


def reserve_blas_buffer(multiply: Callable[[int], object]) -> None:
    """Have a BLAS take the buffer that it keeps, by a product of some size, or raise MemoryError.

    OpenBLAS tries for ever if it first needs one when memory has run out.
    """
    np.empty(_BUFFER_BYTES, np.uint8)
    multiply(_BUFFERED_SIZE)


@cache
def _reserve_blas_buffers() -> None:
    reserve_blas_buffer(lambda n: np.eye(n) @ np.eye(n))
    reserve_blas_buffer(lambda n: scipy.linalg.blas.dgemm(1.0, np.eye(n), np.eye(n)))


@contextmanager
def limited_blas_threads() -> Iterator[None]:
    """Limit BLAS to this process's share of the cores inside the block.

    A thread count that the user has set in the environment is left alone.
    """
    lowered = []
    for pool, limit in _thread_limits("petsc4py.PETSc" in sys.modules):
        count = pool.get_num_threads()
        if count > limit:
            lowered.append((pool, count))
            pool.set_num_threads(limit)
    try:
        _reserve_blas_buffers()
        yield
    finally:
        for pool, count in lowered:
            pool.set_num_threads(count)
