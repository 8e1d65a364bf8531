"""Solves from callable to Field, and evaluations, against G(n) on one core."""

import warnings
from functools import partial

import measure
import numpy as np
from one_solve import timed
from problems import CONDITIONS, PROBLEMS, density, peaked, permittivity
from threadpoolctl import threadpool_limits

import kronspec as ks

# The problem, its degree, its route, and the repeats.
SOLVES = {
    "Poisson": ("poisson", 150, "default", 8),
    "Poisson, larger": ("poisson", 256, "default", 4),
    "Poisson by `recursive`": ("poisson", 150, "recursive", 5),
    "Convection, ξ = (100, 100, 100)": ("convection", 150, "default", 5),
    "Diffusion, a of rank two": ("diffusion", 100, "default", 5),
    "Diffusion, a = exp(sin(3xy + 2xz + y))": ("full rank", 100, "default", 5),
    "The same, for a solution that needs the degree": ("peaked", 100, "default", 3),
    "That, with no start from lower degrees": ("peaked", 100, "cold", 2),
    "Clamped Δ²": ("clamped", 100, "default", 5),
    "Clamped Δ², with no start from lower degrees": ("clamped", 100, "cold", 2),
}
SINGULAR = {"poisson": "Poisson", "diffusion": "a of rank two", "clamped": "clamped Δ²"}


def against_gemm(name, n, run):
    # The yardstick is taken on both sides of the run, since a shared machine drifts.
    before, result, after = measure.yardstick(n), run(), measure.yardstick(n)
    row = {"job": name, "n": n, "seconds": result["seconds"]}
    row["in G(n)"] = result["seconds"] / min(before, after)
    return row | {key: result[key] for key in ("iterations", "error") if key in result}


def with_singular_edges(problem, n):
    """A solve that no degree resolves, and whose error must therefore be solved for."""
    warnings.simplefilter("ignore", ks.AccuracyWarning)
    source = lambda x, y, z: np.exp(x + y * z / 2) * np.cos(2 * z)
    operator, bc = PROBLEMS[problem][0], CONDITIONS.get(problem)
    seconds, u = measure.best_time(lambda: ks.solve(operator, source, bc=bc, degree=n), 2)
    return {"seconds": seconds, "iterations": u.report.iterations}


def preconditioner(n):
    with ks.Solver(ks.laplacian(), degree=n) as solver:
        b, x = solver.rhs(PROBLEMS["poisson"][1]), solver.mat.createVecRight()
        return {"seconds": measure.best_time(lambda: solver.ksp.pc.apply(b, x))[0]}


def evaluation(count):
    u = ks.Field.interpolate(peaked, degree=100)
    points = np.random.default_rng(0).uniform(-1, 1, (3, count))
    seconds, values = measure.best_time(lambda: u(*points), 1)
    return {"seconds": seconds, "error": np.abs(values - peaked(*points)).max()}


def charges():
    warnings.simplefilter("ignore", ks.AccuracyWarning)
    seconds, u = measure.best_time(lambda: ks.solve(-ks.div_grad(permittivity), density), 0)
    return {"seconds": seconds, "iterations": u.report.iterations}


if __name__ == "__main__":
    ks.solve(ks.laplacian(), 0)  # loads PETSc's BLAS, so that the limit below reaches it
    jobs = [(name, job[1], partial(timed, *job)) for name, job in SOLVES.items()]
    jobs += [
        (f"Singular edges: {name}", 100, partial(with_singular_edges, problem, 100))
        for problem, name in SINGULAR.items()
    ]
    jobs += [
        ("One application of the PC", 256, partial(preconditioner, 256)),
        ("A field of degree 100 at 200,000 scattered points", 256, partial(evaluation, 200_000)),
        ("At a million", 256, partial(evaluation, 10**6)),
        ("Fifty charges in a dielectric, with default settings", 256, charges),
    ]
    with threadpool_limits(1):
        measure.publish("one_core", [against_gemm(*job) for job in jobs])
