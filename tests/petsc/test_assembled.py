"""The PC on assembled matrices, chosen by options alone."""

import dmda_diffusion
import numpy as np
import pytest
import scipy.sparse as sp
from grid_problems import laplacian, species, with_fixed_rows
from hosts import (
    PC_OPTIONS,
    cell_centred,
    gathered,
    iterations_for,
    kron_sum,
    laplace_terms,
    on_dmda,
    options,
    refusal,
    solve,
    without_dm,
)
from numpy.testing import assert_allclose

from kronspec.petsc.runtime import PETSc

pytestmark = pytest.mark.processes(2, 3)

SIZES = 13, 10, 12


@pytest.mark.parametrize("axis", range(3))
def test_the_pc_is_exact_on_any_process_grid(axis, comm, generator):
    da = {"proc_sizes": [comm.size if k == axis else 1 for k in range(3)]}
    assert iterations_for(cell_centred(SIZES, ["dirichlet"] * 3), SIZES, generator, da=da) == 1


@pytest.mark.parametrize(
    "ends",
    [
        ["neumann"] * 3,
        ["periodic"] * 3,
        ["periodic", "neumann", "dirichlet"],
        ["neumann", "periodic"],
    ],
    ids="-".join,
)
@pytest.mark.parametrize(
    ("a", "most"),
    [
        (lambda *p: 1.0, 1),
        (lambda *p: np.exp(np.sin(2 * np.pi * p[0]) + np.cos(2 * np.pi * p[1])), 1),
        (lambda *p: 2 + np.sin(2 * np.pi * (p[0] + p[-1])), 16),
    ],
    ids=["constant", "separable", "general"],
)
def test_cg_on_cell_centred_grids_takes_few_iterations(ends, a, most, generator):
    sizes = SIZES[: len(ends)]
    da = {"boundary_type": ["periodic" if end == "periodic" else "none" for end in ends]}
    matrix, singular = cell_centred(sizes, ends, a), "dirichlet" not in ends
    assert iterations_for(matrix, sizes, generator, singular, da, ksp_type="cg") <= most


@pytest.mark.parametrize(("a", "most"), [(lambda *p: 1.0, 1), (dmda_diffusion.varying, 6)])
def test_dirichlet_rows_are_set_aside(a, most):
    da = PETSc.DMDA().create(sizes=(25, 21, 23), stencil_width=1)
    mat, b = dmda_diffusion.assemble(da, a)
    x, iterations = solve(mat, gathered(b), ksp_type="cg")
    assert_allclose(x, solve(mat, gathered(b), ksp_type="cg", pc_type="jacobi")[0], atol=1e-9)
    assert iterations <= most


@pytest.mark.parametrize("transposed", [False, True])
def test_the_pc_is_exact_for_convection_with_scaled_rows_and_dirichlet_columns(
    transposed, generator
):
    pencils = [
        (sp.diags([-1.9, 2.0, -0.1], [-1, 0, 1], (n, n)), sp.identity(n)) for n in SIZES[::-1]
    ]
    z, _, x = np.indices(SIZES[::-1]).reshape(3, -1)
    matrix = sp.diags(generator.uniform(1, 9, len(x))) @ kron_sum(laplace_terms(pencils))
    matrix = with_fixed_rows(matrix, (x == 0) | (x == 12) | (z == 0))
    assert iterations_for(matrix, SIZES, generator, transposed=transposed) == 1


def test_the_pc_is_exact_on_a_sub_communicator(comm, generator):
    part = comm.Split(comm.rank % 2)
    sizes = (9, 8 + comm.rank % 2)
    assert (
        iterations_for(cell_centred(sizes, ["dirichlet"] * 2), sizes, generator, da={"comm": part})
        == 1
    )


def test_an_option_gives_the_grid(generator):
    matrix = cell_centred(SIZES, ["dirichlet", "neumann", "periodic"])
    x = generator.normal(size=matrix.shape[0])
    result, _ = solve(
        without_dm(matrix), matrix @ x, pc_laplace_grid="13,10,12", ksp_type="preonly"
    )
    assert_allclose(result, x, atol=1e-11)


