"""Ill-posed problems are refused or flagged, and well-posed ones are solved in silence."""

import cases
import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import kronspec as ks
from kronspec import Dx, Dy, Dz, Id
from kronspec.discretize.problem import Problem
from kronspec.errors import Severity
from kronspec.fields.request import Request

pytestmark = pytest.mark.filterwarnings("error::kronspec.AccuracyWarning")
on_two = pytest.mark.processes(2)

LINE, SQUARE, TORUS = [(0, 1)], [(0, 1), (0, 1)], [(0, 2 * pi)] * 2
ZERO = ks.Dirichlet(0)


def split(axis, low, high):
    """So many conditions on each face of an axis, and u = 0 on the other faces."""
    conditions = [ks.NormalDerivative(k, 0) for k in range(4)]
    return {f"{axis}-": conditions[:low], f"{axis}+": conditions[:high], "*": ZERO}


def splits(*counts):
    return {k: v for axis, pair in zip("xyz", counts) for k, v in split(axis, *pair).items()}


def cautions(L, bc, box):
    return Problem(L, bc, Request(box, None, None, None)).cautions


def step(L, bc, box, degree=12):
    return ks.evolve(L, 0, [0.01], dt=0.01, bc=bc, box=box, degree=degree)


# Evolution


# The low face needs as many conditions as there are solutions exp(t + κx) with Re κ < 0.
@pytest.mark.parametrize(
    ("L", "order", "needed"),
    [
        (-Dx, 1, 1),
        (Dx, 1, 0),
        ((lambda x: 1 + x) * Dx, 1, 0),
        (Dx**2 - 50 * Dx, 2, 1),
        (-(Dx**3), 3, 1),
        (Dx**3 + Dx**2, 3, 2),
        (-(Dx**4), 4, 2),
    ],
    ids=repr,
)
def test_an_evolution_takes_only_the_right_split_of_conditions(L, order, needed):
    step(L, split("x", needed, order - needed), LINE)
    for low in {*range(order + 1)} - {needed}:
        with pytest.raises(ks.ProblemError, match="outflow" if order == 1 else "wrong sides"):
            step(L, split("x", low, order - low), LINE)


@on_two
def test_the_outflow_side_is_named_on_any_axis():
    with pytest.raises(ks.ProblemError, match=r"z- is on the outflow side.*put it on z\+"):
        step(ks.laplacian(2) + (lambda x, y, z: 2 + x * y) * Dz, split("z", 1, 0), None)


@pytest.mark.parametrize(
    ("L", "bc", "box", "message"),
    [
        ((lambda x: x) * Dx, split("x", 1, 0), [(-1, 1)], "both signs"),
        ((lambda x: x) * Dx, ks.Periodic(), [(-1, 1)], "opposite signs"),
        ((lambda x: x) * Dx, split("x", 1, 0), LINE, "outflow"),
        ((lambda x, y: y - 0.5) * Dx + Dy**2, split("x", 1, 0), SQUARE, "both signs"),
        ((lambda x: x - 0.2) * Dx**2, ZERO, LINE, "backward in part of the box"),
        (sin * Dx**3, ks.Periodic(), TORUS[:1], "short waves"),
    ],
)
def test_a_change_of_sign_that_makes_an_evolution_ill_posed_is_refused(L, bc, box, message):
    with pytest.raises(ks.ProblemError, match=message):
        step(L, bc, box)


@pytest.mark.parametrize("L", [Dx**2 - Dy**2 / 100, ks.laplacian(2) + 3 * Dx * Dy], ids=repr)
def test_backward_diffusion_is_flagged_even_if_the_step_follows_it(L):
    with pytest.warns(ks.AccuracyWarning, match="diffusion runs backward"):
        (u,) = ks.evolve(L, 0, [1e-6], dt=1e-6, box=SQUARE, degree=6)
    assert not u.report.resolved


@on_two
def test_a_shear_flow_may_change_direction():
    L, u0 = (lambda x, y: sin(y)) * Dx, lambda x, y: sin(x)
    (u,) = ks.evolve(L, u0, [0.2], dt=0.1, bc=ks.Periodic(), box=TORUS)
    # Each step of implicit Euler divides exp(ix) by 1 − i dt sin y.
    assert cases.error(u, lambda x, y: (exp(1j * x) / (1 - 0.1j * sin(y)) ** 2).imag) < 1e-11


def test_a_rate_of_growth_may_change_sign():
    (u,) = ks.evolve((lambda x: x) * Id, 1, [1], dt=0.1, bc=[], box=[(-1, 1)])
    # Ten steps of implicit Euler at each point.
    assert cases.error(u, lambda x: (1 - 0.1 * x) ** -10) < 1e-11


def test_a_flow_may_turn_round_between_its_inflow_and_its_outflow():
    speed = lambda x: x * x - 0.25
    bc = {"x-": ks.Dirichlet(lambda x, t: x + t), "x+": []}
    (u,) = ks.evolve(
        -(speed * Dx), lambda x: x, [0.1], dt=0.05, f=lambda x: 1 + speed(x), bc=bc, box=[(-1, 1)]
    )
    # The source is made from x + t, for which implicit Euler is exact.
    assert cases.error(u, lambda x: x + 0.1) < 1e-11


