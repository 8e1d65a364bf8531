"""The lowest eigenvalue of −Δ + cos(πx/2) cos(πy/2) cos(πz/2), against finite differences."""

import numpy as np
from common import curves, draw, plane, say
from finite_differences import Grid
from scipy.sparse.linalg import LinearOperator, eigsh

import kronspec as ks

potential = ks.Separable([(lambda t: np.cos(np.pi * t / 2),) * 3])
L = -ks.laplacian() + potential * ks.Id


def by_differences(n):
    grid = Grid(n)
    v = potential(*grid.points)

    def apply(u):
        u = u.reshape(v.shape)
        return (grid.function_of_laplacian(lambda a: a, u) + v * u).ravel()

    return eigsh(LinearOperator((v.size, v.size), apply, dtype=float), 1, which="SA", v0=v.ravel())[
        0
    ][0]


def main():
    (best,), (u,) = ks.eigs(L, 1, degree=30)
    degrees = [8, 10, 12, 14, 16, 18, 20]
    inverse_iteration = {"eps_type": "power"}
    spectral = [ks.eigs(L, 1, degree=n, options=inverse_iteration)[0][0] for n in degrees]
    lines = {
        "kronspec": (degrees, np.abs(spectral - best)),
        "finite differences": (degrees, [abs(by_differences(n) - best) for n in degrees]),
    }
    title = "Distance from degree 30"
    draw(
        __file__,
        plane(u, 0.25, "The eigenfunction at z = 1/4"),
        curves(lines, title, "n", "error in λ"),
    )
    return best


if __name__ == "__main__":
    say("lowest eigenvalue:", main())
