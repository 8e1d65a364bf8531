"""The error estimate is a computation, and "resolved" is true."""

import os

import cases
import numpy as np
import pytest
import scipy.special
import sweep
import sweep_pieces
from hosts import options
from numpy import cos, exp, pi, sin

import kronspec as ks
from kronspec import Dx, Dy, Id

pytestmark = pytest.mark.filterwarnings("ignore::kronspec.AccuracyWarning")
on_two = pytest.mark.processes(2)

UNIT = [(0, 1)]
X = np.linspace(0, 1, 2001)


def assert_honest(u, error, tol, size=1.0, factor=3):
    assert error / factor <= u.report.error_estimate <= factor * error
    assert not u.report.resolved or error <= factor * tol * size


@pytest.mark.parametrize("drawn", [sweep.Draw, sweep_pieces.draw], ids=["plain", "pieces"])
def test_random_problems_get_the_estimate_that_the_docs_state(drawn):
    outcomes = sweep.first_outcomes(int(os.environ.get("KRONSPEC_SEEDS", 30)), drawn)
    assert [one for one in outcomes if one.resolved and one.error > 10 * one.tol] == []
    assert [one for one in outcomes if one.ratio < 1 / 30] == []
    assert np.mean([0.1 <= one.ratio <= 10 for one in outcomes]) >= 0.95


def beam(conditions, q=60):
    """The solution of u⁗ = cos qx on [0, 1]: cos(qx) / q⁴ and a cubic that meets the conditions."""
    wave = lambda x, k=0: cos(q * x + k * pi / 2) * q ** (k - 4.0)
    powers = [np.polynomial.Polynomial.basis(j) for j in range(4)]
    rows = [[p.deriv(k)(x) for p in powers] for x, k in conditions]
    cubic = np.polynomial.Polynomial(np.linalg.solve(rows, [-wave(x, k) for x, k in conditions]))
    return wave(X) + cubic(X)


@on_two
@pytest.mark.parametrize(
    ("low", "high"), [((0, 1), (2, 3)), ((0, 2), (0, 2))], ids=["cantilever", "pinned"]
)
@pytest.mark.parametrize("keywords", [{"tol": 1e-4}, {"degree": 24}, {"degree": 44}], ids=str)
@pytest.mark.parametrize("format", ["full", "tucker"])
def test_conditions_on_derivatives_magnify_the_error(low, high, keywords, format):
    bc = {"x-": [*map(ks.NormalDerivative, low)], "x+": [*map(ks.NormalDerivative, high)]}
    exact = beam([*((0, k) for k in low), *((1, k) for k in high)])
    u = ks.solve(Dx**4, lambda x: cos(60 * x), bc=bc, box=UNIT, format=format, **keywords)
    error, size = np.abs(u(X) - exact).max(), np.abs(exact).max()
    assert_honest(u, error, keywords.get("tol", 1e-12), size)
    assert u.report.resolved == ("tol" in keywords)


@pytest.mark.parametrize("degree", [24, 44])
def test_a_neumann_condition_magnifies_the_error(degree):
    exact = (cos(60 * X) - 1) / 3600 + X * sin(60) / 60  # of −u″ = cos 60x, u(0) = u′(1) = 0
    bc = {"x-": ks.Dirichlet(0), "x+": ks.Neumann(0)}
    u = ks.solve(-(Dx**2), lambda x: cos(60 * x), bc=bc, box=UNIT, degree=degree)
    assert_honest(u, np.abs(u(X) - exact).max(), 1e-12)


def test_rounding_under_a_third_derivative_is_measured():
    free = [ks.NormalDerivative(2, 0), ks.NormalDerivative(3, 0)]
    bc, y = {"x-": cases.CLAMPED, "x+": free, "y": ks.Neumann(0)}, X[::100, None]
    source = lambda x, y: cos(5 * x) + 0 * y
    u = ks.solve(Dx**4 - Dy**2, source, bc=bc, box=UNIT * 2, degree=(150, 8))
    error = np.abs(u(X, y) - beam([(0, 0), (0, 1), (1, 2), (1, 3)], 5)).max()
    assert_honest(u, max(error, 1e-16), 1e-12, factor=10)