# Eigenproblems


@on_two
@pytest.mark.parametrize(
    ("L", "bc", "box"),
    [
        (Dx**2, split("x", 2, 0), LINE),
        (Dx, split("x", 0, 1), LINE),
        (Dx**4, split("x", 0, 4), LINE),
        (ks.laplacian(2), split("y", 0, 2), SQUARE),
    ],
)
def test_conditions_at_one_end_leave_no_eigenvalues(L, bc, box):
    with pytest.raises(ks.ProblemError, match="no eigenvalues"):
        ks.eigs(L, 1, bc=bc, box=box, degree=16)


def test_an_eigenproblem_may_have_a_flow_that_changes_direction():
    L = (lambda x, y: sin(y)) * Dx - Dy**2
    bc = {"x": ks.Periodic(), "y": ZERO}
    # The reference is the sine series in y of the modes exp(ix) v(y), with Gauss's rule.
    y, weights = np.polynomial.legendre.leggauss(80)
    k = np.arange(1, 25)
    sines = sin(np.outer(k, pi * (y + 1) / 2))
    matrix = np.diag((k * pi / 2) ** 2) + 1j * (sines * weights * sin(y)) @ sines.T
    wanted = min(np.linalg.eigvals(matrix), key=abs).real
    box = [(0, 2 * pi), (-1, 1)]
    values, _ = ks.eigs(L, 1, target=wanted + 1e-3, bc=bc, box=box, degree=(20, 16))
    assert values[0] == pytest.approx(wanted, rel=1e-7)


# Stationary problems


@pytest.mark.parametrize(
    ("L", "counts"),
    [
        (ks.laplacian(2), [(1, 1), (2, 0)]),
        (Dx**2 + 1e-4 * Dy**2 + 400 * Id, [(0, 2), (1, 1)]),
        (ks.div_grad(lambda x, y, z: 2 + x * y * z), [(1, 1), (1, 1), (0, 2)]),
        (ks.laplacian(2) ** 2, [(3, 1), (2, 2)]),
        (Dy + Dx**2, [(1, 1), (1, 0)]),
        (Dx - Dy**2 - Dz**2, [(0, 1), (1, 1), (1, 1)]),
        (Dy - Dx**4, [(2, 2), (1, 0)]),
        (Dy - (lambda x, y: x - 0.3) * Dx**2, [(1, 1), (1, 0)]),
        (Dy - Dx**2, [(2, 0), (1, 0)]),
        (Dz**2 - Dx**2 + Dy**2, [(1, 1), (1, 1), (2, 0)]),
        (Dy + Dx, [(0, 1), (1, 0)]),
        (Dy + Dx**3, [(2, 1), (1, 0)]),
    ],
    ids=repr,
)
def test_conditions_that_make_short_waves_grow_void_the_answer(L, counts):
    found = cautions(L, splits(*counts), [(0, 1)] * len(counts))
    assert Severity.VOIDS in [caution.severity for caution in found]


@pytest.mark.parametrize(
    ("L", "counts"),
    [
        (Dx**2 - Id, [(2, 0)]),
        (Dx**4 + Dx, [(0, 4)]),
        (Dy - Dx**2, [(1, 1), (1, 0)]),
        (Dy + Dx**2, [(1, 1), (0, 1)]),
        (Dz - ks.div_grad(lambda x, y, z: 2 + x * y, 2) + 100 * Dx, [(1, 1), (1, 1), (1, 0)]),
        (Dy**2 - Dx**2, [(1, 1), (2, 0)]),
        (Dy**2 + 5 * Dy - Dx * (lambda x, y: exp(3 * x)) * Dx, [(1, 1), (0, 2)]),
        (Dz**2 - ks.laplacian(2) - ks.laplacian(2) * Dz, [(1, 1), (1, 1), (2, 0)]),
        (Dy**2 + Dx**2 * (lambda x, y: exp(3 * x)) * Dx**2, [(2, 2), (2, 0)]),
        (Dy + Dx, [(1, 0), (1, 0)]),
        (Dz + Dx - Dy, [(1, 0), (0, 1), (1, 0)]),
        (Dy + Dx**3, [(1, 2), (1, 0)]),
        (Dx * Dy + Id, [(1, 0), (1, 0)]),
    ],
    ids=repr,
)
def test_initial_value_problems_raise_no_doubt(L, counts):
    assert cautions(L, splits(*counts), [(0, 1)] * len(counts)) == []


@on_two
def test_the_cauchy_problem_warns_and_the_wave_equation_does_not():
    bc = {"y-": [ks.Dirichlet(lambda x, y: sin(pi * x)), ks.Neumann(0)], "y+": [], "x": ZERO}
    with pytest.warns(ks.AccuracyWarning, match=r"ill-posed, since y\+ has 0"):
        u = ks.solve(ks.laplacian(2), 0, bc=bc, box=[(0, 1), (0, 0.1)], degree=12, tol=1e-3)
    assert not u.report.resolved
    u = ks.solve(Dy**2 - Dx**2, 0, bc=bc, box=SQUARE)
    # A standing wave.
    assert cases.error(u, lambda x, y: sin(pi * x) * cos(pi * y)) < 1e-11


