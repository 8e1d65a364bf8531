"""Tucker format on one core: time against G(256), and the process's peak memory.

The problems are −Δu = 1, and the two lowest eigenvalues of three coupled oscillators.
"""

import json
import sys

import measure
import numpy as np

# u(0, 0, 0), from the Fourier series
# (256/π⁵) Σ (−1)^((i + j + k − 3)/2) / (ijk (i² + j² + k²)) over odd positive i, j and k.
CENTRE = 0.224851319317741


def one(degree):
    import kronspec as ks

    job = lambda: ks.solve(-ks.laplacian(), 1, degree=degree, format="tucker")
    seconds, u = measure.best_time(job, 2 if degree < 5000 else 1)
    row = {"degree": degree, "rank": max(u.ranks), "error at the centre": abs(u(0, 0, 0) - CENTRE)}
    row |= {"peak, MB": measure.peak_bytes() // 10**6, "seconds": seconds}
    return row | {"time / G(256)": seconds / measure.yardstick(256)}


def oscillators(potential):
    """−Δ + xᵀQx on [−40, 40]³ at degree 1024, with the potential as "callable" or "Separable"."""
    import kronspec as ks

    square, half, same = (lambda t: t * t), (lambda t: t / 2), (lambda t: t)
    V = lambda x, y, z: x * x + y * y + z * z + (x * y + y * z) / 2
    if potential == "Separable":
        squares = [(square, 1, 1), (1, square, 1), (1, 1, square)]
        V = ks.Separable([*squares, (half, same, 1), (1, same, half)])
    roots = np.sqrt(np.linalg.eigvalsh(np.eye(3) + (np.eye(3, k=1) + np.eye(3, k=-1)) / 4))
    exact = roots.sum() + np.array([0, 2 * roots[0]])
    job = lambda: ks.eigs(-ks.laplacian() + V, 2, box=[(-40, 40)] * 3, degree=1024, format="tucker")
    seconds, (values, fields) = measure.best_time(job, 1)
    row = {"potential": potential, "rank": max(max(u.ranks) for u in fields)}
    row |= {"error": float(np.abs(values - exact).max())}
    row |= {"peak, MB": measure.peak_bytes() // 10**6, "seconds": seconds}
    return row | {"time / G(256)": seconds / measure.yardstick(256)}


if __name__ == "__main__":
    if sys.argv[1:]:
        case = sys.argv[1]
        print(json.dumps(one(int(case)) if case.isdecimal() else oscillators(case)))
    else:
        degrees = 1024, 2048, 4096, 8192, 16384
        measure.publish("low_rank", [measure.in_new_process(__file__, n) for n in degrees])
        rows = [measure.in_new_process(__file__, kind) for kind in ("Separable", "callable")]
        measure.publish("low_rank_eigs", rows)
