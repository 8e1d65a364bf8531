"""Convection and diffusion on a box, with a known solution: mpiexec -n 2 python demo.py"""

import time

import numpy as np
from mpi4py import MPI

import kronspec as ks

box = [(0, 2), (-1, 1), (0, 1)]
exact = lambda x, y, z: np.exp(x) * np.cos(2 * y + z)
L = -ks.laplacian() + 20 * ks.Dx + 3 * ks.Id

start = time.perf_counter()
u = ks.solve(L, lambda *p: 27 * exact(*p), bc=ks.Dirichlet(exact), box=box, degree=64)
seconds = time.perf_counter() - start

points = [np.random.default_rng(k).uniform(*side, 1000) for k, side in enumerate(box)]
error = np.abs(u(*points) - exact(*points)).max()
if MPI.COMM_WORLD.rank == 0:
    print(f"{u.report}\nerror {error:.1e} in {seconds:.2f} s on {MPI.COMM_WORLD.size} ranks")
