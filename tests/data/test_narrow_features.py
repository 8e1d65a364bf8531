"""Narrow and fast features of the data are resolved, or else the user is told.

KRONSPEC_SEEDS sets the number of positions in the sweep that confirms the tutorial's limits.
"""

import os
import warnings
from functools import partial

import numpy as np
import pytest
from cases import error

import kronspec as ks
from kronspec import Dx, Id
from kronspec.discretize import binding
from kronspec.discretize.problem import Problem
from kronspec.fields.request import Request
from kronspec.solvers.adaptivity import Adaptivity

on_two = pytest.mark.processes(2)

SEEDS = int(os.environ.get("KRONSPEC_SEEDS", "1"))
LINE = [(-1, 1)]
ENDS = {"x-": ks.Dirichlet(0), "x+": ks.Dirichlet(1), "*": ks.Neumann(0)}

# The tutorial's limits, as shares of the box's side, by dimension.
PEAK = {1: 0.0002, 2: 0.004, 3: 0.03}
SPOT = {1: 0.0005, 2: 0.012, 3: 0.1}
LAYER = {1: 0.0005, 2: 0.002, 3: 0.002}
LOW_RANK_PEAK = 0.01  # in three dimensions
KINDS = ["source", "coefficient", "differentiated", "boundary"]


def feature(shape, centre, axes, width):
    """1 plus a Gaussian peak of that width at half height, or a spot of that diameter."""

    def data(*p):
        distances = sum(((p[k] - centre[k]) / (width / 2)) ** 2 for k in axes)
        return 1 + (2.0**-distances if shape == "peak" else distances < 1)

    return data


def is_seen(kind, shape, dim, width, seed, format="full"):
    """Whether a feature at a random place in the unit box raises the first degree or a doubt."""
    generator = np.random.default_rng(seed)
    centre = generator.uniform(width / 2, 1 - width / 2, dim)
    axes = [int(k) for k in generator.permutation(dim)]
    face = "xyz"[axes.pop()] + "+" if kind == "boundary" else None
    data = feature(shape, centre, axes[:1] if shape == "layer" else axes, width)
    L, f, bc = -ks.laplacian(dim), 1, None
    if kind == "source":
        f = data
    elif kind == "coefficient":
        L = L + data * Id
    elif kind == "differentiated":
        # The coefficient itself cancels, so that only its derivatives can show the feature.
        L = L + sum(D * data - data * D for D in (Dx, ks.Dy, ks.Dz)[:dim])
    else:
        bc = {face: ks.Dirichlet(data), "*": ks.Dirichlet(1)}
    request = Request([(0, 1)] * dim, None, None, None, format=format)
    problem = Problem(L, bc, request, source=f)
    degree = Adaptivity(request, request.tol, 1).first_space(problem).degree
    return max(degree) > 16 or bool(problem.cautions) or problem.coefficient_error > request.tol


class Interpolated(Exception):
    """The survey has asked for a high degree, and the sweep need not pay for it."""


@pytest.fixture
def no_costly_interpolation(monkeypatch):
    original = binding.resolved_interpolant

    def stopped(function, finest, tol, surveyed):
        if finest.dim > 1 and any(n is None or n > 32 for n in surveyed):
            raise Interpolated
        return original(function, finest, tol, surveyed)

    monkeypatch.setattr(binding, "resolved_interpolant", stopped)


@pytest.mark.usefixtures("no_costly_interpolation")
@pytest.mark.parametrize(("shape", "limits"), [("peak", PEAK), ("spot", SPOT), ("layer", LAYER)])
@pytest.mark.parametrize(
    ("kind", "dim"), [(k, d) for k in KINDS for d in (1, 2, 3) if (k, d) != ("boundary", 1)]
)
def test_a_feature_at_the_stated_limit_is_seen_anywhere(kind, dim, shape, limits):
    for seed in range(SEEDS):
        try:
            assert is_seen(kind, shape, dim, limits[dim], seed), seed
        except Interpolated:
            pass
        except ks.ProblemError as refusal:
            assert "not smooth" in str(refusal) or "varies too fast" in str(refusal)


