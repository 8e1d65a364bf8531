"""Nonlinear equations and systems, and Stokes flow beside NGSolve: systems.py RIVALS_FOLDER."""

import sys
from functools import partial
from pathlib import Path

import measure
import numpy as np
from rivals import stokes_cube
from threadpoolctl import threadpool_limits

import kronspec as ks
from kronspec import Dx, Dy, Dz

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import heated_cube

REPEATS = 2
# NGSolve's cells along each axis, its order and its pressure: the fastest found for each error.
MESHES = [
    (2, 4, "broken"),
    (3, 4, "broken"),
    (2, 6, "continuous"),
    (3, 6, "broken"),
    (2, 8, "broken"),
]
UNIT, lap = [(0, 1)] * 3, ks.laplacian()
u, v, w, p = map(ks.Unknown, "uvwp")


def bratu():
    return ks.solve(lap(u) + 6 * np.exp(u), box=UNIT, degree=64)


def diffusion():
    a = lambda x, y, z: np.exp(np.sin(3 * x * y + 2 * x * z + y))
    return ks.solve(-ks.div_grad(a), 1, box=UNIT, degree=64)


def reaction():
    # About Bratu's own Jacobian, and so the cheapest linear problem of its kind.
    c = lambda x, y, z: 6 * np.exp(30 * x * (1 - x) * y * (1 - y) * z * (1 - z))
    return ks.solve(-lap - c, 1, box=UNIT, degree=64)


def stokes(degree, tol=None, is_stirred=False):
    velocity, source = stokes_cube.flow(ks.x, ks.y, ks.z, np.sin, np.cos)
    system = {a: D(p) - lap(a) for a, D in zip((u, v, w), (Dx, Dy, Dz))}
    system[p] = Dx(u) + Dy(v) + Dz(w)
    if is_stirred:  # between walls at rest, whose edges are singular
        return ks.solve(system, {u: -ks.y, v: ks.x * np.exp(ks.z)}, degree=degree)
    bc = dict(zip(system, map(ks.Dirichlet, velocity)))
    return ks.solve(system, dict(zip(system, source)), bc=bc, degree=degree, tol=tol)


def costs():
    jobs = {
        "Bratu, degree 64": bratu,
        "linear diffusion, degree 64": diffusion,
        "linear reaction, degree 64": reaction,
        "Stokes, degree 32": lambda: stokes(32)[u],
        "Stokes, stirred, degree 32": lambda: stokes(32, is_stirred=True)[u],
        "heated cube, degree 20": lambda: heated_cube.convection()[u],
    }
    unit = measure.yardstick(256)
    for name, job in jobs.items():
        seconds, field = measure.best_time(job, REPEATS)
        row = {"problem": name, "seconds": seconds, "G(256)": seconds / unit}
        yield row | {"iterations": field.report.iterations}


def errors(ngsolve):
    points = np.meshgrid(*stokes_cube.LINES, indexing="ij")
    exact = np.reshape(stokes_cube.flow(*points, np.sin, np.cos)[0], (3, -1))
    error = lambda values: np.abs(np.reshape(values, (3, -1)) - exact).max()
    for tol in (1e-2, 1e-8, 1e-11):
        seconds, flow = measure.best_time(partial(stokes, None, tol), REPEATS)
        row = {"solver": "kronspec", "setting": tol, "seconds": seconds}
        yield row | {"error": error([flow[a](*points) for a in (u, v, w)])}
    script = Path(__file__).parent / "rivals" / "stokes_ngsolve.py"
    for mesh in MESHES if ngsolve.exists() else []:
        result = measure.in_new_process(script, *mesh, REPEATS, python=ngsolve)
        row = {"solver": "NGSolve", "setting": mesh, "seconds": result["seconds"]}
        yield row | {"error": error(result["values"])}


if __name__ == "__main__":
    ngsolve = measure.ngsolve_python(sys.argv[1])
    ks.solve(ks.laplacian(), 0)  # loads PETSc's BLAS, so that the limit below reaches it
    with threadpool_limits(1):
        measure.publish("systems", list(costs()))
        measure.publish("systems_compared", list(errors(ngsolve)))
