"""Complex Mats and Vecs as a host sees them, on either kind of PETSc, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from hosts import (
    applied,
    cell_centred,
    kron_sum,
    ksp_for,
    laplace_terms,
    linear_elements,
    on_dmda,
    solve,
)
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec.cli.info import print_info
from kronspec.petsc.runtime import PETSc

pytestmark = pytest.mark.processes(2, 3)

SIZES = 9, 7, 8
SQUARE = [(0, np.pi)] * 2


@pytest.fixture
def is_complex():
    return np.dtype(PETSc.ScalarType).kind == "c"


@pytest.fixture
def complex_petsc(is_complex):
    if not is_complex:
        pytest.skip("needs a complex PETSc")


def random(generator, *shape):
    return generator.normal(size=shape) + 1j * generator.normal(size=shape)


def as_held(matrix):
    """A complex matrix as PETSc has it: a real one has [[a, −b], [b, a]] for a + ib."""
    if np.dtype(PETSc.ScalarType).kind == "c":
        return matrix
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def entries(mat, operation="mult"):
    """The matrix of one of a Mat's products, column by column."""
    x, y = mat.createVecs() if operation == "mult" else mat.createVecs()[::-1]
    columns = []
    for unit in np.eye(x.getSize()):
        x.setArray(unit[slice(*x.getOwnershipRange())])
        getattr(mat, operation)(x, y)
        columns.append(y.array.copy())
    return np.vstack(mat.comm.tompi4py().allgather(np.transpose(columns)))


def random_operator(generator, shapes=((3, 3), (4, 4))):
    terms = [[random(generator, *shape) for shape in shapes] for _ in range(2)]
    terms.append([sp.csr_matrix(np.triu(matrix.real)) for matrix in terms[0]])
    return ks.KroneckerOperator(terms), kron_sum(terms).toarray()


@pytest.mark.parametrize("shapes", [((3, 3), (4, 4)), ((5, 2), (2, 3))])
def test_products_norms_and_conversion_match_the_dense_matrix(shapes, generator):
    operator, dense = random_operator(generator, shapes)
    mat, held = operator.to_mat(), as_held(dense)
    assert operator.shape == dense.shape and mat.getSize() == held.shape
    assert_allclose(entries(mat), held, atol=1e-13)
    assert_allclose(entries(mat, "multTranspose"), held.T, atol=1e-13)
    assert_allclose(entries(mat, "multHermitian"), held.T.conj(), atol=1e-13)
    kinds = PETSc.NormType
    for kind, order in ((kinds.NORM_1, 1), (kinds.INFINITY, np.inf), (kinds.FROBENIUS, "fro")):
        assert mat.norm(kind) == pytest.approx(np.linalg.norm(held, order))
    assert_allclose(entries(mat.transpose(PETSc.Mat())), held.T, atol=1e-13)
    for kind in ("aij", "dense"):
        assert_allclose(entries(mat.convert(kind, PETSc.Mat())), held, atol=1e-13)


def test_scale_shift_and_axpy_take_complex_numbers(generator, comm):
    (first, a), (second, b) = random_operator(generator), random_operator(generator)
    mat = first.to_mat()
    twin, empty = mat.duplicate(copy=True), mat.duplicate()
    mat.shift(2j), mat.scale(1 - 3j), mat.axpy(0.5j, second.to_mat()), mat.shift(1)
    changed = as_held((1 - 3j) * (a + 2j * np.eye(12)) + 0.5j * b + np.eye(12))
    assert_allclose(entries(mat), changed, atol=1e-12)
    assert_allclose(np.hstack(comm.allgather(mat.getDiagonal().array)), np.diag(changed))
    assert_allclose(entries(twin), as_held(a), atol=1e-13)
    assert not entries(empty).any()


def test_axpy_from_c_passes_the_whole_factor(generator, is_complex):
    (first, a), (second, b) = random_operator(generator), random_operator(generator)
    mat, factor = first.to_mat(), 2 - 3j if is_complex else 2.0
    PETSc.Mat.axpy(mat, factor, second.to_mat())
    assert_allclose(entries(mat), as_held(a + factor * b), atol=1e-12)


