"""The report is honest at any degree, and the view says how the operator is applied."""

import cases
import numpy as np
import pytest

import kronspec as ks
from kronspec import Id

pytestmark = pytest.mark.filterwarnings("ignore::kronspec.AccuracyWarning")

CASES = {
    "poisson": cases.POISSON,
    "helmholtz": cases.HELMHOLTZ,
    "convection": cases.convection(100),
    "separable diffusion": cases.SEPARABLE_DIFFUSION,
    "rank-two diffusion": cases.RANK_TWO_DIFFUSION,
    "variable helmholtz": cases.ROOT_HELMHOLTZ,
    "space-time": cases.SPACE_TIME,
    "all neumann": cases.ALL_NEUMANN,
    "mix of conditions": cases.harmonic_with("NNNRNN"),
    "biharmonic": cases.BIHARMONIC,
    "boundary layer": cases.LAYER,
    "high contrast": cases.HIGH_CONTRAST,
    "mixed derivatives": cases.MIXED_DERIVATIVES,
    "periodic": cases.PERIODIC,
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("degree", [8, 13, 16, 30])
def test_estimate_is_within_a_factor_of_100(name, degree):
    u = CASES[name].solve(degree=degree)
    error = CASES[name].error(u)
    assert error / 100 <= u.report.error_estimate <= 100 * error
    assert u.report.residual < 1e-12
    if error > 1e-10:
        assert not u.report.resolved


@pytest.mark.parametrize("case", [cases.TORSION, cases.MIXED_FACES, cases.HOT_FACE])
def test_estimate_holds_under_algebraic_convergence(case):
    reference = case.solve(degree=90)
    for degree in (16, 40):
        u = case.solve(degree=degree)
        assert 0.01 < u.report.error_estimate / cases.error(u, reference) < 100


def test_a_source_that_the_grid_cannot_see_is_reported():
    hidden = np.polynomial.Chebyshev.basis(13)  # zero at all the points of degree 12
    u = ks.solve(-(ks.Dx**2), lambda x: 2 + hidden(x), box=[(-1, 1)], degree=12)
    assert not u.report.resolved


def test_boundary_residual_measures_the_data():
    assert cases.HELMHOLTZ.solve(degree=40).report.boundary_residual < 1e-13
    assert cases.HOT_FACE.solve(degree=40).report.boundary_residual > 0.01


def view(capfd, operator, **options):
    ks.solve(operator, 1, degree=30, options={"ksp_view": None, **options})
    return capfd.readouterr().out


def test_view_shows_an_exact_splitting(capfd):
    out = view(capfd, -ks.laplacian() + cases.RANK_TWO * Id)
    # Three terms from the Laplacian and two from the coefficient.
    assert "5 Kronecker terms" in out and "splitting error: 0 (exact)" in out


def test_view_shows_the_rank_found_for_a_callable(capfd):
    out = view(capfd, -ks.laplacian() + (lambda *p: cases.RANK_TWO(*p)) * Id)
    assert "5 Kronecker terms" in out and "route: Kronecker terms\n" in out


def test_high_rank_goes_to_the_grid_unless_terms_are_asked_for(capfd):
    operator = cases.ROOT_HELMHOLTZ.operator
    assert "pointwise on a grid" in view(capfd, operator)
    out = view(capfd, operator, kronspec_coefficients="kronecker")
    assert float(out.split("splitting error: ")[1].split()[0]) < 1e-13


@pytest.mark.parametrize("format", ["full", "tucker"])
@pytest.mark.parametrize("a", [1e-4, 1e-8])
def test_nearly_singular_problems_are_solved_and_not_refused(a, format):
    bc = {"x": ks.Robin(a, 1, 0), "y": ks.Neumann(0)}
    u = ks.solve(-ks.laplacian(2), 1, bc=bc, box=[(-1, 1)] * 2, format=format)
    assert cases.error(u, lambda x, y: 1 / a + (1 - x * x) / 2) < 1e-12 / a

    source = lambda x: a + (a + np.pi**2) * np.cos(np.pi * x)
    u = ks.solve(a * Id - ks.Dx**2, source, bc=ks.Neumann(0), box=[(0, 1)], format=format)
    assert cases.error(u, lambda x: 1 + np.cos(np.pi * x)) < 100 * u.report.error_estimate


def test_a_peak_that_is_too_narrow_is_reported():
    source = lambda x: 1 + 100 * np.exp(-(((x - 0.31) / 0.002) ** 2))
    u = ks.solve(-(ks.Dx**2), source, box=[(-1, 1)], max_degree=256)
    assert u.report.error_estimate > 1e-3
    peak = lambda x, y: 1 + np.exp(-((x - 0.31) ** 2 + (y - 0.4) ** 2) / 0.01**2)
    u = ks.Field.interpolate(peak, box=[(-1, 1)] * 2, max_degree=256)
    assert 0.01 < u.report.error_estimate / abs(u(0.31, 0.4) - 2) < 100


def test_t_may_name_a_coordinate_outside_evolve():
    exact = lambda x, t: x * t
    u = ks.solve(ks.laplacian(2), 0, bc=ks.Dirichlet(exact), box=[(0, 1)] * 2)
    assert cases.error(u, exact) < 1e-14
