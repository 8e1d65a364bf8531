"""`eigs` in Tucker format, against closed forms or the full format."""

import itertools

import numpy as np
import pytest
from numpy import exp, pi, sin
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec.problem_files.problem import read_problem

SQUARE = [(-1, 1)] * 2
LAPLACIAN = ks.laplacian(2)


def nearest_sums(squares, dim, count, target=0):
    sums = np.array([sum(terms) for terms in itertools.product(squares, repeat=dim)])
    return np.sort(sums[np.argsort(np.abs(sums - target))[:count]])


@pytest.mark.processes(2, 3)
@pytest.mark.parametrize(
    ("dim", "bc", "waves", "count", "target"),
    [
        (3, ks.Dirichlet(0), range(1, 6), 10, 0),
        (3, ks.Neumann(0), range(4), 4, 0),
        (2, ks.Periodic(), range(-6, 7, 2), 9, 0),
        (2, ks.Dirichlet(0), range(1, 20), 6, 325),
        (1, ks.Dirichlet(0), range(1, 9), 3, 0),
    ],
)
def test_repeated_eigenvalues_come_as_often_as_they_occur(dim, bc, waves, count, target):
    values, fields = ks.eigs(
        -ks.laplacian(dim), count, target=target, bc=bc, box=[(0, pi)] * dim, format="tucker"
    )
    exact = nearest_sums(np.square(waves), dim, count, target)
    assert_allclose(np.sort(values), exact, rtol=1e-12, atol=1e-12)
    assert all(len(u.ranks) == dim and u.report.resolved for u in fields)
    assert (fields[1] + fields[2]).norm() == pytest.approx(np.sqrt(2), abs=1e-11)


def test_coupled_oscillators_on_a_wide_box():
    V = lambda x, y, z: x * x + y * y + z * z + (x * y + y * z) / 2
    keywords = {"box": [(-40, 40)] * 3, "degree": 400, "tol": 1e-6, "format": "tucker"}
    values, (u, _) = ks.eigs(-ks.laplacian() + V, 2, **keywords)
    roots = np.sqrt(1 + np.array([-1, 0, 1]) / np.sqrt(8))
    assert_allclose(values, roots.sum() + np.array([0, 2 * roots[0]]), rtol=1e-7)
    assert abs(u(0, 0, 0)) == pytest.approx(np.prod(roots / pi) ** 0.25, rel=1e-6)
    assert max(u.ranks) < 12 and u.report.resolved


@pytest.mark.processes(2)
def test_the_degree_is_found_for_a_potential_that_couples_the_axes():
    # Turned by 45°, this is an oscillator with the frequencies 1 and 2.
    V = lambda x, y: 2.5 * (x * x + y * y) + 3 * x * y
    values, (u, _) = ks.eigs(-LAPLACIAN + V, 2, box=[(-5, 5)] * 2, tol=1e-6, format="tucker")
    assert_allclose(values, [3, 5], rtol=1e-6)
    assert abs(u(0.5, -0.5)) == pytest.approx((2 / pi**2) ** 0.25 * exp(-0.25), abs=1e-6)
    assert u.report.resolved


@pytest.mark.parametrize(
    ("L", "keywords"),
    [
        (-LAPLACIAN, {"B": lambda x, y: 2 + x * y}),
        (-LAPLACIAN + (lambda x, y: 5j * x * y), {"target": 9 + 1j}),
        (-ks.div_grad(lambda x, y: 2 + sin(x * y), 2), {"bc": ks.Neumann(0)}),
        (LAPLACIAN**2, {"bc": [ks.Dirichlet(0), ks.Neumann(0)]}),
    ],
    ids=["density", "complex", "null mode", "plate"],
)
def test_agrees_with_the_full_format_and_so_does_the_estimate(L, keywords):
    (full, fields), (low, tuckers) = (
        ks.eigs(L, 3, box=SQUARE, degree=14, format=kind, **keywords) for kind in ("full", "tucker")
    )
    # The formats divide the equation by different weights, which shows at so low a degree.
    assert_allclose(low, full, rtol=1e-7, atol=1e-10)
    assert 0.5 < tuckers[2].report.error_estimate / fields[2].report.error_estimate < 2
    assert not tuckers[2].report.resolved


def test_strong_convection_is_scaled_away():
    values, (u, _) = ks.eigs(-LAPLACIAN + 30 * ks.Dx, 2, box=SQUARE, format="tucker")
    assert_allclose(values, 225 + pi**2 / 4 * np.array([2, 5]), rtol=1e-12)
    assert u(0.5, 0) / u(0.8, 0) == pytest.approx(exp(-4.5) * np.cos(pi / 4) / np.cos(0.4 * pi))


def test_slepc_takes_its_options():
    keywords = {"box": [(0, pi)] * 2, "format": "tucker"}
    options = {"eps_type": "arnoldi", "eps_target": 8.2}
    values, (u,) = ks.eigs(-LAPLACIAN, 1, options=options, **keywords)
    assert values == pytest.approx([8]) and u.report.method.startswith("arnoldi")
    with pytest.raises(ks.ProblemError, match=r"eigenfunctions' span.*limit of 2"):
        ks.eigs(-LAPLACIAN, 6, options={"kronspec_max_rank": 2}, **keywords)


def test_pieces_and_systems_are_refused():
    u, v = ks.Unknown("u"), ks.Unknown("v")
    with pytest.raises(ks.ProblemError, match="cannot take breaks"):
        ks.eigs(-LAPLACIAN, 1, box=SQUARE, breaks="auto", format="tucker")
    with pytest.raises(ks.ProblemError, match="cannot take a system"):
        ks.eigs({u: v - LAPLACIAN(u), v: u - LAPLACIAN(v)}, 1, box=SQUARE, format="tucker")


def test_a_problem_file_may_ask_for_the_format():
    text = b'equation = "-lap(u) = lambda*u"\nformat = "tucker"\n[eigen]\nk = 1\n'
    problem = read_problem("cube.toml", text)
    values, (u,) = ks.eigs(*problem.arguments, **problem.keywords)
    assert values == pytest.approx([3 * pi**2 / 4]) and u.ranks == (1, 1, 1)