def test_the_rounding_of_a_source_counts_where_the_solution_is_far_smaller():
    # Far from the origin, the rounding of x moves the phase.
    q, x = 24 * pi, 50 + X
    bc = {"x-": cases.CLAMPED, "x+": cases.CLAMPED}
    u = ks.solve(Dx**4, lambda x: cos(q * x), bc=bc, box=[(50, 51)], degree=90)
    assert_honest(u, np.abs(u(x) - (cos(q * X) - 1) / q**4).max(), 1e-12, q**-4, factor=10)


@on_two
def test_a_singular_face_is_not_overestimated():
    exact = lambda x, y: x**0.6 + 0 * y
    source = lambda x, y: 0.24 * x**-1.4
    u = ks.solve(-ks.laplacian(2), source, bc=ks.Dirichlet(exact), box=UNIT * 2)
    x, y = np.ix_(X**4, X[::20])
    assert_honest(u, np.abs(u(x, y) - exact(x, y)).max(), 1e-12, factor=10)


def polar(condition, source, outer, tol):
    """The unit disc, with x as the radius and y as the angle, and a condition at the centre."""
    r = lambda x, y: x
    bc = {"x-": condition, "x+": ks.Dirichlet(outer), "y": ks.Periodic()}
    operator = -(r * Dx * r * Dx + Dy**2)
    return ks.solve(operator, source, bc=bc, box=[(0, 1), (0, 2 * pi)], tol=tol)


@on_two
def test_a_wrong_condition_at_a_pole_is_not_resolved():
    with pytest.warns(ks.AccuracyWarning, match="singular on"):
        assert not polar(ks.Neumann(0), 0, lambda x, y: cos(y), 1e-6).report.resolved
    with pytest.warns(ks.AccuracyWarning, match="singular on"):
        assert not polar(ks.Dirichlet(0), lambda x, y: x**2, 0, 1e-4).report.resolved


def test_a_polynomial_of_full_degree_is_resolved_though_it_shows_no_decay():
    u = cases.monomial((0, 1, 2)).solve(degree=(3, 5, 8))
    assert u.report.resolved and u.report.error_estimate < 1e-13


def solves_for_the_error(capfd, job):
    capfd.readouterr()
    with options(error_ksp_converged_reason=None):
        job()
    return "error_ solve" in capfd.readouterr().out


@pytest.mark.parametrize(
    "job",
    [
        lambda: cases.POISSON.solve(degree=30),
        lambda: cases.ALL_NEUMANN.solve(degree=60),
        lambda: cases.HELMHOLTZ.solve(degree=150),
        lambda: cases.RANK_TWO_DIFFUSION.solve(degree=30),
        lambda: ks.eigs(-ks.laplacian(), 4, degree=30),
        lambda: ks.evolve(ks.laplacian(), cases.sines, [0.05], dt=0.01, degree=30),
    ],
    ids=["dirichlet", "neumann", "boundary data", "iterative", "eigs", "evolve"],
)
def test_nothing_more_is_solved_where_all_has_decayed(job, capfd):
    assert not solves_for_the_error(capfd, job)


def test_the_solve_for_the_error_has_options_of_its_own(capfd):
    assert solves_for_the_error(capfd, lambda: cases.TORSION.solve(degree=12))
    cases.TORSION.solve(degree=12, options={"ksp_converged_reason": None})
    assert capfd.readouterr().out.count("Linear solve") == 1


@on_two
def test_an_error_that_cannot_be_computed_is_never_called_resolved():
    with options(error_ksp_max_it=1), pytest.warns(ks.AccuracyWarning, match="not be computed"):
        assert not cases.HIGH_CONTRAST.solve(degree=16, tol=1e-3).report.resolved


def test_an_error_that_cannot_be_computed_is_told_of_at_a_fixed_degree():
    with options(error_ksp_max_it=1), pytest.warns(ks.AccuracyWarning, match="not be computed"):
        cases.HIGH_CONTRAST.solve(degree=16)


