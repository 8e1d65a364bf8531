"""The layered cube on graded hexahedra: graded_ngsolve.py CONTRAST LAYERS ORDER SOLVER REPEATS."""

import json
import sys
import time

import layered_cube
import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured3DMesh

GRADING = 0.25  # factors from 0.2 to 0.35 do about as well


def graded(low, high, layers):
    """The ends of cells that shrink towards both ends of an interval."""
    steps = (high - low) / 2 * GRADING ** np.arange(1, layers + 1)
    return np.unique([low, high, *(low + steps), *(high - steps)])


def solve(contrast, layers, order, solver):
    lines = [np.union1d(graded(-1, 1, layers), [0])] * 3
    if contrast != 1:
        lines[2] = np.union1d(graded(-1, 0, layers), graded(0, 1, layers))
    place = lambda *p: tuple(line[round(t * (len(line) - 1))] for t, line in zip(p, lines))
    mesh = MakeStructured3DMesh(True, *(len(line) - 1 for line in lines), mapping=place)
    space = ng.H1(mesh, order=order, dirichlet=".*")
    trial, test = space.TnT()
    flux = ng.IfPos(ng.z, contrast, 1) * ng.grad(trial)
    form = ng.BilinearForm(flux * ng.grad(test) * ng.dx, symmetric=True, condense=True)
    bddc = ng.Preconditioner(form, "bddc") if solver == "bddc" else None
    load = ng.LinearForm(test * ng.dx)
    form.Assemble(), load.Assemble()
    if bddc is None:
        inverse = form.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    else:
        inverse = ng.solvers.CGSolver(form.mat, bddc.mat, tol=1e-9, maxiter=5000)
    u = ng.GridFunction(space)
    load.vec.data += form.harmonic_extension_trans * load.vec
    u.vec.data = inverse * load.vec
    u.vec.data += form.harmonic_extension * u.vec
    u.vec.data += form.inner_solve * load.vec
    return mesh, u


ng.SetNumThreads(1)
ng.SetHeapSize(2 * 10**9)
solve(1, 1, 2, sys.argv[4])
times = []
for _ in range(int(sys.argv[5])):
    start = time.perf_counter()
    mesh, u = solve(*map(int, sys.argv[1:4]), sys.argv[4])
    times.append(time.perf_counter() - start)
points = mesh(*(x.ravel() for x in np.meshgrid(*layered_cube.LINES, indexing="ij")))
print(json.dumps({"seconds": min(times), "values": u(points).ravel().tolist()}))
