"""Stokes flow in a cube of hexahedra: stokes_ngsolve.py CELLS ORDER PRESSURE REPEATS.

PRESSURE is "broken", of two orders less, or "continuous", of one less as by Taylor and Hood.
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
import stokes_cube
from ngsolve.meshes import MakeStructured3DMesh

COMPRESSIBILITY = 1e-11  # which lets a Cholesky factorization take the saddle point


def solve(cells, order, pressure):
    mesh = MakeStructured3DMesh(True, cells, mapping=lambda *p: tuple(2 * t - 1 for t in p))
    pressures = ng.L2(mesh, order=order - 2, lowest_order_wb=True)
    if pressure == "continuous":
        pressures = ng.H1(mesh, order=order - 1)
    space = ng.VectorH1(mesh, order=order, dirichlet=".*") * pressures
    (u, p), (v, q) = space.TnT()
    terms = ng.InnerProduct(ng.grad(u), ng.grad(v)) - ng.div(u) * q - ng.div(v) * p
    form = ng.BilinearForm((terms - COMPRESSIBILITY * p * q) * ng.dx, symmetric=True, condense=True)
    velocity, source = stokes_cube.flow(ng.x, ng.y, ng.z, ng.sin, ng.cos)
    load = ng.LinearForm(ng.CF(tuple(source)) * v * ng.dx(bonus_intorder=order))
    form.Assemble(), load.Assemble()
    state = ng.GridFunction(space)
    state.components[0].Set(ng.CF(velocity), ng.BND, bonus_intorder=2)
    inverse = form.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    load.vec.data += form.harmonic_extension_trans * load.vec
    for _ in range(2):  # the second pass mends what the small pivots have lost
        state.vec.data += inverse * (load.vec - form.mat * state.vec).Evaluate()
    state.vec.data += form.harmonic_extension * state.vec
    state.vec.data += form.inner_solve * load.vec
    return mesh, state.components[0]


ng.SetNumThreads(1)
ng.SetHeapSize(2 * 10**9)
solve(1, 3, sys.argv[3])
times = []
for _ in range(int(sys.argv[4])):
    start = time.perf_counter()
    mesh, u = solve(*map(int, sys.argv[1:3]), sys.argv[3])
    times.append(time.perf_counter() - start)
points = mesh(*(x.ravel() for x in np.meshgrid(*stokes_cube.LINES, indexing="ij")))
print(json.dumps({"seconds": min(times), "values": u(points).T.tolist()}))