def eigenfunction_error(u, exact):
    """Against a function of the unit interval, of either sign, scaled to unit norm."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    wanted = exact(X) / np.sqrt(weights @ exact((nodes + 1) / 2) ** 2 / 2)
    return min(np.abs(u(X) - sign * wanted).max() for sign in (1, -1))


@on_two
@pytest.mark.parametrize("degree", [20, 26])
@pytest.mark.parametrize(
    ("bc", "wave", "first"), [(ks.Dirichlet(), sin, 1), (ks.Neumann(), cos, 0)]
)
def test_each_eigenfunction_has_its_own_estimate(bc, wave, first, degree):
    _, fields = ks.eigs(-(Dx**2), 9, bc=bc, box=UNIT, degree=degree)
    for k, u in list(enumerate(fields, first))[5:]:
        assert_honest(u, eigenfunction_error(u, lambda x, k=k: wave(k * pi * x)), 1e-12)


@pytest.mark.parametrize(("speed", "degree"), [(4, 14), (26, 22), (44, 30)])
def test_the_estimate_allows_for_an_operator_that_is_far_from_normal(speed, degree):
    _, fields = ks.eigs(speed * Dx - Dx**2, 3, box=UNIT, degree=degree)
    for k, u in enumerate(fields, 1):
        error = eigenfunction_error(u, lambda x, k=k: exp(speed * x / 2) * sin(k * pi * x))
        assert_honest(u, error, 1e-12, factor=10)


@pytest.mark.parametrize("degree", [20, 41, 80])
def test_a_kink_in_a_potential_spoils_the_eigenfunctions(degree):
    # In the well 8000 |x − ½| the even states are Ai(20 |x − ½| + a′), where Ai′(a′) = 0.
    # They have fallen to 1e-9 at the ends.
    operator = (lambda x: 8000 * abs(x - 0.5)) * Id - Dx**2
    _, (u,) = ks.eigs(operator, 1, box=UNIT, degree=degree)
    root = scipy.special.ai_zeros(1)[1][0]
    error = eigenfunction_error(u, lambda x: scipy.special.airy(20 * abs(x - 0.5) + root)[0])
    assert_honest(u, error, 1e-12, factor=10)


def insulated_heat(source, time):
    """u(X) for u_t = u_xx + source on [−1, 1] from rest, once all has settled but the mean."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    k = pi / 2 * np.arange(1, 200)[:, None]
    amplitudes = cos(k * (nodes + 1)) @ (weights * source(nodes))
    return time * weights @ source(nodes) / 2 + amplitudes / k[:, 0] ** 2 @ cos(k * 2 * X)


@on_two
@pytest.mark.parametrize("times", [[100], [1e-6, 100], [1, 50, 100]], ids=str)
def test_the_error_of_a_run_builds_up_whatever_the_output_times(times):
    source = lambda x: exp(-100 * (x - 0.1) ** 2)
    u = ks.evolve(Dx**2, 0, times, dt=1, f=source, bc=ks.Neumann(0), box=[(-1, 1)], degree=12)[-1]
    assert_honest(u, np.abs(u(2 * X - 1) - insulated_heat(source, 100)).max(), 1e-12)


@pytest.mark.parametrize(
    "scheme",
    [
        {"ts_type": "cn"},
        {"ts_type": "bdf", "ts_bdf_order": 3},
        {"ts_type": "arkimex"},
        {"ts_type": "arkimex", "ts_rtol": 1e-3},
    ],
    ids=str,
)
def test_the_estimate_of_a_run_leaves_out_the_error_in_time(scheme):
    # On one mode the scheme's own error is a factor, which a high degree shows at the midpoint.
    run = lambda degree: ks.evolve(
        Dx**2 / 500,
        lambda x: sin(7 * pi * x),
        [0.5, 1],
        dt=0.1,
        box=UNIT,
        degree=degree,
        options=scheme,
    )[-1]
    coarse, fine = run(26), run(60)
    assert abs(fine(0.5) + exp(-49 * pi**2 / 500)) > 10 * coarse.report.error_estimate
    assert_honest(coarse, np.abs(coarse(X) + fine(0.5) * sin(7 * pi * X)).max(), 1e-12, factor=10)


def test_a_solver_confirms_each_source():
    with ks.Solver(-(Dx**2), box=UNIT, degree=16) as solver:
        smooth, rough = solver.solve(2), solver.solve(lambda x: 40**2 * sin(40 * x))
    assert smooth.report.resolved
    assert_honest(rough, np.abs(rough(X) - sin(40 * X) + X * sin(40)).max(), 1e-12)


