"""The paper's other timed experiments, on one core, from callable to Field."""

import sys
from pathlib import Path

import measure
import numpy as np
from problems import sines
from threadpoolctl import threadpool_limits

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import helmholtz
import preconditioning
import variable_helmholtz

import kronspec as ks


def variable_source(*p):
    return (variable_helmholtz.kappa(*p) - 3 * np.pi**2) * sines(*p)


helmholtz_operator = ks.laplacian() + (lambda x, y, z: helmholtz.kappa(x) ** 2) * ks.Id
JOBS = {
    "Helmholtz, n = 150": (
        lambda: ks.solve(
            helmholtz_operator, helmholtz.f, bc=ks.Dirichlet(helmholtz.exact), degree=150
        ),
        helmholtz.exact,
    ),
    "diffusion of rank two, n = 30": (
        lambda: ks.solve(-ks.div_grad(preconditioning.a), preconditioning.f, degree=30),
        sines,
    ),
    "variable Helmholtz, n = 30": (
        lambda: ks.solve(variable_helmholtz.L, variable_source, degree=30),
        sines,
    ),
    "50 heat steps, n = 20": (
        lambda: (
            ks.evolve(ks.laplacian(), sines, [0.5], dt=0.01, degree=20)[0]
            * (1 + 0.03 * np.pi**2) ** 50
        ),
        sines,
    ),
}

if __name__ == "__main__":
    ks.solve(ks.laplacian(), 0)  # loads PETSc's BLAS, so that the limit below reaches it
    rows = []
    with threadpool_limits(1):
        for name, (job, exact) in JOBS.items():
            seconds, u = measure.best_time(job)
            rows.append(
                {"experiment": name, "seconds": seconds, "error": measure.largest_error(u, exact)}
            )
    measure.publish("experiments", rows)
