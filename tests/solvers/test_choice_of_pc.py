"""Problems that the Laplace-like PC does badly, the switch to the other, and giving up.

Values marked "collocation" are from a Chebyshev collocation code that shares nothing with kronspec.
"""

import re

import numpy as np
import pytest

import kronspec as ks
from kronspec import Dx, Dy, Id

pytestmark = [
    pytest.mark.processes(2),
    pytest.mark.filterwarnings("ignore::kronspec.AccuracyWarning"),  # these have corners
]

SQUARE, LAPLACIAN = [(-1, 1)] * 2, ks.laplacian(2)
WALL = (lambda x, y: np.exp(20 * (y - x - 1))) * Id
STEEP = -LAPLACIAN + WALL
EDDY = (lambda x, y: 2 * y * (1 - x**2)) * Dx - (lambda x, y: 2 * x * (1 - y**2)) * Dy
SWITCHED = "gmres with PC low-order (the Laplace-like PC stalled at degree"
ASSEMBLED_LU = {"kronspec_mat_type": "aij", "pc_type": "redundant", "ksp_type": "preonly"}


def iteration_counts(comm, capfd):
    """The counts that -ksp_converged_reason has printed."""
    return [int(n) for n in re.findall(r"iterations (\d+)", comm.bcast(capfd.readouterr().out))]


@pytest.mark.parametrize("degree", [None, 128])
def test_a_steep_potential_is_solved(degree):
    u = ks.solve(STEEP, 1, box=SQUARE, degree=degree, max_degree=128)
    assert u(0, 0) == pytest.approx(0.27739069463, abs=1e-10)  # collocation
    assert u.report.method.startswith(SWITCHED)
    assert u.report.iterations <= 40


def test_the_eigenvalues_of_a_steep_potential_are_found(comm, capfd):
    options = {"st_ksp_converged_reason": True}
    values, fields = ks.eigs(STEEP, 4, box=SQUARE, degree=60, options=options)
    reference = [2.116184, 5.023479, 5.547946, 8.642011]  # collocation
    assert values / (np.pi**2 / 4) == pytest.approx(reference, abs=1e-6)
    assert SWITCHED in fields[0].report.method
    assert max(iteration_counts(comm, capfd)) <= 40


@pytest.mark.parametrize("degree", [None, 80])
def test_recirculation_is_solved(degree):
    u = ks.solve(-0.005 * LAPLACIAN + EDDY, 1, box=SQUARE, degree=degree, max_degree=128)
    assert u(0, 0) == pytest.approx(59.04573830, abs=1e-8)  # collocation
    assert u.report.method.startswith(SWITCHED)
    assert u.report.iterations <= 80


@pytest.mark.parametrize("scheme", ["beuler", "bdf"])
def test_a_run_with_long_steps_switches_too(scheme):
    operator, given = -0.005 * LAPLACIAN + EDDY, {"box": SQUARE, "degree": 24}
    (u,) = ks.evolve(-operator, 0, [3e4], dt=2e3, f=1, options={"ts_type": scheme}, **given)
    assert SWITCHED in u.report.method
    assert u(0, 0) == pytest.approx(ks.solve(operator, 1, options=ASSEMBLED_LU, **given)(0, 0))


def test_another_box_sign_and_condition_make_no_difference():
    """The reference is the assembled matrix's LU."""
    operator = LAPLACIAN - (lambda x, y: np.exp(5 * (y - 2 * x))) * Id
    given = {"box": [(0, 2), (-1, 3)], "bc": ks.Neumann(0), "degree": 24}
    u = ks.solve(operator, 1, **given)
    assert u.report.method.startswith(SWITCHED)
    assert u(1, 0) == pytest.approx(ks.solve(operator, 1, options=ASSEMBLED_LU, **given)(1, 0))


@pytest.mark.parametrize("term", ["wall", "eddy"])
def test_three_dimensions_switch_too(term):
    """With no flux across z, the solution is that of two dimensions."""

    def operator(dim):
        if term == "wall":
            return -ks.laplacian(dim) + (lambda x, y, *z: np.exp(12 * (y - x - 1))) * Id
        across, along = (lambda x, y, *z: y * (1 - x**2)), (lambda x, y, *z: x * (1 - y**2))
        return -0.003 * ks.laplacian(dim) + across * Dx - along * Dy

    bc = {"z": ks.Neumann(0), "*": ks.Dirichlet(0)}
    u = ks.solve(operator(3), 1, bc=bc, box=[(-1, 1)] * 3, degree=(24, 24, 8))
    assert u.report.method.startswith(SWITCHED)
    assert u.report.iterations <= 150
    flat = ks.solve(operator(2), 1, box=SQUARE, degree=24)
    assert u(0, 0, 0.3) == pytest.approx(flat(0, 0), rel=1e-10)


def test_a_later_degree_does_not_stall_again(comm, capfd):
    u = ks.solve(STEEP, 1, box=SQUARE, max_degree=64, options={"ksp_converged_reason": True})
    printed = comm.bcast(capfd.readouterr().out)
    assert printed.count("DIVERGED") == 1 and printed.count("CONVERGED") > 1
    assert u.report.method.startswith(SWITCHED)


