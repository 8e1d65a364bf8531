"""The benchmarks' problems on [-1, 1]³, as (operator, source, solution)."""

import numpy as np
from numpy import exp, pi, sin

import kronspec as ks

SLOPES = 1.0, 0.5, -0.3


def sines(x, y, z):
    return sin(pi * x) * sin(pi * y) * sin(pi * z)


def lopsided(x, y, z):
    """A solution with no symmetry."""
    return (1 - x * x) * (1 - y * y) * (1 - z * z) * exp(x + 0.5 * y - 0.3 * z)


def _terms(points, first, second):
    """Σ_k (first ∂_k + second ∂_k²) lopsided, with an exponential at every point."""
    x, y, z = points
    p = [1 - t * t for t in points]
    q = [
        first * (s * b - 2 * t) + second * (s * s * b - 4 * s * t - 2)
        for t, b, s in zip(points, p, SLOPES)
    ]
    return ((q[0] * p[1] + p[0] * q[1]) * p[2] + p[0] * p[1] * q[2]) * exp(x + 0.5 * y - 0.3 * z)


def _diffusion_source(x, y, z):
    product, growth = (1 + x * x) * (1 + y * y) * (1 + z * z), exp(x) * exp(y) * exp(z)
    slopes = sum(2 * t / (1 + t * t) * (s - 2 * t / (1 - t * t)) for t, s in zip((x, y, z), SLOPES))
    transport = product * slopes * lopsided(x, y, z) + growth * _terms((x, y, z), 1, 0)
    return -(product + growth) * _terms((x, y, z), 0, 1) - transport


def rank_two(x, y, z):
    return (1 + x * x) * (1 + y * y) * (1 + z * z) + np.exp(x + y + z)


PROBLEMS = {
    "paper": (ks.laplacian(), lambda *p: -3 * pi**2 * sines(*p), sines),
    "poisson": (ks.laplacian(), lambda *p: _terms(p, 0, 1), lopsided),
    "convection": (
        -ks.laplacian() + 100 * (ks.Dx + ks.Dy + ks.Dz),
        lambda *p: _terms(p, 100, -1),
        lopsided,
    ),
    "diffusion": (-ks.div_grad(rank_two), _diffusion_source, lopsided),
}

ROUTES = {
    "default": {},
    "recursive": {"pc_laplace_method": "recursive"},
    "reshape": {"kronspec_mat_type": "aij", "pc_type": "lu"},
}
