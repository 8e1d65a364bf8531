"""Collective operations on Python objects of any size, and on arrays."""

import pickle
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from .._types import Array, Comm
from .meeting import check_in_step

T = TypeVar("T")

# MPI counts are 32-bit, and this many doubles fit in one even if they are counted in bytes.
_MAX_ENTRIES_PER_REDUCTION = 2**27
# A plain allgather copies its pickles twice and fails at 2 GiB in all, so it gets this at most.
_MAX_GATHERED_BYTES = 2**24


def broadcast(comm: Comm, value: T, root: int = 0) -> T:
    """The value that process `root` gives, on every process. Collective."""
    if comm.size == 1:
        return value
    check_in_step(comm)
    return pkl5.Intracomm(comm).bcast(value, root)


def allgather(comm: Comm, value: T) -> list[T]:
    """Every process's value, on every process. Collective."""
    if comm.size == 1:
        return [value]
    check_in_step(comm)
    return unchecked_allgather(comm, value)


def unchecked_allgather(comm: Comm, value: T) -> list[T]:
    """`allgather` for processes that have just met, and may have come by different ways."""
    is_small = _pickled_bytes(value) * comm.size <= _MAX_GATHERED_BYTES
    boxes = comm.allgather([value] if is_small else [])
    large = pkl5.Intracomm(comm)
    return [box[0] if box else large.bcast(value, process) for process, box in enumerate(boxes)]


def global_sum(comm: Comm, part: Any, operation: Any = MPI.SUM) -> Array:
    """The elementwise sum of an array over the processes, or another MPI reduction. Collective."""
    result = np.array(part, order="C")
    if comm.size > 1:
        check_in_step(comm, result.nbytes)
        flat = result.reshape(-1)
        for start in range(0, flat.size, _MAX_ENTRIES_PER_REDUCTION):
            comm.Allreduce(
                MPI.IN_PLACE, flat[start : start + _MAX_ENTRIES_PER_REDUCTION], operation
            )
    return result


def global_max(comm: Comm, part: Any) -> Array:
    """The elementwise maximum of a real array over the processes. Collective."""
    return global_sum(comm, np.asarray(part, float), MPI.MAX)


def _pickled_bytes(value: Any) -> int:
    """The size of a value's pickle, found without copying its arrays."""
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(value, pickle.HIGHEST_PROTOCOL, buffer_callback=buffers.append)
    return len(head) + sum(memoryview(buffer).nbytes for buffer in buffers)
