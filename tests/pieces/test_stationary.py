"""`solve` on pieces, against closed forms."""

import cases
import heat_flows
import numpy as np
import pytest
from numpy import cos, exp, pi, sin, where
from piecewise import LINE, SQUARE, assert_resolved, block, conductivity, largest_error
from scipy.special import erf

import kronspec as ks
from kronspec import Dirichlet, Dx, Dy, Id, Neumann, Periodic, Robin

on_two = pytest.mark.processes(2)


@on_two
def test_singular_edges_are_graded_until_the_tolerance_is_met():
    u = ks.solve(-ks.laplacian(), 1, breaks="auto", tol=1e-10)
    assert u(0.999, 0.998, 0.1) == pytest.approx(8.467018134e-6, abs=2e-11)
    lines = [heat_flows.crowded((-1, 1))] * 3
    exact = heat_flows.block_solution(lines, cases.CUBE, cases.CUBE)
    assert u.report.resolved and np.abs(u(*np.ix_(*lines)) - exact).max() < 1e-10 * exact.max()


def test_the_faces_of_a_heated_block_are_found():
    u = ks.solve(-ks.laplacian(), block, breaks="auto", tol=1e-8)
    assert u.report.resolved and all({-0.3, 0.3} <= {*cuts} for cuts in u.breaks)
    assert u(0, 0, 0) == pytest.approx(0.053171133458, abs=5e-10)
    assert u(0.3, 0.3, 0.3) == pytest.approx(0.019167049684, abs=5e-10)


def test_layers_are_solved_directly():
    a = lambda x, y, z: where(z < 0, 1, 100)
    u = ks.solve(-ks.div_grad(a), 1, breaks={"z": [0]}, tol=1e-10)
    assert u.report.resolved and u.report.iterations == 1
    assert u(0, 0, 0) == pytest.approx(0.00445250137268, abs=1e-11)
    assert u(0.3, -0.2, -0.5) == pytest.approx(0.101086152939, abs=1e-11)


@pytest.mark.filterwarnings("ignore::kronspec.AccuracyWarning")  # for the edges of the block
@pytest.mark.parametrize(("contrast", "centre", "most"), [(10, 0.201715, 30), (1e6, 0.19799, 60)])
def test_an_inclusion_takes_few_iterations_at_any_contrast(contrast, centre, most):
    graded = [s * (0.3 + d) for s in (-1, 1) for d in (-0.06, -0.012, 0, 0.012, 0.06, 0.3)]
    operator = -ks.div_grad(lambda *p: 1 + (contrast - 1) * block(*p))
    u = ks.solve(operator, 1, degree=4, breaks=dict.fromkeys("xyz", graded))
    assert u(0, 0, 0) == pytest.approx(centre, abs=2e-5) and 1 < u.report.iterations <= most


@pytest.mark.parametrize("centre", [(0.51, 0.117), (0.51, 0.117, 0.3)])
def test_a_sharp_peak_is_refined_around(centre, generator):
    dim = len(centre)
    square = lambda *p: sum((x - c) ** 2 for x, c in zip(p, centre))
    exact = lambda *p: exp(-1e5 * square(*p))
    source = lambda *p: (2e5 * dim - 4e10 * square(*p)) * exact(*p)
    u = ks.solve(-ks.laplacian(dim), source, box=[(0, 1)] * dim, breaks="auto", tol=1e-9)
    near = generator.normal(centre, 0.004, (500, dim)).T
    assert_resolved(u, exact, 1e-9)
    assert np.abs(u(*near) - exact(*near)).max() < 1e-9


def test_outflow_layers_in_three_dimensions(generator):
    layer = lambda x, k=0: (k == 0) - 1000**k * exp(-1000 * (1 - x))
    exact = lambda x, y, z: cos(pi * (x + y + z)) * layer(x) * layer(y) * layer(z)

    def source(*p):
        c, s, total = cos(pi * sum(p)), sin(pi * sum(p)), 0
        for k, (speed, x) in enumerate(zip((2, 1, 1), p)):
            slope = c * layer(x, 1) - pi * s * layer(x)
            curvature = c * (layer(x, 2) - pi**2 * layer(x)) - 2 * pi * s * layer(x, 1)
            total = total + (speed * slope - 1e-3 * curvature) * layer(p[k - 1]) * layer(p[k - 2])
        return total

    operator = -1e-3 * ks.laplacian() + 2 * Dx + Dy + ks.Dz
    u = ks.solve(operator, source, bc=Dirichlet(exact), breaks="auto", tol=1e-10)
    near = 1 - 10 ** generator.uniform(-5, 0, (3, 500))
    assert_resolved(u, exact, 1e-10)
    assert np.abs(u(*near) - exact(*near)).max() < 1e-10


