"""Whether a job fits in the memory of its nodes."""

import os
from pathlib import Path

from .._types import Comm
from .cgroup import memory_headroom
from .communicator import processes_on_node
from .messages import allgather
from .system_files import SYSTEM_ROOT, named_value

# Any node is taken to have this much, which spares small problems the files and a reduction.
_BYTES_ASSUMED_FREE = 2**28
_KIBIBYTE = 1024
_GIGABYTE = 1e9


def available_bytes(root: Path = SYSTEM_ROOT) -> float:
    """The least of this node's free memory, its physical memory and what the job's limit leaves.

    Infinite if the system tells none of them. `root` is the folder that holds proc and sys.
    """
    limits = [memory_headroom(root)]
    if free := named_value(root / "proc/meminfo", "MemAvailable"):
        limits.append(_KIBIBYTE * int(free))
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def memory_shortage(bytes_each: float, comm: Comm) -> str | None:
    """A phrase for an error message if the processes cannot each have so much, or else None.

    It names the node that is worst off. `bytes_each` must be the same on all. Collective.
    """
    # Only what all the processes know may decide whether they communicate.
    if bytes_each * comm.size <= _BYTES_ASSUMED_FREE:
        return None
    nodes = allgather(comm, (bytes_each * min(processes_on_node(), comm.size), available_bytes()))
    need, available = max(nodes, key=lambda node: node[0] - node[1])
    if need <= available:
        return None
    return (
        f"about {need / _GIGABYTE:.3g} GB of memory on a node, "
        f"where {available / _GIGABYTE:.3g} GB is available"
    )
