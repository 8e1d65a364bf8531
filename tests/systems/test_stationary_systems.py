"""Stationary systems and their eigenvalues, against closed forms and published values."""

import numpy as np
import pytest
from flows import (
    LINE,
    SQUARE,
    D,
    assert_solves,
    distance,
    flow,
    lap1,
    lap2,
    navier_stokes,
    p,
    u,
    v,
    w,
    walls,
)
from numpy import cos, exp, pi, sin

import kronspec as ks
from kronspec import Condition, Dirichlet, Dn, Dx, Dy, Neumann, x, y, z

on_two = pytest.mark.processes(2)
BUMP = sin(pi * x) * sin(pi * y)


def stress(displacement, shear=1 / 2.6, lame=0.3 / 0.52):
    volume = lame * sum(d(a) for d, a in zip(D, displacement))
    strain = lambda i, j: D[i](displacement[j]) + D[j](displacement[i])
    return [[shear * strain(i, j) + (i == j) * volume for j in range(3)] for i in range(3)]


@on_two
def test_elasticity_under_tractions_takes_as_many_iterations_at_any_degree():
    exact = {u: sin(x + y) * exp(z / 2), v: cos(x * z + y), w: x * y * sin(z)}
    equations, bc = {}, {}
    for key, row, known in zip(exact, stress([*exact]), stress([*exact.values()])):
        equations[key] = sum(d(a - b) for d, a, b in zip(D, row, known))
        tractions = (Condition(a - b) for a, b in zip(row, known))
        bc[key] = {"x-": Dirichlet(exact[key]), **dict(zip(("x+", "y", "z"), tractions))}
    low, high = (ks.solve(equations, bc=bc, degree=n) for n in (14, 22))
    assert_solves(high, exact)
    assert high[u].report.iterations <= low[u].report.iterations + 4


@on_two
def test_stokes_in_a_cube_has_a_pressure_of_mean_zero():
    exact = {
        u: sin(x) * cos(y) * cos(z),
        v: cos(x) * sin(y) * cos(z),
        w: -2 * cos(x) * cos(y) * sin(z),
    }
    sources = dict(zip(exact, navier_stokes([*exact.values()], sin(x * y + z), 1, 0)))
    result = ks.solve(flow(3, 1, 0), sources, bc=walls(exact), degree=16, tol=1e-11)
    assert_solves(result, exact | {p: sin(x * y + z)}, 1e-10)
    assert result[u].report.iterations <= 70


@on_two
def test_the_flow_of_kovasznay():
    rate = 20 - np.sqrt(400 + 4 * pi**2)
    exact = {
        u: 1 - exp(rate * x) * cos(2 * pi * y),
        v: rate / 2 / pi * exp(rate * x) * sin(2 * pi * y),
    }
    result = ks.solve(flow(2, 1 / 40), bc=walls(exact), box=[(-0.5, 1), (-0.5, 1.5)])
    assert_solves(result, exact)
    assert distance(result[p] - result[p](0, 0), (1 - exp(2 * rate * x)) / 2) < 1e-11


@on_two
def test_an_outflow_fixes_the_pressure_and_a_zero_unknown_is_resolved():
    bc = {u: {"x+": Condition(Dn(u) - p), "*": Dirichlet(1 - y**2)}}
    result = ks.solve(flow(2, 1), bc=bc, box=[(0, 4), (-1, 1)])
    assert_solves(result, {u: 1 - y**2, v: 0, p: 8 - 2 * x})


@on_two
def test_two_fluids_shear_in_a_periodic_channel():
    viscous = ks.div_grad(np.where(y < 0, 1, 10), 2)
    system = {u: viscous(u) - Dx(p), v: viscous(v) - Dy(p), p: Dx(u) + Dy(v)}
    bc = {u: {"x": ks.Periodic(), "y-": Dirichlet(0), "y+": Dirichlet(1.1)}}
    result = ks.solve(system, bc=bc, box=[(-1, 1)] * 2, breaks="auto")
    assert_solves(result, {u: np.where(y < 0, 1 + y, 1 + y / 10), v: 0, p: 0})


