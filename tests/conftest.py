import os
import subprocess
import sys

import numpy as np
import pytest
from mpi4py import MPI


def pytest_configure():
    """Place the processes unevenly on two nodes, as far as their environment tells."""
    world = MPI.COMM_WORLD
    if world.size > 1:
        neighbours = 1 if world.rank == world.size - 1 else world.size - 1
        os.environ["OMPI_COMM_WORLD_LOCAL_SIZE"] = str(neighbours)


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def generator():
    return np.random.default_rng(7)


@pytest.fixture
def shared_path(comm, tmp_path_factory):
    """One temporary folder for all the processes."""
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)


def pytest_addoption(parser):
    parser.addoption(
        "--marked-for-this-size",
        action="store_true",
        help="the tests marked for this many processes",
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--marked-for-this-size"):
        size = MPI.COMM_WORLD.size
        items[:] = [
            i for i in items if any(size in mark.args for mark in i.iter_markers("processes"))
        ]
    # The longest go first, or the other worker would end up waiting for them.
    items.sort(key=lambda item: item.path.name != "test_under_mpiexec.py")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Drop what MPI_Init added to the environment, which would confuse the workers' own MPI."""
    listing = [sys.executable, "-c", "import os; print(*os.environ)"]
    for name in {*subprocess.check_output(listing, text=True).split()} - {*os.environ}:
        os.unsetenv(name)


def pytest_runtest_logreport(report):
    # The other processes may be waiting for this one.
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(report.nodeid, report.longreprtext, file=sys.__stderr__, sep="\n", flush=True)
        MPI.COMM_WORLD.Abort(1)
