"""Functions and checks for boxes of any dimension."""

import math

import numpy as np

import kronspec as ks


def wave(*x):
    return np.sin(sum(x) / 3)


def slope(*x):
    """The derivative of `wave` along any axis."""
    return np.cos(sum(x) / 3) / 3


def cosines(*x):
    return math.prod(np.cos(np.pi * one) for one in x)


def cube(d, side=(-1, 1)):
    return {"box": [side] * d, "format": "tt"}


def error(u, exact):
    """The largest error at points anywhere, near the centre, and on many faces at once."""
    generator = np.random.default_rng(3)
    reach = np.concatenate([np.ones(200), generator.random(200), np.full(200, 3)])
    reference = np.clip(reach * generator.uniform(-1, 1, (len(u.box), len(reach))), -1, 1)
    points = [(a + b) / 2 + x * (b - a) / 2 for (a, b), x in zip(u.box, reference)]
    return float(np.abs(u(*points) - exact(*points)).max())


def chain_of_oscillators(d):
    """−Δ + xᵀQx for a tridiagonal Q, and its lowest d + 1 eigenvalues on the whole space."""
    term = lambda factors: [factors.get(axis, 1) for axis in range(d)]
    wells = [term({k: np.square}) for k in range(d)]
    springs = [term({k: lambda x: x / 2, k + 1: lambda x: x}) for k in range(d - 1)]
    roots = np.sqrt(np.linalg.eigvalsh(np.eye(d) + (np.eye(d, k=1) + np.eye(d, k=-1)) / 4))
    return -ks.laplacian(d) + ks.Separable(wells + springs), roots.sum() + np.append(0, 2 * roots)
