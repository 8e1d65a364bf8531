"""Discretizations of the kind that users bring, written with SciPy and plain PETSc."""

from contextlib import contextmanager
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec.petsc.runtime import PETSc

PC_OPTIONS = {"pc_type": "python", "pc_python_type": "kronspec.LaplaceLikePC"}


@contextmanager
def options(prefix="", **values):
    database = PETSc.Options(prefix)
    for name, value in values.items():
        database[name] = value
    try:
        yield
    finally:
        for name in values:
            del database[name]


def kron_sum(terms):
    return sum(reduce(sp.kron, map(sp.csr_matrix, term)) for term in terms).tocsr()


def laplace_terms(pencils):
    masses = [mass for _, mass in pencils]
    return [(*masses[:k], a, *masses[k + 1 :]) for k, (a, _) in enumerate(pencils)]


def linear_elements(n, ends="dirichlet", a=np.ones_like):
    """Stiffness and mass matrices on a stretched mesh of [0, 1], both weighted by a."""
    nodes = np.linspace(0, 1, n + 1) ** 1.3
    h, weight = np.diff(nodes), a((nodes[1:] + nodes[:-1]) / 2)
    difference = sp.eye(n, n + 1, 1) - sp.eye(n, n + 1)
    stiffness = difference.T @ sp.diags(weight / h) @ difference
    mass = sum(
        c * x.T @ sp.diags(weight * h) @ x
        for c, x in ((1 / 4, abs(difference)), (1 / 12, difference))
    )
    kept = slice(1, -1) if ends == "dirichlet" else slice(None)
    return stiffness.tocsr()[kept, kept], mass.tocsr()[kept, kept]


def cell_centred(sizes, ends, a=lambda *p: 1.0):
    """−∇·(a∇u) on the unit box with x fastest. Each axis is dirichlet, neumann or periodic."""
    centres = [(np.arange(n) + 0.5) / n for n in sizes]
    matrix = 0
    for axis, (n, end) in enumerate(zip(sizes, ends)):
        difference = (sp.eye(n + 1, n) - sp.eye(n + 1, n, -1)).tolil()
        if end == "dirichlet":
            difference[0, 0], difference[n, n - 1] = np.sqrt(2), -np.sqrt(2)
        else:
            difference[0, 0] = difference[n, n - 1] = 0
            difference[0, [0, n - 1]] = [1, -1] if end == "periodic" else [0, 0]
        factors = [n * difference if k == axis else sp.eye(m) for k, m in enumerate(sizes)]
        gradient = reduce(sp.kron, factors[::-1])
        faces = [np.arange(n + 1) / n if k == axis else x for k, x in enumerate(centres)]
        points = np.meshgrid(*faces[::-1], indexing="ij")[::-1]
        matrix = matrix + gradient.T @ sp.diags((a(*points) + 0 * points[0]).ravel()) @ gradient
    return matrix.tocsr()


def on_dmda(matrix, sizes, comm=None, **keywords):
    """A Mat from a DMDA with the entries of `matrix`, and the natural index of each of its rows."""
    dof = matrix.shape[0] // np.prod(sizes)
    da = PETSc.DMDA().create(
        sizes=sizes, dof=dof, stencil_width=1, stencil_type="box", comm=comm, **keywords
    )
    natural = da.getAO().petsc2app(np.arange(matrix.shape[0], dtype=PETSc.IntType))
    mat = da.createMat()
    rows = matrix[natural[slice(*mat.getOwnershipRange())]][:, natural].tocsr()
    rows.eliminate_zeros()
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    mat.setValuesCSR(
        rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    )
    mat.assemble()
    return mat, natural


def vec_of(mat, values, side="Right"):
    vec = getattr(mat, "createVec" + side)()
    vec.setArray(values[slice(*vec.getOwnershipRange())])
    return vec


def gathered(vec):
    return np.concatenate(vec.comm.tompi4py().allgather(vec.array.copy()))


def without_dm(matrix, local_rows=None):
    sizes = (local_rows, matrix.shape[0])
    mat = PETSc.Mat().createAIJ((sizes, sizes), nnz=int(np.diff(matrix.indptr).max()))
    mat.setUp()
    rows = matrix[slice(*mat.getOwnershipRange())]
    mat.setValuesCSR(
        rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    )
    mat.assemble()
    return mat


def ksp_for(mat, **settings):
    """A KSP that is set up, with the PC chosen by options under a prefix."""
    ksp = PETSc.KSP().create(mat.comm)
    ksp.setOptionsPrefix("host_")
    ksp.setOperators(mat)
    with options("host_", **{**PC_OPTIONS, "ksp_rtol": 1e-10, **settings}):
        ksp.setFromOptions()
        ksp.setUp()
    return ksp


def solve(mat, rhs, transposed=False, **settings):
    """The solution and the iteration count."""
    ksp, x = ksp_for(mat, **settings), mat.createVecRight()
    (ksp.solveTranspose if transposed else ksp.solve)(vec_of(mat, rhs), x)
    assert ksp.getConvergedReason() > 0
    return gathered(x), ksp.getIterationNumber()


def iterations_for(matrix, sizes, generator, singular=False, da={}, **settings):  # noqa: B006
    """The iterations that it takes to find a random solution on a DMDA."""
    mat, natural = on_dmda(matrix, sizes, **da)
    x = generator.normal(size=matrix.shape[0])
    if singular:
        mat.setNullSpace(PETSc.NullSpace().create(constant=True, comm=mat.comm))
        x -= x.mean()
    rhs = (matrix.T if settings.get("transposed") else matrix) @ x
    result, iterations = solve(mat, rhs[natural], **settings)
    assert_allclose(result, x[natural], atol=2e-7)
    return iterations


def applied(pc, values):
    mat = pc.getOperators()[1]
    pc.apply(vec_of(mat, values), image := mat.createVecLeft())
    return gathered(image)


def refusal(mat, **settings):
    # Newer petsc4py wraps the error of a Python PC in its own.
    with pytest.raises((ks.ProblemError, PETSc.Error)) as caught:
        solve(mat, np.ones(mat.getSize()[0]), **settings)
    return f"{caught.value} {caught.value.__cause__}"
