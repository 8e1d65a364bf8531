"""−Δu = 1 on [−1, 1]^d by torchTT's AMEn, in C++: with_torchtt.py D POINTS EPS REPEATS.

The matrices are its usual second differences, on an odd number of inner points.
"""

import json
import sys
import time

import numpy as np
import torch
import torchtt

d, n, eps, repeats = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4])
torch.set_num_threads(1)


def solve():
    core = np.zeros((2, n, n, 2))
    core[0, ..., 0] = core[1, ..., 1] = np.eye(n)
    core[0, ..., 1] = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2 / 4
    A = torchtt.TT([torch.tensor(c) for c in (core[:1], *[core] * (d - 2), core[..., 1:])])
    f = torchtt.ones([n] * d, dtype=torch.float64)
    return torchtt.solvers.amen_solve(A, f, eps=eps, nswp=40, preconditioner="c")


times = []
for _ in range(repeats + 1):
    start = time.perf_counter()
    u = solve()
    times.append(time.perf_counter() - start)
centre = np.linalg.multi_dot([core[:, n // 2].numpy() for core in u.cores]).item()
print(json.dumps({"seconds": min(times[1:] or times), "rank": max(u.R), "centre": centre}))
