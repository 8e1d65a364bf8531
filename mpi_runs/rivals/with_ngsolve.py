"""Poisson's equation on NGSolve's high-order hexahedra: with_ngsolve.py CELLS ORDER."""

import sys

import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured3DMesh
from timing import POINTS, least_time, report

SINES = ng.sin(np.pi * ng.x) * ng.sin(np.pi * ng.y) * ng.sin(np.pi * ng.z)


def solve(cells, order):
    mesh = MakeStructured3DMesh(True, cells, mapping=lambda *p: tuple(2 * t - 1 for t in p))
    space = ng.H1(mesh, order=order, dirichlet=".*")
    trial, test = space.TnT()
    # Static condensation leaves only the unknowns between cells to the sparse Cholesky solver.
    form = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx, symmetric=True, condense=True)
    load = ng.LinearForm(3 * np.pi**2 * SINES * test * ng.dx)
    form.Assemble(), load.Assemble()
    u = ng.GridFunction(space)
    load.vec.data += form.harmonic_extension_trans * load.vec
    u.vec.data = form.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * load.vec
    u.vec.data += form.harmonic_extension * u.vec
    u.vec.data += form.inner_solve * load.vec
    return mesh, u


ng.SetNumThreads(1)
ng.SetHeapSize(2 * 10**9)
solve(2, 2)
seconds, (mesh, u) = least_time(lambda: solve(*map(int, sys.argv[1:])))
report(seconds, (u - SINES)(mesh(*POINTS)))
