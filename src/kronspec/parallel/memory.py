"""Whether a job fits in the memory of its nodes."""

import math
import os
import re
from pathlib import Path

from .._types import Comm
from .communicator import processes_on_node
from .messages import allgather

# The job's own limit, under versions 2 and 1 of Linux's control groups.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Any node is taken to have this much, which spares small problems the files and a reduction.
_BYTES_ASSUMED_FREE = 2**28
_KIBIBYTE = 1024
_GIGABYTE = 1e9


def available_bytes() -> float:
    """The least of this node's free memory, its physical memory and the job's limit.

    Infinite if the system tells none of them.
    """
    limits = [math.inf]
    if found := re.search(r"MemAvailable:\s*(\d+) kB", _text_or_empty("/proc/meminfo")):
        limits.append(_KIBIBYTE * int(found[1]))
    for path in _CGROUP_LIMITS:
        text = _text_or_empty(path).strip()
        if text.isdigit():  # it is "max" where there is no limit
            limits.append(int(text))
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


def _text_or_empty(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""
