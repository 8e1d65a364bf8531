"""The limits that Linux's control groups, of version 1 or 2, set on this process.

Slurm and containers confine a job by them. `root` is the folder that holds proc and sys.
"""

import math
import re
from pathlib import Path, PurePosixPath

from .system_files import cpus_in, named_value, text_or_empty

# The entries of memory.stat that the kernel cannot drop as it does file cache: anonymous and shared
# memory, with that of the groups below. Version 2 has the first two, and version 1 the others.
_HELD_MEMORY = ("anon", "shmem", "total_rss", "total_shmem")


def memory_headroom(root: Path) -> float:
    """The bytes that can still be taken before a group above the process is full, or infinity."""
    headroom = math.inf
    for group in _groups("memory", root):
        statistics = group / "memory.stat"
        limit = min(
            _limit(text_or_empty(group / "memory.max")),
            _limit(text_or_empty(group / "memory.limit_in_bytes")),
            # This includes the limits of ancestors that a container does not see.
            _limit(named_value(statistics, "hierarchical_memory_limit")),
        )
        held = sum(int(named_value(statistics, name) or 0) for name in _HELD_MEMORY)
        headroom = min(headroom, max(limit - held, 0))
    return headroom


def cpu_quota(root: Path) -> float:
    """How many CPUs' worth of time the process's group may use, or infinity."""
    cpus = math.inf
    for group in _groups("cpu", root):
        quota, _, period = text_or_empty(group / "cpu.max").partition(" ")
        quota = quota or text_or_empty(group / "cpu.cfs_quota_us")
        period = period or text_or_empty(group / "cpu.cfs_period_us")
        if math.isfinite(_limit(period)):
            cpus = min(cpus, _limit(quota) / _limit(period))
    return cpus


def cpu_set_size(root: Path) -> float:
    """How many CPUs the process's group may run on, or infinity."""
    names = "cpuset.cpus.effective", "cpuset.effective_cpus", "cpuset.cpus"
    files = [group / name for group in _groups("cpuset", root) for name in names]
    sizes = [len(cpus_in(text_or_empty(file))) for file in files]
    return min(filter(None, sizes), default=math.inf)


def _limit(text: str) -> float:
    """The number in a text. Where there is no limit, the text is "max", "-1" or empty."""
    return int(text) if text.strip().isdecimal() else math.inf


def _groups(controller: str, root: Path) -> list[Path]:
    """The folders of the process's group and of its visible ancestors, for one controller."""
    own_groups = {}
    for line in text_or_empty(root / "proc/self/cgroup").splitlines():
        if found := re.fullmatch(r"\d+:([^:]*):(.*)", line):
            own_groups.update(dict.fromkeys(found[1].split(","), PurePosixPath(found[2])))
    # Version 2 is listed with no name, and has the controllers that version 1 does not.
    hierarchy = controller if controller in own_groups else ""
    own = own_groups.get(hierarchy)
    folders = []
    for mount_point, top in _mounts(hierarchy, root).items():
        if own is not None and own.is_relative_to(top):
            below = own.relative_to(top)
            # A group outside the process's namespace has ".." in its path, and cannot be seen.
            if ".." not in below.parts:
                folders += [mount_point / group for group in (below, *below.parents)]
    return folders


def _mounts(hierarchy: str, root: Path) -> dict[Path, str]:
    """Each folder at which a hierarchy is mounted, with the group that it shows."""
    mounts = {}
    for line in text_or_empty(root / "proc/self/mountinfo").splitlines():
        found = re.fullmatch(r"(?:\S+ ){3}(\S+) /(\S*) .* - (cgroup2?) \S* (\S+)", line)
        if found is None:
            continue
        top, mount_point, kind, options = found.groups()
        if hierarchy in (options.split(",") if kind == "cgroup" else [""]):
            # A later mount at the same place hides an earlier one.
            mounts[root / _unescaped(mount_point)] = _unescaped(top)
    return mounts


def _unescaped(path: str) -> str:
    """A path from mountinfo, which writes spaces and the like in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)
