"""Δu = f with u = sin πx sin πy sin πz, by both kernels: the errors of the paper's Table 1."""

import numpy as np
from common import curves, draw, error, say, sines

import kronspec as ks


def main():
    degrees, lines = [10, 14, 18, 22, 30, 50, 100], {}
    f = lambda x, y, z: -3 * np.pi**2 * sines(x, y, z)
    for method in ("recursive", "diagonal"):
        options = {"pc_laplace_method": method}
        fields = (ks.solve(ks.laplacian(), f, degree=n, options=options) for n in degrees)
        lines[method] = degrees, [error(u, sines) for u in fields]
    draw(__file__, curves(lines, "Poisson's equation"))
    return lines["diagonal"][1][-1]


if __name__ == "__main__":
    say("error at degree 100:", main())
