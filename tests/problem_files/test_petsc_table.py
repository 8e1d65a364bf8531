"""What [petsc] may hold. A refused option is only ever read here, and never given to PETSc."""

import pytest
from launch import run

import kronspec as ks
from kronspec.problem_files.problem import read_problem

HEAD = 'equation = "-u_xx = 1"\nbox = [[0, 1]]\n[petsc]\n'
PREFIXES = ["", "-", "st_", "error_", "low_order_sub_", "fieldsplit_u_", "mg_levels_1_"]


def options_of(lines):
    return read_problem("p.toml", (HEAD + lines).encode()).petsc


def spellings(line):
    name, value = line.split(" = ")
    return [f"{case(p + name)} = {value}" for p in PREFIXES for case in (str.lower, str.upper)]


VIEWER_VALUES = """
    ascii:notes.txt :notes.txt notes true 1 :STDOUT ascii: binary draw socket saws hdf5:u.h5
    ::draw_lg draw::ascii_info :notes.txt:ascii_info ::ascii_info,:notes.txt :stdout.txt
"""
FLAGS = """
    history info log log_all log_trace log_mpe log_perfstubs ts_save_trajectory start_in_debugger
    on_error_attach_debugger stop_for_debugger python saws_options prefix_pop ksp_monitor_lg_range
    ksp_gmres_krylov_monitor ksp_plot_eigenvalues ts_monitor_draw_solution pc_mg_dump_binary
    ts_monitor_lg_ksp_iterations pc_mg_dump_matlab mat_factor_dump_on_error draw_save
    ts_monitor_solution_vtk mpi_linear_solver_server ksp_option_of_a_later_release
"""
TAKING_NAMES = """
    options_file options_file_yaml options_string_yaml alias prefix_push dll_append dll_prepend
    display debug_terminal on_error_emacs ts_trajectory_dirname ts_trajectory_type citations
    mat_mumps_ooc_tmpdir viewer_binary_filename viewer_socket_machine snes_mf_noise_file
    ksp_monitor_python ksp_python_type mat_python_type pc_python_type mat_partitioning_view
    ksp_gmres_parameter_of_a_later_release
"""
REFUSED = [
    *(f'ksp_monitor = "{value}"' for value in VIEWER_VALUES.split()),
    *(f"{name} = true" for name in FLAGS.split()),
    *(f'{name} = "side"' for name in TAKING_NAMES.split()),
    'pc_python_type = "side.py:X"',
    'pc_python_type = "kronspec.LaplaceLikePC,side.X"',
    'pc_python_type = "kronspec.cli.main"',
    'ksp_type = "python"',
    'ts_type = "Python"',
    'pc_factor_mat_solver_type = "matlab"',
    'ksp_type = "gmres -history"',
    'ksp_type = "gmres\\n-history"',
    'ksp_type = "-history"',
    "ksp_type = \"'gmres'\"",
    'ksp_type = "side.so:create"',
    'ksp_rtol = "-info"',
    'ksp_rtol = [1, "-history"]',
    "ksp_monitor = [true]",
    "eps_error_relative = 1",
    'log_view = ":log.txt"',
    "mat_mumps_icntl_3 = 7",
    "mat_mumps_icntl_22 = 1",
]


@pytest.mark.parametrize("line", REFUSED)
def test_code_and_files_are_refused_in_every_spelling(line):
    for spelling in spellings(line):
        with pytest.raises(ks.ProblemError, match=r"^p\.toml:4:1: \[petsc\] .*command line may"):
            options_of(spelling)


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ('ksp_type = " fgmres "', "fgmres"),
        ("ksp_rtol = 1e-8", "1e-08"),
        ("ksp_gmres_restart = 30", "30"),
        ('ksp_gmres_cgs_refinement_type = "refine_always"', "refine_always"),
        ("ksp_initial_guess_nonzero = false", False),
        ('pc_type = "python"', "python"),
        ('pc_python_type = "kronspec.LaplaceLikePC"', "kronspec.LaplaceLikePC"),
        ('pc_factor_mat_solver_type = "superlu_dist"', "superlu_dist"),
        ('pc_hypre_boomeramg_relax_type_all = "symmetric-SOR/Jacobi"', "symmetric-SOR/Jacobi"),
        ('pc_composite_pcs = ["jacobi", "ilu"]', "jacobi,ilu"),
        ("mat_mumps_icntl_14 = 50", "50"),
        ('ts_arkimex_type = "2e"', "2e"),
        ('ts_dirk_type = "es213sal"', "es213sal"),
        ('ts_adapt_wnormtype = "infinity"', "infinity"),
        ("ts_adapt_clip = [0.1, 2]", "0.1,2"),
        ('ts_adapt_clip = "0.1, 2"', "0.1,2"),
        ("eps_target = -2.5", "-2.5"),
        ('bv_orthog_refine = "always"', "always"),
        ("snes_lag_preconditioner = -1", "-1"),
        ('kronspec_pc = "low_order"', "low_order"),
        ('kronspec_coefficients = "grid"', "grid"),
        ('pc_laplace_method = "recursive"', "recursive"),
        ("ksp_monitor_true_residual = true", True),
        ('ksp_converged_reason = ""', ""),
        ('ksp_view = "::ascii_info_detail"', "::ascii_info_detail"),
        ('eps_monitor = "ascii:stdout"', "ascii:stdout"),
        ("log_view = true", True),
        ("options_left = 1", "1"),
    ],
)
def test_solver_options_are_kept_in_every_spelling(line, value):
    for spelling in spellings(line):
        assert options_of(spelling) == {spelling.split()[0].lstrip("-").lower(): value}


def test_allowed_viewers_print_and_leave_no_file(tmp_path):
    (tmp_path / "p.toml").write_text(
        HEAD + 'ksp_view = "::ascii_info_detail"\nksp_converged_reason = "ascii"\n'
        'log_view = ":stdout"\nksp_monitor = ":stderr:default"\nksp_converged_rate = false\n'
        'ksp_type = "gmres"\npc_type = "python"\npc_python_type = "kronspec.LaplaceLikePC"'
    )
    done = run("-m", "kronspec", "solve", "p.toml", cwd=tmp_path)
    assert all(words in done.stdout for words in ("KSP Object", "solve converged", "KSPSolve"))
    assert "Residual norm" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["p.toml"]
