"""A callable means what it gives point by point, and a parameter named t is never misread."""

import math
from functools import partial

import numpy as np
import pytest
from cases import error

import kronspec as ks
from kronspec import Dx, Id

pytestmark = pytest.mark.processes(2)

LINE, SQUARE = [(-1, 1)], [(-1, 1)] * 2
HALF_WAVE = {"box": [(0, np.pi)], "dt": 0.5}

# Each callable that reduces, and the same function written without a reduction.
REDUCING = {
    "sum": (lambda x: np.sum(x**2), np.square),
    "max": (lambda x: x + np.max([x, x - 1]), lambda x: 2 * x),
    "norm": (lambda x: np.exp(-(np.linalg.norm([x]) ** 2)) * x, lambda x: np.exp(-x * x) * x),
    "tiny": (lambda x: 1e-100 * np.mean(x) * x, lambda x: 1e-100 * x * x),
    "no scalars": (lambda x: x[:] * x.sum(), np.square),
    "peak": (
        lambda x: 1 + np.exp(-600 * np.linalg.norm(x - 0.3) ** 2),
        lambda x: 1 + np.exp(-600 * (x - 0.3) ** 2),
    ),
}


@pytest.mark.parametrize("format", ["full", "tucker"])
@pytest.mark.parametrize("name", REDUCING)
def test_a_reducing_callable_is_interpolated_point_by_point(name, format):
    data, meant = REDUCING[name]
    u = ks.Field.interpolate(data, box=LINE, format=format, max_degree=400)
    x = np.linspace(-1, 1, 41)
    assert np.abs(u(x) - meant(x)).max() < 1e-11 * np.abs(meant(x)).max()


def test_a_ramp_written_with_max_is_a_ramp():
    # −u″ = max(x, 0) has u = (1 + x)/12 − max(x, 0)³/6.
    u = ks.solve(-(Dx**2), lambda x: np.max([x, 0 * x]), box=LINE, degree=100)
    assert u(0) == pytest.approx(1 / 12, abs=1e-4)


def results(a, factor):
    """A value from each way in which data can come in."""
    common = {"box": SQUARE, "degree": 4}
    laplacian, separable = ks.laplacian(2), ks.Separable([(factor, factor)])
    with ks.Solver(-laplacian, **common) as solver:
        fields = [solver.solve(a)]
    fields += [
        ks.solve(-ks.div_grad(a, 2) + a * Id, a, bc=ks.Dirichlet(a), **common),
        ks.solve(-ks.div_grad(separable, 2), separable, format="tucker", **common),
        *ks.evolve(laplacian, a, [0.1], dt=0.1, f=separable, bc=ks.Dirichlet(a), **common),
    ]
    return [*(u(0.3, 0.2) for u in fields), *ks.eigs(-laplacian, 1, B=a, **common)[0]]


@pytest.mark.filterwarnings("ignore::kronspec.AccuracyWarning")
def test_every_kind_of_data_may_reduce():
    # The reference is the same data without the reductions.
    reducing = results(lambda x, y: 3 + x * np.sum(y) + 0 * y, lambda s: 2 + s * np.max(s))
    assert reducing == pytest.approx(results(lambda x, y: 3 + x * y, lambda s: 2 + s * s), rel=1e-9)


def test_stacked_coordinates_may_be_reduced_in_three_dimensions():
    u = ks.Field.interpolate(lambda x, y, z: z * np.linalg.norm([x, y, z]) ** 2, degree=4)
    assert error(u, lambda x, y, z: z * (x * x + y * y + z * z)) < 1e-14


def test_callables_that_evaluate_a_field_are_called_equally_often(comm):
    u = ks.Field.interpolate(lambda x, y: x + y, box=SQUARE)
    for data, meant in [
        (lambda x, y: u(x, y) ** 2, lambda x, y: (x + y) ** 2),
        (lambda x, y: x * np.max(u(x, y)), lambda x, y: x * (x + y)),
        (lambda x, y: u(0.25, 0.5), lambda x, y: 0.75 + 0 * x),
    ]:
        calls = []
        counted = lambda x, y, data=data, calls=calls: calls.append(1) or data(x, y)
        assert error(ks.Field.interpolate(counted, box=SQUARE, degree=2), meant) < 1e-14
        assert len(set(comm.allgather(len(calls)))) == 1


