"""−Δu = 1 on [−1, 1]^d as a tensor train, on one core: trains.py RIVALS.

First its time against the dimension, and then against the error at the centre, beside torchTT.
"""

import json
import sys
import warnings
from pathlib import Path

import measure
import numpy as np
from scipy.integrate import quad
from scipy.special import erfc

REPEATS = 1
# For each dimension, torchTT's points and tolerances. For d = 10 its differences limit the error.
# For d = 100 its tolerance does too, being in the Frobenius norm.
RIVAL_RUNS = {
    10: [(15, 1e-4), (31, 1e-4), (63, 1e-5), (127, 1e-5)],
    100: [(15, 1e-8), (15, 1e-12), (31, 1e-12)],
}
OWN_RUNS = [(8, 1e-4), (16, 1e-6), (32, 1e-8), (64, 1e-10)]  # degrees and tolerances


def centre(d):
    """u(0) as the time integral of d heat flows, each from 1, by the method of images."""
    images = np.arange(60)
    flow = lambda t: 1 - 2 * np.sum((-1.0) ** images * erfc((2 * images + 1) / (2 * np.sqrt(t))))
    return quad(lambda t: flow(t) ** d, 0, 5, points=[0.03, 0.1, 0.5], epsabs=1e-14)[0]


def one(d, degree, tol):
    import kronspec as ks

    warnings.simplefilter("ignore", ks.AccuracyWarning)  # the edges are singular
    box = [(-1, 1)] * d
    job = lambda: ks.solve(-ks.laplacian(d), 1, box=box, degree=degree, tol=tol, format="tt")
    seconds, u = measure.best_time(job, REPEATS)
    row = {"d": d, "n": degree, "rank": max(u.ranks), "error": abs(u(*[0] * d) - centre(d))}
    row |= {"peak, MB": measure.peak_bytes() // 10**6, "seconds": seconds}
    return row | {"time / G(256)": seconds / measure.yardstick(256)}


def rival(python, d, points, eps):
    script = Path(__file__).parent / "rivals" / "with_torchtt.py"
    row = measure.in_new_process(script, d, points, eps, REPEATS, python=python)
    return {"d": d, "n": points, "tol": eps, "error": abs(row.pop("centre") - centre(d)), **row}


def main(rivals):
    measure.publish(
        "trains", [measure.in_new_process(__file__, d, 64, 1e-12) for d in (10, 30, 100)]
    )
    python, rows = Path(rivals).absolute() / "torchtt" / "bin" / "python", []
    if not python.exists():
        print(f"torchTT is not installed in {rivals}, and is left out", file=sys.stderr)
    for d, runs in RIVAL_RUNS.items():
        for n, tol in OWN_RUNS:
            row = measure.in_new_process(__file__, d, n, tol)
            rows.append({"solver": "kronspec", "tol": tol} | row)
        rows += [{"solver": "torchTT"} | rival(python, d, *run) for run in runs if python.exists()]
    measure.publish("trains_compared", rows)


if __name__ == "__main__":
    if sys.argv[2:]:
        print(json.dumps(one(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))))
    else:
        main(sys.argv[1])