@pytest.mark.parametrize("kind", ["source", "coefficient", "boundary"])
@pytest.mark.parametrize(("dim", "width"), [(2, PEAK[2]), (3, LOW_RANK_PEAK)])
def test_a_peak_at_the_stated_limit_is_seen_in_low_rank(kind, dim, width):
    assert [s for s in range(SEEDS) if not is_seen(kind, "peak", dim, width, s, "tucker")] == []


@on_two
def test_a_peak_that_cross_approximation_misses_is_reported():
    peak = feature("peak", [0.45, -0.6], [0, 1], 0.004)
    for call in (ks.Field.interpolate, partial(ks.solve, -ks.laplacian(2))):
        with pytest.warns(ks.AccuracyWarning, match="too narrow for the low-rank format"):
            assert not call(peak, box=LINE * 2, tol=1e-9, format="tucker").report.resolved


@on_two
@pytest.mark.parametrize("separable", [False, True])
@pytest.mark.parametrize(
    ("dim", "half_width", "degree"), [(1, 0.0025, 600), (1, 0.0025, None), (3, 0.01, 24)]
)
def test_a_thin_layer_with_jumps_is_refused(dim, half_width, degree, separable):
    layer = lambda x, *others: np.where(np.abs(x - 0.43) < half_width, 0.01, 1)
    k = ks.Separable([(layer, 1, 1)[:dim]]) if separable else layer
    with pytest.raises(ks.ProblemError, match=r"not smooth.*jump"):
        ks.solve(ks.div_grad(k, dim), 0, bc=ENDS, box=[(0, 1)] * dim, degree=degree)


@on_two
def test_a_grid_that_is_finer_than_the_survey_checks_a_differentiated_coefficient():
    request = Request(LINE * 2, None, None, None, max_degree=400)
    grid = request.space((400, 400)).grid()
    x, y = grid.points[0][205], grid.points[1][198]
    speck = lambda p, q: 1 + 1.0 * ((p == x) & (q == y))  # on that grid, and on no other
    problem = Problem(ks.div_grad(speck, 2), None, request)
    assert not problem.cautions
    problem.coefficients[1, 0](grid)
    assert "too narrow for its survey" in problem.cautions[0].reason
    assert problem.coefficient_error == pytest.approx(0.5)


def ripple(x, *others):
    return 2 + np.sin(250 * x)


@on_two
@pytest.mark.parametrize("a", [ripple, ks.Separable([(ripple,)])])
def test_a_fast_smooth_coefficient_is_differentiated(a):
    # The source is made from u = 1 − x².
    f = lambda x: 2 * ripple(x) + 500 * x * np.cos(250 * x)
    u = ks.solve(-ks.div_grad(a, 1), f, box=LINE, degree=340)
    assert error(u, lambda x: 1 - x * x) < 1e-10


@on_two
@pytest.mark.parametrize("L", [-ks.div_grad(ripple, 1), -(Dx**2) + ripple * Id])
def test_a_coefficient_that_outruns_the_degree_is_not_blamed_on_smoothness(L):
    with pytest.warns(ks.AccuracyWarning, match=r"too fast for degree 64, and needs [23]\d\d") as w:
        u = ks.solve(L, 1, box=LINE, max_degree=64)
    assert not u.report.resolved and "smooth" not in str(w[0].message)


@on_two
def test_a_coefficient_that_is_too_fast_to_interpolate_is_refused_as_such():
    with pytest.raises(ks.ProblemError, match=r"varies too fast along . for degree 256"):
        ks.solve(ks.div_grad(lambda x, y: 2 + np.sin(3000 * x), 2), 1, box=LINE * 2)


@on_two
def test_a_peak_between_the_points_of_the_highest_degree_is_never_resolved():
    peak = feature("peak", [0.303], [0], 0.0005)
    for call in (
        lambda: ks.Field.interpolate(peak, box=LINE),
        lambda: ks.solve(-(Dx**2), peak, box=LINE),
        lambda: ks.solve(-(Dx**2) + peak * Id, 1, box=LINE),
    ):
        with pytest.warns(ks.AccuracyWarning, match="varies too fast"):
            assert not call().report.resolved


def ball(centre, radius):
    return lambda *p: 1.0 * (sum((x - c) ** 2 for x, c in zip(p, centre)) < radius**2)


def with_solver(f):
    with ks.Solver(-ks.laplacian(), degree=12) as solver:
        return solver.solve(f)


