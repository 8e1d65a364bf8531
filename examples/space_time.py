"""The heat equation in two dimensions, solved at once with z as the time."""

import numpy as np
from common import curves, draw, error, plane, say

import kronspec as ks


def exact(x, y, z):
    return np.exp(-2 * np.pi**2 * z) * np.sin(np.pi * x) * np.sin(np.pi * y)


def main():
    L, box = ks.Dz - ks.laplacian(2), [(-1, 1), (-1, 1), (0, 0.1)]
    bc = {"z-": ks.Dirichlet(exact), "z+": [], "*": ks.Dirichlet(0)}
    degrees = [10, 14, 18, 22, 30]
    fields = [ks.solve(L, 0, bc=bc, box=box, degree=n) for n in degrees]
    errors = [error(u, exact) for u in fields]
    lines = {"error": (degrees, errors)}
    draw(__file__, plane(fields[-1], 0.1, "u at time 0.1"), curves(lines, "Space and time at once"))
    return errors[-1]


if __name__ == "__main__":
    say("error at degree 30:", main())