def test_pieces_agree_with_one_polynomial_in_a_driven_cavity():
    keywords = {
        "bc": {u: {"y+": Dirichlet(16 * (x - x * x) ** 2), "*": Dirichlet()}},
        "box": SQUARE,
    }
    plain = ks.solve(flow(2, 1), degree=48, **keywords)
    cut = ks.solve(flow(2, 1), breaks="auto", tol=1e-5, **keywords)
    assert cut[p].report.resolved and distance(cut[u], plain[u]) < 1e-7


FLAT, BEAM = cos(pi * x) * cos(pi * y), (x * (1 - x)) ** 2 * exp(x)
OTHERS = {
    "Darcy": (
        lambda u, v, p: [u + Dx(p), v + Dy(p), Dx(u) + Dy(v)],
        {u: -Dx(FLAT), v: -Dy(FLAT), p: FLAT},
        {"bc": {u: {"x": Dirichlet()}, v: {"y": Dirichlet()}}, "box": SQUARE},
    ),
    "first order, with both conditions on one": (
        lambda u, v: [Dx(u) - v, Dx(v) + u],
        {u: sin(x), v: cos(x)},
        {"bc": {u: Dirichlet(sin(x)), v: []}, "box": LINE},
    ),
    "orders four and two": (
        lambda u, v: [(Dx**4)(u) + v, u * v - lap1(v)],
        {u: BEAM, v: cos(x)},
        {"bc": {u: [Dirichlet(), Neumann()], v: Dirichlet(cos(x))}, "box": LINE},
    ),
    "joined on a face": (
        lambda u, v: [lap2(u), lap2(v) + u],
        {u: BUMP * exp(x), v: -BUMP * exp(x)},
        {
            "bc": {
                u: {"x+": Condition(u - v), "*": Dirichlet()},
                v: {"x+": Condition(Dn(u) + Dn(v)), "*": Dirichlet()},
            },
            "box": SQUARE,
        },
    ),
}


@on_two
@pytest.mark.parametrize("name", OTHERS)
def test_a_manufactured_solution_is_found(name):
    equations, exact, keywords = OTHERS[name]
    system, sources = (dict(zip(exact, equations(*own))) for own in (exact, exact.values()))
    assert_solves(ks.solve(system, sources, **keywords), exact)


def test_each_unknown_is_resolved_in_its_own_units():
    system = {u: 1e9 * lap2(u) + 1e-3 * v, v: 1e-7 * lap2(v) + 1e5 * u}
    source = lap2(BUMP) + BUMP
    result = ks.solve(system, {u: 1e3 * source, v: 0.1 * source}, box=SQUARE)
    assert distance(result[u] * 1e6, BUMP) < 1e-12 and distance(result[v] / 1e6, BUMP) < 1e-12


@on_two
def test_systems_with_no_solution_are_refused():
    inflow = {u: {"x-": Dirichlet(y * (1 - y)), "*": Dirichlet()}}
    with pytest.raises(ks.ProblemError, match="level of p is free"):
        ks.solve(flow(2, 1, 0), bc=inflow, box=SQUARE)
    with pytest.raises(ks.ConvergenceError, match="singular"):
        ks.solve({u: lap2(u) + 2 * pi**2 * u, v: lap2(v) + u}, {u: 1}, box=SQUARE)


def coupled(**options):
    equations = lambda a, b: {u: a * b - lap2(a), v: Dx(a) - lap2(b)}
    return ks.solve(equations(u, v), equations(BUMP, BUMP), box=SQUARE, degree=18, options=options)


@on_two
@pytest.mark.parametrize(
    "options",
    [
        {"snes_linesearch_type": "l2"},
        {"snes_rtol": 1e-14, "snes_ksp_ew": True},
        {"pc_fieldsplit_type": "additive"},
        {"pc_fieldsplit_type": "schur", "ksp_type": "fgmres"},
        {"fieldsplit_u_ksp_type": "gmres", "ksp_type": "fgmres"},
        {"fieldsplit_v_pc_python_type": "kronspec.LaplaceLikePC"},
    ],
    ids=str,
)
def test_petsc_options_give_the_same_solution(options):
    assert_solves(coupled(**options), {u: BUMP, v: BUMP})


