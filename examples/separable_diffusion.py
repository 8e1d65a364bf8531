"""−∇·(a∇u) = f with a = (1+x²)(1+y²)(1+z²), which kronspec finds to be Laplace-like."""

import numpy as np
from common import curves, draw, error, say, sines, sines_gradient

import kronspec as ks


def a(x, y, z):
    return (1 + x**2) * (1 + y**2) * (1 + z**2)


def f(*p):
    transport = sum(2 * t / (1 + t**2) * slope for t, slope in zip(p, sines_gradient(*p)))
    return a(*p) * (3 * np.pi**2 * sines(*p) - transport)


def main():
    degrees = [10, 14, 18, 22, 30]
    fields = [ks.solve(-ks.div_grad(a), f, degree=n) for n in degrees]
    errors = [error(u, sines) for u in fields]
    estimates = [u.report.error_estimate for u in fields]
    lines = {"error": (degrees, errors), "report.error_estimate": (degrees, estimates)}
    draw(__file__, curves(lines, f"Separable diffusion, {fields[-1].report.method}"))
    return errors[-1]


if __name__ == "__main__":
    say("error at degree 30:", main())
