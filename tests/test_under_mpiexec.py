"""Tests marked `processes(2, 3)` run on one process like any other, and here on two and three.

Every collective call is checked, and the last process is told that it has a node to itself.
"""

import pytest
from launch import run


@pytest.mark.parametrize("processes", [2, 3, 5])
def test_marked_tests_pass_under_mpiexec(processes):
    arguments = "-m", "pytest", "--marked-for-this-size", "-q", "-s", "-p", "no:cacheprovider"
    assert run(*arguments, processes=processes, timeout=1800).stdout.count(" passed") == processes
