"""The named fields of a system in HDF5, VTK, pictures and animations."""

import shutil
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pytest
from cases import error
from mpi4py import MPI
from numpy.testing import assert_allclose
from output_files import arrays_of, frames_of, series_of

import kronspec as ks
from kronspec.fields import views

# This file never changes: every release must open it.
STORED = Path(__file__).with_name("version2") / "system.h5"
BOX = [(0, 1), (0, 2)]
EXACT = {
    "v": lambda x, y: np.sin(3 * x) * y,
    "θ": lambda x, y: abs(x - 0.5),
    "p": lambda x, y: 1j * y,
}


class Named(NamedTuple):
    name: str


@pytest.fixture(scope="module")
def system():
    kinds = {"format": "tucker"}, {"breaks": {"x": [0.5]}}, {}
    return {
        Named(name): ks.Field.interpolate(f, box=BOX, **keywords)
        for (name, f), keywords in zip(EXACT.items(), kinds)
    }


def doubled(system):
    return {key.name: 2 * u for key, u in reversed(system.items())}


def assert_exact(loaded, factor=1):
    assert list(loaded) == list(EXACT) and {type(name) for name in loaded} == {str}
    for name, u in loaded.items():
        assert error(u / factor, EXACT[name]) < 1e-13


@pytest.mark.processes(2)
def test_a_system_loads_in_order_with_its_reports(system, shared_path):
    ks.save(shared_path / "s.h5", system)
    for comm in (None, MPI.COMM_SELF):
        loaded = ks.load(shared_path / "s.h5", comm=comm)
        assert_exact(loaded)
        for u, v in zip(loaded.values(), system.values()):
            assert (u.degree, u.ranks, u.breaks, u.report) == (
                v.degree,
                v.ranks,
                v.breaks,
                v.report,
            )


@pytest.mark.processes(2)
@pytest.mark.parametrize("labels", [{"times": [0, 0.5]}, {"eigenvalues": [1, 2j]}])
def test_a_list_of_systems_loads_in_the_order_of_the_first(labels, system, shared_path):
    ks.save(shared_path / "s.h5", [system, doubled(system)], **labels)
    values, (first, second) = ks.load(shared_path / "s.h5")
    assert [list(values)] == list(labels.values())
    assert_exact(first)
    assert_exact(second, 2)


def test_a_system_of_one_plain_field_has_version_2(tmp_path):
    ks.save(tmp_path / "s.h5", {"a/b": ks.Field.interpolate(1)})
    assert list(ks.load(tmp_path / "s.h5")) == ["a/b"]
    with h5py.File(tmp_path / "s.h5") as file:
        assert file.attrs["version"] == 2


@pytest.mark.processes(2)
def test_the_stored_system_opens():
    times, (first, second) = ks.load(STORED)
    assert list(times) == [0, 0.5] and first["v"].report.resolved
    assert_exact(first)
    assert_exact(second, 2)


@pytest.mark.parametrize("is_deleted", [False, True])
def test_changed_names_are_refused(is_deleted, tmp_path):
    path = shutil.copy(STORED, tmp_path)
    with h5py.File(path, "r+") as file:
        file["unknowns"][0] = b"w"
        if is_deleted:
            del file["unknowns"]
    with pytest.raises(ks.ProblemError, match="damaged"):
        ks.load(path)


@pytest.mark.processes(2)
def test_what_is_no_system_is_refused(shared_path):
    u = ks.Field.interpolate(1)
    for states, labels, message in [
        ({}, {}, "save takes"),
        ({"u": 1.0}, {}, "save takes"),
        ({"u": u}, {"times": [0]}, "save takes"),
        ([{"u": u}], {}, "save takes"),
        ([{"u": u}, u], {"times": [0, 1]}, "save takes"),
        ([{"u": u}, {"v": u}], {"times": [0, 1]}, "same unknowns"),
        ({0: u}, {}, "printable name"),
        ({"u": u, Named("u"): u}, {}, "two fields have the name"),
    ]:
        with pytest.raises(ks.ProblemError, match=message):
            ks.save(shared_path / "s.h5", states, **labels)
    assert not list(shared_path.iterdir())


@pytest.mark.processes(2)
def test_each_unknown_is_an_array_for_paraview(system, shared_path):
    views.write_vtr(shared_path / "s.vtr", system)
    views.write_vtr(shared_path / "modes.vtr", {"0": system, "1": doubled(system)})
    views.write_pvd(shared_path / "s.pvd", {0: system, 0.5: doubled(system)})
    series, modes = series_of(shared_path / "s.pvd"), arrays_of(shared_path / "modes.vtr")
    for factor, arrays in [(1, arrays_of(shared_path / "s.vtr")), (1, series[0]), (2, series[0.5])]:
        assert set(arrays) == {"v", "θ", "p_real", "p_imag", *"xyz"}
        arrays["p"] = arrays["p_real"] + 1j * arrays["p_imag"]
        for name, exact in EXACT.items():
            assert_allclose(arrays[name], factor * exact(arrays["x"], arrays["y"]), atol=1e-13)
    assert_allclose(modes["θ_1"], 2 * modes["θ_0"])


def test_each_unknown_has_its_panels(tmp_path):
    u, v = (ks.Field.interpolate(f, box=[(0, 1)]) for f in (np.exp, lambda x: x))
    figure = views.plot({Named("a"): u, "t = 1": {Named("u"): u, "v": v}})
    assert [axes.get_title() for axes in figure.axes[::2]] == ["a", "u (t = 1)", "v (t = 1)"]
    views.animate(tmp_path / "s.gif", [0, 1], [{"u": u, "v": v}, {"v": -v, "u": u}])
    first, second = frames_of(tmp_path / "s.gif")
    title = 30  # rows of pixels
    left, right = np.array_split(np.abs(first - second)[title:].max(axis=-1) > 40, 2, axis=1)
    assert left.mean() < 1e-4 < right.mean()