@on_two
@pytest.mark.parametrize(("dim", "width"), [(1, 0.005), (3, 0.02)])
def test_a_thin_insulating_layer_is_exact(dim, width):
    k = lambda x, *others: where(abs(x - 0.43) < width / 2, 0.01, 1)
    resistance = lambda x: x + 99 * np.clip(x - 0.43 + width / 2, 0, width)
    bc = {"x-": Dirichlet(0), "x+": Dirichlet(1), "*": Neumann(0)}
    u = ks.solve(ks.div_grad(k, dim), 0, bc=bc, box=[(0, 1)] * dim, breaks="auto")
    assert_resolved(u, lambda x, *others: resistance(x) / resistance(1), 1e-13)


bent = lambda x, *others: where(x < 0.2, 50 * (x + 1), 59.8 + x)
hump = lambda x: x * (1 - abs(x))
CLOSED_FORMS = {
    "a flux through two materials": (
        (-ks.div_grad(conductivity, 1), 0, {"x-": Dirichlet(0), "x+": Neumann(1)}, LINE),
        bent,
    ),
    "a Robin face": (
        (
            -ks.div_grad(conductivity, 2),
            0,
            {"x-": Dirichlet(0), "x+": Robin(2, 1, 122.6), "y": Neumann(0)},
            SQUARE,
        ),
        bent,
    ),
    "a jump outside the derivatives": (
        (conductivity * Dx**2, lambda x: 2 * conductivity(x), None, LINE),
        lambda x: x * x - 1,
    ),
    "insulated all round": (
        (-ks.laplacian(2), lambda x, y: np.sign(x), Neumann(0), SQUARE),
        lambda x, y: x - x * abs(x) / 2,
    ),
    "periodic": ((-(Dx**2), np.sign, Periodic(), LINE), lambda x: hump(x) / 2),
    "first order": (
        (Dx + Id, lambda x: 1.0 * (x > 0), {"x-": Dirichlet(1)}, LINE),
        lambda x: exp(-x - 1) + (x > 0) * (1 - exp(-x)),
    ),
    "an initial value problem": (
        (Dx**2 + Id, lambda x: 1.0 * (x > 0), {"x-": [Dirichlet(0), Neumann(0)]}, LINE),
        lambda x: (x > 0) * (1 - cos(x)),
    ),
    "beside a plain axis of order 4": (
        (
            Dx**4 - Dy**2,
            lambda x, y: 24 * hump(y) + 2 * np.sign(y) * (1 - x * x) ** 2,
            {"x": cases.CLAMPED, "y": Dirichlet(0)},
            SQUARE,
        ),
        lambda x, y: (1 - x * x) ** 2 * hump(y),
    ),
    "time as a coordinate": (
        (
            Dy - Dx**2,
            lambda x, y: hump(x) + 2 * np.sign(x) * (y + 1),
            {"x": Dirichlet(0), "y-": Dirichlet(0)},
            SQUARE,
        ),
        lambda x, y: (y + 1) * hump(x),
    ),
    "an outflow layer": (
        (-1e-4 * Dx**2 + Dx, 1, None, LINE),
        lambda x: x + 1 - 2 * exp(1e4 * (x - 1)),
    ),
    "layers of a reaction": (
        (-1e-8 * Dx**2 + Id, 1, None, LINE),
        lambda x: 1 - exp(1e4 * (x - 1)) - exp(-1e4 * (x + 1)),
    ),
    "an interior layer": (
        (1e-6 * Dx**2 + (lambda x: x - 0.1) * Dx, 0, Dirichlet(np.sign), LINE),
        lambda x: erf((x - 0.1) / 2e-6**0.5),
    ),
}


@pytest.mark.processes(2, 3)
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_automatic_cuts_reach_the_closed_form(name):
    (operator, source, bc, box), exact = CLOSED_FORMS[name]
    u = ks.solve(operator, source, bc=bc, box=box, breaks="auto", tol=1e-10)
    assert_resolved(u, exact, 1e-10 * max(abs(exact(*[1] * len(box))), 2))


smooth = lambda x, y: exp(x * y) + sin(2 * x + y)
slope_x = lambda x, y: y * exp(x * y) + 2 * cos(2 * x + y)
slope_y = lambda x, y: x * exp(x * y) + cos(2 * x + y)
varying = lambda x, y: 2 + sin(x * y + x)


