"""Solves from callable to Field against G(n), on one core, for a source with no symmetry."""

import measure
from one_solve import timed
from problems import PROBLEMS
from threadpoolctl import threadpool_limits

import kronspec as ks

JOBS = [
    ("poisson", 150, "default", 1.5),
    ("poisson", 256, "default", 1.5),
    ("poisson", 150, "recursive", 4),
    ("convection", 150, "default", 10),
    ("diffusion", 100, "default", 60),
]


def against_gemm(name, n, target, run):
    # The yardstick is taken on both sides of the run, since a shared machine drifts.
    before, result, after = measure.yardstick(n), run(), measure.yardstick(n)
    row = {"job": name, "n": n, "seconds": result["seconds"], "G, s": min(before, after)}
    return row | {
        "time / G": result["seconds"] / row["G, s"],
        "target": target,
        "error": result.get("error", ""),
    }


def preconditioner(n):
    with ks.Solver(ks.laplacian(), degree=n) as solver:
        b, x = solver.rhs(PROBLEMS["poisson"][1]), solver.mat.createVecRight()
        return {"seconds": measure.best_time(lambda: solver.ksp.pc.apply(b, x))[0]}


if __name__ == "__main__":
    ks.solve(ks.laplacian(), 0)  # loads PETSc's BLAS, so that the limit below reaches it
    with threadpool_limits(1):
        rows = [
            against_gemm(
                f"{problem}, {route}", n, target, lambda a=(problem, n, route): timed(*a, repeats=8)
            )
            for problem, n, route, target in JOBS
        ]
        rows.append(
            against_gemm("one application of the PC", 256, 0.8, lambda: preconditioner(256))
        )
        default, reshape = timed("poisson", 30, repeats=20), timed("poisson", 30, "reshape", 0)
    measure.publish("one_core", rows)
    speed_up = reshape["seconds"] / default["seconds"]
    row = {"n": 30, "seconds": default["seconds"], "aij with LU, s": reshape["seconds"]}
    measure.publish("overhead", [row | {"speed-up": speed_up, "target": 50}])
