"""`solve` and `eigs` for tensor trains, against closed forms and the full format."""

import numpy as np
import pytest
from launch import run
from many_axes import chain_of_oscillators, cosines, cube, error, slope, wave
from scipy.special import erfc

import kronspec as ks
from kronspec import D, Dirichlet, Id, Neumann, laplacian
from kronspec.cli.summary import summarize
from kronspec.problem_files.problem import read_problem

ON_WAVE = Dirichlet(wave)


def medium(*x):
    return 2 + np.sin(sum(x) / 4)


def torsion(*x):
    """The solution of −Δu = 1, as the time integral of a product of heat flows from 1."""
    t = np.exp(np.arange(-30, 1.5, 0.1))[:, None]
    image = lambda m, x: erfc((2 * m + 1 - x) / (2 * np.sqrt(t)))
    flow = lambda x: 1 - sum((-1) ** m * (image(m, x) + image(m, -x)) for m in range(14))
    return (0.1 * t * np.prod([flow(one) for one in x], axis=0)).sum(axis=0)


@pytest.mark.parametrize(
    ("d", "centre"), [(10, 0.120065997331), (30, 0.081100333033), (100, 0.059318551027)]
)
def test_a_constant_source_has_the_value_of_the_heat_flows_at_the_centre(d, centre):
    with pytest.warns(ks.AccuracyWarning, match="was not reached"):
        u = ks.solve(-laplacian(d), 1, degree=64, tol=1e-8, **cube(d))
    assert u(*[0] * d) == pytest.approx(centre, abs=1e-8)
    assert u.report.method.startswith("direct") and not u.report.resolved


@pytest.mark.processes(2, 3)
def test_the_estimate_is_that_of_the_corners():
    u = ks.solve(-laplacian(10), 1, degree=24, **cube(10))
    diagonal = [np.cos(np.linspace(0, np.pi / 2, 400))] * 10
    largest = np.abs(u(*diagonal) - torsion(*diagonal)).max()
    assert largest / 2 < u.report.error_estimate < 3 * largest


@pytest.mark.processes(2)
def test_convection_with_mixed_conditions_in_ten_dimensions():
    bc = {"*": ON_WAVE, "1-": Neumann(lambda *x: -slope(*x))}
    bc |= {f"{k}+": Neumann(slope) for k in range(0, 10, 2)}
    L = sum(map(D, range(10)), Id) - laplacian(10)
    u = ks.solve(L, lambda *x: 19 / 9 * wave(*x) + 10 * slope(*x), bc=bc, **cube(10))
    assert u.report.resolved and error(u, wave) < 1e-11 and u.report.residual < 1e-10


def robin(side):
    return ks.Robin(2, 1, lambda *x: 2 * wave(*x) + side * slope(*x))


def heat(*x):
    return np.exp(-x[3] / 3) * wave(*x[:3])


def ripple(*x):
    return np.sin(np.pi * sum(x))


