import cases
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec import Dx, Dy, Id

PI_CUBE = [(0, np.pi)] * 3
# The eigenvalues of −Δ on [0, π]³ with u = 0 are i² + j² + k² for i, j, k ≥ 1.
DIRICHLET_VALUES = [3] + [6] * 3 + [9] * 3 + [11] * 3 + [12] + [14] * 6
POTENTIAL = -ks.laplacian() + ks.Separable([(lambda t: np.cos(np.pi * t / 2),) * 3]) * Id
on_two = pytest.mark.processes(2)


def gram(fields, density=lambda *p: 1):
    """Inner products by Gauss–Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(max(fields[0].degree) + 8)
    box = fields[0].box
    points = np.ix_(*[(a + b + (b - a) * nodes) / 2 for a, b in box])
    volume = np.prod(np.broadcast_arrays(*np.ix_(*[(b - a) * weights / 2 for a, b in box])), axis=0)
    values = np.array([(u(*points) * np.sqrt(volume * density(*points))).ravel() for u in fields])
    return values.conj() @ values.T


@pytest.mark.parametrize(
    "k", [pytest.param(k, marks=[on_two] * (k in (1, 3, 17))) for k in range(1, 18)]
)
def test_a_repeated_eigenvalue_comes_as_often_as_it_occurs(k):
    values, fields = ks.eigs(-ks.laplacian(), k, box=PI_CUBE, degree=None if k == 17 else 20)
    assert values.dtype == float
    assert_allclose(values, DIRICHLET_VALUES[:k], atol=1e-10)
    assert_allclose(gram(fields), np.eye(k), atol=1e-10)


@on_two
def test_the_default_target_may_be_an_eigenvalue():
    values, fields = ks.eigs(-ks.laplacian(), 8, bc=ks.Neumann(0), box=PI_CUBE)
    # i² + j² + k² for i, j, k ≥ 0. The first mode is the constant of norm 1 in a volume of π³.
    assert_allclose(values, [0, 1, 1, 1, 2, 2, 2, 3], atol=1e-11)
    assert cases.error(fields[0], lambda *p: np.pi**-1.5) < 1e-11
    assert all(u.report.resolved for u in fields)


@pytest.mark.parametrize(
    ("target", "wanted"), [(9, [9, 9, 9, 11]), (12.9, [12, 14, 14]), (-50, [3, 6])]
)
def test_a_target_selects_the_nearest_eigenvalues(target, wanted):
    # The wanted values are those of DIRICHLET_VALUES that lie nearest.
    values, _ = ks.eigs(-ks.laplacian(), len(wanted), target=target, box=PI_CUBE, degree=22)
    assert_allclose(values, wanted, atol=1e-10)


def test_a_high_target_raises_the_degree_of_every_axis():
    squares = np.arange(1, 45) ** 2
    all_values = np.add.outer(squares, squares).ravel()
    wanted = sorted(all_values, key=lambda value: abs(value - 1601.2))[:4]
    values, _ = ks.eigs(-ks.laplacian(2), 4, target=1601.2, box=PI_CUBE[:2])
    assert_allclose(values, wanted, rtol=1e-12)


def test_a_fourth_order_operator_has_no_spurious_eigenvalues():
    bc = [ks.Dirichlet(0), ks.NormalDerivative(2, 0)]
    values, _ = ks.eigs(ks.laplacian() ** 2, 7, bc=bc, box=PI_CUBE, degree=18)
    # (i² + j² + k²)² for i, j, k ≥ 1: the modes are those of −Δ.
    assert_allclose(values, [9, 36, 36, 36, 81, 81, 81], rtol=1e-10)


def test_a_clamped_cube_has_the_reference_eigenvalue():
    values, _ = ks.eigs(ks.laplacian() ** 2, 1, bc=cases.CLAMPED, degree=24)
    # From an independent Legendre–Galerkin computation, to the digits on which two degrees agreed.
    assert values[0] == pytest.approx(147.84791, abs=1e-5)


def test_the_harmonic_oscillator_has_its_known_levels():
    well = lambda x, y, z: x**2 + y**2 + z**2
    values, _ = ks.eigs(-ks.laplacian() + well * Id, 10, box=[(-8, 8)] * 3, tol=1e-6)
    # 2(i + j + k) + 3 for i, j, k ≥ 0, as in all of space: the modes are negligible at the faces.
    assert_allclose(values, [3] + [5] * 3 + [7] * 6, atol=1e-6)


@on_two
def test_periodic_convection_gives_a_complex_pair_with_its_waves():
    bc, box = {"x": ks.Periodic(), "*": ks.Dirichlet(0)}, [(0, 2 * np.pi), *PI_CUBE[1:]]
    values, fields = ks.eigs(-ks.laplacian() + 2 * Dx, 3, bc=bc, box=box)
    # exp(imx) sin y sin z has the eigenvalue m² + 2 + 2im, and the squared norm π³/2.
    assert_allclose(values, [2, 3 + 2j, 3 - 2j], atol=1e-11)
    x, y, z = cases.random_points(box)
    for u, wave in zip(fields, (0, 1, -1)):
        phase = u(0, np.pi / 2, np.pi / 2)
        assert abs(phase) == pytest.approx(np.sqrt(2 / np.pi**3))
        assert_allclose(
            u(x, y, z), phase * np.exp(1j * wave * x) * np.sin(y) * np.sin(z), atol=1e-11
        )


@on_two
def test_a_potential_with_a_bump_has_the_reference_eigenvalues():
    values, fields = ks.eigs(POTENTIAL, 4, degree=24)
    assert_allclose(
        values,
        [cases.BUMP_LOWEST_EIGENVALUE] + [cases.BUMP_TRIPLE_EIGENVALUE] * 3,
        atol=1e-11,
        rtol=0,
    )
    assert_allclose(gram(fields), np.eye(4), atol=1e-10)


def test_the_target_may_be_an_eigenvalue_of_an_operator_with_a_potential():
    values, _ = ks.eigs(POTENTIAL, 2, target=cases.BUMP_LOWEST_EIGENVALUE, degree=20)
    assert_allclose(
        values, [cases.BUMP_LOWEST_EIGENVALUE, cases.BUMP_TRIPLE_EIGENVALUE], atol=1e-10, rtol=0
    )


@pytest.mark.parametrize("kind", ["power", "arnoldi"])
def test_other_eigensolvers_give_the_same_values(kind):
    values, fields = ks.eigs(-ks.laplacian(), 3, box=PI_CUBE, degree=16, options={"eps_type": kind})
    assert_allclose(values, [3, 6, 6], atol=1e-9)
    assert fields[0].report.method.startswith(kind)


@on_two
@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"eps_type": "gd"}, ks.ProblemError),
        ({"eps_type": "unknown"}, ks.ProblemError),
        ({"eps_max_it": 1, "eps_ncv": 4}, ks.ConvergenceError),
        ({"st_ksp_max_it": 2}, ks.ConvergenceError),
        ({"st_ksp_type": "preonly"}, ks.ConvergenceError),
    ],
    ids=str,
)
def test_an_unusable_or_unconverged_eigensolver_is_an_error(options, error):
    with pytest.raises(error):
        ks.eigs(POTENTIAL, 2, degree=10, options=options)


def test_a_density_weights_the_orthogonality():
    density = lambda x, y: 1 / x**2
    values, fields = ks.eigs(-(Dx**2) - density * Dy**2, 3, B=density, box=[(1, np.e), (0, 1)])
    # √x sin(jπ ln x) sin(kπy) has the eigenvalue 1/4 + π²(j² + k²).
    assert_allclose(values, 0.25 + np.pi**2 * np.array([2, 5, 5]), rtol=1e-12)
    products = gram(fields, density)
    assert_allclose(products, np.diag(np.diag(products)), atol=1e-10)
    assert_allclose([u.norm() for u in fields], 1)


def test_buckling_has_a_differential_b():
    values, _ = ks.eigs(Dx**4, 2, B=-(Dx**2), bc=cases.CLAMPED, box=[(-1, 1)])
    # The even mode is 1 + cos πx. The odd one is sin qx − x sin q, where q is the least
    # positive root of tan q = q.
    assert_allclose(values, [np.pi**2, 4.493409457909064**2], rtol=1e-11)


def test_variable_diffusion_and_convection_match_their_closed_forms():
    values, _ = ks.eigs(-Dx * (lambda x: x**2) * Dx, 2, box=[(1, np.e)])
    # sin(kπ ln x)/√x has the eigenvalue 1/4 + π²k².
    assert_allclose(values, 0.25 + np.pi**2 * np.array([1, 4]), rtol=1e-12)
    values, (_, u) = ks.eigs(-(Dx**2) + 4 * Dx, 2, box=PI_CUBE[:1])
    # exp(2x) sin kx has the eigenvalue 4 + k².
    assert_allclose(values, [5, 8], rtol=1e-10)
    assert u(1) / u(2) == pytest.approx(np.exp(-2) * np.sin(2) / np.sin(4))


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_the_size_of_the_box_does_not_matter(size):
    values, _ = ks.eigs(-ks.laplacian(2), 3, box=[(0, np.pi * size)] * 2)
    # j² + k² for j, k ≥ 1 on [0, π]².
    assert_allclose(values * size**2, [2, 5, 5], rtol=1e-12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bc": ks.Dirichlet(1)}, "homogeneous"),
        ({"target": "low"}, "must be a number"),
        ({"degree": 2}, "too low"),
        ({"degree": 8, "target": 500}, "spurious"),
        ({"B": Dx**4}, "orders"),
    ],
)
def test_unsuitable_arguments_are_refused_with_the_reason(keywords, message):
    with pytest.raises(ks.ProblemError, match=message):
        ks.eigs(-ks.laplacian(), 2, **keywords)


def test_an_operator_that_no_scaling_makes_normal_is_warned_of_or_refused():
    # (∂ − ξ)⁴ is exp(ξx) ∂⁴ exp(−ξx), whose eigenvalues do not depend on ξ.
    def beam(speed):
        return ks.eigs((Dx - speed) ** 4, 2, box=PI_CUBE[:1], bc=[ks.Dirichlet(), ks.Neumann()])

    with pytest.warns(ks.AccuracyWarning, match="tol = 1e-12"):
        values, fields = beam(5)
    assert np.abs(values / beam(0)[0] - 1).max() < 100 * fields[0].report.error_estimate < 1e-2
    with pytest.raises(ks.ProblemError, match="too ill-conditioned"):
        beam(10)


def test_a_degree_that_cannot_hold_the_nearest_wave_is_pointed_out():
    keywords = {"target": 3.9, "box": [(0, 20 * np.pi), (0, np.pi)]}
    with pytest.warns(ks.AccuracyWarning, match="may have been missed"):
        ks.eigs(-ks.laplacian(2), 1, degree=24, **keywords)
    # The eigenvalues are (j/20)² + k², and j = 34, k = 1 is the nearest to the target.
    assert_allclose(ks.eigs(-ks.laplacian(2), 1, **keywords)[0], 1 + 1.7**2)


def test_b_may_be_indefinite():
    values, _ = ks.eigs(-(Dx**2), 2, B=lambda x: x, box=[(-1, 1)])
    # −u″ = s³xu is solved by Ai(−sx) and Bi(−sx), whose determinant at x = ±1 must vanish.
    s = abs(values[0]) ** (1 / 3)
    (a, _, b, _), (c, _, d, _) = scipy.special.airy(s), scipy.special.airy(-s)
    assert abs(a * d - b * c) < 1e-11 and values[0] == pytest.approx(-values[1])
    values, _ = ks.eigs(Id - Dx**2, 2, B=Dx, box=PI_CUBE[:1])
    # u − u″ = λu′ is solved by exp(−λx/2) sin kx if λ² = −4(1 + k²).
    assert_allclose(values, [8**0.5 * 1j, -(8**0.5) * 1j], atol=1e-10)


@pytest.mark.parametrize("degree", [None, 60])
def test_a_weight_that_all_but_vanishes(degree):
    # Hermite's equation, with the eigenvalues 2n. Cutting it off at ±6 moves them by under 1e-9.
    w = lambda x: np.exp(-x * x)
    values, _ = ks.eigs(-Dx * w * Dx, 3, B=w, bc=ks.Neumann(0), box=[(-6, 6)], degree=degree)
    assert_allclose(values, [0, 2, 4], atol=1e-6)


@on_two
def test_a_b_that_is_zero_on_part_of_the_box_gives_the_finite_eigenvalues():
    # For x > 0 the functions are √x J_{±1/6}(√λ x³ / 3), and for x < 0 they are 1 + x.
    def at_the_end(value):
        s, gamma = np.sqrt(value) / 3, scipy.special.gamma
        parts = (gamma(1 + v) * (s / 2) ** -v * scipy.special.jv(v, s) for v in (-1 / 6, 1 / 6))
        return sum(parts)

    wanted = [scipy.optimize.brentq(at_the_end, *ends) for ends in ((10, 150), (150, 450))]
    values, _ = ks.eigs(-(Dx**2), 2, B=lambda x: np.maximum(x, 0) ** 4, box=[(-1, 1)], tol=1e-8)
    assert_allclose(values, wanted, rtol=1e-7)


@on_two
@pytest.mark.parametrize(
    ("B", "degree"), [(0, None), (lambda x: 0 * x, None), (lambda x: 1.0 * (abs(x) < 0.1), 30)]
)
def test_too_few_finite_eigenvalues_are_refused(B, degree):
    with pytest.raises(ks.ProblemError, match=r"B is (the )?zero"):
        ks.eigs(-(Dx**2), 6, B=B, box=[(-1, 1)], degree=degree)


@pytest.mark.parametrize("option", ["eps_gen_hermitian", "eps_hermitian", "eps_target_real"])
def test_options_that_misdescribe_the_matrices_do_no_harm(option):
    values, _ = ks.eigs(-ks.laplacian(2), 3, box=PI_CUBE[:2], options={option: None})
    assert_allclose(values, [2, 5, 5], atol=1e-10)


@pytest.mark.parametrize("option", ["eps_smallest_real", "eps_largest_magnitude"])
def test_options_for_another_part_of_the_spectrum_are_refused(option):
    with pytest.raises(ks.ProblemError, match="nearest to its target"):
        ks.eigs(-ks.laplacian(2), 3, box=PI_CUBE[:2], options={option: None})


@pytest.mark.parametrize("option", [{"eps_two_sided": True}, {"rg_type": "interval"}], ids=str)
def test_options_for_other_eigenvectors_or_regions_are_refused(option):
    with pytest.raises(ks.ProblemError, match=f"eigs takes no -{next(iter(option))}"):
        ks.eigs(-ks.laplacian(1), 2, box=[(0, 1)], options=option)


@pytest.mark.processes(2)
def test_an_eigenfunction_far_from_the_target_is_as_accurate_as_its_report():
    H, square = 3 * ks.x * ks.y - ks.laplacian(2), [(-1, 1)] * 2
    _, (near,) = ks.eigs(H, 1, box=square, degree=36)
    _, (far,) = ks.eigs(H + 1e4, 1, box=square, tol=1e-9)
    difference = far - near
    assert max(difference.max(), -difference.min()) < min(1e-9, 10 * far.report.error_estimate)
