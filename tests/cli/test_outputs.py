"""Complex fields and time series in HDF5, VTK, pictures and animations."""

import json
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
from launch import run
from numpy.testing import assert_allclose
from output_files import arrays_of, frames_of, series_of

import kronspec as ks
from kronspec.cli.outputs import planned_outputs
from kronspec.fields import views
from kronspec.io import vtk
from kronspec.problem_files.problem import read_problem

SCHROEDINGER = """equation = "i*u_t = -lap(u)"
box = [[0, "pi"], [0, "pi"]]
exact = "exp(-5j*t)*sin(x)*sin(2*y)"
points = [[1, 1]]
[time]
u0 = "sin(x)*sin(2*y)"
times = [0, 0.25, 1]
"""


def on_unit_box(function, dim=1, **keywords):
    return ks.Field.interpolate(function, box=[(0, 1)] * dim, **keywords)


def test_a_complex_series_reaches_every_output(tmp_path):
    (tmp_path / "p.toml").write_text(SCHROEDINGER)
    arguments = "solve", "p.toml", "--json", "-o", "u.h5", "-o", "a&b.vtr", "--plot", "u.gif"
    done = run("-m", "kronspec", *arguments, processes=2, cwd=tmp_path, timeout=60)
    exact = lambda x, y, t: np.exp(-5j * t) * np.sin(x) * np.sin(2 * y)
    result, (times, states) = json.loads(done.stdout), ks.load(tmp_path / "u.h5")
    assert_allclose(np.array(result["values"])[:, 0] @ [1, 1j], exact(1, 1, times), atol=1e-10)
    assert result["error"] < 1e-10 and result["report"]["covers"] == "space and time"
    assert states[-1](1, 2) == pytest.approx(exact(1, 2, 1), abs=1e-10)
    assert states[-1].report.covers == "space and time"

    series, together = series_of(tmp_path / "a&b.pvd"), arrays_of(tmp_path / "a&b.vtr")
    assert list(series) == [0, 0.25, 1]
    for t, state in series.items():
        values = state["u_real"] + 1j * state["u_imag"]
        assert_allclose(values, exact(state["x"], state["y"], t), atol=1e-10)
    assert (together["u_2_imag"] == series[1]["u_imag"]).all()
    assert len(frames_of(tmp_path / "u.gif")) == 3
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("labels", [{"times": [0, 1, 2]}, {"eigenvalues": [1, 2j, 3]}])
def test_real_complex_and_cut_fields_share_a_file(labels, tmp_path):
    functions = [lambda x: np.sin(9 * x), lambda x: np.where(x < 0.3, 1j, x), lambda x: 2j * x]
    states = [on_unit_box(f, breaks="auto") for f in functions]
    ks.save(tmp_path / "u.h5", states, **labels)
    saved, states = ks.load(tmp_path / "u.h5")
    assert [list(saved)] == list(labels.values())
    assert [np.iscomplexobj(u(0.5)) for u in states] == [False, True, True]

    views.write_vtr(tmp_path / "u.vtr", dict(zip("abc", states)))
    assert set(arrays_of(tmp_path / "u.vtr")) == {
        "a",
        "b_real",
        "b_imag",
        "c_real",
        "c_imag",
        *"xyz",
    }
    views.write_pvd(tmp_path / "u.pvd", dict(enumerate(states)))
    for f, state in zip(functions, series_of(tmp_path / "u.pvd").values(), strict=True):
        off_the_cut = np.abs(state["x"] - 0.3) > 1e-9
        values = state["u_real"] + 1j * state["u_imag"]
        assert_allclose(values[off_the_cut], f(state["x"][off_the_cut]), atol=1e-11)


def test_a_failure_leaves_the_old_series_whole(tmp_path, comm):
    def write(*states):
        named = [{"u": values} for values in states]
        vtk.write_pvd(tmp_path / "u.pvd", [np.arange(2.0)], range(len(states)), named, comm)

    write(np.ones(2), np.ones(2))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(KeyError):
        write(np.zeros(2), np.zeros(2), np.array(["VTK has no", "such type"]))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.fixture
def planned(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def names(*outputs, file="p.toml", text=SCHROEDINGER):
        Path(file).write_text(text)
        arguments = Namespace(file=file, output=outputs, plot=None)
        return [name for name, _ in planned_outputs(arguments, read_problem(file, text.encode()))]

    return names


def test_only_a_series_gets_a_pvd_file_and_only_once(planned):
    assert planned("u.vtr") == planned("u.vtr", "u.pvd") == ["u.vtr", "u.pvd"]
    assert planned("u.vtr", text='equation = "lap(u) = 1"') == ["u.vtr"]
    with pytest.raises(ks.ProblemError, match="this problem has no time"):
        planned("u.pvd", text='equation = "lap(u) = 1"')
    with pytest.raises(ks.ProblemError, match="both an output and a state"):
        planned("u.pvd", "u_t0001.vtr")


@pytest.mark.parametrize("file", ["u.pvd", "u_t0002.vtr"])
def test_a_series_spares_the_problem_file(file, planned, capsys):
    with pytest.raises(ks.ProblemError, match="it is the problem file"):
        planned("u.pvd", file=file)
    assert planned("u.vtr", file=file) == ["u.vtr"]
    assert "u.vtr gets no time series" in capsys.readouterr().err


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_plot_shows_both_parts(dim):
    figure = on_unit_box(lambda x, *others: 2 * x - 3j * x, dim).plot()
    if dim == 1:
        ends = {line.get_label(): line.get_ydata()[-1] for line in figure.axes[0].lines}
    else:
        images = [image for axes in figure.axes for image in axes.images]
        ends = {one.axes.get_title()[:2]: one.get_array()[-1, -1] for one in images}
        assert len(images) == (2 if dim == 2 else 6)
    assert ends == pytest.approx({"Re": 2, "Im": -3}, rel=0.02)  # a plane is only near the peak


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_an_animation_keeps_its_scale(dim, tmp_path):
    u = on_unit_box(lambda x, *others: x, dim)
    views.animate(tmp_path / "u.gif", [0, 1, 2], [u, 2 * u, u])
    first, second, third = frames_of(tmp_path / "u.gif")
    title = 30  # rows of pixels
    share_changed = lambda a, b: (np.abs(a - b).max(axis=-1) > 40).mean()
    assert share_changed(first[title:], third[title:]) < 1e-4
    assert share_changed(first[:title], third[:title]) > 0
    # A scale of its own would give 2u the picture of u, but for the numbers beside it.
    middle = np.s_[100:250, 120:280]
    assert share_changed(first[middle], second[middle]) > 0.01


def test_a_gif_of_one_field_is_a_still_picture(tmp_path):
    on_unit_box(np.sin).plot(tmp_path / "u.gif")
    assert len(frames_of(tmp_path / "u.gif")) == 1
