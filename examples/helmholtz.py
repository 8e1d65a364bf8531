"""Δu + κ(x)² u = f with Dirichlet data. The solution stays as accurate as the interpolant."""

from common import curves, draw, error, plane, say
from numpy import cos, exp, pi, sin

import kronspec as ks

kappa = lambda x: 5 - 3 * cos(5 * pi * x / 2)
exact = lambda x, y, z: exp(-kappa(x) / 5) * cos(5 * pi * y / 2) * cos(3 * pi * z / 2)


def f(x, y, z):
    slope, bend = 1.5 * pi * sin(5 * pi * x / 2), 3.75 * pi**2 * cos(5 * pi * x / 2)
    return (slope**2 - bend - 8.5 * pi**2 + kappa(x) ** 2) * exact(x, y, z)


def main():
    L = ks.laplacian() + (lambda x, y, z: kappa(x) ** 2) * ks.Id
    degrees, solved, interpolated = [*range(30, 101, 10), 125, 150], [], []
    for n in degrees:
        u = ks.solve(L, f, bc=ks.Dirichlet(exact), degree=n)
        solved.append(error(u, exact))
        interpolated.append(error(ks.Field.interpolate(exact, degree=n), exact))
    lines = {"solution": (degrees, solved), "interpolant": (degrees, interpolated)}
    draw(__file__, plane(u, 0.25, "u at z = 1/4"), curves(lines, "Helmholtz equation"))
    return solved[-1]


if __name__ == "__main__":
    say("error at degree 150:", main())