FLUXES = {
    f"{k}{s}": Neumann(lambda *x, g=g: g * slope(*x))
    for k in range(4)
    for s, g in zip("-+", (-1, 1))
}
ROBIN = {f"{k}{s}": robin(g) for k in range(4) for s, g in zip("-+", (-1, 1))}
LAP = laplacian(4)
# For each, the operator, the conditions, the solution and the start of the report's method.
KINDS = {
    "Robin": (-LAP, ROBIN, wave, "direct"),
    "Neumann": (LAP, FLUXES, wave, "direct"),
    "periodic": (D(3) - LAP, ks.Periodic(), ripple, "direct"),
    "complex shift": (20j - LAP, ROBIN, wave, "direct"),
    "time as an axis": (D(3) - laplacian(3), {"*": Dirichlet(heat), "3+": []}, heat, "direct"),
    "indefinite": (LAP + 30, ROBIN, wave, "AMEn"),
    "mixed derivative": (D(0) * D(3) / 2 - LAP, ROBIN, wave, "AMEn"),
    "diffusion": (-ks.div_grad(medium, 4), ROBIN, wave, "AMEn"),
    "singular diffusion": (-ks.div_grad(medium, 4), Neumann(0), cosines, "AMEn"),
    "complex expression": (1j * ks.x * ks.z - LAP, ROBIN, wave, "AMEn"),
    "parameters": (-(medium * D(0) ** 2), {"0": ON_WAVE, "*": []}, wave, "AMEn"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_equation_recovers_its_solution(kind):
    L, bc, exact, route = KINDS[kind]
    source = L(ks.Field.interpolate(exact, tol=1e-15, degree=28, **cube(4)))
    u = ks.solve(L, source, bc=bc, tol=1e-8, **cube(4))
    assert route in u.report.method and u.report.resolved and error(u, exact) < 1e-8


def test_a_balance_that_only_the_degree_spoils_is_not_refused():
    # The left null vector of this operator needs a far higher degree than its solution.
    L = 8 * np.sin(2 * ks.x + ks.y) * D(0) - laplacian(2)
    source = L(ks.Field.interpolate(cosines, **cube(2)))
    u = ks.solve(L, source, bc=Neumann(0), tol=1e-6, **cube(2))
    assert u.report.resolved and error(u, cosines) < 1e-6
    with pytest.raises(ks.ProblemError, match=r"defect is 0\.01"):
        ks.solve(L, source + 0.01, bc=Neumann(0), tol=1e-8, **cube(2))


def test_a_clamped_plate_agrees_with_the_full_format():
    plate = {"bc": [Dirichlet(0), Neumann(0)], "box": [(-1, 1), (0, 3)], "degree": 40}
    u, full = (ks.solve(laplacian(2) ** 2, 1, format=f, **plate) for f in ("tt", "full"))
    assert error(u, full) < 1e-8


@pytest.mark.processes(2, 3)
def test_the_sweeps_take_the_options_of_a_ksp():
    source = lambda *x: (5 / 9 + medium(*x)) * wave(*x)
    bc = {"*": ON_WAVE, "4+": Neumann(slope), "3-": Neumann(lambda *x: -slope(*x))}
    u = ks.solve(medium - laplacian(5), source, bc=bc, options={"ksp_type": "bcgs"}, **cube(5))
    assert "bcgs with PC Laplace-like" in u.report.method and error(u, wave) < 1e-11
    with pytest.raises(ks.ProblemError, match="pass the limit of 3"):
        ks.solve(medium - laplacian(5), 1, options={"kronspec_max_rank": 3}, **cube(5))


def test_faces_that_disagree_are_named():
    with pytest.warns(ks.AccuracyWarning, match="disagree along the edges"):
        u = ks.solve(-LAP, bc={"*": Dirichlet(0), "3+": Dirichlet(1)}, tol=1e-6, **cube(4))
    assert u(0, 0, 0, 0) == pytest.approx(1 / 8, abs=1e-5) and not u.report.resolved


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ks.solve(-LAP, 1, box=[(0, 1)] * 4), "format='tt' takes any number"),
        (lambda: ks.solve(LAP - 2 * D(3) ** 2, 1, **cube(4)), "differ in sign"),
        (lambda: ks.solve(3 * D(0) * D(3) - LAP, 1, **cube(4)), "outweigh"),
        (lambda: ks.solve(-(ks.y * LAP), 1, **cube(4)), "changes sign"),
        (lambda: ks.solve(LAP + np.pi**2, 1, **cube(4)), "resonant"),
        (lambda: ks.solve(LAP, 1e-3, bc=Neumann(0), **cube(4)), "defect is 0.001"),
        (lambda: ks.solve(D(3) - laplacian(3), bc={"*": ON_WAVE, "3-": []}, **cube(4)), "on 3-"),
        (lambda: ks.solve(LAP, bc={"4+": ON_WAVE}, **cube(4)), "unknown face"),
        (lambda: ks.solve(LAP, bc={"0": ON_WAVE, "x": ON_WAVE}, **cube(4)), "twice"),
        (lambda: ks.solve(LAP, lambda x, y, z: x, **cube(4)), "must take 4 arguments"),
        (lambda: ks.solve(LAP, ks.Delta(x=0), **cube(4)), "cannot take a Delta"),
        (lambda: ks.solve(LAP, 1, breaks="auto", **cube(4)), "cannot take breaks"),
        (lambda: ks.solve(LAP(u := ks.Unknown("u")) + u**2, **cube(4)), "cannot take nonlinear"),
        (lambda: ks.evolve(LAP, 1, [1], **cube(4)), "evolve cannot take"),
        (lambda: ks.Solver(LAP, degree=8, **cube(4)), "Solver cannot take"),
        (lambda: ks.eigs(-LAP, 1, target=30, **cube(4)), "finds the lowest"),
        (lambda: ks.eigs(-LAP, 1, bc=ON_WAVE, **cube(4)), "homogeneous"),
        (lambda: D(-1), "from 0 up"),
    ],
)
def test_what_a_train_cannot_take_is_refused(call, words):
    with pytest.raises(ks.ProblemError, match=words):
        call()


@pytest.mark.processes(2)
def test_the_laplacian_has_its_repeated_eigenvalues():
    values, fields = ks.eigs(-laplacian(30), 4, **cube(30, (0, np.pi)))
    assert values == pytest.approx([30, 33, 33, 33], abs=1e-11)
    assert (fields[1] + fields[2] + fields[3]).norm() == pytest.approx(3**0.5)
    assert all(u.report.resolved for u in fields)


