"""The KSP of a low-rank solve, and `Solver` in Tucker format, against closed forms."""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import kronspec as ks

SQUARE = [(-1, 1)] * 2
TUCKER = {"box": SQUARE, "format": "tucker"}
POINTS = np.random.default_rng(0).uniform(-1, 1, (2, 100))


def sines(x, y):
    return sin(pi * x) * sin(pi * y)


def reaction_error(factor=1, **keywords):
    """The solution of −Δu + factor · xy u = f, and its error."""
    f = lambda x, y: (2 * pi**2 + factor * x * y) * sines(x, y)
    L = -ks.laplacian(2) + (lambda x, y: factor * x * y)
    u = ks.solve(L, f, degree=26, **TUCKER, **keywords)
    return u, np.abs(u(*POINTS) - sines(*POINTS)).max()


@pytest.mark.processes(2, 3)
@pytest.mark.parametrize(("kind", "factor"), [("gmres", 5), ("bcgs", 5j)])
def test_the_ksp_type_is_used_and_reported(kind, factor):
    u, error = reaction_error(factor, options={"ksp_type": kind}, options_prefix="core_")
    assert error < 1e-12
    assert u.report.method.startswith(f"{kind} with PC Laplace-like")


def test_view_and_monitor_show_the_ksp_and_the_cycles(capfd):
    reaction_error(options={"ksp_view": True, "ksp_monitor": True})
    printed = capfd.readouterr().out
    for words in ("type: gmres", "LaplaceLikePC", "Kronecker terms", "KSP Residual", "ranks ("):
        assert words in printed


def test_a_ksp_that_cannot_converge_is_an_error():
    with pytest.raises(ks.ConvergenceError, match="richardson with PC none"):
        reaction_error(options={"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 40})


@pytest.mark.parametrize(
    ("name", "value"),
    [("kronspec_pc", "low_order"), ("kronspec_mat_type", "aij"), ("kronspec_coefficients", "grid")],
)
def test_options_of_the_full_format_are_refused(name, value):
    with pytest.raises(ks.ProblemError, match=f"-{name} {value} cannot apply"):
        reaction_error(options={name: value})
    with pytest.raises(ks.ProblemError, match=f"-{name} {value} cannot apply"):
        ks.eigs(-ks.laplacian(2), 1, options={name: value}, **TUCKER)


@pytest.mark.processes(2)
def test_a_free_level_under_a_variable_coefficient():
    exact = lambda x, y: cos(pi * x) * cos(pi * y)
    flux = lambda x, y: pi * (y * sin(pi * x) * cos(pi * y) + x * cos(pi * x) * sin(pi * y))
    f = lambda x, y: 2 * pi**2 * (2 + x * y) * exact(x, y) + flux(x, y)
    L = -ks.div_grad(lambda x, y: 2 + x * y, 2)
    u = ks.solve(L, f, bc=ks.Neumann(0), degree=26, **TUCKER)
    assert np.abs(u(*POINTS) - exact(*POINTS)).max() < 1e-11


def test_the_clamped_cube_converges_at_a_high_degree():
    clamped = [ks.Dirichlet(0), ks.Neumann(0)]
    u = ks.solve(ks.laplacian() ** 2, 1, bc=clamped, degree=300, format="tucker")
    # The value is from an independent Legendre–Galerkin computation.
    assert u(0, 0, 0) == pytest.approx(0.01353367712, abs=5e-12)
    assert u.report.resolved


@pytest.mark.processes(2)
def test_a_solver_takes_several_sources():
    with ks.Solver(-ks.laplacian(2), degree=200, **TUCKER) as solver:
        for factor in (1, 3j):
            u = solver.solve(lambda x, y, c=factor: c * 2 * pi**2 * sines(x, y))
            assert np.abs(u(*POINTS) - factor * sines(*POINTS)).max() < 1e-12
            assert max(u.ranks) < 5


def test_a_solver_has_no_petsc_objects_and_keeps_to_the_rank_limit():
    options = {"kronspec_max_rank": 4}
    with ks.Solver(-ks.laplacian(2), degree=40, options=options, **TUCKER) as solver:
        uses = (
            lambda: solver.mat,
            lambda: solver.ksp,
            lambda: solver.rhs(1),
            lambda: solver.field(0),
        )
        for use in uses:
            with pytest.raises(ks.ProblemError, match="needs the full format"):
                use()
        with pytest.raises(ks.ProblemError, match="limit of 4"):
            solver.solve(lambda x, y: exp(x + y))
