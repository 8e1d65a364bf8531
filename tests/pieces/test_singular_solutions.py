"""Solutions that jump or are infinite, whose reports leave a neighbourhood out."""

import numpy as np
import pytest
from numpy import log, pi
from piecewise import LINE, SQUARE, assert_resolved, conductivity

import kronspec as ks
from kronspec import Delta, Dirichlet, Dx, Dy, Neumann

on_two = pytest.mark.processes(2)


def test_a_hot_face_is_resolved_away_from_its_edges():
    bc = {"x+": Dirichlet(1), "*": Dirichlet(0)}
    u = ks.solve(ks.laplacian(), 0, bc=bc, breaks="auto", tol=1e-6)
    assert u(0, 0, 0) == pytest.approx(1 / 6, abs=1e-10)
    assert u(0.99, 0.98, 0) == pytest.approx(0.70470734194, abs=1e-7)
    assert u.report.resolved and "(x = 1, y = -1)" in u.report.left_out
    assert "except within 1%" in str(u.report) and "discontinuous" in str(u.report)


def test_a_point_source_in_a_cube():
    u = ks.solve(-ks.laplacian(), Delta(x=0.2, y=0.1, z=-0.3), tol=1e-6)
    assert u(-0.3, 0.4, 0.2) == pytest.approx(0.0387672816582, abs=1e-9)
    assert u.report.resolved and "(x = 0.2, y = 0.1, z = -0.3)" in u.report.left_out


def square_distance(x, y, place, stretch=1):
    return (x - place[0]) ** 2 / stretch + (y - place[1]) ** 2


# The operator, the source, the faces that are not Dirichlet's, the place and the solution.
PLANE_PROBLEMS = {
    "anisotropic": (
        -4 * Dx**2 - Dy**2,
        Delta(x=0.2, y=0.1),
        {},
        (0.2, 0.1),
        lambda x, y: -log(square_distance(x, y, (0.2, 0.1), 4)) / (8 * pi),
    ),
    "between two materials": (
        -ks.div_grad(conductivity, 2),
        Delta(x=0.2) * Delta(y=0.1),
        {},
        (0.2, 0.1),
        lambda x, y: -log(square_distance(x, y, (0.2, 0.1))) / (102 * pi),
    ),
    "on an insulated face": (
        -ks.laplacian(2),
        Delta(x=1, y=0.1),
        {"x+": Neumann(0)},
        (1, 0.1),
        lambda x, y: -log(square_distance(x, y, (1, 0.1))) / (2 * pi),
    ),
    "a jump within a face": (
        ks.laplacian(2),
        0,
        {},
        (0.2, -1),
        lambda x, y: np.arctan2(y + 1, x - 0.2),
    ),
}


@on_two
@pytest.mark.parametrize("name", PLANE_PROBLEMS)
def test_the_estimate_holds_right_up_to_the_neighbourhood_left_out(name, generator):
    operator, source, faces, place, exact = PLANE_PROBLEMS[name]
    bc = {**faces, "*": Dirichlet(exact)}
    u = ks.solve(operator, source, bc=bc, box=SQUARE, breaks="auto", tol=1e-9)
    offsets = generator.uniform(-1, 1, (2, 2000))
    offsets *= np.geomspace(0.0201, 1, 2000) / abs(offsets).max(axis=0)
    points = offsets.T + place
    x, y = points[(abs(points) <= 1).all(axis=1)].T
    error = np.abs(u(x, y) - exact(x, y)).max()
    assert u.report.resolved and f"x = {place[0]}, y = {place[1]}" in u.report.left_out
    assert error < 1e-9 * np.abs(exact(x, y)).max() and error < 10 * u.report.error_estimate


@pytest.mark.processes(2, 3)
def test_sheets_are_exact_and_combine_with_other_data():
    source = (lambda x, y: 4 + 0 * y) * Delta(x=0.5) - Delta(x=-0.5) / 2 + 2
    u = ks.solve(-ks.laplacian(2), source, box=SQUARE, bc={"x": Dirichlet(0), "y": Neumann(0)})
    green = lambda x, s: (1 - x * s - abs(x - s)) / 2
    assert_resolved(u, lambda x, y: 4 * green(x, 0.5) - green(x, -0.5) / 2 + 1 - x * x, 1e-13)
    assert u.report.left_out == ""


@on_two
def test_a_delta_as_the_initial_state_gives_the_heat_kernel():
    options = {"ts_type": "arkimex"}
    (u,) = ks.evolve(
        Dx**2, Delta(x=0), [0.01], dt=2e-4, box=LINE, bc=Neumann(0), tol=1e-9, options=options
    )
    assert u.integral() == pytest.approx(1, abs=1e-10)
    assert u(0.1) == pytest.approx(np.exp(-0.25) / np.sqrt(0.04 * pi), rel=1e-5)


@on_two
def test_a_ring_source_takes_the_radius_at_its_place():
    operator = -(Dx**2) - (lambda r: 1 / r) * Dx
    bc = {"x-": ks.Bounded(), "x+": Dirichlet(0)}
    u = ks.solve(operator, np.exp * Delta(x=0.5), box=[(0, 1)], bc=bc)
    assert_resolved(u, lambda r: -np.exp(0.5) / 2 * log(np.maximum(r, 0.5)), 1e-12)
    assert u.breaks == ((0.5,),)


@on_two
@pytest.mark.parametrize("x", [-1, -0.999])
def test_the_neighbourhood_of_a_source_wraps_around_a_periodic_axis(x):
    problem = {"box": SQUARE, "bc": ks.Periodic(), "tol": 1e-6}
    u, moved = (ks.solve(1 - ks.laplacian(2), Delta(at, 0), **problem) for at in (x, x + 1))
    assert u.report.resolved and "(x = 1, y = 0)" in u.report.left_out
    assert u(0.9, 0.1) == pytest.approx(moved(-0.1, 0.1), abs=1e-6)


def test_a_source_at_a_pole_is_left_out():
    r, bc = (lambda r: r), {"x-": ks.Bounded(), "x+": Dirichlet(0)}
    u = ks.solve(-Dx * r * Dx, Delta(x=0) + Delta(x=0.5) / r, box=[(0, 1)], bc=bc, tol=1e-6)
    assert u.report.resolved and u(0.25) == pytest.approx(log(4) + 2 * log(2), rel=1e-6)