@pytest.mark.processes(2)
def test_a_chain_of_oscillators_has_the_gaussian_ground_state():
    H, energies = chain_of_oscillators(8)
    (value,), (u,) = ks.eigs(H, 1, tol=1e-5, **cube(8, (-7, 7)))
    roots, modes = np.linalg.eigh(np.eye(8) + (np.eye(8, k=1) + np.eye(8, k=-1)) / 4)
    form, peak = modes * roots**0.5 @ modes.T, np.prod(roots**0.5 / np.pi) ** 0.25
    exact = lambda *x: peak * np.exp(-np.einsum("ip,ij,jp->p", x, form, x) / 2)
    assert value == pytest.approx(energies[0], abs=1e-8) and u.report.resolved
    assert error(u, exact) < 3 * u.report.error_estimate < 3e-5 * peak


def test_a_chain_of_twenty_oscillators_has_the_energy_of_its_modes():
    (value,), (u,) = ks.eigs(chain_of_oscillators(20)[0], 1, tol=1e-4, **cube(20, (-7, 7)))
    assert value == pytest.approx(19.684269839989, abs=1e-7) and u.report.resolved


def test_the_ground_state_of_a_narrow_well_is_found_beside_a_broad_one():
    well = lambda at, rate, depth: [
        lambda x: -depth * np.exp(-rate * (x - at) ** 2),
        *[lambda x: np.exp(-rate * (x - at) ** 2)] * 3,
    ]
    narrow, broad = well(0.5, 30, 650), well(-0.4, 3, 200)
    alone, both = (
        ks.eigs(ks.Separable(v) - LAP, 1, tol=1e-2, **cube(4))[0]
        for v in ([narrow], [narrow, broad])
    )
    # A further well can only lower it, and this one is far away.
    assert alone - 1 < both <= alone + 0.01 < -180


def test_a_job_ends_after_sweeps_for_eigenvalues():
    script = """
import kronspec as ks
H = ks.x * ks.y - ks.laplacian(2)
print(ks.eigs(H, 1, box=[(-1, 1)] * 2, tol=1e-6, format="tt")[0][0] < 5)
"""
    assert run("-c", script, processes=2).stdout.count("True") == 2


def test_the_degree_rises_until_the_corners_meet_the_tolerance():
    assert ks.solve(-laplacian(10), 1, tol=1e-6, **cube(10)).report.resolved


def test_the_sweeps_find_excited_states():
    H, energies = chain_of_oscillators(4)
    values, _ = ks.eigs(H, 3, tol=1e-4, **cube(4, (-7, 7)))
    assert values == pytest.approx(energies[:3], abs=1e-7)


@pytest.mark.parametrize(
    ("L", "B", "count"),
    [
        (3 * np.cos(ks.x) * np.cos(ks.y) - laplacian(2), None, 3),
        (laplacian(2), lambda x, y: 2 + np.sin(x + y), 2),
        (ks.x * ks.y + 2 * D(0) - laplacian(2), None, 2),
    ],
    ids=["repeated", "weighted", "unsymmetric"],
)
def test_eigenvalues_agree_with_the_full_format(L, B, count):
    square = {"B": B, "box": [(-1, 1)] * 2, "tol": 1e-7}
    found, wanted = (ks.eigs(L, count, format=f, **square)[0] for f in ("tt", "full"))
    assert found == pytest.approx(wanted, rel=1e-8)


def test_complex_eigenvalues_are_not_passed_off_as_real():
    swirl = ks.y * D(0) - ks.x * D(1)
    with pytest.raises(ks.ProblemError, match="are complex"):
        ks.eigs(3 * swirl - laplacian(2), 3, degree=16, **cube(2))


def test_a_problem_file_has_numbered_coordinates_and_faces():
    text = """
        equation = "-lap(u) - u_x4x4 = 3*sin(x0 + x4)"
        box = [[0, 1], [0, 1], [0, 1], [0, 1], [0, 2]]
        format = "tt"
        exact = "sin(x + x4)"
        points = [[0.5, 0, 0, 0, 1]]
        [boundary]
        "*" = "u_n = 0"
        "0" = "u = sin(x0 + x4)"
        "4-" = "u = sin(x0)"
        "4+" = "u_n = cos(x0 + 2)"
    """
    problem = read_problem("five", text.encode())
    summary = summarize(problem, None, [ks.solve(*problem.arguments, **problem.keywords)], 0.0)
    assert summary["error"] < 1e-11 and summary["values"] == pytest.approx([np.sin(1.5)])
