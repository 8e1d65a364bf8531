"""The command on systems, and on an unknown that is not called u."""

import json
import re

import numpy as np
import pytest
from launch import run
from numpy.testing import assert_allclose

import kronspec as ks

HEAD = 'box = [[0, "pi"]]\npoints = [1]\n'
STATIONARY = """
[equations]
T = "-T_xx + T*c = sin(x) + 2*sin(x)^2"
c = "-c_xx = 2*T"
[exact]
T = "sin(x)"
c = "2*sin(x)"
[petsc]
snes_monitor = true
snes_view = true
snes_linesearch_type = "bt"
pc_type = "fieldsplit"
pc_fieldsplit_type = "additive"
fieldsplit_T_ksp_type = "bcgs"
"""
RUN = """degree = 14
exact = { T = "exp(-t)*sin(x)", c = "t*exp(-t)*sin(x)" }
[equations]
T = "T_t = T_xx"
c = "c_t = c_xx + T"
[time]
T0 = "sin(x)"
c0 = 0
dt = 0.05
times = [0.1, 0.2]
"""
MODES = '[equations]\nT = "c - T_xx = lambda*T"\nc = "T - c_xx = lambda*c"\n[eigen]\nk = 2'


def command(text, folder, *arguments, processes=1):
    (folder / "p.toml").write_text(HEAD + text)
    return run("-m", "kronspec", "solve", "p.toml", *arguments, processes=processes, cwd=folder)


def arrays_in(path):
    names = re.findall(rb'Name="(\w+)"', path.read_bytes().split(b"<AppendedData")[0])
    return [name.decode() for name in names if b"coordinates" not in name]


def test_a_stationary_system_is_printed_and_written_by_name(tmp_path):
    outputs = "-o", "u.h5", "-o", "u.vtr", "--plot", "u.png"
    out = command(STATIONARY, tmp_path, *outputs, processes=2).stdout
    for name, value in (("T", np.sin(1)), ("c", 2 * np.sin(1))):
        assert float(re.search(rf"^{name}\(1\) = (\S+)", out, re.M)[1]) == pytest.approx(value)
        assert float(re.search(rf"^{name} +degree .* error (\S+)$", out, re.M)[1]) < 1e-11
        assert ks.load(tmp_path / "u.h5")[name](1) == pytest.approx(value)
    assert "SNES Function norm" in out and "ADDITIVE" in out and "type: bcgs" in out
    assert arrays_in(tmp_path / "u.vtr") == ["T", "c"] and (tmp_path / "u.png").exists()


def test_a_run_of_a_system_gives_json_a_series_and_an_animation(tmp_path):
    outputs = "-o", "u.h5", "-o", "u.vtr", "--plot", "u.gif"
    result = json.loads(command(RUN, tmp_path, "--json", *outputs, processes=2).stdout)
    times, states = ks.load(tmp_path / "u.h5")
    assert_allclose(np.ravel(result["values"]["c"]), times * np.exp(-times) * np.sin(1), atol=1e-5)
    assert result["values"]["T"][1] == pytest.approx([states[1]["T"](1)])
    assert result["error"] == max(own["error"] for own in result["unknowns"].values()) < 1e-5
    assert len(result["unknowns"]["c"]["reports"]) == 2
    assert arrays_in(tmp_path / "u.vtr") == ["T_0", "c_0", "T_1", "c_1"]
    assert arrays_in(tmp_path / "u_t0001.vtr") == ["T", "c"]
    assert (tmp_path / "u.gif").read_bytes().startswith(b"GIF")


def test_the_modes_of_a_system(tmp_path):
    out = command(MODES + "\ntarget = 2.4", tmp_path, "-o", "u.h5", "--plot", "u.svg").stdout
    values, modes = ks.load(tmp_path / "u.h5")
    assert_allclose(values, [2, 3], atol=1e-11)
    assert modes[0]["T"](1) == pytest.approx(modes[0]["c"](1)) and out.count("  c(1) = ") == 2
    assert "c1 (λ = 3)" in (tmp_path / "u.svg").read_text()


def test_a_single_unknown_keeps_its_name_and_is_saved_as_a_field(tmp_path):
    out = command('equation = "-T_xx = sin(x)"', tmp_path, "-o", "u.h5", "-o", "u.vtr").stdout
    assert "T(1) = 0.8414709848" in out and arrays_in(tmp_path / "u.vtr") == ["T"]
    assert ks.load(tmp_path / "u.h5")(1) == pytest.approx(np.sin(1))
