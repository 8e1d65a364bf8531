"""The [petsc] table, and the options that it may hold: those that load no code and name no file.

An option is allowed only if its name is listed here and its value has the form that goes with the
list. The patterns are verbose regular expressions, and any prefix may stand before a solver's.
"""

import re
from typing import Any

from .document import Entry
from .reader import as_list

_OWN_PCS = ("kronspec.LaplaceLikePC",)
# Far more than any name with its prefixes. It bounds the time that the patterns take.
_LONGEST_NAME = 200

# Options whose value is a viewer. With none, each of these prints text to standard output.
_VIEWERS = """
    (ksp|snes|ts|eps|pc|st|bv|ds|rg|mat|vec)_view
  | (ksp|snes|ts|eps)_(monitor|view_pre|converged_reason)
  | ksp_monitor_(short|true_residual|true_residual_max|max|range|error|singular_value|solution)
  | ksp_view_(mat|pmat|rhs|solution|mat_explicit|preconditioned_operator_explicit|final_residual)
  | ksp_view_(eigenvalues|eigenvalues_explicit|singularvalues|diagonal_scale)
  | ksp_(converged_rate|final_residual|lsqr_monitor|compute_singularvalues)
  | ksp_compute_eigenvalues(_explicitly)?
  | snes_monitor_(short|range|field|ratio|residual|solution|solution_update)
  | snes_linesearch_monitor | pc_svd_monitor | (snes|ts)_view_solution
  | ts_monitor_(extreme|error|solution|wall_clock_time)
  | eps_monitor_(all|conv) | eps_view_(values|vectors|mat0|mat1)
  | eps_error_(absolute|relative|backward)
  | mat_(factor_view|view_ordering) | (log|options)_view
"""
# Switches and counts that only sound like viewers, and those for the whole run.
_SWITCHES = """
    (ksp|snes|ts|eps)_monitor_cancel | (ksp|snes)_converged_reason_view_cancel
  | ts_adapt_monitor | ts_monitor_(frequency|interval) | pc_mg_log
  | options_(left|monitor|suppress_deprecated_warnings) | log_(view_memory|sync) | memory_view
  | malloc_debug | fp_trap | help | version
"""
# The solvers' own settings.
_SETTINGS = r"""
    (ksp|pc|snes|ts|eps|st|bv|rg|mat|vec|random)_type | random_seed
  | (ksp|snes|ts|eps)_(atol|rtol|stol|tol|divtol|max_it|min_it|convergence_test)
  | (ksp|snes|eps)_error_if_not_converged
  | ksp_(norm_type|pc_side|knoll|lag_norm|check_norm_iteration|reuse_preconditioner)
  | ksp_(initial_guess_nonzero|diagonal_scale(_fix)?|(constant|test)_null_space|fischer_guess)
  | ksp_converged_(maxits|neg_curve|rate_type|use_(min_)?initial_residual_norm)
  | ksp_(use_explicittranspose|matsolve_batch_size)
  | pc_(use_amat|laplace_method|laplace_block_size|laplace_grid)
  | snes_(max_funcs|max_fail|max_linear_solve_fail|divergence_tolerance|force_iteration|trtol)
  | snes_(lag_(jacobian|preconditioner)(_persists)?|norm_schedule|function_type|npc_side)
  | snes_(ksp_ew|mf|mf_operator|fd|fd_color|check_jacobian_domain_error|test_jacobian)
  | ts_(dt|time_step|(init|max|final)_time|exact_final_time|(max|run)_steps|time_span|eval_times)
  | ts_(max_reject|max_step_rejections|max_snes_failures|error_if_step_fails)
  | ts_(convergence_estimate|use_splitrhsfunction|fd_color)
  | eps_(nev|ncv|mpd|target|interval|all|two_sided|true_residual|purify|ritz)
  | eps_((largest|smallest|target)_(magnitude|real|imaginary)|conv_(abs|rel|norm)|stop_basic)
  | eps_((pos_)?(gen_)?(non_)?hermitian|gen_indefinite|balance(_its|_cutoff)?)
  | eps_(harmonic(_relative|_right|_largest)?|refined(_harmonic)?|threshold_(absolute|relative))
  | st_(shift|matmode|matstructure|transform|cayley_antishift)
  | bv_(matmult|definite_tol|reproducible_random) | ds_(method|parallel|block_size)
  | rg_(complement|scale)
  | mat_(block_size|no_inode|no_unroll|inode_limit|error_if_failure|product_algorithm|seqaij_type)
  | mat_mumps_(i?cntl_\d+|use_omp_threads)
"""
# The parameters of numerical methods, which are many and change between PETSc's releases.
_METHOD_PARAMETERS = r"""
  ( ksp_([adfl]?gmres|(pipe)?(cg|fcg|gcr|lcg|fgmres)|bcgsl|chebyshev|richardson|minres|lsqr|lcd
        |qcg|tsirm|idr|ew|guess|orthogonalization|hpddm)
  | pc_(factor|jacobi|bjacobi|sor|eisenstat|kaczmarz|g?asm|h?mg|gamg|hypre|ml|spai|svd|redundant
       |telescope|composite|fieldsplit|deflation|exotic|lsc|pfmg|smg)
  | snes_(linesearch|ksp_ew|tr|qn|ngmres|anderson|ncg)
  | ts_(adapt|theta|alpha|bdf|arkimex|dirk|irk|rk|rosw|ssp|gl|glee|eimex|mimex|pseudo)
  | eps_(krylovschur|arnoldi|lanczos|power|gd|jd|lobpcg|rqcg|ciss)
  | st_filter | bv_orthog | rg_(interval|ellipse|ring|polygon)
  | mat_(superlu|umfpack|cholmod|klu|coarsen|ordering|partitioning|mffd|pastix|mkl_pardiso)
  | kronspec
  )_\w+
"""
# What no setting has in its name or its prefix, so that a method's viewers and files do not pass
# for its parameters. MUMPS's controls 1 to 3 are Fortran's files, and 22 keeps factors on disk.
_REACHES_OUTSIDE = re.compile(
    "view|monitor|converged_reason|draw|plot|_lg_|(?<!pro)file|dump|save|load(?!bal)|write|output"
    "|path(?!s)|dir(name|ectory)?(_|$)|trajectory|history|python|matlab|binary|socket|saws|exec"
    "|dll|yaml|_log$|_ooc|icntl_0*([123]|22)$"
)
# The ends of the names of settings that take a word. All others take numbers or a truth value.
_TAKES_WORD = re.compile(
    r"""_(
        \w*type(_all|_up|_down|_coarse)? | method | algorithm | side | test | schedule | package
      | pcs | galerkin | precondition | space | kind | filter | ordering | strategy | scale | fact
      | colperm | rowperm | iterrefine | sym | reuse | \w*scheme | nullspace | exact_final_time
      | balance | reorthog | extraction | quadrule | matmode | matstructure | matmult | parallel
      | orthog_(refine|block) | complete | error_direction | pc | coefficients
    )$""",
    re.VERBOSE,
)

