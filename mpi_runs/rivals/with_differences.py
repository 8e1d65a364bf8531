"""Poisson's equation by second-order differences: with_differences.py gamg|sine CELLS."""

import sys
from pathlib import Path

import numpy as np
from timing import least_time, report

sys.path.append(str(Path(__file__).parents[2] / "examples"))
from common import sines
from dmda_diffusion import PETSc, assemble
from finite_differences import Grid


def by_sine_transform(cells):
    grid = Grid(cells)
    return grid.function_of_laplacian(np.reciprocal, 3 * np.pi**2 * sines(*grid.points))


def by_gamg(cells):
    da = PETSc.DMDA().create(sizes=(cells + 1,) * 3, stencil_width=1, stencil_type="star")
    A, b = assemble(da, lambda *point: 0.25)  # the unit cube stands for [-1, 1]³
    A.setOption(PETSc.Mat.Option.SPD, True)
    b.array[:] *= 3 * np.pi**2 * sines(*np.ix_(*[np.linspace(-1, 1, cells + 1)] * 3)).ravel()
    ksp, u = PETSc.KSP().create(), b.duplicate()
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.pc.setType("gamg")
    ksp.setTolerances(rtol=0.1 / cells**2)  # no further than the discretization error
    ksp.solve(b, u)
    return u.array.reshape((cells + 1,) * 3)[1:-1, 1:-1, 1:-1].copy()


solve, cells = {"sine": by_sine_transform, "gamg": by_gamg}[sys.argv[1]], int(sys.argv[2])
solve(8)
seconds, u = least_time(lambda: solve(cells))
report(seconds, u - sines(*Grid(cells).points))
