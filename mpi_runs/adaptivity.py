"""What choosing the degree costs: an adaptive solve against one solve at the degree it chose."""

import warnings

import measure
import numpy as np
from problems import PROBLEMS
from threadpoolctl import threadpool_limits

import kronspec as ks

layer = {"x-": ks.Dirichlet(0), "x+": ks.Dirichlet(1), "*": ks.Neumann(0)}
JOBS = {
    **{name: (*PROBLEMS[name][:2], {}) for name in ("paper", "convection", "diffusion")},
    "-Δu = 1": (-ks.laplacian(), 1, {}),
    "a layer in x": (ks.Dx - ks.laplacian() / 200, 0, {"bc": layer, "box": [(0, 1)] * 3}),
    "a peak": (-ks.laplacian(), lambda x, y, z: np.exp(-100 * (x * x + y * y + z * z)), {}),
    "clamped Δ²u = 1": (ks.laplacian() ** 2, 1, {"bc": [ks.Dirichlet(0), ks.Neumann(0)]}),
}


def compare(name, operator, source, keywords):
    adaptive, u = measure.best_time(lambda: ks.solve(operator, source, **keywords), 3)
    fixed, _ = measure.best_time(lambda: ks.solve(operator, source, degree=u.degree, **keywords), 3)
    row = {"problem": name, "degree": u.degree, "error estimate": u.report.error_estimate}
    return row | {"seconds": adaptive, "time / final solve": adaptive / fixed}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ks.AccuracyWarning)
    ks.solve(ks.laplacian(), 0)  # loads PETSc's BLAS, so that the limit below reaches it
    with threadpool_limits(1):
        measure.publish("adaptivity", [compare(name, *job) for name, job in JOBS.items()])