def test_a_real_mat_becomes_complex_only_on_a_complex_petsc(generator, is_complex):
    other, b = random_operator(generator)
    mat = ks.KroneckerOperator([(np.eye(3), np.eye(4))]).to_mat()
    if is_complex:
        mat.scale(1j), mat.shift(2j), mat.axpy(1, other.to_mat())
        assert_allclose(entries(mat), 3j * np.eye(12) + b, atol=1e-13)
        return
    for change in (mat.scale, mat.shift, lambda factor: mat.axpy(factor, mat.copy())):
        with pytest.raises(ks.ProblemError, match="on a real PETSc"):
            change(1j)
    with pytest.raises(ks.ProblemError, match="of its shape"):
        mat.axpy(1, other.to_mat())


@pytest.mark.parametrize("kind", ["python", "aij"])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_pc_inverts_a_complex_kronecker_sum(kind, transposed, generator):
    pencils = [(random(generator, n, n), np.eye(n) + 0.1 * random(generator, n, n)) for n in (4, 5)]
    (a, m), (b, n) = pencils
    # The masses show only up to complex factors.
    terms = [(a, 1j * n), ((2 - 1j) * m, b), (3j * m, (1 + 1j) * n)]
    mat, held = ks.KroneckerOperator(terms).to_mat(), as_held(kron_sum(terms).toarray())
    mat = mat.convert("aij") if kind == "aij" else mat
    x = random(generator, 20).view(PETSc.ScalarType)
    rhs = (held.T if transposed else held) @ x
    assert_allclose(solve(mat, rhs, transposed, ksp_type="preonly")[0], x, atol=1e-11)


def test_the_pc_follows_a_complex_shift_and_scaling(generator):
    terms = laplace_terms([(1j * linear_elements(n)[0], sp.identity(n - 1)) for n in (5, 6)])
    mat, x = ks.KroneckerOperator(terms).to_mat(), random(generator, 20).view(PETSc.ScalarType)
    mat.shift(3 - 1j), mat.scale(2 + 1j)
    held = as_held((2 + 1j) * (kron_sum(terms).toarray() + (3 - 1j) * np.eye(20)))
    assert_allclose(solve(mat, held @ x, ksp_type="preonly")[0], x, atol=1e-12)


@pytest.mark.parametrize("mat_type", ["shell", "aij"])
@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_a_solver_lends_its_parts_and_a_real_one_gives_real_fields(factor, mat_type):
    """The solution is sin x sin y. The convection gives the pencil complex eigenvalues."""
    source = lambda x, y: (2 * factor * np.sin(x) + 40 * np.cos(x)) * np.sin(y)
    operator, options = -factor * ks.laplacian(2) + 40 * ks.Dx, {"kronspec_mat_type": mat_type}
    with ks.Solver(operator, box=SQUARE, degree=18, options=options) as solver:
        b, x = solver.rhs(source), solver.mat.createVecRight()
        solver.ksp.solve(b, x)
        assert (solver.mat @ x - b).norm() < 1e-13 * b.norm()
        for u in (solver.field(x), solver.solve(source)):
            assert u(1.0, 2.0) == pytest.approx(np.sin(1) * np.sin(2), abs=1e-12)
            assert np.iscomplexobj(u(1.0, 2.0)) == np.iscomplexobj(factor)


def test_a_real_solver_lends_complex_data_only_on_a_complex_petsc(is_complex):
    source = lambda x, y: 2j * np.sin(x) * np.sin(y)
    with ks.Solver(-ks.laplacian(2), box=SQUARE, degree=18) as solver:
        if not is_complex:
            with pytest.raises(ks.ProblemError, match="Mat is real"):
                solver.rhs(source)
            return
        x = solver.mat.createVecRight()
        solver.ksp.solve(solver.rhs(source), x)
        assert solver.field(x)(1.0, 2.0) == pytest.approx(1j * np.sin(1) * np.sin(2), abs=1e-12)


def test_real_problems_have_real_eigenvalues_and_states():
    """sin kx has the eigenvalue k², and a step of implicit Euler divides it by 1 + k² dt."""
    line = {"box": SQUARE[:1]}
    values, modes = ks.eigs(-(ks.Dx**2), 3, **line)
    assert_allclose(values, [1, 4, 9])
    (exact,), (stepped,) = (ks.evolve(ks.Dx**2, np.sin, [1], dt=dt, **line) for dt in (None, 1))
    assert_allclose([exact(1.0), stepped(1.0)], np.sin(1) * np.array([np.exp(-1), 1 / 2]))
    assert not any(map(np.iscomplexobj, [values, *(u(1.0) for u in (*modes, exact, stepped))]))


