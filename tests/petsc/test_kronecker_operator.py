import numpy as np
import pytest
import scipy.sparse as sp
from hosts import (
    PC_OPTIONS,
    gathered,
    kron_sum,
    laplace_terms,
    linear_elements,
    options,
    solve,
    vec_of,
)
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec.petsc.runtime import PETSc

pytestmark = pytest.mark.processes(2, 3)


def entries(mat):
    columns = []
    for unit in np.eye(mat.getSize()[1]):
        image = mat.createVecLeft()
        mat.mult(vec_of(mat, unit), image)
        columns.append(gathered(image))
    return np.transpose(columns)


def random_operator(generator, shapes=((2, 2), (4, 4), (3, 3))):
    terms = [[generator.normal(size=shape) for shape in shapes] for _ in range(2)]
    terms.append([sp.coo_array(np.triu(matrix)) for matrix in terms[0]])
    return ks.KroneckerOperator(terms).to_mat(), kron_sum(terms).toarray()


def test_shift_scale_duplicate_and_diagonal_match_the_dense_matrix(generator):
    mat, dense = random_operator(generator)
    twin, empty = mat.duplicate(copy=True), mat.duplicate()
    mat.shift(2), mat.scale(-3), mat.shift(0.5)
    # −3(A + 2I) + 0.5I
    changed = -3 * dense - 5.5 * np.eye(24)
    assert_allclose(entries(mat), changed, atol=1e-13)
    assert_allclose(entries(mat.copy()), changed, atol=1e-13)
    assert_allclose(gathered(mat.getDiagonal()), np.diag(changed), atol=1e-13)
    assert_allclose(entries(twin), dense, atol=1e-13)
    assert not entries(empty).any()


@pytest.mark.parametrize("shapes", [((2, 2), (4, 4), (3, 3)), ((5, 2), (2, 3)), ((7, 4),)])
def test_transpose_norms_and_conversion_match_the_dense_matrix(shapes, generator):
    mat, dense = random_operator(generator, shapes)
    kinds = PETSc.NormType
    for kind, order in ((kinds.NORM_1, 1), (kinds.INFINITY, np.inf), (kinds.FROBENIUS, "fro")):
        assert mat.norm(kind) == pytest.approx(np.linalg.norm(dense, order))
    assert_allclose(entries(mat.transpose(PETSc.Mat())), dense.T, atol=1e-13)
    for kind in ("aij", "dense"):
        converted = mat.convert(kind, PETSc.Mat())
        assert kind in converted.getType()
        assert_allclose(entries(converted), dense, atol=1e-13)
    mat.transpose()
    assert_allclose(entries(mat), dense.T, atol=1e-13)
    assert "aij" in mat.convert("aij").getType()
    assert_allclose(entries(mat), dense.T, atol=1e-13)


def test_view_prints_the_terms_and_the_shape_on_the_first_process(generator, capfd, comm):
    random_operator(generator)[0].view()
    assert ("3 Kronecker terms on a 2 x 4 x 3 tensor" in capfd.readouterr().out) == (comm.rank == 0)


@pytest.mark.parametrize("sizes", [(12,), (9, 14), (8, 11, 7), (4, 5, 6, 3)])
def test_mass_matrices_are_solved_exactly(sizes, generator):
    pencils = [linear_elements(n) for n in sizes]
    terms = [*laplace_terms(pencils), [-2 * mass for _, mass in pencils]]
    mat, matrix = ks.KroneckerOperator(terms).to_mat(), kron_sum(terms)
    x = generator.normal(size=matrix.shape[0])
    assert_allclose(solve(mat, matrix @ x, ksp_type="preonly")[0], x, atol=1e-10)


@pytest.mark.parametrize("ends", ["dirichlet", "neumann"])
@pytest.mark.parametrize("coefficients", [[np.ones_like], [np.ones_like, lambda t: 0.3 + t]])
def test_cg_takes_few_iterations_with_a_null_space_or_a_nearby_operator(
    ends, coefficients, generator
):
    counts = []
    for n in (8, 24):
        terms = [t for a in coefficients for t in laplace_terms([linear_elements(n, ends, a)] * 3)]
        mat, matrix = ks.KroneckerOperator(terms).to_mat(), kron_sum(terms)
        x = generator.normal(size=matrix.shape[0])
        if ends == "neumann":
            mat.setNullSpace(PETSc.NullSpace().create(constant=True))
            x -= x.mean()
        result, iterations = solve(mat, matrix @ x, ksp_type="cg")
        assert_allclose(result, x, atol=1e-7)
        counts.append(iterations)
    assert max(counts) <= (1 if len(coefficients) == 1 else 20)


def test_pc_of_a_symmetric_operator_is_symmetric_and_definite():
    terms = [
        t for a in (np.exp, np.cos) for t in laplace_terms([linear_elements(4, "neumann", a)] * 2)
    ]
    mat = ks.KroneckerOperator(terms).to_mat()
    inverse = np.array([solve(mat, unit, ksp_type="preonly")[0] for unit in np.eye(25)])
    assert_allclose(inverse, inverse.T, atol=1e-11)
    assert np.linalg.eigvalsh(inverse).min() > 0


