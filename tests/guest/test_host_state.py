"""The host's signal handlers, arguments, options and threads are left as they were."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cases
import numpy as np
import pytest
from hosts import options
from launch import ROOT, run
from mpi4py import MPI
from numpy.testing import assert_array_equal

import kronspec as ks
from kronspec.petsc.runtime import PETSc

LINE = {"box": [(-1, 1)], "degree": 4}


def test_signal_handlers_and_arguments_stay():
    script = """
import re, signal, subprocess, sys, kronspec as ks
from kronspec.cli.main import main
def state():
    masks = re.findall(r"Sig(?:Ign|Cgt):.*", open("/proc/self/status").read())
    return masks, list(sys.argv), sys.excepthook
heard = []
signal.signal(signal.SIGTERM, lambda *_: heard.append(True))
before = state()
assert main() == 0
ks.eigs(ks.Dx**2, 1, box=[(0, 1)])
assert state() == before
subprocess.run(["true"], input=b"x" * 10**6)
signal.raise_signal(signal.SIGTERM)
print(heard)
"""
    assert run("-c", script, "solve", ROOT / "examples/heat.toml").stdout.endswith("[True]\n")


def test_the_users_code_sees_the_database_as_it_was():
    before, seen = PETSc.Options().getAll(), []

    def look(*_):
        seen.append(PETSc.Options().getAll())
        return 0.0

    def callback(time, u):
        look()
        PETSc.Options()["set_in_callback"] = 1

    given = {"ksp_type": "bcgs", "ts_dt": 0.5}
    source = lambda x, t: look() * x
    ks.evolve(ks.Dx**2, look, [1], f=source, dt=1, callback=callback, options=given, **LINE)
    assert PETSc.Options().getAll() == {**before, "set_in_callback": "1"}
    del PETSc.Options()["set_in_callback"]
    assert len(seen) > 3 and all(database == before for database in seen)


def test_an_option_of_the_error_solve_may_be_in_the_dict(capfd):
    with pytest.warns(ks.AccuracyWarning):
        ks.solve(-ks.laplacian(), 1, degree=6, options={"error_ksp_converged_reason": True})
    assert "Linear error_ solve converged" in capfd.readouterr().out


@pytest.mark.processes(2)
def test_threads_keep_their_own_options(comm):
    def methods(kind, own):
        solve = lambda: cases.POISSON.solve(degree=22, options={"ksp_type": kind}, comm=own)
        return {solve().report.method.split()[0] for _ in range(5)}

    kinds = "bcgs", "fgmres", "cgs"
    comms = [comm.Dup() for _ in kinds]
    with ThreadPoolExecutor(len(kinds)) as pool:
        assert list(pool.map(methods, kinds, comms, timeout=120)) == [{kind} for kind in kinds]


@pytest.mark.processes(2)
def test_a_callback_may_wait_for_a_solve_in_another_thread():
    def callback(time, u):
        values.append(pool.submit(lambda: ks.solve(-(ks.Dx**2), 2, **LINE)(0)).result(timeout=60))

    values = []
    with ThreadPoolExecutor(1) as pool:
        ks.evolve(ks.Dx**2, 0, [1, 2], dt=1, callback=callback, **LINE)
    assert values == pytest.approx([1, 1])


def test_two_threads_on_one_communicator_end_the_job():
    script = """
import threading, time, kronspec as ks
solve = lambda: ks.solve(ks.Dx**2, lambda x: time.sleep(1) or x, box=[(0, 1)])
threading.Thread(target=solve).start()
solve()
"""
    assert "give each thread its own" in run("-c", script, processes=2, status=1, timeout=60).stderr


COMMAND_LINE = """
{first}
import kronspec as ks
if "PETSc" in dir():
    PETSc.Options()["c_ksp_type"] = "tfqmr"
    before = PETSc.Options().getAll()
