"""A job's share of a node, read from folders that are laid out as /proc and /sys are."""

import math
import os
import shutil
import sys

import pytest
from launch import MPIEXEC, run

from kronspec.parallel.cgroup import memory_headroom
from kronspec.parallel.communicator import processes_on_node
from kronspec.parallel.memory import available_bytes
from kronspec.parallel.system_files import cpus_in
from kronspec.parallel.threads import share_of_cores

V1_UNLIMITED = 9223372036854771712
CORES = 128


def lay_out(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


def cgroups(own, files, controllers="", top="/", at="sys/fs/cgroup"):
    """The files of a process in the group `own`: of version 1 if `controllers` are named."""
    kind = f"cgroup cgroup rw,{controllers}" if controllers else "cgroup2 cgroup2 rw,nsdelegate"
    escaped = at.replace(" ", r"\040")
    return {
        "proc/self/cgroup": f"4:{controllers}:{own}\n0::/" if controllers else f"0::{own}",
        "proc/self/mountinfo": "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"30 22 0:26 {top} /{escaped} rw,nosuid shared:9 - {kind}",
        **{f"{at}/{name}": text for name, text in files.items()},
    }


SLURM_V2 = {
    "other/memory.max": 1,
    "job/memory.max": 8000,
    "job/memory.stat": "anon 2000\nfile 5000\nshmem 500\nanon_thp 1000\ninactive_anon 700",
    "job/step/memory.max": 7000,
    "job/step/memory.stat": "anon 1000\nfile 5000\nshmem 0",
    "job/step/task/memory.max": "max",
}
SLURM_V1 = {
    "memory.limit_in_bytes": V1_UNLIMITED,
    "job/memory.limit_in_bytes": 8000,
    "job/memory.stat": "rss 0\ntotal_cache 5000\ntotal_rss 2000\ntotal_rss_huge 9\ntotal_shmem 500",
    "job/step/memory.limit_in_bytes": V1_UNLIMITED,
}
MEMORY = {
    "version 2": (cgroups("/job/step/task", SLURM_V2), 5500),
    "version 1": (cgroups("/job/step", SLURM_V1, "memory"), 5500),
    "namespace": (cgroups("/", {"memory.max": 900}), 900),
    "mount root": (cgroups("/box/a", {"a/memory.max": 900, "box/memory.max": 1}, top="/box"), 900),
    "hidden ancestor": (
        cgroups("/box", {"memory.stat": "hierarchical_memory_limit 900"}, "memory", top="/box"),
        900,
    ),
    "odd names": (cgroups("/a:b c", {"a:b c/memory.max": 900}, at="my groups"), 900),
    "over the limit": (cgroups("/", {"memory.max": 900, "memory.stat": "anon 901"}), 0),
    "another group's mount": (cgroups("/boxes", {"memory.max": 1}, top="/box"), math.inf),
    "outside the namespace": (cgroups("/../job", {"memory.max": 1}), math.inf),
    "no control groups": ({}, math.inf),
}


@pytest.mark.parametrize("case", MEMORY)
def test_memory_is_what_the_fullest_group_above_the_process_leaves(case, tmp_path):
    files, expected = MEMORY[case]
    assert memory_headroom(lay_out(tmp_path, files)) == expected


@pytest.mark.parametrize(("free_kib", "expected"), [(2, 2048), (9, 5500)])
def test_the_node_or_the_group_limits_memory(free_kib, expected, tmp_path):
    meminfo = {"proc/meminfo": f"MemFree: 1 kB\nMemAvailable:   {free_kib} kB"}
    assert available_bytes(lay_out(tmp_path, MEMORY["version 2"][0] | meminfo)) == expected


def launched(*cpu_lists, wrapped=False):
    """The files of a launcher with a child on each list of CPUs. The first leads to this one."""
    children = {str(100 + k): cpus for k, cpus in enumerate(cpu_lists)}
    return {
        "proc/self/status": f"PPid:\t{100 if wrapped else 50}",
        "proc/100/task/100/children": "200",
        "proc/50/task/50/children": "",
        "proc/50/task/51/children": " ".join(children),
        **{
            f"proc/{id}/status": f"PPid:\t50\nCpus_allowed:\tff\nCpus_allowed_list:\t{cpus}"
            for id, cpus in children.items()
        },
    }


BOUND = "0-7", "8-15", "16-23", "24-31"
V1_QUOTA = {"job/cpu.cfs_quota_us": 600000, "job/cpu.cfs_period_us": 50000}
V1_NO_QUOTA = {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100000}
THREADS = {
    "whole node": ("0-127", {}, 32),
    "confined by a launcher": ("0-7", launched(*["0-7"] * 4), 2),
    "confined, in a wrapper": ("0-7", launched(*["0-7"] * 4, wrapped=True), 2),
    "confined by version 2": ("0-7", cgroups("/j/t", {"j/cpuset.cpus.effective": "0-7"}), 2),
    "confined by version 1": (
        "0-3,8-11",
        cgroups("/j", {"j/cpuset.cpus": "0-3,8-11"}, "cpuset"),
        2,
    ),
    "bound": ("0-7", launched(*BOUND) | cgroups("/", {"cpuset.cpus.effective": "0-31"}), 8),
    "bound, in a wrapper": ("0-7", launched(*BOUND, wrapped=True), 8),
    "bound by a wrapper": ("0-7", launched(*["0-127"] * 4, wrapped=True), 8),
    "bound to sockets": ("0-7", launched("0-7", "0-7", "64-71", "64-71"), 4),
    "quota": ("0-127", cgroups("/j/t", {"j/cpu.max": "850000 100000", "j/t/cpu.max": "max 1"}), 2),
    "quota of version 1": ("0-127", cgroups("/job", V1_QUOTA | V1_NO_QUOTA, "cpu,cpuacct"), 3),
    "less than a CPU each": ("0-127", cgroups("/", {"cpu.max": "50000 100000"}), 1),
}


@pytest.mark.parametrize("case", THREADS)
def test_four_processes_share_the_cpus_of_their_job(case, tmp_path):
    allowed, files, expected = THREADS[case]
    assert share_of_cores(cpus_in(allowed), CORES, 4, lay_out(tmp_path, files)) == expected


# Only the processes are real here: the groups of the machine that runs the test are kept out.
SHARE = """
import os
from mpi4py import MPI
from kronspec.parallel import threads
from kronspec.parallel.communicator import processes_on_node
threads.cpu_quota = threads.cpu_set_size = lambda root: 128
print(threads.share_of_cores(os.sched_getaffinity(0), 128, processes_on_node()))
MPI.COMM_WORLD.Barrier()
"""


@pytest.mark.skipif(
    not shutil.which("taskset") or len(os.sched_getaffinity(0)) < 2, reason="needs two CPUs"
)
def test_two_processes_confined_to_two_cpus_take_one_each():
    cpus = ",".join(map(str, sorted(os.sched_getaffinity(0))[:2]))
    launch = "-c", cpus, MPIEXEC, "-n", 2, sys.executable, "-c", SHARE
    assert "".join(run(*launch, program="taskset", timeout=60).stdout.split()) == "11"


@pytest.mark.parametrize(
    ("node", "expected"), [("0", 2), ("1", 16), ("3", 16), ("4", 3), ("5", 16), ("", 16)]
)
def test_slurm_s_count_is_that_of_this_node(node, expected, monkeypatch):
    for name in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "2,16(x3),3")
    monkeypatch.setenv("SLURM_NODEID", node)
    assert processes_on_node() == expected
    monkeypatch.setenv("MPI_LOCALNRANKS", "7")
    assert processes_on_node() == 7
