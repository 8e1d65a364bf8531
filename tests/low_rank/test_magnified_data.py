"""A small eigenvalue magnifies what a low-rank format drops. The references are closed forms,
or the full format.
"""

import cases
import numpy as np
import pytest
from numpy import cos, exp, pi

import kronspec as ks

SQUARE = [(0, 1)] * 2
WEAK = 1e-6  # a reaction, and so the lowest eigenvalue under Neumann conditions
formats = pytest.mark.parametrize("format", ["tucker", "tt"])


def wave(x, y):
    return cos(pi * x) * cos(pi * y)


@pytest.mark.processes(2)
@formats
@pytest.mark.parametrize("reaction", [WEAK, lambda x, y: WEAK * exp(x * y)], ids=["one", "varying"])
def test_a_tiny_mean_of_the_source_sets_the_level(format, reaction):
    c = reaction if callable(reaction) else lambda x, y: reaction
    source = lambda x, y: c(x, y) + (c(x, y) + 2 * pi**2) * wave(x, y)
    L = -ks.laplacian(2) + reaction * ks.Id
    u = ks.solve(L, source, bc=ks.Neumann(0), box=SQUARE, tol=1e-4, format=format)
    assert cases.error(u, lambda x, y: 1 + wave(x, y)) < 2e-4
    assert u.report.resolved


@pytest.mark.processes(2)
@formats
def test_a_tiny_mean_of_a_flux_sets_the_level(format):
    k, q = np.sqrt(WEAK), np.sqrt(WEAK + 2 * pi**2)
    exact = lambda x, y, z: np.cosh(k * z) + wave(x, y) * np.cosh(q * z) / np.cosh(q)
    flux = lambda x, y, z: k * np.sinh(k) + wave(x, y) * q * np.tanh(q)
    bc = {"z+": ks.Neumann(flux), "*": ks.Neumann(0)}
    u = ks.solve(-ks.laplacian() + WEAK, 0, bc=bc, box=cases.UNIT, tol=1e-4, format=format)
    assert cases.error(u, exact) < 2e-4


def test_a_solver_takes_each_source_as_finely_as_it_needs():
    L, source = -ks.laplacian(2) + WEAK, lambda x, y: WEAK + (WEAK + 2 * pi**2) * wave(x, y)
    with ks.Solver(L, bc=ks.Neumann(0), box=SQUARE, degree=16, tol=1e-4, format="tucker") as solver:
        assert cases.error(solver.solve(WEAK), lambda x, y: 1) < 1e-4
        assert cases.error(solver.solve(source), lambda x, y: 1 + wave(x, y)) < 2e-4


def test_a_train_reports_the_rounding_that_the_lowest_mode_magnifies():
    source = lambda x, y: 1e-7 * WEAK + (WEAK + 2 * pi**2) * wave(x, y)
    with pytest.warns(ks.AccuracyWarning, match="rounding error is in the way"):
        u = ks.solve(-ks.laplacian(2) + WEAK, source, bc=ks.Neumann(0), box=SQUARE, format="tt")
    assert cases.error(u, lambda x, y: 1e-7 + wave(x, y)) < 30 * u.report.error_estimate < 1e-6


def kinked(reaction, format):
    """The solution for a source whose rank grows fast with the digits, and its error."""
    L, source = -ks.laplacian(2) + reaction, lambda x, y: (x + y) * abs(x + y)
    keywords = {"bc": ks.Neumann(0), "box": [(-1, 1)] * 2, "degree": 200, "tol": 1e-3}
    u, full = (ks.solve(L, source, format=one, **keywords) for one in (format, "full"))
    return u, cases.error(u, full)


@pytest.mark.processes(2)
@formats
def test_data_whose_rank_allows_no_finer_look_is_still_solved_for(format):
    u, error = kinked(1, format)
    assert u.report.resolved
    assert error / 3 < u.report.error_estimate < 10 * error
    with pytest.warns(ks.AccuracyWarning, match="magnifies what the format drops"):
        assert not kinked(WEAK, format)[0].report.resolved


def near_resonance(gap, **keywords):
    """The Tucker solution for a source of two modes, and its error."""
    square = 5 * pi**2 * (1 + gap)
    modes = {5: lambda x, y: wave(2 * x, y), 10: lambda x, y: wave(x, 3 * y)}
    source = lambda x, y: sum(mode(x, y) for mode in modes.values())
    exact = lambda x, y: sum(mode(x, y) / (k * pi**2 - square) for k, mode in modes.items())
    keywords |= {"bc": ks.Neumann(0), "box": [(-1, 1)] * 2, "format": "tucker"}
    u = ks.solve(-ks.laplacian(2) - square, source, **keywords)
    return u, cases.error(u, exact)


@pytest.mark.parametrize("gap", [1e-6, 1e-9])
def test_tucker_measures_its_error_near_a_resonance(gap):
    with pytest.warns(ks.AccuracyWarning, match="not reached"):
        u, error = near_resonance(gap, degree=18)
    assert u.report.error_estimate == pytest.approx(error, rel=0.3)

    u, error = near_resonance(gap, tol=1e-3)
    assert u.report.resolved
    assert error < 1e-3 / (5 * pi**2 * gap)
