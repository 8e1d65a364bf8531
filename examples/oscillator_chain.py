"""The ground state of twenty coupled quantum oscillators: an eigenproblem in 20 dimensions.

The operator is −Δ + Σ x_k² + Σ x_k x_{k+1} / 2. A full tensor would have some 10³⁰ coefficients,
and each core of the train has a few thousand. The energy is the sum of the modes' frequencies.
"""

import numpy as np
from common import curves, draw, say

import kronspec as ks

D = 20


def product(factors):
    """A term of a `Separable`, from its factors by axis."""
    return [factors.get(axis, 1) for axis in range(D)]


def two_neighbours(u):
    x = np.linspace(-3, 3, 100)
    values = u(*[0] * 9, x, x[:, None], *[0] * 9)

    def panel(axes):
        axes.figure.colorbar(axes.contourf(x, x, values, 30))
        axes.set(title="The ground state, with the other 18 at rest", xlabel="x₉", ylabel="x₁₀")

    return panel


def main():
    wells = [product({k: np.square}) for k in range(D)]
    springs = [product({k: lambda x: x / 2, k + 1: lambda x: x}) for k in range(D - 1)]
    H = -ks.laplacian(D) + ks.Separable(wells + springs)
    (energy,), (u,) = ks.eigs(H, 1, box=[(-6, 6)] * D, tol=1e-4, format="tt")
    say(f"energy {energy:.10f}: {u.report}")
    ranks = curves({"rank": (range(1, D), u.ranks)}, "The train's ranks", "bond", "rank")
    draw(__file__, two_neighbours(u), ranks)
    frequencies = np.sqrt(1 + np.cos(np.pi * np.arange(1, D + 1) / (D + 1)) / 2)
    return abs(energy - frequencies.sum())


if __name__ == "__main__":
    say("error in the energy:", main())
