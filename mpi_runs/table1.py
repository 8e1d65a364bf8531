"""The paper's Table 1 on one core: Δu = f for u = sin πx sin πy sin πz, by three routes.

PETSc's own LU takes minutes at n = 50, so that entry is measured only with --all.
"""

import sys

import measure
from one_solve import timed
from threadpoolctl import threadpool_limits

# The paper's times in seconds and errors, from MATLAB on a laptop.
PAPER = {
    "reshape": {10: (0.019, 1.55e-5), 30: (2.40, 1.22e-15), 50: (102.0, 1.22e-15)},
    "recursive": {
        10: (0.054, 1.55e-5),
        30: (0.10, 3.12e-13),
        50: (0.41, 8.2e-13),
        150: (10.9, 1.15e-10),
    },
    "default": {},
}

if __name__ == "__main__":
    timed("paper", 10)  # loads PETSc's BLAS, so that the limit below reaches it
    rows = []
    with threadpool_limits(1):
        for n in (10, 30, 50, 150):
            gemm = measure.yardstick(n)
            for route, paper in PAPER.items():
                if route == "reshape" and n > (50 if "--all" in sys.argv else 30):
                    continue
                result = timed("paper", n, route, repeats=0 if route == "reshape" and n > 10 else 5)
                row = {
                    "n": n,
                    "route": route,
                    "seconds": result["seconds"],
                    "error": result["error"],
                }
                row |= {"G(n), s": gemm, "time / G": result["seconds"] / gemm}
                rows.append(row | dict(zip(("paper, s", "paper's error"), paper.get(n, ()))))
    measure.publish("table1", rows)
