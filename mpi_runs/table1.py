"""The paper's Table 1 on one core: Δu = f for u = sin πx sin πy sin πz, by four routes.

Entries that take over a minute are measured only with --all.
"""

import sys

import measure
from one_solve import timed
from threadpoolctl import threadpool_limits

# The paper's times in seconds and errors, from MATLAB on a laptop.
PAPER = {
    "nested ADI": {10: (21.8, 1.47e-5), 30: (742.0, 2.8e-8)},
    "reshape": {10: (0.019, 1.55e-5), 30: (2.40, 1.22e-15), 50: (102.0, 1.22e-15)},
    "recursive": {
        10: (0.054, 1.55e-5),
        30: (0.10, 3.12e-13),
        50: (0.41, 8.2e-13),
        150: (10.9, 1.15e-10),
    },
    "default": {},
}

# The highest degree that takes less than a minute, and less than an hour.
HIGHEST = {"reshape": (30, 50), "nested ADI": (50, 150)}

if __name__ == "__main__":
    timed("paper", 10)  # loads PETSc's BLAS, so that the limit below reaches it
    rows = []
    with threadpool_limits(1):
        for n in (10, 30, 50, 150):
            for route, paper in PAPER.items():
                if n > HIGHEST.get(route, (n, n))["--all" in sys.argv]:
                    continue
                if route == "nested ADI":
                    result = measure.in_new_process(measure.RIVALS / "with_adi.py", n)
                else:
                    result = timed("paper", n, route, 0 if route == "reshape" and n > 10 else 5)
                row = {
                    "n": n,
                    "route": route,
                    "seconds": result["seconds"],
                    "error": result["error"],
                }
                rows.append(row | dict(zip(("paper, s", "paper's error"), paper.get(n, ()))))
    measure.publish("table1", rows)
