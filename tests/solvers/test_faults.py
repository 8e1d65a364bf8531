"""Bad input gets the same clear error on every process, from every entry point."""

import gc
import math
import re
from pathlib import Path

import cases
import numpy as np
import pytest
from mpi4py import MPI

import kronspec as ks
from kronspec import Dx, Dy, Dz, Id

pytestmark = pytest.mark.processes(2)

LAST = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
ENTRY_POINTS = {
    "solve": lambda L, f, **k: ks.solve(-L, f, **k),
    "tucker": lambda L, f, **k: ks.solve(-L, f, format="tucker", **k),
    "eigs": lambda L, f, **k: ks.eigs(-L, 1, B=f, **k),
    "evolve": lambda L, f, **k: ks.evolve(L, 0, [0.2], dt=0.1, f=f, **k),
    "initial state": lambda L, f, **k: ks.evolve(L, f, [0.2], dt=0.1, **k),
}
every_entry_point = pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=list(ENTRY_POINTS))


def raises(x, y, z):
    if LAST:
        raise KeyError("on one rank")
    return 1 + x * x


def unpicklable(x, y, z):
    class Local(ValueError):
        pass

    if LAST:
        raise Local("on one rank")
    return 1 + x * x


FAULTY = {
    "raises": (raises, KeyError, "on one rank"),
    "local class": (unpicklable, ValueError, "on one rank"),
    "nan": (lambda x, y, z: 1 + x * (np.nan if LAST else 0), ks.ProblemError, "NaN at"),
    "nan number": (np.nan if LAST else 1.0, ks.ProblemError, "not finite"),
    "wrong shape": (lambda x, y, z: np.ones(5), ks.ProblemError, "wrong shape"),
    "array": (np.ones((9, 9, 9)), ks.ProblemError, "must be a number, a callable"),
    "no return": (lambda x, y, z: None, ks.ProblemError, "must return numbers"),
    "two arguments": (lambda x, y: x, ks.ProblemError, "must take 3 arguments"),
    "ufunc": (np.sin, ks.ProblemError, "must take 3 arguments"),
}


@every_entry_point
@pytest.mark.parametrize("name", FAULTY)
@pytest.mark.parametrize("degree", [8, None])
def test_a_bad_source_raises_on_every_process(call, name, degree):
    data, error, message = FAULTY[name]
    with pytest.raises(error, match=message):
        call(ks.laplacian(), data, degree=degree)


@every_entry_point
@pytest.mark.parametrize("name", ["raises", "nan", "two arguments"])
def test_a_bad_coefficient_or_boundary_value_raises_on_every_process(call, name):
    data, error, message = FAULTY[name]
    with pytest.raises(error, match=message):
        call(ks.div_grad(data), 1, degree=8)
    with pytest.raises(error, match=message):
        call(ks.laplacian(), 1, degree=8, bc=ks.Dirichlet(data))


@pytest.mark.parametrize("scheme", ["beuler", "bdf", "arkimex"])
def test_an_exception_in_the_middle_of_a_run_reaches_every_process(scheme):
    late = lambda x, y, z, t: raises(x, y, z) if t > 0.25 else x
    with pytest.raises(KeyError, match="on one rank"):
        ks.evolve(ks.laplacian(), 0, [1], dt=0.1, f=late, degree=8, options={"ts_type": scheme})
    with pytest.raises(KeyError, match="on one rank"):
        ks.evolve(
            ks.laplacian(),
            0,
            [1, 2],
            dt=1,
            degree=8,
            callback=lambda t, u: raises(0, 0, 0) + u(0, 0, 0),
        )
    assert cases.POISSON.error(cases.POISSON.solve(degree=20)) < 1e-13


