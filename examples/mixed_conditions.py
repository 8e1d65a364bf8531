"""Δu + √(x+y+z+42) u = 1, with no flux through one face. The edges limit the convergence."""

from common import curves, draw, error, plane, say
from variable_helmholtz import L

import kronspec as ks


def main():
    bc = {"x+": ks.Neumann(0), "*": ks.Dirichlet(0)}
    degrees = [10, 15, 20, 25, 30, 35, 40, 45]
    *fields, finest = (ks.solve(L, 1, bc=bc, degree=n) for n in [*degrees, 60])
    lines = {
        "distance from degree 60": (degrees, [error(u, finest) for u in fields]),
        "report.error_estimate": (degrees, [u.report.error_estimate for u in fields]),
    }
    draw(__file__, plane(finest, 0.25, "u at z = 1/4"), curves(lines, "An unknown solution"))
    return finest(0, 0, 0)


if __name__ == "__main__":
    say("u(0, 0, 0) =", main())
