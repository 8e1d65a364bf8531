"""Poisson's equation by shenfun's Legendre–Galerkin method: with_shenfun.py DEGREE."""

import json
import sys
import time

import numpy as np
import shenfun as sf


def sines(x, y, z):
    return np.sin(np.pi * x) * np.sin(np.pi * y) * np.sin(np.pi * z)


def solve(degree):
    bases = [sf.FunctionSpace(degree + 1, "Legendre", bc=(0, 0)) for _ in range(3)]
    space = sf.TensorProductSpace(sf.comm, bases)
    trial, test = sf.TrialFunction(space), sf.TestFunction(space)
    source = sf.Array(space, buffer=3 * np.pi**2 * sines(*space.local_mesh(True)))
    solver = sf.la.Solver3D(sf.inner(sf.grad(test), sf.grad(trial)))
    return solver(sf.inner(test, source), sf.Function(space))


solve(8)
times = []
while sum(times) < 2 and len(times) < 5:
    start = time.perf_counter()
    u = solve(int(sys.argv[1]))
    times.append(time.perf_counter() - start)
points = np.random.default_rng(1).uniform(-1, 1, (3, 1000))
print(json.dumps({"seconds": min(times), "error": np.abs(u.eval(points) - sines(*points)).max()}))