@every_entry_point
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"box": [(0, 1), (1, 1), (0, 1)]}, "empty along y"),
        ({"box": [(0, 1), (0, 1), (1, 0)]}, "reversed along z"),
        ({"box": [(0, np.inf)] * 3}, "not finite along x"),
        ({"box": (0, 1)}, "pairs"),
        ({"box": [(0, 1)] * 2}, "dim=2"),
        ({"degree": (8, 1, 8)}, "below the operator's order"),
        ({"degree": -3}, "negative"),
        ({"degree": 8.5}, "integer"),
        ({"degree": (8, 8)}, "2 entries"),
        ({"degree": 10**7}, "memory"),
        ({"tol": 0}, "between 0 and 1"),
        ({"bc": {"left": ks.Dirichlet(0)}}, "unknown face 'left'"),
        ({"bc": {"x": ks.Dirichlet(0)}}, "needs 2 boundary conditions, but it has 0"),
        ({"bc": {"x-": ks.Periodic(), "*": ks.Dirichlet(0)}}, "both x- and x\\+"),
        ({"bc": {"y-": [ks.Dirichlet(0)] * 2, "y+": [], "*": ks.Dirichlet(0)}}, "not independent"),
        ({"bc": ks.NormalDerivative(2, 0)}, "below the operator's order"),
        ({"bc": 0}, "must be a condition"),
    ],
    ids=str,
)
def test_bad_arguments_on_one_process_raise_on_all(call, keywords, message):
    is_local = not any(word in message for word in ("memory", "independent", "order", "dim"))
    with pytest.raises(ks.ProblemError, match=message):
        call(ks.laplacian(), 1, **{"degree": 8, **(keywords if LAST or not is_local else {})})


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs processes that can differ")
def test_processes_that_ask_for_different_things_are_refused():
    for operator, f, degree in ((Id * (1 + LAST), 1, 8), (Id, 1 + LAST, 8), (Id, 1, 8 + LAST)):
        with pytest.raises(ks.ProblemError, match="must be the same on all ranks"):
            ks.solve(operator - ks.laplacian(), f, degree=degree)


def test_too_large_a_degree_gets_an_estimate():
    with pytest.raises(ks.ProblemError, match=r"\d GB of memory"):
        ks.solve(ks.laplacian(2), 1, box=[(0, 1)] * 2, degree=40_000)
    with pytest.raises(ks.ProblemError, match=r"1e\+21 unknowns.*index type"):
        ks.solve(ks.laplacian(), 1, degree=10**7)
    with pytest.raises(ks.ProblemError, match=r"\d GB of memory"):
        ks.Field.interpolate(1, degree=10**5)


@every_entry_point
@pytest.mark.parametrize(
    ("a", "message"),
    [
        (lambda x, y, z: x + 0.5, "changes sign"),
        (lambda x, y, z: (x - 0.3) ** 2, "vanishes"),
        (lambda x, y, z: x * x + y * y + (z + 0.123) ** 2, "vanishes"),
    ],
)
def test_a_degenerate_leading_coefficient_is_refused(call, a, message):
    if message == "changes sign" and call in (ENTRY_POINTS["solve"], ENTRY_POINTS["tucker"]):
        # Of mixed type, and so solved. The source is made from (1 − x²)(1 − y²)(1 − z²).
        def f(x, y, z):
            X, Y, Z = 1 - x * x, 1 - y * y, 1 - z * z
            return 2 * (Y * Z + a(x, y, z) * X * Z + X * Y)

        assert call(Dx**2 + a * Dy**2 + Dz**2, f, degree=5)(0, 0, 0) == pytest.approx(1, abs=1e-9)
        return
    with pytest.raises(ks.ProblemError, match=rf"Dy\*\*2, {message} inside the box"):
        call(Dx**2 + a * Dy**2 + Dz**2, 1)


def test_a_jump_in_a_differentiated_coefficient_is_refused():
    with pytest.raises(ks.ProblemError, match="not smooth along x"):
        ks.solve(ks.div_grad(lambda x, y, z: np.where(x > 0, 10, 1)), 1)


def test_scalar_callables_work():
    source = lambda x, y: (
        2 * math.pi**2 * math.sin(math.pi * x) * math.sin(math.pi * y) if x < 9 else 0
    )
    u = ks.solve(-ks.laplacian(2), source, box=[(0, 1)] * 2)
    assert u(0.5, 0.5) == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
