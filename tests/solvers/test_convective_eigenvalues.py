"""`eigs` under convection that would make the plain eigenproblem hopeless."""

import numpy as np
import pytest
from cases import error
from numpy import exp, pi, sin
from scipy.optimize import brentq

import kronspec as ks
from kronspec import Dirichlet, Dx, Dy, Dz, Neumann

pytestmark = pytest.mark.processes(2)
LINE = [(0, pi)]


@pytest.mark.parametrize("speed", [14, 100])
def test_constant_convection_gives_exact_pairs(speed):
    values, (u, *_) = ks.eigs(speed * Dx - Dx**2, 3, box=LINE, tol=1e-11)
    assert np.abs(values - speed**2 / 4 - [1, 4, 9]).max() < 1e-11
    norm = (2 * (1 - exp(-speed * pi)) / (speed * (speed**2 + 4))) ** 0.5
    assert u.report.resolved
    assert error(u, lambda x: exp(speed / 2 * (x - pi)) * sin(x) / norm) < 1e-10


def test_the_warning_tells_the_values_from_the_functions():
    L = 30 * Dx + 20 * Dy - 40 * Dz - ks.laplacian()
    with pytest.warns(ks.AccuracyWarning, match="and the eigenvalues' .*e-1[45]"):
        values, _ = ks.eigs(L, 4, box=LINE * 3)
    assert np.abs(values - 725 - [3, 6, 6, 6]).max() < 1e-11
    assert ks.eigs(L, 1, box=LINE * 3, degree=40)[1][0].degree == (40, 40, 40)


def test_a_neumann_face_becomes_a_robin_one():
    (value,), _ = ks.eigs(40 * Dx - Dx**2, 1, box=LINE, bc={"x-": Dirichlet(), "x+": Neumann()})
    k = brentq(lambda k: k * np.cos(k * pi) + 20 * sin(k * pi), 0.5, 1, xtol=1e-15)
    assert value == pytest.approx(400 + k * k, abs=1e-10)


def test_a_velocity_that_is_a_gradient():
    square = {"box": [(-1, 1)] * 2, "tol": 1e-9}
    flow = (lambda x, y: 30 + 4 * y) * Dx + (lambda x, y: 4 * x) * Dy
    potential = lambda x, y: (15 + 2 * y) ** 2 + 4 * x * x
    found, symmetric = (ks.eigs(L - ks.laplacian(2), 3, **square)[0] for L in (flow, potential))
    assert np.abs(found / symmetric - 1).max() < 1e-11


def test_plain_eigenfunctions_are_kept_where_the_scaling_would_spoil_them():
    values, fields = ks.eigs((lambda x: x) * Dx - Dx**2, 3, box=[(-10, 10)])
    assert np.abs(values - [0, 1, 2]).max() < 1e-12 and fields[1].report.resolved
    assert fields[1](2) / fields[1](1) == pytest.approx(2, abs=1e-9)
