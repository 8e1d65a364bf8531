"""Δu + √(x+y+z+42) u = f, with the coefficient split into Kronecker terms or applied on a grid."""

import numpy as np
from common import curves, draw, error, say, sines

import kronspec as ks

kappa = lambda x, y, z: np.sqrt(x + y + z + 42)
L = ks.laplacian() + kappa * ks.Id


def main():
    degrees, lines = [10, 14, 18, 22, 30], {}
    f = lambda *p: (kappa(*p) - 3 * np.pi**2) * sines(*p)
    for route in ("kronecker", "grid"):
        options = {"kronspec_coefficients": route}
        fields = (ks.solve(L, f, degree=n, options=options) for n in degrees)
        lines[route] = degrees, [error(u, sines) for u in fields]
    draw(__file__, curves(lines, "A coefficient in all three variables"))
    return lines["kronecker"][1][-1]


if __name__ == "__main__":
    say("error at degree 30:", main())
