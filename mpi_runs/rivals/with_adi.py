"""Poisson's equation by Fortunato and Townsend's nested ADI method: with_adi.py DEGREE.

The basis is (1 − x²) C^(3/2), in which an axis's operator is the inverse T of a pentadiagonal
matrix. ADI parts the first axis from the other two, and an inner ADI parts those.
"""

import sys

import numpy as np
from poisson_problems import sines, sines_source
from scipy.linalg import solveh_banded
from scipy.special import ellipj, ellipkm1, eval_gegenbauer, roots_gegenbauer
from timing import POINTS, least_time, report

TOLERANCE = 1e-14


def orthonormal(count, x):
    j = np.arange(count)
    return eval_gegenbauer(j, 1.5, x[:, None]) * np.sqrt((j + 1.5) / ((j + 1) * (j + 2)))


def along(axis, function, tensor):
    fibres = np.moveaxis(tensor, axis, 0)
    return np.moveaxis(function(fibres.reshape(len(fibres), -1)).reshape(fibres.shape), 0, axis)


def adi(dear, cheap, rhs, low, high):
    """Solve (H + V) x = rhs, given solvers for H + p and V + p, whose spectra are in a range."""
    count = int(np.ceil(np.log(4 * high / low) * np.log(4 / TOLERANCE) / np.pi**2))
    gap = (low / high) ** 2
    # Wachspress's shifts pair off, and dn is accurate only for the larger of a pair.
    places = (np.arange(count) + 0.5) / count
    larger = high * ellipj(np.minimum(places, 1 - places) * ellipkm1(gap), 1 - gap)[2]
    x = np.zeros_like(rhs)
    for p in np.where(places < 0.5, larger, low * high / larger):
        half = dear(rhs, p)
        x += 2 * p * cheap(half, p)
        rhs = rhs - 2 * p * half
        rhs -= 2 * p * cheap(rhs, p)
    return x


def solve(degree):
    count = degree - 1
    nodes, weights = roots_gegenbauer(count + 1, 1.5)
    values = orthonormal(count, nodes)
    scales = 1 / np.sqrt((np.arange(count) + 1.0) * (np.arange(count) + 2))
    analysis = (values * scales).T * weights
    A = np.triu(np.tril((analysis * (1 - nodes**2)) @ (values * scales), 2), -2)
    bands = np.array([np.append(A.diagonal(k), np.zeros(k)) for k in range(3)])
    identity = np.eye(3, 1)

    def shifted(axis, tensor, p):
        banded = lambda b: solveh_banded(
            identity + p * bands, A @ b, lower=True, check_finite=False
        )
        return along(axis, banded, tensor)

    high, low = 1 / np.linalg.eigvalsh(A)[[0, -1]]

    def on_planes(tensor, p):
        one, other = (lambda t, q, axis=axis: shifted(axis, t, q + p / 2) for axis in (1, 2))
        return adi(one, other, tensor, low + p / 2, high + p / 2)

    rhs, to_equations = sines_source(*np.ix_(nodes, nodes, nodes)), np.linalg.solve(A, analysis)
    for axis in range(3):
        rhs = np.moveaxis(np.tensordot(to_equations, rhs, (1, axis)), 0, axis)
    return scales, adi(on_planes, lambda t, p: shifted(0, t, p), rhs, low, 2 * high)


solve(4)
seconds, (scales, u) = least_time(lambda: solve(int(sys.argv[1])))
rows = [(1 - x * x)[:, None] * orthonormal(len(scales), x) * scales for x in POINTS]
report(seconds, np.einsum("ijk,pi,pj,pk->p", u, *rows, optimize=True) - sines(*POINTS))