@on_two
def test_an_equation_of_mixed_type_is_solved_and_marked_for_a_check():
    L, exact = Dx**2 - (lambda x, y: x) * Dy**2, lambda x, y: 3 * y * y + x**3
    box = [(-1, 1)] * 2
    # 6x − 6x = 0.
    assert cases.error(ks.solve(L, 0, bc=ks.Dirichlet(exact), box=box, degree=6), exact) < 1e-11
    (caution,) = cautions(L, ZERO, box)
    assert caution.severity is Severity.NEEDS_CHECK and "mixed type" in caution.reason


@pytest.mark.parametrize(
    ("L", "bc", "dim"),
    [
        ((lambda x: x) * Dx**2 + Id, ZERO, 1),
        ((lambda x: x) * Dx + Id, split("x", 1, 0), 1),
        ((lambda x: x * x) * Dx + Id, ks.Periodic(), 1),
        ((lambda x: x) * Id, [], 1),
        (ks.div_grad(lambda x, y: x + y / 3, 2), ZERO, 2),
    ],
)
def test_a_singular_point_or_surface_inside_the_box_is_refused(L, bc, dim):
    with pytest.raises(ks.ProblemError, match=r"inside the box.*singular there"):
        ks.solve(L, 1, bc=bc, box=[(-1, 1)] * dim)
    with pytest.raises(ks.ProblemError, match="inside the box"):
        ks.eigs(L, 1, bc=bc, box=[(-1, 1)] * dim)


# Poles

r = lambda x, y: x
DISC = [(0, 1), (0, 2 * pi)]
POLAR_LAPLACIANS = [
    r * Dx * r * Dx + Dy**2,
    Dx**2 + (lambda x, y: 1 / x) * Dx + (lambda x, y: x**-2) * Dy**2,
]


@on_two
@pytest.mark.parametrize("L", POLAR_LAPLACIANS, ids=["multiplied", "divided"])
def test_a_condition_at_a_pole_is_noted_and_one_on_a_ring_is_not(L):
    bc = {"x": ZERO, "y": ks.Periodic()}
    (caution,) = cautions(L, bc, DISC)
    assert caution.severity is Severity.EXPLAINS and "singular on the face x-" in caution.reason
    assert cautions(L, bc, [(0.01, 1), DISC[1]]) == []


def test_a_right_condition_at_a_pole_is_resolved_and_a_wrong_one_is_blamed():
    exact = lambda x, y: x * cos(y)  # harmonic, and zero at the pole
    bc = {"x": ks.Dirichlet(exact), "y": ks.Periodic()}
    u = ks.solve(POLAR_LAPLACIANS[0], 0, bc=bc, box=DISC, tol=1e-9)
    assert u.report.resolved and cases.error(u, exact) < 1e-9
    # The regular solution is (1 − r²)/4 with r = 1 − x, which is not zero at the pole.
    radius = lambda x: 1 - x
    with pytest.warns(ks.AccuracyWarning, match=r"singular on the face x\+"):
        ks.solve(-(Dx * radius * Dx), radius, box=LINE, max_degree=32)


# The default box


@on_two
@pytest.mark.parametrize(
    "call",
    [
        lambda: ks.solve(-ks.laplacian(2), 1),
        lambda: ks.solve(Dx**2 + Dz**2, 1),
        lambda: ks.solve(-ks.laplacian(2), lambda x, y: x, bc=ks.Periodic()),
        lambda: ks.eigs(Dx**2, 1),
        lambda: ks.evolve(Dx**2, sin, [1], dt=1),
    ],
)
def test_an_operator_that_lacks_an_axis_hears_of_the_default_box(call):
    with pytest.raises(ks.ProblemError, match="default box has three dimensions"):
        call()


def test_a_box_that_was_given_is_not_called_the_default():
    with pytest.raises(ks.ProblemError, match=r"^the operator has order 0 in z"):
        ks.solve(-ks.laplacian(2), 1, box=[(-1, 1)] * 3)


@on_two
def test_diffusion_that_runs_backward_in_a_narrow_patch_is_found():
    dip = lambda x, *_: 1 - 1.2 * np.exp(-2e3 * (x - 0.53) ** 2)
    with pytest.raises(ks.ProblemError, match="runs backward in part"):
        ks.evolve(dip * Dx**2, 1, [1], dt=1, box=[(0, 1)])
    bc = {"x-": ks.Dirichlet(lambda x, y: sin(y)), "x+": [], "y": ks.Dirichlet(0)}
    with pytest.warns(ks.AccuracyWarning, match="ill-posed"):
        u = ks.solve(Dx - dip * Dy**2, 0, bc=bc, box=[(0, 1), (0, np.pi)], degree=(200, 8), tol=0.1)
    assert not u.report.resolved