ONLY_DATA = {
    "source": lambda f: ks.solve(-ks.laplacian(), f, max_degree=24),
    "tucker": lambda f: ks.solve(-ks.laplacian(), f, degree=12, format="tucker"),
    "solver": with_solver,
    "initial state": lambda f: ks.evolve(ks.laplacian(), f, [0.1], dt=0.1, degree=12)[0],
    "interpolate": lambda f: ks.Field.interpolate(f, degree=12),
}
as_only_data = pytest.mark.parametrize("call", ONLY_DATA.values(), ids=list(ONLY_DATA))


@on_two
@as_only_data
@pytest.mark.parametrize(("radius", "message"), [(0.02, r"near \(0.3"), (1e-4, "may have been")])
def test_a_small_ball_is_found_or_said_to_be_missed(call, radius, message):
    with pytest.warns(ks.AccuracyWarning, match=f"every sample of .* was zero.*{message}"):
        assert not call(ball((0.33, -0.17, 0.42), radius)).report.resolved


def test_a_small_ball_is_found_anywhere():
    for seed in range(SEEDS):
        f = ball(np.random.default_rng(seed).uniform(-1, 1, 3), 0.02)
        with pytest.warns(ks.AccuracyWarning) as caught:
            assert not ks.solve(-ks.laplacian(), f, max_degree=16).report.resolved
        assert "may have been missed" not in str(caught[0].message)


@on_two
def test_a_disc_that_is_found_raises_the_degree_until_the_grid_sees_it():
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        u = ks.solve(-ks.laplacian(2), ball((0.9, 0.93), 0.005), box=LINE * 2, max_degree=500)
    assert u(0.9, 0.93) > 0 and not u.report.resolved


@on_two
def test_boundary_data_is_searched_on_its_face():
    bc = {"z+": ks.Neumann(ball((0.33, -0.17, 1), 0.005)), "*": ks.Dirichlet(0)}
    with pytest.warns(ks.AccuracyWarning, match=r"data on z\+ .*near \(0.3"):
        assert not ks.solve(ks.laplacian(), 0, bc=bc, degree=12).report.resolved


@on_two
@as_only_data
@pytest.mark.parametrize(
    "zero",
    [
        lambda x, y, z: 0,
        lambda x, y, z: 0 * np.exp(x) * y,
        lambda x, y, z: np.zeros_like(x + y),
        ks.Separable([(0, np.exp, 1)]),
    ],
)
def test_data_that_is_plainly_zero_gets_no_warning(call, zero):
    u = call(zero)
    assert u.norm() == 0 and u.report.resolved


@on_two
def test_boundary_data_that_plainly_vanishes_on_its_faces_gets_no_warning():
    bc = ks.Dirichlet(lambda x, y: (1 - x * x) * (1 - y**2) * np.exp(x))
    assert ks.solve(ks.laplacian(2), 0, bc=bc, box=LINE * 2).report.resolved


def test_a_pole_on_a_face_is_not_taken_for_a_feature_between_the_points():
    request = Request([(0, 1)], None, None, None)
    problem = Problem(-(Dx**2), None, request, source=lambda x: x**-1.4)
    Adaptivity(request, request.tol, 1).first_space(problem)
    assert not problem.cautions


def test_a_source_that_starts_between_the_surveyed_times_gets_no_warning():
    # One implicit Euler step of the source gives dt / (1 + dt), and eight more divide by 1 + dt.
    pulse = lambda x, t: np.sin(x) * (abs(t - 0.2) < 0.05)
    (u,) = ks.evolve(Dx**2, 0, [1], dt=0.1, f=pulse, box=[(0, np.pi)])
    assert u(np.pi / 2) == pytest.approx(0.1 / 1.1**9)


def test_a_spot_between_the_points_of_a_low_degree_is_flagged_in_low_rank():
    spot = lambda x, y: 1.0 + (((x - 4.57373) / 3) ** 2 + (y + 0.80981) ** 2 < 0.006**2)
    given = {"bc": ks.Dirichlet(lambda x, y: x * x / 2), "box": [(2, 5), (-1, 0)], "max_degree": 32}
    with pytest.warns(ks.AccuracyWarning, match="feature"):
        assert not ks.solve(ks.laplacian(2), spot, format="tucker", **given).report.resolved