for prefix in ("a_", "b_", "c_", "d_", "e_", ""):
    u = ks.solve(ks.Dx**2, 1, box=[(0, 1)], options={{"ksp_type": "cr"}}, options_prefix=prefix)
    print(u.report.method.split()[0], end=" ", flush=True)
assert "PETSc" not in dir() or PETSc.Options().getAll() == before
"""


@pytest.mark.parametrize("first", ["", "from petsc4py import PETSc"], ids=["alone", "petsc first"])
def test_the_command_line_is_read_as_petsc_reads_it(first, tmp_path):
    (tmp_path / "one file").write_text("-d_ksp_type bcgs\n-e_ksp_type bcgs")
    (tmp_path / "two").write_text("-e_ksp_type cgs")
    arguments = [
        *("-prefix_push", "a_", "-ksp_type", "gmres", "-prefix_pop"),
        *("-prefix_push", "b_", "-ksp_type", "fgmres", "-prefix_pop"),
        *("-options_file", "one file", "-options_file", "two", "-c_ksp_type", "bicg"),
        *("-ksp_type", "richardson", "-misspelt", "-options_left"),
    ]
    script, environment = COMMAND_LINE.format(first=first), {"PETSC_OPTIONS": "-ksp_type lgmres"}
    out = run("-c", script, *arguments, cwd=tmp_path, env=environment).stdout
    hosts = "tfqmr" if first else "bicg"  # what the host's code sets comes last
    assert out.startswith(f"gmres fgmres {hosts} bcgs cgs richardson ")
    assert "There is one unused database option" in out and "name:-misspelt" in out


@pytest.mark.processes(2)
def test_a_dict_may_ask_for_the_log_and_name_a_file_of_options(shared_path, comm):
    if comm.rank == 0:
        (shared_path / "options").write_text("-ksp_type bcgs")
    comm.Barrier()
    given = {"log_view": f":{shared_path}/log", "options_file": shared_path / "options"}
    u = ks.solve(ks.Dx**2, 1, options=given, options_prefix="own_", **LINE)
    assert u.report.method.startswith("bcgs")
    assert "KronRHS" in (shared_path / "log").read_text()
    assert not PETSc.Options().hasName("log_view")


def test_an_option_for_the_whole_run_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="options_left has no effect in a dict"):
        ks.solve(ks.Dx**2, 1, options={"options_left": True}, **LINE)


def test_the_hosts_option_overrides_the_dict_in_any_letter_case():
    with options(KSP_Type="cgs"):
        u = ks.solve(ks.Dx**2, 1, options={"ksp_type": "bcgs"}, **LINE)
        assert u.report.method.startswith("cgs") and PETSc.Options()["ksp_type"] == "cgs"


@pytest.mark.parametrize("format", ["full", "tucker"])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda u: pickle.loads(pickle.dumps(u))])
def test_a_field_can_be_pickled_and_copied(format, duplicate):
    u = cases.PARABOLA.solve(format=format)
    v = duplicate(u)
    assert_array_equal(v.coefficients(), u.coefficients())
    assert (v.box, v.ranks, v.report) == (u.box, u.ranks, u.report)
    assert (v - u).norm() < 1e-15
    assert duplicate(1j * u)(0.3, 0.4, 0.6) == (1j * u)(0.3, 0.4, 0.6) != 0


def test_a_stored_pickle_opens():
    fields = pickle.loads(Path(__file__).with_name("fields.pickle").read_bytes())
    assert [u.ranks is None for u in fields] == [True, False]
    assert all(cases.PARABOLA.error(u) < 1e-14 and u.report.resolved for u in fields)


@pytest.mark.processes(2)
def test_a_shared_field_says_why_it_cannot_be_pickled(comm):
    u, own = (ks.Field.interpolate(np.exp, comm=c, **LINE) for c in (comm, MPI.COMM_SELF))
    assert copy.copy(u)(0) == pytest.approx(copy.deepcopy(own)(0))
    if comm.size > 1:
        with pytest.raises(ks.ProblemError, match="2 processes share cannot be pickled"):
            pickle.dumps(u)
