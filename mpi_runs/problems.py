"""The benchmarks' problems on [-1, 1]³, as (operator, source, solution)."""

import math

import numpy as np
from numpy import exp, pi, sin
from numpy.polynomial import Polynomial
from rivals.poisson_problems import sines

import kronspec as ks

SLOPES = 1.0, 0.5, -0.3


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


def full_rank(x, y, z):
    return exp(sin(3 * x * y + 2 * x * z + y))


def _full_rank_drift(x, y, z):
    """∇a / a, for that coefficient."""
    slope = np.cos(3 * x * y + 2 * x * z + y)
    return slope * (3 * y + 2 * z), slope * (3 * x + 1), slope * (2 * x)


def _full_rank_source(*p):
    slopes = (s - 2 * t / (1 - t * t) for t, s in zip(p, SLOPES))
    transport = sum(b * slope for b, slope in zip(_full_rank_drift(*p), slopes)) * lopsided(*p)
    return -full_rank(*p) * (_terms(p, 0, 1) + transport)


def peaked(*p):
    """A solution that needs degree 100."""
    return math.prod((1 - t * t) / (1 + 7 * t * t) for t in p)


def _peaked_source(*p):
    terms = (
        16 * (b * t + (1 - 21 * t * t) / (1 + 7 * t * t)) / ((1 + 7 * t * t) * (1 - t * t))
        for b, t in zip(_full_rank_drift(*p), p)
    )
    return full_rank(*p) * peaked(*p) * sum(terms)


def clamped(*p):
    return math.prod((1 - t * t) ** 2 * exp(s * t) for t, s in zip(p, SLOPES))


def _clamped_source(*p):
    def derivative(t, s, order):
        factor = Polynomial([1, 0, -1]) ** 2
        for _ in range(order):
            factor = factor.deriv() + s * factor
        return factor(t) * exp(s * t)

    pairs = (np.bincount([i, j], minlength=3) for i in range(3) for j in range(3))
    return sum(math.prod(map(derivative, p, SLOPES, 2 * pair)) for pair in pairs)


CHARGES = np.random.default_rng(0).uniform(-0.8, 0.8, (50, 3))


def density(x, y, z):
    return sum(exp(-45 * ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2)) for a, b, c in CHARGES)


def permittivity(x, y, z):
    return 16 + 84 * exp(-10 * density(x, y, z))


PROBLEMS = {
    "paper": (ks.laplacian(), lambda *p: -3 * pi**2 * sines(*p), sines),
    "poisson": (ks.laplacian(), lambda *p: _terms(p, 0, 1), lopsided),
    "convection": (
        -ks.laplacian() + 100 * (ks.Dx + ks.Dy + ks.Dz),
        lambda *p: _terms(p, 100, -1),
        lopsided,
    ),
    "diffusion": (-ks.div_grad(rank_two), _diffusion_source, lopsided),
    "full rank": (-ks.div_grad(full_rank), _full_rank_source, lopsided),
    "peaked": (-ks.div_grad(full_rank), _peaked_source, peaked),
    "clamped": (ks.laplacian() ** 2, _clamped_source, clamped),
}
CONDITIONS = {"clamped": [ks.Dirichlet(0), ks.Neumann(0)]}

ROUTES = {
    "default": {},
    "recursive": {"pc_laplace_method": "recursive"},
    "cold": {"ksp_type": "gmres"},  # naming a KSP turns off the start from lower degrees
    "reshape": {"kronspec_mat_type": "aij", "pc_type": "lu"},
}
