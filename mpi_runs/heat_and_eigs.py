"""A heat step against G(100), and an eigenvalue against stationary solves, on one core."""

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
        measure.publish("heat_and_eigs", [heat_step(), lowest_eigenvalue()])