@on_two
@pytest.mark.parametrize("time", [4, 8])
@pytest.mark.parametrize("reaction", [5, lambda x: 5 + 0 * x], ids=["number", "callable"])
def test_a_growing_mode_magnifies_the_rounding_of_a_run(reaction, time):
    with pytest.warns(ks.AccuracyWarning, match="magnified rounding"):
        (u,) = ks.evolve(Dx**2 + reaction, lambda x: sin(3 * x), [time], dt=0.05, box=[(0, pi)])
    assert not u.report.resolved
    error = np.abs(u(pi * X) - sin(3 * pi * X) * 1.2 ** (-20 * time)).max()
    assert u.report.error_estimate > error / 30  # rounding errors scatter


@pytest.mark.filterwarnings("error::kronspec.AccuracyWarning")
def test_a_state_that_has_decayed_into_the_rounding_of_its_start_is_resolved():
    (u,) = ks.evolve(Dx**2, lambda x: sin(5 * x), [10], dt=0.1, box=[(0, pi)])
    assert u.report.resolved
    assert np.abs(u(pi * X) - sin(5 * pi * X) * 3.5**-100).max() / 10 < u.report.error_estimate
    assert u.report.error_estimate < 1e-18


@on_two
@pytest.mark.parametrize("format", ["full", "tucker"])
def test_a_resonance_that_the_degree_misses_is_not_resolved(format):
    operator, given = Dx**2 + (20 * pi) ** 2 * Id, {"degree": 40, "tol": 1e-2, "format": format}
    try:
        u = ks.solve(operator, lambda x: x, box=UNIT, **given)
    except ks.ProblemError as refusal:
        assert "resonant" in str(refusal)
    else:  # a projection has the eigenvalue only to some roundings
        assert format == "tucker" and not u.report.resolved and u.report.error_estimate > 1e4


@pytest.mark.parametrize("power", [0.5, 0.8, 0.99])
def test_a_source_that_is_infinite_on_a_neumann_face_converges_slowly(power):
    source = lambda x: -(2 - power) * (1 - power) * x**-power
    bc = {"x-": ks.Neumann(0), "x+": ks.Dirichlet(1)}
    u = ks.solve(-(Dx**2), source, bc=bc, box=UNIT, tol=1e-2)
    assert_honest(u, np.abs(u(X) - X ** (2 - power)).max(), 1e-2, factor=10)


@on_two
@pytest.mark.filterwarnings("error::kronspec.AccuracyWarning")
def test_a_smooth_solution_at_a_pole_needs_no_high_degree():
    radial = Dx**2 + (lambda r: 1 / r) * Dx
    axis = {"x-": ks.Neumann(0), "x+": ks.Dirichlet(scipy.special.j0)}
    first = ks.solve(radial + Id, 0, bc=axis, box=UNIT)
    bc = ks.Dirichlet(scipy.special.j1)
    second = ks.solve(radial + (lambda r: 1 - 1 / r**2), 0, bc=bc, box=UNIT, tol=1e-11)
    for u, exact in ((first, scipy.special.j0), (second, scipy.special.j1)):
        assert u.degree < (32,) and np.abs(u(X) - exact(X)).max() < 2e-12


@pytest.mark.parametrize("degree", [16, 20])
def test_the_target_may_be_an_eigenvalue_that_only_the_finer_space_has(degree):
    bc = {"x-": ks.Robin(-20, 1, 0), "x+": ks.Dirichlet(0)}
    _, (u,) = ks.eigs(-(Dx**2), 1, target=-400, bc=bc, box=UNIT, degree=degree)
    assert_honest(u, eigenfunction_error(u, lambda x: np.sinh(20 * (1 - x))), 1e-12, factor=10)


@on_two
def test_the_surface_mode_of_a_robin_condition_is_seen():
    given = {"bc": {"x-": ks.Dirichlet(0), "x+": ks.Robin(-100, 1, 0)}, "box": UNIT}
    assert ks.eigs(-(Dx**2), 1, target=-6000, **given)[0] == pytest.approx([-1e4])
    with pytest.warns(ks.AccuracyWarning, match="may have been missed"):
        ks.eigs(-(Dx**2), 1, target=-6000, degree=16, **given)
    with pytest.raises(ks.ConvergenceError, match=r"grows like exp\(1.6e\+05 t\)"):
        ks.evolve(Dx**2, 1, [1], dt=0.1, bc=ks.Robin(-400, 1, 0), box=UNIT)
