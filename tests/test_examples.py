"""Each example gives its number and draws its figure."""

import math
import re
from importlib import import_module

import pytest
from launch import ROOT, run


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
    ],
)
def test_error(name, bound, result_of):
    assert result_of(name) <= bound


def test_mixed_conditions(result_of):
    assert result_of("mixed_conditions") == pytest.approx(1.45336311, abs=1e-7)


def test_preconditioning(result_of):
    none, constant, separable, automatic = result_of("preconditioning").values()
    assert none == 100 > constant > separable > automatic
    assert automatic <= 15


def test_demo_on_two_ranks():
    out = run(ROOT / "examples" / "demo.py", ranks=2).stdout
    assert float(re.search(r"error (\S+) in .* on 2 ranks", out)[1]) < 1e-12


def test_heat(result_of):
    errors = result_of("heat")
    # What implicit Euler alone leaves, at a point where the solution is near its peak.
    euler = math.exp(0.3 * math.pi**2) * (1 + 3e-4 * math.pi**2) ** -1000 - 1
    assert errors["kronspec"] == pytest.approx(euler, rel=0.05)
    assert errors["finite differences"] > 5 * euler


def test_eigenvalues(result_of):
    assert result_of("eigenvalues") == pytest.approx(8.0114428848876, abs=1e-11)
