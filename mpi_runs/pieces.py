"""Problems that are not smooth, with all the adapting, beside NGSolve: pieces.py RIVALS_FOLDER."""

import sys
from functools import partial
from pathlib import Path

import measure
import numpy as np
from rivals import layered_cube
from threadpoolctl import threadpool_limits

import kronspec as ks

REPEATS = 2
CONTRASTS = {"-Δu = 1": 1, "two layers": 100}
# NGSolve's layers towards each face, its order, and the faster of its two solvers.
MESHES = [(0, 4, "cholesky"), (1, 4, "cholesky"), (2, 5, "bddc"), (3, 6, "bddc"), (4, 7, "bddc")]


def layers(contrast, tol):
    operator = ks.div_grad(lambda x, y, z: np.where(z < 0, 1, contrast))
    return ks.solve(-ks.laplacian() if contrast == 1 else -operator, 1, breaks="auto", tol=tol)


def heated_block():
    source = lambda x, y, z: 1.0 * (np.maximum(np.maximum(abs(x), abs(y)), abs(z)) < 0.3)
    return ks.solve(-ks.laplacian(), source, breaks="auto", tol=1e-10)


def outflow_layers():
    layer = lambda x, k=0: (k == 0) - 1000**k * np.exp(-1000 * (1 - x))
    exact = lambda x, y, z: np.cos(np.pi * (x + y + z)) * layer(x) * layer(y) * layer(z)

    def source(*p):
        c, s, total = np.cos(np.pi * sum(p)), np.pi * np.sin(np.pi * sum(p)), 0
        for k, (speed, x) in enumerate(zip((2, 1, 1), p)):
            slope = c * layer(x, 1) - s * layer(x)
            curvature = c * (layer(x, 2) - np.pi**2 * layer(x)) - 2 * s * layer(x, 1)
            total = total + (speed * slope - 1e-3 * curvature) * (layer(p[k - 1]) * layer(p[k - 2]))
        return total

    operator = -1e-3 * ks.laplacian() + 2 * ks.Dx + ks.Dy + ks.Dz
    return ks.solve(operator, source, bc=ks.Dirichlet(exact), breaks="auto", tol=1e-10)


def long_line():
    wave = lambda x: np.sin(3000 * x)
    source = lambda x: (9e6 + 2 + x) * wave(x)
    operator = -(ks.Dx**2) + (lambda x: 2 + x)
    return ks.solve(operator, source, bc=ks.Dirichlet(wave), box=[(-1, 1)], degree=10_000)


def costs():
    jobs = {name: partial(layers, contrast, 1e-10) for name, contrast in CONTRASTS.items()}
    jobs |= {"heated block": heated_block, "outflow layers": outflow_layers, "1-D": long_line}
    unit = measure.yardstick(256)
    for name, job in jobs.items():
        seconds, u = measure.best_time(job, REPEATS)
        row = {"problem": name, "pieces": [len(cuts) + 1 for cuts in u.breaks]}
        yield row | {
            "seconds": seconds,
            "G(256)": seconds / unit,
            "estimate": u.report.error_estimate,
        }


def errors(name, contrast, ngsolve):
    exact = layered_cube.exact(contrast)
    error = lambda values: np.abs(np.ravel(values) - exact.ravel()).max() / exact.max()
    for tol in (1e-3, 1e-5, 1e-7, 1e-10):
        seconds, u = measure.best_time(partial(layers, contrast, tol), REPEATS)
        row = {"problem": name, "solver": "kronspec", "setting": tol, "seconds": seconds}
        yield row | {"error": error(u(*np.ix_(*layered_cube.LINES)))}
    script = Path(__file__).parent / "rivals" / "graded_ngsolve.py"
    # With two layers, the last mesh would take minutes.
    for mesh in MESHES[: -1 if contrast > 1 else None] if ngsolve.exists() else []:
        result = measure.in_new_process(script, contrast, *mesh, REPEATS, python=ngsolve)
        row = {"problem": name, "solver": "NGSolve", "setting": mesh, "seconds": result["seconds"]}
        yield row | {"error": error(result["values"])}


if __name__ == "__main__":
    ngsolve = measure.ngsolve_python(sys.argv[1])
    ks.solve(ks.laplacian(), 0)  # loads PETSc's BLAS, so that the limit below reaches it
    with threadpool_limits(1):
        measure.publish("pieces", list(costs()))
        rows = [row for problem in CONTRASTS.items() for row in errors(*problem, ngsolve)]
        measure.publish("pieces_compared", rows)
