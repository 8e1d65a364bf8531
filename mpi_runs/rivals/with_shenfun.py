"""Poisson's equation by shenfun's Legendre–Galerkin method: with_shenfun.py DEGREE."""

import sys

import shenfun as sf
from poisson_problems import sines, sines_source
from timing import POINTS, least_time, report


def solve(degree):
    bases = [sf.FunctionSpace(degree + 1, "Legendre", bc=(0, 0)) for _ in range(3)]
    space = sf.TensorProductSpace(sf.comm, bases)
    trial, test = sf.TrialFunction(space), sf.TestFunction(space)
    source = sf.Array(space, buffer=sines_source(*space.local_mesh(True)))
    solver = sf.la.Solver3D(sf.inner(sf.grad(test), sf.grad(trial)))
    return solver(sf.inner(test, source), sf.Function(space))


solve(8)
seconds, u = least_time(lambda: solve(int(sys.argv[1])))
report(seconds, u.eval(POINTS) - sines(*POINTS))
