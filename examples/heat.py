"""u_t = Δu by implicit Euler. With a small step, finite differences are limited by their grid."""

import numpy as np
from common import curves, draw, error, say, sines
from finite_differences import Grid

import kronspec as ks


def errors(n, dt, steps):
    """At 25 times, relative to the exact solution exp(−3π²t) sin πx sin πy sin πz."""
    grid, counts = Grid(n), np.arange(1, 26) * (steps // 25)
    spectral, differences = [], []
    for count, u in zip(counts, ks.evolve(ks.laplacian(), sines, counts * dt, dt=dt, degree=n)):
        decay, start = np.exp(-3 * np.pi**2 * count * dt), sines(*grid.points)
        spectral.append(error(u / decay, sines))
        stepped = grid.function_of_laplacian(lambda a, k=count: (1 + dt * a) ** -k, start)
        differences.append(np.abs(stepped / decay - start).max())
    return {"kronspec": (counts, spectral), "finite differences": (counts, differences)}


def main():
    runs = {"n = 20, h = 0.01": errors(20, 1e-2, 50), "n = 20, h = 0.0001": errors(20, 1e-4, 1000)}
    draw(__file__, *(curves(lines, name, "step", "relative error") for name, lines in runs.items()))
    return {label: values[-1] for label, (_, values) in runs["n = 20, h = 0.0001"].items()}


if __name__ == "__main__":
    say("relative errors after 1000 small steps:", main())