@pytest.mark.parametrize("data", [lambda x, y, z: 2, lambda x, y, z: np.full(x.shape[:3], 2.0)])
def test_a_constant_callable_is_not_called_point_by_point(data):
    calls = []
    u = ks.Field.interpolate(lambda *p: calls.append(1) or data(*p), degree=20)
    assert u(0, 0, 0) == pytest.approx(2) and len(calls) < 50


@pytest.mark.parametrize(
    "L",
    [
        (lambda t: 1 + t) * Dx**2,
        (lambda x, t=0: 1 + t) * Dx**2,
        Dx * (lambda x, t: 1 + t) * Dx,
        Dx**2 - np.vectorize(lambda t: t),
        Dx**2 - (lambda x, *, t=0: t),
    ],
)
def test_a_coefficient_gets_the_time(L):
    # An implicit Euler step of 1/2 to the time t divides sin x by 1 + (1 + t)/2.
    (u,) = ks.evolve(L, np.sin, [1], **HALF_WAVE)
    assert u(np.pi / 2) == pytest.approx(1 / (1.75 * 2), rel=1e-12)


def test_other_places_where_the_time_would_be_misread_are_refused():
    frozen = ks.Separable([(lambda x, t=0: t * x,)])
    for keywords in ({"f": frozen}, {"bc": ks.Dirichlet(frozen)}):
        with pytest.raises(ks.ProblemError, match="Separable cannot depend on the time"):
            ks.evolve(Dx**2, np.sin, [1], **keywords, **HALF_WAVE)
    with pytest.raises(ks.ProblemError, match="Separable cannot depend on the time"):
        ks.evolve(frozen * Dx**2, np.sin, [1], **HALF_WAVE)
    with pytest.raises(ks.ProblemError, match="parameter named t, which in evolve is the time"):
        ks.evolve(ks.laplacian(2), 0, [1], f=lambda r, t: t, box=[(0, 1)] * 2)


@pytest.mark.parametrize(
    "u0",
    [
        lambda x, t: np.sin(x) * np.exp(-t),
        lambda t, x: np.sin(x) * np.exp(-t),
        lambda x, t=2: np.sin(x) * t / 2,
        ks.Separable([(lambda t: np.sin(t),)]),
    ],
)
def test_the_initial_state_is_taken_at_the_start(u0):
    # Each implicit Euler step divides sin x by 1 + dt.
    (u,) = ks.evolve(Dx**2, u0, [1], **HALF_WAVE)
    assert u(np.pi / 2) == pytest.approx(1 / 1.5**2, rel=1e-12)


def test_a_partial_keeps_its_time():
    # u = 3 + sin x is the steady state of u_t = 3 u_xx + 3 sin x with u = 3 at the ends.
    level = partial(lambda x, t: t + 0 * x, t=3)
    f = partial(partial(lambda x, t, k: t * np.sin(k * x), t=3), k=1)
    u0 = partial(lambda x, t: t + np.sin(x), t=3)
    (u,) = ks.evolve(level * Dx**2, u0, [1], f=f, bc=ks.Dirichlet(level), **HALF_WAVE)
    assert error(u, lambda x: 3 + np.sin(x)) < 1e-12


def test_the_time_may_follow_a_parameter_with_a_default():
    # u = t sin x is linear in the time, so implicit Euler is exact.
    f = lambda x, k=1, t=0: (1 + t) * math.sin(k * x)
    (u,) = ks.evolve(Dx**2, 0, [1], f=f, degree=20, **HALF_WAVE)
    assert error(u, np.sin) < 1e-12


def test_an_initial_state_may_call_a_coordinate_t():
    (u,) = ks.evolve(Dx**2, lambda t: np.sin(t), [1], dt=1, box=[(0, np.pi)])
    assert u(1.0) == pytest.approx(np.sin(1) / 2, abs=1e-12)
