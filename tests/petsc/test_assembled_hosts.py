"""The PC of an assembled matrix within PETSc: its view, its grid, and outer solvers."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from grid_problems import coordinates, laplacian, on_faces, species, with_fixed_points
from hosts import (
    PC_OPTIONS,
    applied,
    gathered,
    ksp_for,
    on_dmda,
    options,
    refusal,
    solve,
    vec_of,
    without_dm,
)
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec.petsc.runtime import PETSc

pytestmark = pytest.mark.processes(2, 3)

SIZES = 13, 10, 12


def varying(*p):
    return 2 + np.sin(3 * p[0] * p[1])


@pytest.fixture
def view(shared_path, comm):
    def text_of(ksp):
        viewer = PETSc.Viewer().createASCII(str(shared_path / "view.txt"))
        ksp.view(viewer)
        viewer.destroy()
        return comm.bcast((shared_path / "view.txt").read_text() if comm.rank == 0 else None)

    return text_of


def test_the_view_gives_the_error_that_the_pc_makes(view):
    assert "exact solver" in view(ksp_for(on_dmda(laplacian(SIZES, "dirichlet"), SIZES)[0]))
    matrix = laplacian(SIZES, "dirichlet", varying)
    mat, natural = on_dmda(matrix, SIZES)
    text = view(ksp := ksp_for(mat))
    x = sp.linalg.spsolve(matrix.tocsc(), np.ones(matrix.shape[0]))[natural]
    error = np.linalg.norm(applied(ksp.pc, np.ones(len(x))) - x) / np.linalg.norm(x)
    assert "exact solver" not in text
    assert error / 3 < float(re.search(r"measured error (\S+)", text)[1]) < 3 * error


@pytest.mark.parametrize("amount", [1, 1e-6])
def test_preonly_refuses_an_inexact_fit(amount):
    sizes = 200, 150
    matrix = laplacian(sizes, "dirichlet", lambda *p: 1 + amount * varying(*p))
    assert "preonly needs an exact PC" in refusal(on_dmda(matrix, sizes)[0], ksp_type="preonly")


@pytest.mark.parametrize("prefix", ["poisson_ksp_", "my_sub_"])
def test_a_prefix_does_not_excuse_preonly(prefix):
    mat, _ = on_dmda(laplacian(SIZES, "dirichlet", varying), SIZES)
    ksp, (x, b) = ksp_for(mat), mat.createVecs()
    ksp.setOptionsPrefix(prefix), ksp.setType("preonly"), b.set(1)
    with pytest.raises((ks.ProblemError, PETSc.Error)):
        ksp.solve(b, x)


def test_preonly_refuses_a_matrix_that_has_become_inexact():
    mat, _ = on_dmda(laplacian(SIZES, "dirichlet"), SIZES)
    ksp, (x, b) = ksp_for(mat, ksp_type="preonly"), mat.createVecs()
    b.setRandom()
    ksp.solve(b, x)
    mat.setDiagonal(100 * b, addv=True)
    with pytest.raises((ks.ProblemError, PETSc.Error)):
        ksp.solve(b, x)


def test_the_decompositions_are_kept_after_a_shift_or_a_small_change(view, generator):
    matrix = laplacian(SIZES, "dirichlet", lambda *p: np.prod([1 + 9 * x**2 for x in p], axis=0))
    mat, _ = on_dmda(laplacian(SIZES, "dirichlet"), SIZES)
    ksp, (x, b) = ksp_for(mat), mat.createVecs()
    b.set(1)

    def decompositions():
        ksp.solve(b, x)
        assert (b - mat * x).norm() < 1e-8 * b.norm()
        return int(re.search(r"decompositions so far: (\d+)", view(ksp))[1])

    mat.scale(0.3), mat.shift(40)
    assert (decompositions(), ksp.getIterationNumber()) == (1, 1)
    mat.setDiagonal(vec_of(mat, generator.random(matrix.shape[0])), addv=True)
    assert decompositions() == 1
    on_dmda(matrix, SIZES)[0].copy(mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    assert (decompositions(), ksp.getIterationNumber()) == (2, 1)


def test_uniform_axes_get_fast_transforms_and_the_other_gets_banded_solves(view):
    sizes = 128, 300
    text = view(ksp_for(on_dmda(laplacian(sizes, "dirichlet", lambda x, y: 1 + 0 * x), sizes)[0]))
    assert "fast sine transform" in text and "banded solves" in text
    graded = sp.kronsum(laplacian(sizes[:1]), laplacian(sizes[1:], "dirichlet", lambda y: 1 + y))
    text = view(ksp_for(on_dmda(graded.tocsr(), sizes)[0]))
    assert "x: fast cosine transform" in text and "y: banded solves" in text


@pytest.mark.parametrize("sizes", [(40,), (13, 10), SIZES], ids=str)
@pytest.mark.parametrize("dof", [1, 2])
@pytest.mark.parametrize("ordering", ["natural", "DMDA"])
def test_the_sparsity_shows_the_grid(sizes, dof, ordering, generator, comm):
    matrix = laplacian(sizes, "dirichlet")
    matrix = species(matrix, [1, 3], [[2, -1], [-1, 2]]) if dof == 2 else matrix
    rows = None
    if ordering == "DMDA":
        on_grid, natural = on_dmda(matrix, sizes, proc_sizes=[comm.size, 1, 1][: len(sizes)])
        matrix, rows = matrix[natural][:, natural], on_grid.getLocalSize()[0]
    x = generator.normal(size=matrix.shape[0])
    assert_allclose(
        solve(without_dm(matrix, rows), matrix @ x, ksp_type="preonly")[0], x, atol=1e-9
    )


def test_a_swapped_grid_is_named_and_mended(comm, recwarn):
    mat = without_dm(laplacian((13, 10), "dirichlet"))
    assert solve(mat, np.ones(130), pc_laplace_grid="10,13")[1] == 1
    assert comm.rank > 0 or "whose 13 x 10 grid is used" in str(recwarn.pop(UserWarning).message)


@pytest.mark.parametrize("cut_axis", range(3))
@pytest.mark.parametrize("outer", ["bjacobi", "asm", "redundant"])
def test_the_pc_serves_inside_another(outer, cut_axis, generator, comm):
    matrix = laplacian(SIZES, "dirichlet")
    proc_sizes = [comm.size if axis == cut_axis else 1 for axis in range(3)]
    mat, natural = on_dmda(matrix, SIZES, proc_sizes=proc_sizes)
    x = generator.normal(size=matrix.shape[0])

    def iterations_with(**inner):
        with options("host_redundant_" if outer == "redundant" else "host_sub_", **inner):
            result, iterations = solve(mat, (matrix @ x)[natural], pc_type=outer)
        assert_allclose(result, x[natural], atol=1e-7)
        return iterations

    assert iterations_with(**PC_OPTIONS) <= iterations_with(pc_type="lu") + 1


def solve_obstacle_problem(method, **settings):
    sizes = 21, 18
    mat, natural = on_dmda(with_fixed_points(laplacian(sizes) / 400, on_faces(sizes)), sizes)
    x, y = coordinates(sizes)
    load = vec_of(mat, -0.1 * ~on_faces(sizes)[natural])
    lower = vec_of(mat, (-1 - 0.01 * (x + y))[natural])
    upper, u = lower.duplicate(), lower.duplicate()
    upper.set(PETSc.INFINITY), u.set(0)

    def residual(snes, u, result):
        mat.mult(u, result)
        result.axpy(-1, load)

    snes = PETSc.SNES().create()
    snes.setFunction(residual, u.duplicate())
    snes.setJacobian(lambda snes, u, J, P: mat.copy(P) and None, mat.duplicate())
    snes.setVariableBounds(lower, upper)
    with options(snes_type=method, snes_rtol=1e-11, ksp_rtol=1e-10, **settings):
        snes.setFromOptions()
    snes.solve(None, u)
    assert snes.getConvergedReason() > 0
    return gathered(u)


def test_an_obstacle_problem_works_with_all_its_rows_and_is_explained_without():
    reference = solve_obstacle_problem("vinewtonrsls", pc_type="jacobi")
    assert_allclose(solve_obstacle_problem("vinewtonssls", **PC_OPTIONS), reference, atol=1e-7)
    with pytest.raises((ks.ProblemError, PETSc.Error)) as caught:
        solve_obstacle_problem("vinewtonrsls", **PC_OPTIONS)
    assert "vinewtonssls keeps them all" in f"{caught.value} {caught.value.__cause__}"