def test_a_solver_switches_once_and_its_view_says_why(comm, capfd):
    with ks.Solver(STEEP, box=SQUARE, degree=32) as solver:
        first, second = solver.solve(1), solver.solve(1)
        assert second.report.iterations < first.report.iterations
        assert solver.ksp.getTolerances()[3] == 2000
        solver.ksp.view()
    view = comm.bcast(capfd.readouterr().out)
    assert "chosen because the Laplace-like PC stalled at degree 32 x 32" in view


def test_time_steps_switch_too():
    """Long implicit steps end at the steady state."""
    given = {"box": SQUARE, "degree": 24}
    (u,) = ks.evolve(-STEEP, 0, [600], dt=100, f=1, **given)
    assert SWITCHED in u.report.method
    assert u(0, 0) == pytest.approx(ks.solve(STEEP, 1, **given)(0, 0), abs=1e-10)


def test_short_waves_keep_the_laplace_like_pc():
    wavenumbers = (lambda x, y: 1600 * (1 + np.exp(-10 * (x**2 + y**2)) / 2)) * Id
    u = ks.solve(LAPLACIAN + wavenumbers, 1, box=SQUARE, degree=80)
    assert u.report.method == "gmres with PC Laplace-like"
    assert u.report.iterations <= 45


@pytest.mark.parametrize(
    "choice",
    [
        {"options": {"kronspec_pc": "laplace"}},
        {"options": {"pc_type": "python", "pc_python_type": "kronspec.LaplaceLikePC"}},
        {"options": {"pc_type": "none"}},
    ],
)
def test_a_chosen_pc_stays_and_is_given_up_early(choice):
    with pytest.raises(ks.ConvergenceError, match=r"stalled, and was given up after [3-6]\d\d "):
        ks.solve(STEEP, 1, box=SQUARE, degree=40, **choice)


def test_a_given_preconditioner_stays_although_it_is_slow():
    u = ks.solve(STEEP, 1, box=SQUARE, degree=40, preconditioner=-LAPLACIAN)
    assert u.report.method == "gmres with PC Laplace-like"
    assert u.report.iterations > 100


def test_eigs_and_evolve_give_up_too():
    given = {"box": SQUARE, "degree": 40, "options": {"kronspec_pc": "laplace"}}
    with pytest.raises(ks.ConvergenceError, match="stalled"):
        ks.eigs(STEEP, 1, **given)
    with pytest.raises(ks.ConvergenceError, match="stalled"):
        ks.evolve(-STEEP, 0, [1], dt=1, f=1, **given)


def test_a_stall_says_why_there_was_no_other_pc():
    clamped = [ks.Dirichlet(0), ks.Neumann(0)]
    with pytest.raises(ks.ConvergenceError, match=r"stalled.*cannot take the order 4"):
        ks.solve(1e-4 * LAPLACIAN * LAPLACIAN + WALL, 1, bc=clamped, box=SQUARE, degree=40)


@pytest.mark.parametrize(("kind", "limit"), [("laplace", 420), ("auto", 16)])
def test_the_users_limit_counts_all_iterations(kind, limit):
    options = {"kronspec_pc": kind, "ksp_max_it": limit}
    with pytest.raises(ks.ConvergenceError, match=f"after {limit} iterations"):
        ks.solve(STEEP, 1, box=SQUARE, degree=40, options=options)


def test_a_lent_ksp_is_not_cut_short():
    with ks.Solver(-0.01 * LAPLACIAN + EDDY, box=SQUARE, degree=24) as solver:
        b = solver.rhs(1)
        solver.ksp.solve(b, b.duplicate())
        assert solver.ksp.getConvergedReason() > 0 and solver.ksp.getIterationNumber() > 100


def test_a_poor_laplace_like_inverse_does_not_inflate_the_estimate():
    """The user's LU and the low-order PC solve the same equations, and so have the same error."""
    u = ks.solve(STEEP, 1, box=SQUARE, degree=24, options=ASSEMBLED_LU)
    reference = ks.solve(STEEP, 1, box=SQUARE, degree=24)
    assert u.report.error_estimate == pytest.approx(reference.report.error_estimate, rel=0.5)


def test_an_error_that_the_laplace_like_pc_cannot_see_is_found():
    """The source is tiny in the well, where the error hides. The reference is a tight solve."""

    def well(x, y):
        return 1e7 * (1 - np.exp(-3 * (x**2 + y**2))) ** 4

    def source(x, y):
        return well(x, y) * (1 - x**2) * (1 - y**2) + 1000

    given = {"box": SQUARE, "degree": 48}
    u = ks.solve(-LAPLACIAN + well * Id, source, tol=0.1, **given)
    assert "the Laplace-like PC hid an error" in u.report.method
    assert u(0, 0) == pytest.approx(ks.solve(-LAPLACIAN + well * Id, source, **given)(0, 0), 0.1)


def test_a_resonance_is_refused_with_either_pc():
    operator = -LAPLACIAN + (lambda x, y: 30 * np.sin(2 * x * y + x)) * Id
    (value,), _ = ks.eigs(operator, 1, box=SQUARE, degree=24)
    for kind in "auto", "low_order":
        with pytest.raises(ks.ProblemError, match="resonant"):
            ks.solve(operator - value * Id, 1, box=SQUARE, degree=24, options={"kronspec_pc": kind})
