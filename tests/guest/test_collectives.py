"""The processes make the same collective calls, whatever differs between them."""

import re

import numpy as np
import pytest
from launch import ROOT, run

import kronspec as ks
from kronspec.parallel.memory import memory_shortage
from kronspec.parallel.messages import allgather

LINE = {"box": [(-1, 1)], "degree": 4}
PRELUDE = """
import numpy as np, kronspec as ks
from mpi4py import MPI
world = MPI.COMM_WORLD
def parabola(**keywords):
    assert abs(ks.solve(-ks.Dx**2, 2, box=[(-1, 1)], **keywords)(0) - 1) < 1e-14
"""
FIRST_CALLS = {
    "one process only": """
from kronspec import eigs, solve
if world.rank == 1:
    parabola(comm=MPI.COMM_SELF)
    assert abs(eigs(-ks.Dx**2, 1, box=[(0, np.pi)], comm=MPI.COMM_SELF)[0] - 1) < 1e-12
""",
    "one and then all": """
if world.rank == 0:
    parabola(comm=MPI.COMM_SELF)
world.Barrier()
parabola()
""",
    "each alone and then the host": """
parabola(comm=MPI.COMM_SELF)
from petsc4py import PETSc
vec = PETSc.Vec().createMPI((1, None))
vec.set(1)
assert vec.sum() == PETSc.COMM_WORLD.size == 2
""",
}


@pytest.mark.parametrize("name", FIRST_CALLS)
def test_the_first_call_may_be_on_some_processes(name):
    script = PRELUDE + FIRST_CALLS[name] + "world.Barrier()"
    out = run("-c", script, "-ksp_view", processes=2, timeout=60).stdout
    assert "KSP Object" in out


@pytest.mark.processes(3, 5)
def test_the_memory_check_does_not_depend_on_the_node(comm):
    # Between these sizes lie those at which one node would have checked and the other not.
    for power in np.arange(24, 29, 0.25):
        assert memory_shortage(2**power, comm) is None
    assert len(set(comm.allgather(memory_shortage(2**50, comm))) - {None}) == 1


@pytest.mark.processes(2)
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda odd: ks.solve(ks.Dx**2, 1, options={"ksp_type": "bcgs"} if odd else {}, **LINE),
         "-ksp_type must be the same"),
        (lambda odd: ks.solve(ks.Dx**2, 1, options="cg" if odd else {}, **LINE), "must be a dict"),
        (lambda odd: ks.solve(ks.Dx**2, 1, preconditioner=ks.Dx**2 if odd else None, **LINE),
         "preconditioner must be the same"),
        (lambda odd: ks.eigs(ks.Dx**2, 1, B=2 if odd else 1, **LINE), "B must be the same"),
        (lambda odd: ks.evolve(ks.Dx**2, 0, [1], dt=1, callback=print if odd else None, **LINE),
         "callback must be the same"),
        (lambda odd: ks.KroneckerOperator([(np.eye(2 + odd),)]).to_mat(), "must be the same"),
        (lambda odd: ks.eigs(ks.Dx**2, 1, **LINE) if odd else ks.solve(ks.Dx**2, 1, **LINE),
         "out of step"),
    ],
)  # fmt: skip
def test_arguments_that_differ_are_refused_on_all(call, message, comm):
    if comm.size == 1:
        pytest.skip("needs two processes")
    with pytest.raises(ks.ProblemError, match=message):
        call(comm.rank == 1)


MISMATCHES = {
    "line": "u._tensor.norm() if world.rank else u._tensor.largest_entry()",
    "size": "ks.parallel.messages.global_sum(world, np.ones(1 + world.rank))",
}


@pytest.mark.parametrize("name", MISMATCHES)
def test_the_check_stops_at_the_first_mismatch(name):
    script = f"{PRELUDE}u = ks.Field.interpolate(1)\n{MISMATCHES[name]}\nprint('went on')"
    done = run("-c", script, processes=2, timeout=60, status=1)
    assert re.search(r"out of step.*messages.py:\d+ in global_sum", done.stderr, re.S)
    assert "went on" not in done.stdout


def test_all_communication_goes_through_the_checks():
    direct = r"comm\.(I?[aA]ll|I?[bB]cast|[gG]ather|[sS]catter|[rR]educe|I?[bB]arrier|Dup|Split)"
    sources = (ROOT / "src" / "kronspec").rglob("*.py")
    found = {path.name for path in sources if re.search(direct + r"\w*\([^)]", path.read_text())}
    assert found == {"meeting.py", "messages.py", "slabs.py"}


@pytest.mark.processes(3)
def test_small_and_large_values_are_gathered_in_order(comm):
    values = allgather(comm, np.full(2**21 if comm.rank == 1 else 2, comm.rank))
    assert [(len(v) > 2, v[-1]) for v in values] == [(p == 1, p) for p in range(comm.size)]


def test_a_result_may_pass_two_gibibytes():
    script = """
from kronspec.parallel.collective import from_root
def job():
    large = np.zeros(2**28 + 1)
    large[-1] = 7
    return {"factor": large}
assert from_root(world, job)["factor"][2**28] == 7
print("arrived")
"""
    assert run("-c", PRELUDE + script, processes=2, timeout=120).stdout.count("arrived") == 2
