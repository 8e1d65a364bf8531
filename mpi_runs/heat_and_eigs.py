"""Heat and a complex wave against G, and an eigenvalue against stationary solves, on one core."""

import measure
import numpy as np
from problems import PROBLEMS, lopsided
from threadpoolctl import threadpool_limits

import kronspec as ks


def heat_step(n=100, steps=40):
    run = lambda: ks.evolve(ks.laplacian(), lopsided, [1e-3 * steps], dt=1e-3, degree=n)
    seconds = measure.best_time(run, 2)[0] / steps
    job = f"implicit Euler, n = {n}: {steps} steps with their set-up, for each step"
    return {"job": job, "seconds": seconds, "ratio": seconds / measure.yardstick(n), "to": "G"}


def heat_to_one_time(end, n=100):
    """Three modes of different rates, none with a symmetry that the others have."""
    waves = (1, 2, 3), (2, 1, 1), (7, 4, 9)

    def exact(x, y, z, t):
        mode = lambda k, s: np.sin(k * np.pi * (s + 1) / 2) * np.exp(-((k * np.pi / 2) ** 2) * t)
        return sum(mode(i, x) * mode(j, y) * mode(k, z) for i, j, k in waves)

    seconds, (u,) = measure.best_time(
        lambda: ks.evolve(ks.laplacian(), exact, [end], degree=n, tol=1e-11), 3
    )
    error = measure.largest_error(u, lambda *p: exact(*p, end))
    row = {"job": f"heat with no dt, n = {n}, to t = {end}", "seconds": seconds, "error": error}
    return {**row, "ratio": seconds / measure.yardstick(n), "to": "G"}


def impedance(n=150):
    """A plane wave of wavenumber 20, with ∂ₙu − 20i u given on all faces."""
    k = np.array([1, 2, 2]) * 20 / 3
    wave = lambda x, y, z: np.exp(1j * (k[0] * x + k[1] * y + k[2] * z))
    face = lambda slope: ks.Robin(-20j, 1, lambda *p: 1j * (slope - 20) * wave(*p))
    bc = {a + "-+"[s > 0]: face(s * along) for a, along in zip("xyz", k) for s in (-1, 1)}
    seconds, u = measure.best_time(lambda: ks.solve(ks.laplacian() + 400, 0, bc=bc, degree=n), 3)
    row = {"job": f"impedance, n = {n}", "seconds": seconds}
    row["error"] = measure.largest_error(u, wave)
    return {**row, "ratio": seconds / measure.yardstick(n), "to": "G"}


def lowest_eigenvalue(n=30):
    v = lambda x, y, z: np.cos(np.pi * x / 2) * np.cos(np.pi * y / 2) * np.cos(np.pi * z / 2)
    operator = -ks.laplacian() + v * ks.Id
    seconds = measure.best_time(lambda: ks.eigs(operator, 1, degree=n))[0]
    solve = measure.best_time(lambda: ks.solve(operator, PROBLEMS["poisson"][1], degree=n))[0]
    job = f"lowest eigenvalue of −Δ + v, n = {n}"
    return {"job": job, "seconds": seconds, "ratio": seconds / solve, "to": "a stationary solve"}


if __name__ == "__main__":
    ks.solve(ks.laplacian(), 0)  # loads PETSc's BLAS, so that the limit below reaches it
    with threadpool_limits(1):
        heat = [heat_step(), *map(heat_to_one_time, (1e-4, 0.1))]
        measure.publish("heat_and_eigs", [*heat, impedance(), lowest_eigenvalue()])
