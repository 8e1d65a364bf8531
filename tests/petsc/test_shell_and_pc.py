"""The shell Mat and the PC against a dense Kronecker product and a dense solve."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec.kronecker.operators import KroneckerProducts
from kronspec.petsc.mats.shell import create_mat
from kronspec.petsc.options import SolverOptions
from kronspec.petsc.runtime import PETSc

pytestmark = pytest.mark.processes(2, 3)

SHAPES = [(7,), (1, 4), (9, 11), (5, 2, 13), (12, 9, 10), (2, 3, 4, 5)]


def through(function, mat, values):
    """This process's part of a PETSc operation on a global array, and where that part lies."""
    x, y = mat.createVecs()
    owned = slice(*x.getOwnershipRange())
    x.array[:] = values[owned]
    y.set(np.nan)
    function(x, y)
    return y.array.copy(), owned


def dense(terms):
    return sum(reduce(np.kron, term) for term in terms)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["shell", "aij"])
def test_mat_is_the_kronecker_product(shape, kind, comm, generator):
    terms = [[generator.normal(size=(n, n)) for n in shape] for _ in range(3)]
    mat, matrix = create_mat(KroneckerProducts(terms), comm, kind), dense(terms)
    x = generator.normal(size=len(matrix))
    for function, wanted in ((mat.mult, matrix @ x), (mat.multTranspose, matrix.T @ x)):
        result, owned = through(function, mat, x)
        assert_allclose(result, wanted[owned], atol=1e-11)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("method", ["auto", "recursive", "diagonal"])
@pytest.mark.parametrize("block_size", [3, 32])
def test_pc_is_the_inverse(shape, method, block_size, comm, generator):
    masses = [np.eye(n) + 0.1 / n * generator.normal(size=(n, n)) for n in shape]
    stiffnesses = [generator.normal(size=(n, n)) + 3 * np.sqrt(n) * np.eye(n) for n in shape]
    terms = [[*masses[:k], a, *masses[k + 1 :]] for k, a in enumerate(stiffnesses)] + [masses]
    mat, matrix = create_mat(KroneckerProducts(terms), comm), dense(terms)
    pc = PETSc.PC().createPython(ks.LaplaceLikePC(), comm)
    pc.setOperators(mat)
    with SolverOptions(
        {"pc_laplace_method": method, "pc_laplace_block_size": block_size}, ""
    ).active():
        pc.setFromOptions()
    b = generator.normal(size=len(matrix))
    for function, system in ((pc.apply, matrix), (pc.applyTranspose, matrix.T)):
        result, owned = through(function, mat, b)
        assert_allclose(result, np.linalg.solve(system, b)[owned], atol=1e-12)
