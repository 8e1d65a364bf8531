import shutil
from pathlib import Path

import cases
import h5py
import numpy as np
import pytest
from launch import run
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

import kronspec as ks

# Written by each version of the format. These files never change: every release must open them.
VERSION_1, VERSION_2 = (Path(__file__).with_name(f"version{k}") for k in (1, 2))


@pytest.mark.processes(2, 5)
@pytest.mark.parametrize("format", ["full", "tucker"])
@pytest.mark.parametrize("degree", [(2, 9, 8), (70, 60, 65)])
def test_a_saved_field_loads_unchanged_on_any_number_of_processes(format, degree, shared_path):
    u = cases.ROBIN_SLAB.solve(degree=degree, format=format)
    u.save(shared_path / "u.h5")
    for comm in (None, MPI.COMM_SELF):
        v = ks.load(shared_path / "u.h5", comm=comm)
        assert_array_equal(v.coefficients(), u.coefficients())
        assert (v.box, v.ranks, v.report) == (u.box, u.ranks, u.report)
    assert [path.name for path in shared_path.iterdir()] == ["u.h5"]


@pytest.mark.processes(2)
def test_complex_eigenpairs_load_unchanged(shared_path):
    values, fields = ks.eigs(ks.Dx - ks.Dx**2, 3, bc=ks.Periodic(), box=[(0, 2 * np.pi)])
    ks.save(shared_path / "modes.h5", fields, eigenvalues=values)
    loaded_values, loaded = ks.load(shared_path / "modes.h5")
    assert_array_equal(loaded_values, values)
    assert loaded[1](1.0) == fields[1](1.0) != fields[1](1.0).real


@pytest.mark.processes(2)
def test_version_1_opens():
    for name in ("full", "tucker"):
        u = ks.load(VERSION_1 / f"{name}.h5")
        assert cases.PARABOLA.error(u) < 1e-15
        assert u.report.resolved and (u.ranks is None) == (name == "full")
    values, (_, mode) = ks.load(VERSION_1 / "eigenpairs.h5")
    # The periodic modes exp(ikx) of Dx − Dx² have the eigenvalues k² + ik.
    assert_allclose(values, [0, 1 + 1j], atol=1e-12)
    assert mode(1.0) / mode(0.0) == pytest.approx(np.exp(1j))
    times, states = ks.load(VERSION_1 / "series.h5")
    # Under u_t = u_xx, each implicit Euler step of 1 halves sin x.
    assert_allclose([u(np.pi / 2) for u in states], 0.5**times)


@pytest.mark.processes(2)
def test_version_2_opens():
    u = ks.load(VERSION_2 / "field.h5")
    assert u.breaks == ((0,), ()) and cases.error(u, lambda x, y: x * (1 - abs(x)) / 2) < 1e-15
    values, (_, mode) = ks.load(VERSION_2 / "eigenpairs.h5")
    assert_allclose(values, [1, 4])
    assert mode.breaks == ((1, 2),) and mode(2.5) / mode(0.5) == pytest.approx(
        np.sin(5) / np.sin(1)
    )
    times, states = ks.load(VERSION_2 / "series.h5")
    assert_allclose([u(np.pi / 2) for u in states], 0.5**times)
    assert "(x = 0, y = 0)" in ks.load(VERSION_2 / "left_out.h5").report.left_out


@pytest.mark.processes(2, 5)
@pytest.mark.parametrize(("breaks", "version"), [(None, 1), ({"x": [0.1, 0.5], "z": [0]}, 2)])
def test_only_a_file_with_cuts_needs_version_2(breaks, version, shared_path):
    u = cases.PARABOLA.solve(degree=5, breaks=breaks)
    u.save(shared_path / "u.h5")
    v = ks.load(shared_path / "u.h5", comm=MPI.COMM_SELF)
    assert (v.breaks, v.report) == (u.breaks, u.report) and cases.error(v, u) < 1e-15
    with h5py.File(shared_path / "u.h5", locking=False) as file:
        assert file.attrs["version"] == version


@pytest.mark.parametrize(("name", "values"), [("breaks0", [3.0]), ("degrees0", [4, 5])])
def test_pieces_that_do_not_fit_are_refused(name, values, tmp_path):
    path = shutil.copy(VERSION_2 / "field.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        del file["fields/0"][name]
        file["fields/0"][name] = values
    with pytest.raises(ks.ProblemError, match="damaged"):
        ks.load(path)


@pytest.mark.processes(2)
def test_damage_is_refused_or_harmless(shared_path, comm, generator):
    whole, path = (VERSION_1 / "full.h5").read_bytes(), shared_path / "damaged.h5"
    original = ks.load(VERSION_1 / "full.h5")
    copies = [b"", b"not HDF5", whole[: len(whole) // 2], whole[:-1]]
    for place in generator.choice(np.flatnonzero(np.frombuffer(whole, np.uint8)), 60):
        copies.append(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
    refusals = 0
    for copy in copies:
        if comm.rank == 0:
            path.write_bytes(copy)
        try:
            u = ks.load(path)
        except ks.ProblemError as error:
            refusals += "damaged" in str(error)
        else:
            assert_array_equal(u.coefficients(), original.coefficients())
            assert (u.box, u.report) == (original.box, original.report)
    assert refusals > 50


def test_a_newer_file_is_refused(tmp_path):
    path = shutil.copy(VERSION_1 / "full.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 3
    with pytest.raises(ks.ProblemError, match=r"version 3.*upgrade"):
        ks.load(path)


@pytest.mark.processes(2)
def test_bad_paths_raise_on_every_process(shared_path):
    with pytest.raises(ks.ProblemError, match="folder does not exist"):
        ks.Field.interpolate(1).save(shared_path / "no" / "u.h5")
    with pytest.raises(FileNotFoundError):
        ks.load(shared_path / "u.h5")


SAVE = """
import os, resource, signal, sys, kronspec as ks
u = ks.Field.interpolate(lambda x, y, z: x, degree=60)
signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv[2]))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5))
u.save(sys.argv[1])
"""


@pytest.mark.parametrize("action", ["SIG_IGN", "SIG_DFL"], ids=["no room", "killed"])
def test_a_failed_write_leaves_the_old_file(action, tmp_path):
    path = Path(shutil.copy(VERSION_1 / "full.h5", tmp_path))
    done = run("-c", SAVE, path, action, status=None)
    assert done.returncode < 0 if action == "SIG_DFL" else "File too large" in done.stderr
    assert path.read_bytes() == (VERSION_1 / "full.h5").read_bytes()
