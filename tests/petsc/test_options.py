"""Every solve obeys the options database, and one solver's options reach no other."""

import cases
import pytest
from launch import run

import kronspec as ks
from kronspec.petsc.runtime import PETSc

SOLVE = """
u = ks.solve(-ks.laplacian() + 100 * ks.Dy, 1, degree=(8, 60, 8), options={"ksp_type": "cgs"})
print(f"method: {u.report.method}")  # in one write, which another process cannot split
"""
IMPORTS = {
    "alone": "import kronspec as ks",
    "petsc first": "from petsc4py import PETSc; import kronspec as ks",
    "petsc last": "import kronspec as ks; from petsc4py import PETSc",
}


@pytest.mark.parametrize(("order", "processes"), list(zip(IMPORTS, (2, 1, 1))))
def test_command_line_overrides_the_dict(order, processes):
    flags = "-ksp_type", "bcgs", "-ksp_monitor", "-ksp_view", "-log_view"
    out = run("-c", IMPORTS[order] + SOLVE, *flags, processes=processes).stdout
    for text in ("method: bcgs", "KSP Residual norm", "KronRHS", "PCApply", "3 Kronecker terms"):
        assert text in out
    # Degrees 8 and 60, less two conditions each, leave 7 and 59 unknowns.
    assert "axis 0, size 7: diagonal (eigenvalue condition number" in out
    assert "axis 1, size 59: recursive (eigenvalue condition number" in out


def test_options_stay_with_their_solver():
    first = ks.Solver(ks.laplacian(), degree=8, options={"ksp_type": "bcgs"})
    second = ks.Solver(ks.laplacian(), degree=8)
    assert (first.ksp.getType(), second.ksp.getType()) == ("bcgs", "preonly")
    assert not PETSc.Options().hasName("ksp_type")


def test_prefix_selects_the_options():
    database = PETSc.Options()
    database["heat_ksp_type"] = "fgmres"
    try:
        assert "fgmres" in cases.POISSON.solve(degree=12, options_prefix="heat_").report.method
        assert "direct" in cases.POISSON.solve(degree=12).report.method
    finally:
        del database["heat_ksp_type"]


@pytest.mark.processes(2)
@pytest.mark.parametrize("case", [cases.POISSON, cases.ROOT_HELMHOLTZ, cases.ALL_NEUMANN])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "bicg"},
        {"ksp_type": "fgmres"},
        {"pc_type": "jacobi"},
        {"pc_type": "none"},
        {"kronspec_mat_type": "aij"},
        {"kronspec_mat_type": "aij", "pc_type": "redundant"},
    ],
    ids=str,
)
def test_other_solvers_give_the_same_answer(case, options):
    difference = case.solve(degree=10, options=options) - case.solve(degree=10)
    assert difference.norm() < 1e-11


def test_an_assembled_matrix_with_lu_solves_directly():
    u = cases.POISSON.solve(degree=20, options={"kronspec_mat_type": "aij", "pc_type": "lu"})
    assert u.report.method.startswith("direct (lu)")
    assert cases.POISSON.error(u) < 2e-14


@pytest.mark.processes(2)
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_max_it": 2},
        {"ksp_type": "preonly"},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_max_it": 1, "ksp_norm_type": "none"},
    ],
    ids=str,
)
def test_an_unconverged_answer_is_an_error(options):
    with pytest.raises(ks.ConvergenceError, match="did not converge"):
        cases.RANK_TWO_DIFFUSION.solve(degree=12, options=options)


def test_a_loose_rtol_is_obeyed_and_reported():
    with pytest.warns(ks.AccuracyWarning, match="linear solver stopped short"):
        u = cases.RANK_TWO_DIFFUSION.solve(degree=20, options={"ksp_rtol": 1e-4})
    assert 0.01 < u.report.error_estimate / cases.RANK_TWO_DIFFUSION.error(u) < 100


@pytest.mark.processes(2)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_type": "gmers"}, "gmers"),
        ({"pc_type": "lu"}, "kronspec_mat_type aij"),
        ({"pc_laplace_method": "fast"}, "auto or recursive or diagonal"),
        ({"pc_laplace_method": "diagonal"}, "condition number"),
        ({"kronspec_mat_type": "dense"}, "shell or aij"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ks.ProblemError, match=message):
        cases.convection(100).solve(degree=60, options=options)


def test_importing_leaves_petsc_to_the_host():
    script = (
        "import sys, kronspec as ks, petsc4py\n"
        "assert 'petsc4py.PETSc' not in sys.modules\n"
        "petsc4py.init(['host', '-ksp_type', 'bcgs'])\n"
        "print(ks.solve(ks.laplacian(), 0, degree=4).report.method)"
    )
    assert run("-c", script).stdout.startswith("bcgs")


@pytest.mark.parametrize("processes", [1, 2])
def test_objects_may_be_alive_at_exit(processes):
    script = """
import numpy as np, kronspec as ks
solver = ks.Solver(ks.laplacian(), degree=8)
mat = ks.KroneckerOperator([(np.eye(2),)]).to_mat()
print(solver.solve(0).report.method)
"""
    assert run("-c", script, "-log_view", processes=processes).stdout.startswith("direct")


def test_a_deprecated_name_does_not_stay_behind():
    before = PETSc.Options().getAll()
    (u,) = ks.evolve(ks.Dx**2, 0, [1], dt=0.1, box=[(0, 1)], options={"ts_dt": 0.5})
    assert u.report.iterations == 2
    assert PETSc.Options().getAll() == before
