"""A plain PETSc code for −∇·(a∇u) = 1 on a DMDA. It gains the fast solver by options alone:

    mpiexec -n 2 python dmda_diffusion.py -da_refine 3 -ksp_converged_reason \\
        -pc_type python -pc_python_type kronspec.LaplaceLikePC
"""

import sys

import numpy as np
import petsc4py

if __name__ == "__main__":
    petsc4py.init(sys.argv)
from petsc4py import PETSc


def varying(x, y, z):
    return 2 + np.sin(3 * x * y + z)


def assemble(da, a):
    """Seven-point differences on the unit cube, with identity rows on its faces."""
    sizes = np.array(da.getSizes())
    own = np.ix_(*(np.arange(*limits) for limits in da.getRanges()[::-1]))[::-1]
    corner, extent = map(np.array, da.getGhostCorners())
    strides, h = np.cumprod([1, *extent[:-1]]), 1 / (sizes - 1)
    is_inside = lambda point: sum((i == 0) | (i == n - 1) for i, n in zip(point, sizes)) == 0

    rows, inside = sum((i - c) * s for i, c, s in zip(own, corner, strides)), is_inside(own)
    columns, values = [rows], [1.0 * ~inside]
    for axis in range(3):
        for side in (-1, 1):
            moved = lambda by, axis=axis: [i + by * (k == axis) for k, i in enumerate(own)]
            flux = inside * a(*(i * step for i, step in zip(moved(side / 2), h))) / h[axis] ** 2
            values[0] = values[0] + flux
            # PETSc skips a negative index. Leaving out the boundary columns keeps A symmetric.
            columns.append(
                np.where(inside & is_inside(moved(side)), rows + side * strides[axis], -1)
            )
            values.append(-flux)
    A, b = da.createMat(), da.createGlobalVec()
    columns, values = (np.stack(parts, -1).reshape(-1, 7) for parts in (columns, values))
    A.setValuesLocalRCV(
        rows.reshape(-1, 1).astype(PETSc.IntType), columns.astype(PETSc.IntType), values
    )
    A.assemble()
    b.setArray(inside.ravel())
    return A, b


def main():
    da = PETSc.DMDA().create(sizes=(9, 9, 9), stencil_width=1, stencil_type="star", setup=False)
    da.setFromOptions()
    da.setUp()
    A, b = assemble(da, varying)
    ksp = PETSc.KSP().create()
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-10)
    ksp.setFromOptions()
    u = b.duplicate()
    ksp.solve(b, u)
    PETSc.Sys.Print(f"{ksp.getIterationNumber()} iterations, max u = {u.max()[1]:.9f}")


if __name__ == "__main__":
    main()
