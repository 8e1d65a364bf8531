"""−Δu + ξ·∇u = f is Laplace-like, so it is solved directly at any speed."""

import numpy as np
from common import curves, draw, error, say, sines, sines_gradient

import kronspec as ks


def errors(speed, degrees):
    L = -ks.laplacian() + speed * (ks.Dx + ks.Dy + ks.Dz)
    f = lambda *p: 3 * np.pi**2 * sines(*p) + speed * sum(sines_gradient(*p))
    return [error(ks.solve(L, f, degree=n), sines) for n in degrees]


def main():
    degrees = [12, 16, 20, 30, 60]
    lines = {
        f"ξ = {speed} (1, 1, 1)": (degrees, errors(speed, degrees)) for speed in (1, 100, 1000)
    }
    draw(__file__, curves(lines, "Convection and diffusion"))
    return max(values[-1] for _, values in lines.values())


if __name__ == "__main__":
    say("largest error at degree 60:", main())