def test_what_it_cannot_handle_is_explained():
    mat = without_dm(cell_centred((4, 5), ["dirichlet"] * 2))
    assert "has 16 points, but the matrix has 20 rows" in refusal(mat, pc_laplace_grid="4,4")
    assert "type normal" in refusal(PETSc.Mat().createNormal(mat))
    saddle = species(laplacian((6, 5), "dirichlet"), [1, 0], [[0, 1], [1, 0]])
    saddle += sp.kron(sp.diags(np.arange(30.0)), [[0, 9], [9, 0]])
    assert "PCFIELDSPLIT" in refusal(on_dmda(saddle.tocsr(), (6, 5))[0])
    assert "no row of zeros" in refusal(PETSc.DMDA().create(sizes=(6, 6)).createMat())
    mat.shift(np.nan)
    assert "not finite" in refusal(mat)


def test_the_pc_follows_a_changing_jacobian_inside_snes():
    da = PETSc.DMDA().create(sizes=(11, 12, 13), stencil_width=1)
    diffusion, inside = dmda_diffusion.assemble(da, lambda *p: 1.0)

    def residual(snes, u, result):
        diffusion.mult(u, result)
        result.array[:] += inside.array * (500 * u.array_r**3 - 100)

    def jacobian(snes, u, J, P):
        diffusion.copy(P)
        P.setDiagonal(1500 * inside * u * u, addv=True)
        P.assemble()

    results = []
    for choice in (PC_OPTIONS, {"pc_type": "jacobi"}):
        snes, u = PETSc.SNES().create(), da.createGlobalVec()
        snes.setDM(da.clone())
        snes.setFunction(residual, u.duplicate())
        snes.setJacobian(jacobian, diffusion.duplicate())
        with options(snes_rtol=1e-12, **choice):
            snes.setFromOptions()
        snes.solve(None, u)
        results.append((gathered(u), snes.getLinearSolveIterations()))
    assert_allclose(results[0][0], results[1][0], atol=1e-10)
    assert results[0][1] < results[1][1] / 2


def test_the_pc_is_exact_with_dirichlet_values_by_penalty(generator):
    on_face = np.arange(np.prod(SIZES)) % SIZES[0] == 0
    matrix = cell_centred(SIZES, ["neumann"] * 3) + sp.diags(1e30 * on_face)
    assert iterations_for(matrix.tocsr(), SIZES, generator) == 1


def test_the_pc_is_exact_on_the_blocks_of_a_fieldsplit():
    da = PETSc.DMDA().create(sizes=(9, 8), dof=2, stencil_width=1)
    single, _ = on_dmda(cell_centred((9, 8), ["dirichlet"] * 2), (9, 8))
    pointers, indices, entries = single.getValuesCSR()
    rows = sp.kron(
        sp.csr_matrix((entries, indices, pointers), (len(pointers) - 1, 72)), np.diag([1, 2]), "csr"
    )
    mat = da.createMat()
    mat.setValuesCSR(
        rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    )
    mat.assemble()
    ksp = PETSc.KSP().create()
    ksp.setDM(da)
    ksp.setDMActive(False) if PETSc.Sys.getVersion() < (3, 25) else ksp.setDMActive(
        PETSc.KSP.DMActive.ALL, False
    )
    ksp.setOperators(mat)
    blocks = {f"fieldsplit_{k}_{name}": value for k in (0, 1) for name, value in PC_OPTIONS.items()}
    x, b = mat.createVecs()
    b.set(1)
    with options(
        pc_type="fieldsplit",
        pc_fieldsplit_0_fields=0,
        pc_fieldsplit_1_fields=1,
        ksp_rtol=1e-10,
        **blocks,
    ):
        ksp.setFromOptions()
        ksp.solve(b, x)
    assert ksp.getIterationNumber() == 1 and (b - mat * x).norm() < 1e-10