def test_info_names_the_scalar_type(is_complex, capsys):
    assert print_info() == 0
    assert f"{'complex' if is_complex else 'real'} double precision" in capsys.readouterr().out


def second_difference(n, weights=1.0):
    difference = n * (sp.eye(n + 1, n) - sp.eye(n + 1, n, -1))
    return difference.T @ sp.diags(weights * np.ones(n + 1)) @ difference


def helmholtz(shift=-150.0, a=lambda *p: 1.0):
    return cell_centred(SIZES, ["neumann"] * 3, a) + shift * sp.identity(np.prod(SIZES))


def with_impedance_faces():
    z, _, x = np.indices(SIZES[::-1]).reshape(3, -1)
    return helmholtz() - 12j * sp.diags(9.0 * (x == 0) + 8.0 * (z == SIZES[2] - 1))


def with_absorbing_layers():
    """The symmetric form, whose rows are scaled by the product of the axes' stretchings."""
    stretching = lambda x: 1 + 40j * np.maximum(abs(x - 0.5) - 0.25, 0) ** 2
    pencils = [
        (
            second_difference(n, 1 / stretching(np.arange(n + 1) / n)),
            sp.diags(stretching((np.arange(n) + 0.5) / n)),
        )
        for n in SIZES[::-1]
    ]
    return kron_sum(laplace_terms(pencils)) - 150 * kron_sum([[mass for _, mass in pencils]])


def with_bloch_faces():
    pencils = []
    for n, angle in zip(SIZES[::-1], (0.0, 1.0, 2.5)):
        corner = n**2 * np.exp(1j * angle) * sp.eye(n, n, n - 1)
        pencils.append((second_difference(n) - corner - corner.T.conj(), sp.identity(n)))
    return kron_sum(laplace_terms(pencils))


def with_fixed_face():
    fixed = np.arange(np.prod(SIZES)) % SIZES[0] == 0
    return sp.diags(1.0 * ~fixed) @ helmholtz(-150 - 30j) + sp.diags((1 + 2j) * fixed)


def varying(x, y, z):
    return 2 + np.sin(3 * x * y + z)


@pytest.mark.usefixtures("complex_petsc")
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("build", "most"),
    [
        pytest.param(helmholtz, 1, id="real"),
        pytest.param(lambda: helmholtz(-150 - 30j), 1, id="imaginary shift"),
        pytest.param(lambda: 1j * helmholtz(), 1, id="imaginary"),
        pytest.param(with_impedance_faces, 1, id="impedance"),
        pytest.param(with_absorbing_layers, 1, id="layers"),
        pytest.param(with_bloch_faces, 1, id="Bloch"),
        pytest.param(with_fixed_face, 1, id="fixed rows"),
        pytest.param(lambda: helmholtz(50j, lambda *p: 1 + 1j * varying(*p)), 12, id="varying"),
        pytest.param(
            lambda: (
                (1 + 1j) * kron_sum(laplace_terms([linear_elements(n + 1) for n in SIZES[::-1]]))
            ),
            1,
            id="trilinear",
        ),
    ],
)
def test_the_pc_solves_a_complex_hosts_matrix(build, most, transposed, generator):
    matrix = build().tocsr()
    mat, natural = on_dmda(matrix, SIZES)
    x = random(generator, matrix.shape[0])
    rhs = (matrix.T if transposed else matrix) @ x
    result, iterations = solve(mat, rhs[natural], transposed)
    assert_allclose(result, x[natural], atol=2e-7)
    assert iterations <= most


@pytest.mark.usefixtures("complex_petsc")
def test_the_pc_of_a_hermitian_matrix_is_hermitian(generator):
    mat, _ = on_dmda((with_bloch_faces() + helmholtz(0, varying)).tocsr(), SIZES)
    x, y = random(generator, 2, np.prod(SIZES))
    image_x, image_y = (applied(ksp_for(mat).pc, z) for z in (x, y))
    assert np.vdot(y, image_x) == pytest.approx(np.vdot(image_y, x), rel=1e-11)
    assert solve(mat, x, ksp_type="cg")[1] <= 15