@pytest.mark.processes(2, 5)
@pytest.mark.parametrize(
    "operator",
    [
        -ks.div_grad(varying, 2),
        varying * Dx**2 + (lambda x, y: 3 + x * y) * Dy**2 + 0.5 * Dx * Dy + varying * Dx,
        ks.laplacian(2) + 0.3 * Dx * varying * Dy + Dy * varying,
        ks.laplacian(2) * varying,
    ],
    ids=["divergence", "no divergence", "mixed", "inside"],
)
def test_cuts_in_a_smooth_problem_change_nothing(operator):
    bc = {
        "x-": Dirichlet(smooth),
        "x+": Robin(2, 3, lambda x, y: 2 * smooth(x, y) + 3 * slope_x(x, y)),
        "y-": Neumann(lambda x, y: -slope_y(x, y)),
        "y+": Dirichlet(smooth),
    }
    problem = {"bc": bc, "box": SQUARE}
    image = _applied(operator)
    u = ks.solve(operator, image, breaks={"x": [0.3], "y": [-0.5, 0.1]}, degree=18, **problem)
    assert u.breaks == ((0.3,), (-0.5, 0.1)) and largest_error(u, smooth) < 1e-9


def _applied(operator):
    """The operator's image of `smooth`, term by term."""

    def derivative(function, axes):
        field = ks.Field.interpolate(function, box=SQUARE, degree=26)
        for axis in axes:
            field = field.diff(axis)
        return field

    terms = [
        (scalar, [derivative(*factor) for factor in (*factors, (smooth, axes))])
        for scalar, factors, axes in operator._monomials
    ]
    image = lambda x, y: sum(c * np.prod([f(x, y) for f in fields], axis=0) for c, fields in terms)
    return ks.Field.interpolate(image, box=SQUARE, degree=32)


@on_two
@pytest.mark.parametrize(
    "options",
    [
        {"kronspec_mat_type": "aij", "pc_type": "redundant"},
        {"pc_laplace_method": "recursive"},
        {"ksp_type": "fgmres"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_petsc_options_apply(options):
    (operator, source, bc, box), exact = CLOSED_FORMS["a Robin face"]
    u = ks.solve(operator, source, bc=bc, box=box, breaks="auto", degree=6, options=options)
    assert largest_error(u, exact) < 1e-10


@on_two
def test_a_solver_keeps_its_pieces_for_every_source():
    with ks.Solver(-(Dx**2), box=LINE, degree=8, breaks={"x": [0]}) as solver:
        assert_resolved(solver.solve(np.sign), lambda x: hump(x) / 2, 1e-14)
        assert_resolved(solver.solve(ks.Delta(x=0)), lambda x: (1 - abs(x)) / 2, 1e-14)
        unknowns = solver.mat.createVecRight()
        solver.ksp.solve(solver.rhs(2), unknowns)
        assert largest_error(solver.field(unknowns), lambda x: 1 - x * x) < 1e-14
        with pytest.warns(ks.AccuracyWarning, match="x = 0.3, where there is no cut"):
            assert not solver.solve(lambda x: 1.0 * (x > 0.3)).report.resolved


def test_data_is_never_sampled_on_a_cut():
    def source(x, y):
        assert not np.any(x == 0.25) and not np.any(y == 0)
        return np.sign(x - 0.25) * np.sign(y)

    breaks = {"x": [0.25], "y": [0]}
    u = ks.solve(-ks.laplacian(2), source, box=SQUARE, breaks=breaks, tol=1e-8)
    assert u.report.resolved and abs(u(0.6, 0)) < 1e-10 < u(0.6, 0.5)


def test_many_pieces_at_order_one_and_a_low_limit_on_the_degree():
    breaks, bc = {"x": np.linspace(-1, 1, 61)}, {"x-": Dirichlet(0)}
    u = ks.solve(Dx + Id, 1, box=LINE, bc=bc, breaks=breaks, degree=6)
    assert_resolved(u, lambda x: 1 - exp(-1 - x), 1e-13)
    u = ks.solve(Dx**2, exp, box=LINE, bc=Dirichlet(exp), breaks="auto", max_degree=6, tol=1e-10)
    assert_resolved(u, exp, 3e-10)
    assert u.degree == (6,) and len(u.breaks[0]) < 50


def test_a_chequerboard_takes_few_iterations():
    a = lambda x, y: where(x * y < 0, 100, 1)
    bc = {"x": Dirichlet(lambda x, y: x), "y": Neumann(0)}
    u = ks.solve(ks.div_grad(a, 2), 0, bc=bc, box=SQUARE, breaks="auto", degree=10, tol=0.5)
    assert u.report.iterations < 30 and abs(u(0, 0)) < 1e-2
