"""Each example gives its number and draws its figure."""

import math
import os
import re
import shutil
import sys
from importlib import import_module
from pathlib import Path

import cases
import numpy as np
import pytest
from launch import ROOT, run

import kronspec as ks
from kronspec.problem_files.problem import read_problem

C_PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@pytest.fixture
def result_of(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def result(name):
        number = import_module(name).main()
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return number

    return result


@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("poisson", 2e-14),
        ("helmholtz", 1e-12),
        ("convection", 1e-12),
        ("separable_diffusion", 1e-13),
        ("variable_helmholtz", 1e-12),
        ("space_time", 1e-12),
        ("drum", 1e-11),
    ],
)
def test_the_error_against_the_exact_solution_is_near_rounding(name, bound, result_of):
    assert result_of(name) <= bound


def test_the_scattered_wave_matches_the_series_in_bessel_functions(result_of):
    assert result_of("scattering") < 1e-8


def test_the_channel_flow_has_the_known_growing_mode(result_of):
    # The reference value of c for plane Poiseuille flow at α = 1 and Re = 8000, to 12 decimals.
    assert result_of("orr_sommerfeld") == pytest.approx(0.247075060175 + 0.002664410371j, abs=1e-11)


def test_the_pulse_on_the_membrane_matches_its_sine_series():
    problem = read_problem("wave", (ROOT / "examples" / "wave.toml").read_bytes())
    states = ks.evolve(*problem.arguments, **problem.keywords)
    # The pulse is below rounding at the edges, so its coefficients are a Gaussian's transform.
    k, (x, y) = np.arange(1, 80) * np.pi / 2, problem.points[0]
    along_x, along_y = (
        np.sqrt(np.pi / 60) * np.exp(-(k**2) / 240) * np.sin(k * (centre + 1)) ** 2
        for centre in (x, y)
    )
    for t, u in zip(problem.arguments[2], states):
        exact = along_x @ np.cos(np.hypot(k, k[:, None]) * t) @ along_y
        assert u.report.resolved and u(x, y) == pytest.approx(exact, abs=1e-8)


def test_mixed_conditions_give_the_reference_value_at_the_centre(result_of):
    assert result_of("mixed_conditions") == pytest.approx(cases.MIXED_FACES_CENTRE, abs=1e-7)


def test_a_closer_preconditioner_takes_fewer_iterations(result_of):
    none, constant, separable, automatic = result_of("preconditioning").values()
    # The example stops at 100 iterations.
    assert none == 100 > constant > separable > automatic
    assert automatic <= 15


def test_heat_flow_has_only_the_error_of_its_time_steps(result_of):
    errors = result_of("heat")
    # What implicit Euler alone leaves, at a point where the solution is near its peak:
    # 1000 steps of h = 1e-4 each divide by 1 + 3π²h, where the true decay is exp(−3π²t).
    euler = math.exp(0.3 * math.pi**2) * (1 + 3e-4 * math.pi**2) ** -1000 - 1
    assert errors["kronspec"] == pytest.approx(euler, rel=0.05)
    assert errors["finite differences"] > 5 * euler


def test_the_lowest_eigenvalue_is_the_reference_value(result_of):
    assert result_of("eigenvalues") == pytest.approx(cases.BUMP_LOWEST_EIGENVALUE, abs=1e-11)


@pytest.mark.processes(2, 3)
def test_bratu_recovers_a_manufactured_solution():
    exact = lambda *p: cases.sines(*p) / 2
    extra = lambda *p: 3 * math.pi**2 * exact(*p) - 4 * np.exp(exact(*p))
    u, steps = import_module("bratu").solve_bratu(4, 16, extra)
    assert cases.error(u, exact) < 1e-11 and steps < 8


@pytest.mark.processes(2, 3)
def test_a_coupled_pair_converges_under_fieldsplit():
    error, iterations = import_module("coupled").main()
    assert error < 1e-12 and iterations < 20


def test_dmda_code_gains_the_pc_by_options():
    script = ROOT / "examples" / "dmda_diffusion.py", "-da_refine", 2
    flags = "-pc_type", "python", "-pc_python_type", "kronspec.LaplaceLikePC"
    plain, fast = (run(*script, *extra, processes=2).stdout.split() for extra in ((), flags))
    assert float(fast[-1]) == pytest.approx(float(plain[-1]), abs=2e-9)
    assert int(fast[0]) <= 6 < int(plain[0])


@pytest.mark.skipif(not shutil.which("mpicc", path=C_PATH), reason="no mpicc: run make headers")
@pytest.mark.parametrize("processes", [1, 2, 3])
def test_c_program_loads_the_pc(processes):
    script = ROOT / "examples" / "c_host" / "run.sh"
    out = run(script, Path(sys.executable).parent, processes, program="bash").stdout
    iterations, peak = re.search(r"iterations: (\d+), max u: (\S+)", out).groups()
    assert int(iterations) == 1
    # The unit cube has half the side of [−1, 1]³, and u scales with the side's square.
    assert float(peak) == pytest.approx(cases.TORSION_CENTRE / 4, abs=1e-4)


def test_low_rank_gives_the_value_of_the_series_at_the_centre(result_of):
    assert result_of("low_rank") == pytest.approx(cases.TORSION_CENTRE, abs=1e-13)


def test_the_chain_of_twenty_oscillators_has_the_energy_of_its_normal_modes(result_of):
    assert result_of("oscillator_chain") < 1e-8


def test_the_layered_wall_gives_off_the_heat_of_its_mat():
    problem = read_problem("wall", (ROOT / "examples" / "layered_wall.toml").read_bytes())
    u = ks.solve(*problem.arguments, **problem.keywords)
    inside, outside = (
        ks.Field.interpolate(lambda y, x=x: u(x, y), box=[(0, 1)], breaks="auto", tol=1e-8)
        for x in (0, 0.3)
    )
    given_off = 8 * (inside.integral() - 20) + 25 * (outside.integral() + 5)
    assert u.report.resolved and given_off == pytest.approx(8000 * 0.01 * 0.4, rel=1e-6)


def test_the_heated_cube_has_the_reference_nusselt_number(result_of):
    assert result_of("heated_cube") == pytest.approx(2.05511, abs=5e-6)


def test_the_turing_pattern_has_spots_and_the_mean_of_a_steady_state(result_of):
    # The sum of the two equations, over the box, leaves A + B less the mean of u.
    peak, mean = result_of("turing_pattern")
    assert peak > 2 and mean == pytest.approx(1, abs=0.01)