def differences(n):
    return n**2 * sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)), sp.identity(n)


@pytest.mark.parametrize("kind", ["python", "aij"])
def test_pc_follows_a_changed_mat(kind, generator):
    terms = laplace_terms([differences(n) for n in (5, 6, 7)])
    mat, x = ks.KroneckerOperator(terms).to_mat(), generator.normal(size=210)
    mat = mat.convert("aij") if kind == "aij" else mat
    ksp = PETSc.KSP().create()
    ksp.setOperators(mat)
    with options(ksp_type="preonly", **PC_OPTIONS):
        ksp.setFromOptions()
    for _ in range(3):
        b, result = mat.createVecs()
        mat.mult(vec_of(mat, x), b)
        ksp.solve(b, result)
        assert_allclose(gathered(result), x, atol=1e-11)
        mat.scale(-2), mat.shift(-7)


def test_ts_may_shift_and_scale_the_mat():
    mat = ks.KroneckerOperator(laplace_terms([differences(7)] * 3)).to_mat()
    mat.scale(-1)
    wave = np.sin(np.pi * np.arange(1, 8) / 8)
    mode = np.einsum("i,j,k", wave, wave, wave).ravel()
    ts, u = PETSc.TS().create(), vec_of(mat, mode)
    ts.setProblemType(PETSc.TS.ProblemType.LINEAR)
    ts.setTimeStep(0.01)
    ts.setRHSFunction(PETSc.TS.computeRHSFunctionLinear)
    ts.setRHSJacobian(PETSc.TS.computeRHSJacobianConstant, mat)
    with options(ts_type="beuler", ts_max_steps=3, ksp_type="preonly", **PC_OPTIONS):
        ts.setFromOptions()
    ts.solve(u)
    # On each of the three axes, the wave's eigenvalue under the second difference is
    # 7²(2 − 2 cos(π/8)). Each step of implicit Euler divides by 1 + 0.01 times their sum.
    rate = 3 * 49 * (2 - 2 * np.cos(np.pi / 8))
    assert_allclose(gathered(u), mode / (1 + 0.01 * rate) ** 3, atol=1e-13)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([], "list of tuples"),
        ([np.eye(2), np.eye(2)], "list of tuples"),
        ([(np.eye(2), np.eye(3)), (np.eye(3), np.eye(2))], "term 1 has matrices of shapes"),
        ([(np.full((2, 2), np.nan),)], "not finite"),
    ],
)
def test_bad_terms_are_refused_with_the_reason(terms, message):
    with pytest.raises(ks.ProblemError, match=message):
        ks.KroneckerOperator(terms)


@pytest.mark.parametrize("size", range(2, 9))
def test_an_axis_may_be_singular_up_to_rounding(size, generator):
    for weight in (1.1, 0.3, 49 / 3):
        difference = np.diff(np.eye(size), axis=0)
        terms = laplace_terms([(weight * difference.T @ difference, np.eye(size))] * 2)
        terms.append((np.eye(size),) * 2)
        x = generator.normal(size=size**2)
        result, _ = solve(
            ks.KroneckerOperator(terms).to_mat(), kron_sum(terms) @ x, ksp_type="preonly"
        )
        assert_allclose(result, x, atol=1e-12)


def test_sums_of_mats_match_the_dense_sums(generator):
    (a, dense_a), (b, dense_b) = random_operator(generator), random_operator(generator)
    assert_allclose(entries(a + a - b), 2 * dense_a - dense_b, atol=1e-12)


def test_a_mat_with_other_rows_cannot_be_added():
    tall, flat = (ks.KroneckerOperator([(np.ones((rows, 3)),)]).to_mat() for rows in (2, 1))
    with pytest.raises(ks.ProblemError, match="of its shape"):
        tall.axpy(1, flat)


@pytest.mark.parametrize("block_size", [2, 5, 32])
@pytest.mark.parametrize("skewness", [0, 1, 1e4], ids=["real", "pairs", "lopsided pairs"])
def test_recursion_matches_a_dense_solve_for_every_kind_of_leaf(skewness, block_size, generator):
    def pencil(n):
        turns = np.diag(np.arange(1, n) % 2, 1)
        form = np.diag(3.0 + np.arange(n) // 2) + np.triu(generator.normal(size=(n, n)), 2)
        form += skewness * turns - turns.T / skewness if skewness else np.diag(np.arange(n))
        return form, np.eye(n)

    terms = laplace_terms([pencil(n) for n in (9, 8, 7)])
    matrix, x = kron_sum(terms), generator.normal(size=9 * 8 * 7)
    settings = {"pc_laplace_method": "recursive", "pc_laplace_block_size": block_size}
    mat = ks.KroneckerOperator(terms).to_mat()
    result, _ = solve(mat, matrix @ x, ksp_type="preonly", **settings)
    size = abs(matrix).max() * np.abs(result).max()
    assert_allclose(matrix @ result, matrix @ x, atol=1e-13 * size)
