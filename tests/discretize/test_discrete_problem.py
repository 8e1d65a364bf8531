"""The residual and the Jacobian that the drivers share."""

import numpy as np
import pytest
from cases import error
from numpy import cos, exp, sin
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec.discretize.discrete_problem import DiscreteProblem
from kronspec.discretize.problem import Problem
from kronspec.discretize.timing import Timing
from kronspec.fields.request import Request
from kronspec.fields.sampling.sampler import Sampler

pytestmark = pytest.mark.processes(2, 3)

conductivity = lambda x, y: 2 + sin(x * y)


def wave(x, y, t):
    """Harmonic at every time."""
    return exp(x) * cos(y + t)


def wave_rate(x, y, t):
    return -exp(x) * sin(y + t)


@pytest.fixture
def discrete():
    """u_t − a Δu = f, solved by `wave`."""
    request = Request([(0, 1), (-1, 1)], 20, None, None)
    operator, bc = -(conductivity * ks.laplacian(2)), ks.Dirichlet(wave)
    problem = Problem(
        operator, bc, request, source=wave_rate, mass=ks.Id, timing=Timing(1, 1, True)
    )
    return DiscreteProblem(problem, request.space(request.degree), request.tol)


def unknowns_at(discrete, time):
    state = Sampler(lambda x, y: wave(x, y, time), 2, "the state")
    return discrete.unknowns(discrete.interpolator.coefficients(state), time)


def residual(discrete, time, y, rate):
    out = np.empty_like(y)
    discrete.residual(time, y, rate, out)
    return out


def test_a_solution_has_no_residual_and_comes_back_from_its_unknowns(discrete):
    before, now, after = (unknowns_at(discrete, 0.7 + step) for step in (-1e-5, 0, 1e-5))
    rate = (after - before).slab() / 2e-5
    assert discrete.trial.tensor(residual(discrete, 0.7, now.slab(), rate)).norm() < 1e-8
    assert discrete.trial.tensor(residual(discrete, 0.7, now.slab(), None)).norm() > 0.1
    assert error(discrete.field(now, 0.7), lambda x, y: wave(x, y, 0.7)) < 1e-13


@pytest.mark.parametrize("keep_pencils", [False, True])
def test_the_jacobian_is_the_change_in_the_residual(discrete, keep_pencils, generator, comm):
    y, rate, change = generator.normal(size=(3, *discrete.trial.layout.local_shape))
    wanted = residual(discrete, 0.3, y + change, rate + 5 * change)
    wanted -= residual(discrete, 0.3, y, rate)
    assert_allclose(discrete.jacobian(5, keep_pencils).apply(change, comm), wanted, atol=1e-10)
