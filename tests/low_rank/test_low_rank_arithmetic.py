"""Arithmetic on fields whose coefficients would take gigabytes in full."""

import numpy as np
import pytest

import kronspec as ks

X, Y, Z = np.random.default_rng(0).normal(scale=0.01, size=(3, 200))


def peak(x, y, z):
    return np.exp(-(x**2 + y**2 + z**2) / 1e-4)


def wave(x, y, z):
    return np.exp(1j * (950 * x + y)) * np.cos(950 * z)


def smooth(x, y, z):
    return 2 + x * y + np.sin(z)


@pytest.fixture(scope="module")
def fields():
    low_rank = [ks.Field.interpolate(f, format="tucker") for f in (peak, wave)]
    return *low_rank, ks.Field.interpolate(smooth)


@pytest.mark.parametrize(
    "operation",
    [
        lambda u, w, full: 2 * u - w.conj() + full + 1j,
        lambda u, w, full: u**2 * w * full,
        lambda u, w, full: np.sin(u) + u / 3,
    ],
)
def test_results_stay_in_low_rank(fields, operation):
    result = operation(*fields)
    assert min(result.degree) > 900 and max(result.ranks) < 40
    exact = operation(*(f(X, Y, Z) for f in (peak, wave, smooth)))
    assert np.abs(result(X, Y, Z) - exact).max() < 1e-10


def test_an_operator_keeps_the_format(fields):
    result = (fields[2] * ks.Dz)(fields[0])
    assert max(result.ranks) < 10
    assert np.abs(result(X, Y, Z) + 2e4 * Z * smooth(X, Y, Z) * peak(X, Y, Z)).max() < 1e-7