_NUMBER = r"(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?"
# A second number ends a range, or is an imaginary part.
_QUANTITY = re.compile(
    rf"[-+]?({_NUMBER}([-+]{_NUMBER})?i?|inf|infinity)|true|false|yes|no|on|off"
    "|(petsc_)?(default|decide|determine|unlimited|current)",
    re.ASCII | re.IGNORECASE,
)
# Some of hypre's choices have a sign inside, as in "ext+i" and "symmetric-SOR/Jacobi".
_WORD = re.compile(r"\w[\w+-]*(?:(?<=SOR)/Jacobi)?", re.ASCII | re.IGNORECASE)
_TYPES_THAT_RUN_CODE = ("python", "matlab")
# type:file:format. PETSc compares the type and the file by case, so "STDOUT" would be a file.
_TEXT_VIEWER = re.compile(
    r"ascii|(ascii)?:std(out|err)|(ascii)?:(stdout|stderr)?:(?i:ascii_[a-z_]+|default|failed|all"
    "|load_balance)",
    re.ASCII,
)


def read_options(table: Entry) -> dict[str, Any]:
    """The [petsc] table, with each value as a bool or as text."""
    options = {}
    for key, entry in table.entries().items():
        items = as_list(entry.value)
        is_name = re.fullmatch(r"-?[a-z]\w+", key, re.ASCII)
        are_plain = all(isinstance(item, str | int | float) for item in items)
        if not (is_name and are_plain and len(key) <= _LONGEST_NAME):
            raise entry.error('this must be a PETSc option, as in ksp_type = "gmres"')
        name, is_flag = key.lstrip("-"), isinstance(entry.value, bool)
        parts = [] if is_flag else ",".join(map(str, items)).split(",")
        text = ",".join(part.strip() for part in parts)
        if (fault := _fault(name, text)) is not None:
            raise entry.error(
                f"{fault}. A problem file cannot load code or name a file, but the command line "
                "may still give this option"
            )
        # PETSc would take a viewer's "false" for the name of a file.
        if not (entry.value is False and _is_listed(name, _VIEWERS)):
            options[name] = entry.value if is_flag else text
    return options


def _fault(name: str, text: str) -> str | None:
    """Why a file may not set an option, or None if it may. A flag's text is empty."""
    if _is_listed(name, "pc_python_type"):
        return None if text in _OWN_PCS else f"this can only be {' or '.join(_OWN_PCS)}"
    if _is_listed(name, _VIEWERS):
        if text and not _TEXT_VIEWER.fullmatch(text):
            return 'a viewer must be true, or a format for standard output such as "::ascii_info"'
        return None
    is_setting = _is_listed(name, f"{_SETTINGS} | {_METHOD_PARAMETERS}")
    if not (_is_listed(name, _SWITCHES) or (is_setting and not _REACHES_OUTSIDE.search(name))):
        return "this is not among the solver options that are known to be harmless"
    for item in text.split(",") if text else ():
        if _QUANTITY.fullmatch(item):
            continue
        if not _TAKES_WORD.search(name):
            return "this must be true, false, a number or a list of numbers"
        if not _WORD.fullmatch(item):
            return "this must be a plain word"
        # A PC of that type is harmless, since its class can only be one of kronspec's.
        is_python_pc = item.lower() == "python" and _is_listed(name, "pc_type | pc_composite_pcs")
        if item.lower() in _TYPES_THAT_RUN_CODE and not is_python_pc:
            return f"the type {item} runs other code"
    return None


def _is_listed(name: str, pattern: str) -> bool:
    """Whether a name is one of a pattern's, after a prefix that is harmless or empty."""
    found = re.fullmatch(rf"(\w*?_)??(?:{pattern})", name, re.VERBOSE)
    return found is not None and not _REACHES_OUTSIDE.search(found[1] or "")
