"""Spots grow from a ripple in Schnakenberg's reaction, where one species diffuses much faster.

Each step is a few direct solves: the diffusion is implicit, and the reaction explicit.
"""

import numpy as np
from common import draw, say

import kronspec as ks
from kronspec import x, y

A, B, RATE = 0.1, 0.9, 250
u, v = ks.Unknown("u"), ks.Unknown("v")


def main():
    lap = ks.laplacian(2)
    equations = {
        u: lap(u) + RATE * (A - u + u**2 * v),
        v: 20 * lap(v) + RATE * (B - u**2 * v),
    }
    ripple = np.cos(3 * np.pi * x) + np.cos(np.pi * x) * np.cos(3 * np.pi * y)
    start = {u: A + B + 0.05 * ripple, v: B / (A + B) ** 2}
    (state,) = ks.evolve(equations, start, [0.2], bc=ks.Neumann(0), box=[(0, 1)] * 2, tol=1e-4)
    line = np.linspace(0, 1, 200)
    values = state[u](line, line[:, None])

    def panel(axes):
        axes.figure.colorbar(axes.contourf(line, line, values, 30))
        axes.set(title="u at t = 0.2", xlabel="x", ylabel="y", aspect="equal")

    draw(__file__, panel)
    say(state[u].report)
    return state[u].max(), state[u].integral()


if __name__ == "__main__":
    say("largest value and mean of u:", *main())