@pytest.mark.parametrize("case", [cases.POISSON, cases.RANK_TWO_DIFFUSION], ids=["direct", "gmres"])
def test_data_whose_square_is_out_of_range_is_solved_and_checked(case, unit):
    u = ks.solve(case.operator, lambda *p: unit * case.source(*p), degree=24)
    assert case.error(u / unit) < 1e-12
    assert u.report.resolved
    assert 0 < u.report.residual < 1e-11


@pytest.mark.parametrize("format", ["full", "tucker"])
@pytest.mark.parametrize(
    ("size", "unit"), [(1e-6, 1), (1e6, 1), (1, 1e-100), (1, 1e100), (1e-6, 1e100)]
)
def test_scales_keep_their_relative_accuracy(size, unit, format):
    case = cases.RANK_TWO_DIFFUSION
    a = ks.Separable([(lambda t: 1 + (t / size) ** 2,) * 3, (lambda t: np.exp(t / size),) * 3])
    source = lambda *p: unit / size**2 * case.source(*(t / size for t in p))
    u = ks.solve(
        -ks.div_grad(a),
        source,
        bc=ks.Dirichlet(unit),
        box=[(-size, size)] * 3,
        degree=22,
        format=format,
    )
    assert cases.error(u / unit, lambda *p: 1 + cases.sines(*(t / size for t in p))) < 1e-12
    assert u.report.resolved


@pytest.mark.parametrize("format", ["full", "tucker"])
@pytest.mark.parametrize("kinds", ["DDDDDD", "DDNNNN", "RRRRRR"])
def test_an_aspect_ratio_of_1000_keeps_the_accuracy(kinds, format):
    case = cases.harmonic_with(kinds)
    assert case.error(case.solve(box=[(0, 1), (0, 1), (0, 1e-3)], format=format)) < 1e-11


def resident_bytes():
    return 1024 * int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def next_communicator_number(comm):
    spare = comm.Dup()
    number = spare.py2f()
    spare.Free()
    return number


CHURN = {
    "dropped solver": (200, lambda: ks.Solver(ks.laplacian(), degree=24).solve(1)),
    "solve": (200, lambda: ks.solve(ks.laplacian(), 1, degree=24)),
    "eigs": (20, lambda: ks.eigs(ks.laplacian(), 1, degree=24)),
    "evolve": (60, lambda: ks.evolve(ks.laplacian(), 0, [1], dt=1, f=1, degree=24)),
    "tucker": (20, lambda: ks.solve(ks.laplacian(), 1, degree=24, format="tucker")),
}


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads Linux's /proc")
@pytest.mark.parametrize("name", CHURN)
def test_repeated_calls_leak_no_memory_and_no_communicators(name, comm):
    count, job = CHURN[name]
    gc.disable()
    try:
        for k in range(count + 5):
            if k == 5:
                before = resident_bytes(), next_communicator_number(comm)
            job()
            if comm.rank == 0:
                gc.collect(1 + (k % 50 == 0))
    finally:
        gc.enable()
    assert resident_bytes() - before[0] < 4e6
    assert next_communicator_number(comm) == before[1]


def test_an_exception_in_the_users_own_monitor_comes_back_as_it_was():
    def monitor(ksp, iteration, norm):
        raise KeyError("mine")

    with ks.Solver(-ks.div_grad(lambda x, y, z: 2 + x * y), degree=6) as solver:
        solver.ksp.setMonitor(monitor)
        with pytest.raises(KeyError, match="mine"):
            solver.solve(1)


def test_preonly_with_an_inexact_pc_is_refused_with_the_remedy():
    L, options = -ks.div_grad(lambda x, y, z: 2 + x * y), {"ksp_type": "preonly"}
    with pytest.raises(ks.ConvergenceError, match="not exact for this Mat: use gmres"):
        ks.solve(L, 1, degree=6, options=options)
