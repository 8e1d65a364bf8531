"""A failure on one process is raised on all or ends the job, and its true cause is named."""

import signal
from contextlib import suppress

import numpy as np
import pytest
from launch import run

import kronspec as ks
from kronspec.petsc.error_translation import callback_errors, petsc_callback
from kronspec.petsc.runtime import PETSc

UNCHECKED = {"KRONSPEC_CHECK_COLLECTIVES": "0", "KRONSPEC_ABORT_SECONDS": "1"}
SLOW_PROBLEM = """
equation = "lap(u) + exp(x*y*z)*u = 1"
degree = 100
[petsc]
pc_type = "none"
ksp_max_it = 1000000
"""
PRELUDE = """
import os, re, resource, signal, sys, threading, time
import numpy as np, kronspec as ks
from mpi4py import MPI
world = MPI.COMM_WORLD
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
is_last = world.rank == world.size - 1
ks.solve(ks.Dx**2, 1, box=[(0, 1)])

def leave_memory(megabytes):
    pages = int(open("/proc/self/statm").read().split()[0])
    resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 2**20 * megabytes, -1))
"""
COMMAND = """
from kronspec.cli.main import main
sys.exit(main())
"""


def failed(script, *arguments, processes=2, status=1, **keywords):
    keywords |= {"processes": processes, "status": status, "timeout": 60, "env": UNCHECKED}
    return run("-c", PRELUDE + script, *arguments, **keywords).stderr


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.parametrize(
    ("fault", "status", "cause"),
    [
        ("threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()", 130, "nterrupt"),
        # GMRES then cannot have its basis.
        ("leave_memory(600)", 1, "PETSc is out of memory"),
    ],
    ids=["interrupt", "memory"],
)
def test_the_command_ends_with_the_true_cause(fault, status, cause, processes, tmp_path):
    (tmp_path / "p.toml").write_text(SLOW_PROBLEM + "ksp_gmres_preallocate = true")
    if status == 130:
        (tmp_path / "p.toml").write_text(SLOW_PROBLEM)
    elif processes == 2:
        fault = fault.replace("600", "400")
    script = f"if is_last: {fault}{COMMAND}"
    error = failed(script, "solve", "p.toml", processes=processes, status=status, cwd=tmp_path)
    assert cause in error and "refused" not in error


def test_a_script_that_catches_the_error_still_ends_and_its_hook_shows_why():
    script = """
def hook(kind, error, trace):
    print("the host's hook got", kind.__name__, file=sys.stderr)
sys.excepthook = hook
u = ks.Field.interpolate(lambda x, y, z: x * y, degree=240)  # too large for freed memory to hold
assert sys.excepthook is hook
if is_last:
    leave_memory(10)
try:
    u.diff("x")
except MemoryError:
    pass
world.Barrier()
"""
    error = failed(script)
    assert "the host's hook got" in error and "process 1 ends the job" in error
    assert "MemoryError: Unable to allocate" in error


def test_a_callback_that_leaves_the_others_in_their_own_collective_ends_the_job():
    script = """
def callback(t, u):
    1 / (not is_last)
    world.Barrier()
ks.evolve(ks.Dx**2, 0, [1], dt=1, box=[(0, 1)], callback=callback)
"""
    error = failed(script)
    assert "ZeroDivisionError" in error and "in callback" in error and "in <module>" in error


def test_an_uncaught_error_from_a_local_call_ends_the_job():
    script = """
u = ks.Field.interpolate(1, format="tucker")
u(0, 0, 5 * is_last)
world.Barrier()
"""
    assert "z = 5.0 is outside the box" in failed(script, status=2)


def test_a_failure_of_the_pc_in_a_hosts_solver_ends_the_job():
    script = """
solver = ks.Solver(ks.laplacian(), degree=240)
x, b = solver.mat.createVecs()
if is_last:
    leave_memory(10)
try:
    solver.ksp.pc.apply(b, x)
finally:
    world.Barrier()
"""
    assert "MemoryError: Unable to allocate" in failed(script)


@pytest.mark.processes(2, 3)
@pytest.mark.parametrize("kind", [KeyboardInterrupt, MemoryError, SystemExit, OSError])
def test_an_error_in_a_callback_reaches_others_that_use_the_field(kind, comm):
    def callback(time, u):
        if comm.rank == comm.size - 1:
            raise failure
        u.integral()

    failure = kind("the cause")
    for _ in range(2):  # the same object again
        with pytest.raises(kind, match="the cause"):
            ks.evolve(ks.Dx**2, 0, [1], dt=1, box=[(0, 1)], callback=callback)