def test_the_splits_are_named_after_the_unknowns(tmp_path):
    view = tmp_path / "view.txt"
    coupled(snes_view=f":{view}", fieldsplit_v_pc_laplace_method="recursive")
    assert "(fieldsplit_u_)" in view.read_text() and "recursive kernel" in view.read_text()
    assert (
        coupled(fieldsplit_v_pc_type="none")[u].report.iterations
        > 3 * coupled()[u].report.iterations
    )


@on_two
def test_a_system_is_saved_by_name(shared_path):
    ks.save(shared_path / "both.h5", result := coupled())
    assert ks.load(shared_path / "both.h5")[v](0.3, 0.4) == result["v"](0.3, 0.4)


@on_two
def test_the_lowest_stokes_eigenvalue_comes_three_times():
    values, modes = ks.eigs({k: -e for k, e in flow(3, 1, 0).items()}, 3, degree=14)
    assert values == pytest.approx([15.543354] * 3, abs=2e-6)
    gram = [[sum((a[k] * b[k]).integral() for k in (u, v, w)) for a in modes] for b in modes]
    assert np.allclose(gram, np.eye(3), atol=1e-9)


@on_two
@pytest.mark.parametrize(
    ("coupling", "keywords", "expected"),
    [
        (1, {"box": [(0, pi)]}, [1 + 1j, 1 - 1j, 4 + 1j, 4 - 1j]),
        (1j, {"box": [(0, pi)] * 2}, [1, 3, 4, 4]),
        (1, {"box": [(0, pi)], "bc": Neumann(), "B": 2}, [0.5j, -0.5j]),
        (1, {"box": [(0, pi)], "target": 9 - 1j}, [9 - 1j, 9 + 1j]),
    ],
)
def test_eigenpairs_of_a_rotating_pair(coupling, keywords, expected):
    lap = ks.laplacian(len(keywords["box"]))
    values, modes = ks.eigs(
        {u: coupling * v - lap(u), v: -coupling * u - lap(v)}, len(expected), **keywords
    )
    assert values == pytest.approx(expected, abs=1e-11)
    for value, mode in zip(values * keywords.get("B", 1), modes):
        assert mode[u].report.resolved
        assert (coupling * mode[v] - lap(mode[u]) - value * mode[u]).norm() < 1e-9


@pytest.mark.parametrize(
    ("system", "words"), [(lap1(u) + u**2, "linear"), ({u: lap1(u) + 1}, "no source")]
)
def test_eigs_needs_a_linear_homogeneous_system(system, words):
    with pytest.raises(ks.ProblemError, match=words):
        ks.eigs(system, 1, box=LINE)


@pytest.mark.parametrize(("dim", "bc"), [(1, Dirichlet()), (1, Neumann()), (2, Dirichlet())])
def test_a_damped_wave_has_no_spurious_mode(dim, bc):
    # λ² + λ/5 + k² = 0, where k² is an eigenvalue of −Δ.
    system = {u: v, v: ks.laplacian(dim)(u) - v / 5}
    values, _ = ks.eigs(system, 4, target=-0.1, bc={u: bc}, box=[(0, pi)] * dim)
    squares = (2, 5) if dim == 2 else (1, 4) if isinstance(bc, Dirichlet) else (0, 1)
    expected = np.concatenate([np.roots([1, 0.2, square]) for square in squares])
    assert np.abs(values[:, None] - expected).min(axis=0).max() < 1e-11


def test_a_spurious_mode_is_refused():
    with pytest.raises(ks.ProblemError, match="spurious"):
        ks.eigs({u: Dx(v), v: Dx(u)}, 2, bc={u: Dirichlet(), v: []}, box=LINE)


def test_a_short_wave_near_the_target_is_not_missed():
    system = {u: -lap1(u), v: -lap1(v) / 100}
    assert ks.eigs(system, 1, target=15.3, box=[(0, pi)])[0] == pytest.approx([15.21], abs=1e-10)
    with pytest.warns(ks.AccuracyWarning, match="may have been missed"):
        ks.eigs(system, 1, target=15.3, box=[(0, pi)], degree=20)
