import json
import re
import sys
from pathlib import Path

import cases
import numpy as np
import pytest
from launch import ROOT, run

import kronspec as ks

EXAMPLES = ROOT / "examples"


def command(*arguments, **keywords):
    return run("-m", "kronspec", *arguments, **keywords)


def solved(name, *arguments, **keywords):
    return json.loads(
        command("solve", EXAMPLES / f"{name}.toml", "--json", *arguments, **keywords).stdout
    )


def test_json_is_alone_on_standard_output():
    result = solved("poisson", "-ksp_monitor", "-ksp_view", "-log_view", processes=2)
    # sin πx sin πy sin πz at the file's two points.
    assert result["values"] == pytest.approx([1, -np.sqrt(0.5)], abs=1e-13)
    assert result["report"]["resolved"] and len(result["degree"]) == 3


def test_one_run_writes_hdf5_vtk_and_a_picture(tmp_path):
    outputs = "-o", "u.h5", "-o", "u.vtr", "--plot", "u.png"
    arguments = "solve", "-ksp_monitor", EXAMPLES / "diffusion.toml", *outputs
    script = Path(sys.executable).with_name("kronspec")
    out = run(*arguments, processes=2, cwd=tmp_path, program=script).stdout
    assert float(re.search(r"^error +(\d\S+)$", out, re.MULTILINE)[1]) < 1e-12
    assert "KSP Residual norm" in out and out.count("on 2 processes") == 1
    exact = lambda x, y, z: np.exp(-x) * np.cos(2 * y + 3 * z)
    assert cases.error(ks.load(tmp_path / "u.h5"), exact) < 1e-12
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")

    head, data = (tmp_path / "u.vtr").read_bytes().split(b'<AppendedData encoding="raw">\n_')
    arrays = {}
    for name, offset in re.findall(rb'Name="(\w+)"[^>]*offset="(\d+)"', head):
        size = np.frombuffer(data, np.uint64, 1, int(offset))[0]
        arrays[name.decode()] = np.frombuffer(data, float, int(size) // 8, int(offset) + 8)
    z, y, x = np.ix_(*(arrays[f"{axis}_coordinates"] for axis in "zyx"))
    assert np.abs(arrays["u"] - exact(x, y, z).ravel()).max() < 1e-12


def test_a_problem_in_time_prints_and_saves_each_state(tmp_path):
    result = solved("heat", "-o", tmp_path / "u.h5")
    times, states = ks.load(tmp_path / "u.h5")
    assert result["times"] == list(times) == [0.25, 0.5, 1]
    assert result["values"][-1] == [states[-1](0.5, 0.5, 0.5)]
    # The file's exact solution, exp(x) cos(y + t) z, at the centre and t = 1.
    assert result["values"][-1][0] == pytest.approx(np.exp(0.5) * np.cos(1.5) / 2, abs=1e-6)
    assert result["error"] < 1e-6 and result["report"]["method"].startswith("cn")


def test_the_command_line_chooses_the_eigensolver(tmp_path):
    result = solved("eigenvalues", "-eps_type", "arnoldi", "--plot", tmp_path / "modes.svg")
    assert result["eigenvalues"] == pytest.approx(
        [cases.BUMP_LOWEST_EIGENVALUE] + [cases.BUMP_TRIPLE_EIGENVALUE] * 3, abs=1e-11
    )
    assert result["report"]["method"].startswith("arnoldi")
    assert "Chebyshev coefficients" in (tmp_path / "modes.svg").read_text()


def test_a_low_rank_problem_gives_its_value_and_its_ranks():
    result = solved("low_rank")
    assert result["values"] == pytest.approx([cases.TORSION_CENTRE], abs=1e-13)
    assert max(result["ranks"]) < 60


@pytest.mark.parametrize(
    ("text", "arguments", "status", "message"),
    [
        ('equation = "lap(u) = u_t*u_t"', (), 2, "p.toml:1:22: equation: .*nonlinear"),
        ('equation = "lap(u) = sqrt(x)"', (), 2, "p.toml: the source is not finite"),
        ('equation = "lap(u) + exp(x*y)*u = 1"', ("-ksp_max_it", 1), 1, "did not converge"),
        ('equation = "lap(u) = 1"\ndegree = 900', ("-o", "no/u.h5"), 2, "folder does not exist"),
        ('equation = "lap(u) = 1"', ("--jsn",), 2, "unrecognized arguments"),
        ('equation = "lap(u) = 1"', ("-out", "u.h5"), 2, "would go to PETSc"),
    ],
)
def test_an_error_is_one_line_printed_once(text, arguments, status, message, tmp_path):
    (tmp_path / "p.toml").write_text(text)
    done = command("solve", "p.toml", *arguments, processes=2, status=status, cwd=tmp_path)
    assert re.fullmatch(f"kronspec: error: .*{message}.*\n", done.stderr)


def test_a_warning_is_printed_once(tmp_path):
    (tmp_path / "p.toml").write_text(
        'equation = "lap(u) = 1"\nmax_degree = 20\n[petsc]\nksp_view = true'
    )
    done = command("solve", "p.toml", processes=2, cwd=tmp_path)
    assert re.fullmatch("kronspec: warning: tol = 1e-12 was not reached.*\n", done.stderr)
    assert "KSP Object" in done.stdout


def test_info_names_the_libraries_and_counts_the_processes():
    out = command("info", processes=2).stdout
    assert all(name in out for name in ("PETSc", "SLEPc", "BLAS", "processes: 2"))
    assert out.count("These fit together") == 1


def test_a_launcher_from_another_mpi_is_explained():
    # Each MPI ignores the variables of the other's launcher, and starts as a single process.
    from mpi4py import MPI

    name = "PMI_SIZE" if MPI.get_vendor()[0] == "Open MPI" else "OMPI_COMM_WORLD_SIZE"
    done = command("solve", EXAMPLES / "poisson.toml", status=2, env={name: "2"})
    assert "do not see each other" in done.stderr
    assert "do not fit together" in command("info", status=1, env={name: "2"}).stdout


@pytest.mark.processes(2)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_plot_labels_its_slices_and_its_coefficients(dim, comm):
    figure = ks.Field.interpolate(lambda *p: sum(p), box=[(0, 1)] * dim).plot()
    if comm.rank == 0:
        labels = [axes.get_xlabel() for axes in figure.axes if axes.get_title()]
        assert labels == (["x", "x", "y"] if dim == 3 else ["x"]) + ["degree"]


def test_a_viewer_that_cannot_be_opened_ends_all_processes(tmp_path):
    arguments = "solve", EXAMPLES / "poisson.toml", "-ksp_view", f"ascii:{tmp_path}/no/view.txt"
    done = command(
        *arguments, processes=2, status=2, timeout=30, env={"KRONSPEC_ABORT_SECONDS": "1"}
    )
    assert "view.txt" in done.stderr