INTERRUPTS = """
import random, warnings
from petsc4py import PETSc
warnings.simplefilter("ignore")
L = -ks.laplacian() + (lambda x, y, z: 2 + x * y * z) * ks.Id
jobs = (
    lambda: ks.eigs(L, 2, degree=8, options={"eps_ncv": 12}),
    lambda: ks.evolve(-L, 1, [0.1], dt=0.02, degree=8),
)
signal.signal(signal.SIGALRM, signal.default_int_handler)
random.seed(0)
for job in jobs:
    start, count = time.process_time(), 0
    job()
    seconds = time.process_time() - start
    for _ in range(15):
        try:
            signal.setitimer(signal.ITIMER_REAL, random.uniform(0, seconds))
            job()
            signal.setitimer(signal.ITIMER_REAL, 0)
        except KeyboardInterrupt:
            count += 1
    assert count and not PETSc.Options().getAll()
print(jobs[0]()[0][0])
"""


def test_interrupts_at_any_time_leave_petsc_usable_and_the_exit_clean():
    done = run("-c", PRELUDE + INTERRUPTS, timeout=120)
    assert float(done.stdout) == pytest.approx(3 * np.pi**2 / 4 + 2, abs=1e-3)
    assert "PETSC ERROR" not in done.stderr and "failed" not in done.stderr


def test_an_interrupt_in_the_middle_of_an_eigensolve_is_raised_as_such():
    class Interrupting(ks.LaplaceLikePC):
        calls = 0

        def apply(self, pc, x, y):
            Interrupting.calls += 1
            if Interrupting.calls == 8:
                signal.raise_signal(signal.SIGINT)
            super().apply(pc, x, y)

    ks.Interrupting = Interrupting
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            options = {"st_pc_python_type": "kronspec.Interrupting"}
            ks.eigs(-ks.laplacian(), 2, degree=8, options=options)
    finally:
        del ks.Interrupting
        signal.signal(signal.SIGINT, handler)
    assert not PETSc.Options().hasName("st_pc_python_type")


@pytest.mark.processes(2)
def test_a_source_may_raise_one_object_again_and_again(comm):
    failure = ValueError("bad table")

    def source(x):
        if comm.rank == comm.size - 1:
            raise failure
        return x

    with pytest.raises(ValueError, match="bad table"):
        ks.solve(ks.Dx**2, source, box=[(0, 1)])


@pytest.mark.processes(2)
@pytest.mark.parametrize("name", ["StopIteration", "OnlyHere"])
def test_an_error_that_cannot_travel_as_it_is_keeps_its_name(name, comm, monkeypatch):
    def callback(time, u):
        if comm.rank == 0:
            only_here = type("OnlyHere", (RuntimeError,), {"__module__": "kronspec"})
            monkeypatch.setattr(ks, "OnlyHere", only_here, raising=False)
            raise {"StopIteration": StopIteration, "OnlyHere": only_here}[name]

    with pytest.raises((RuntimeError, StopIteration)) as caught:
        ks.evolve(ks.Dx**2, 0, [1], dt=1, box=[(0, 1)], callback=callback)
    assert name in repr(caught.value)


@pytest.mark.processes(2)
def test_a_bad_axis_on_one_process_is_raised_on_all(comm):
    u = ks.Field.interpolate(1)
    with pytest.raises(ks.ProblemError, match="axis must be"):
        u.diff(7 if comm.rank == comm.size - 1 else 0)


def test_an_interrupt_while_waiting_for_a_late_process_leaves_none_behind():
    script = """
if is_last:
    threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
else:
    time.sleep(1)
try:
    ks.solve(-ks.laplacian(), 1, degree=10)
except KeyboardInterrupt:
    world.Barrier()
    sys.exit(130)
"""
    failed(script, status=130)


def test_petscs_blas_does_not_wait_for_memory():
    script = """
import slepc4py.SLEPc
if is_last:
    leave_memory(30)
print(ks.eigs(-ks.laplacian(), 4, degree=40)[0][0])
"""
    out = run("-c", PRELUDE + script, processes=2, timeout=60, env=UNCHECKED).stdout
    assert out.count("7.402203") == 2


def test_a_callbacks_error_is_raised_though_petsc_has_dropped_it():
    ks.solve(ks.Dx**2, 1, box=[(0, 1)])  # starts PETSc
    raised = pytest.raises(ks.ConvergenceError, match="blown up")
    with raised, callback_errors(), suppress(ks.ConvergenceError), petsc_callback():
        raise ks.ConvergenceError("blown up")
