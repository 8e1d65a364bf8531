"""The defaults of every KSP that kronspec makes, and what such a KSP turns out to be.

The options database overrides all the defaults.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from .._types import Comm
from ..errors import ConvergenceError
from ..kronecker.kronecker_sum_fit import fit_kronecker_sum
from ..kronecker.operators import TensorMap
from ..parallel.failures import failing_together
from .low_order.choice import MAX_ITERATIONS, PC_KINDS, PCChoice
from .low_order.pc import LowOrderPC
from .mats.shell import create_mat
from .options import read_choice
from .pc import LaplaceLikePC, laplace_inverse_of
from .runtime import PETSc
from .vectors import held_type

_RTOL_SHARE = 1 / 50  # of `tol`, since a residual is only within a modest factor of the error
_ROUNDING_RTOL = 2e-14  # no contrast asks for less
_FACTORIZATIONS = ("lu", "cholesky")  # PETSc's PC types that solve exactly
_ABSOLUTE_TOLERANCE = 1e-300  # in effect none, so that the data's units do not matter
_DIVERGENCE_TOLERANCE = 1e10  # empirical; high, so that a passing rise does not end a solve
# GMRES restarts when its basis fills this much memory on each process, within the bounds below.
_BASIS_BYTES = 2**31
# Empirical: a shorter cycle tends to stall, and a longer one spends its time on orthogonalizing.
_SHORTEST_RESTART, _LONGEST_RESTART = 20, 150
_ORTHOGONALIZATION_OPTIONS_VERSION = (3, 26)  # has GMRES's Gram–Schmidt options under a new name


def set_defaults(ksp: Any, operator: TensorMap, rtol: float, prefix: str | None = None) -> PCChoice:
    """Give a KSP one of kronspec's PCs, with no iteration if the PC is exact and else with GMRES.

    Call it before `setFromOptions`. -kronspec_pc is read under `prefix`, or else the KSP's own.
    """
    options = PETSc.Options(ksp.getOptionsPrefix())
    prefix = ksp.getOptionsPrefix() if prefix is None else prefix
    kind = read_choice(prefix, "kronspec_pc", PC_KINDS, PC_KINDS[0])
    pc_type = options.getString("pc_type", "python")
    # Nothing is known about a Python PC that the user names.
    is_own = pc_type == "python" and not options.hasName("pc_python_type")
    is_exact = pc_type in _FACTORIZATIONS
    if is_own:
        is_exact = kind != "low_order" and is_laplace_like(operator)
    ksp.setType(options.getString("ksp_type", "preonly" if is_exact else "gmres"))
    ksp.setTolerances(
        rtol=rtol, atol=_ABSOLUTE_TOLERANCE, divtol=_DIVERGENCE_TOLERANCE, max_it=MAX_ITERATIONS
    )
    ksp.setGMRESRestart(_restart_length(operator, ksp.comm.size))
    if pc_type == "python":
        ksp.pc.setType("python")
    return PCChoice(ksp, operator, kind if is_own else None, is_exact)


@contextmanager
def ksp_for(
    operator: TensorMap,
    comm: Comm,
    prefix: str,
    rtol: float,
    kind: str = "shell",
    dtype: Any = float,
) -> Iterator[tuple[Any, Any, PCChoice]]:
    """Yield a new Mat, its KSP with the defaults, and the choice of its PC. Collective.

    The caller has yet to call `setFromOptions`. The last two arguments are those of `create_mat`.
    """
    with ExitStack() as cleanup, failing_together(comm):
        mat, ksp = create_mat(operator, comm, kind, dtype=dtype), PETSc.KSP().create(comm)
        cleanup.callback(mat.destroy)
        cleanup.callback(destroy, ksp)
        ksp.setOptionsPrefix(prefix or None)
        ksp.setOperators(mat)
        yield mat, ksp, set_defaults(ksp, operator, rtol)


def rtol_for(tol: float, least_contrast: float) -> float:
    """Return the KSP's tolerance for an error of `tol`, where the PC may hide one by a factor."""
    return max(_RTOL_SHARE * tol * least_contrast, min(_RTOL_SHARE * tol, _ROUNDING_RTOL))


def is_laplace_like(operator: TensorMap) -> bool:
    """Return whether the Laplace-like PC solves exactly with an operator."""
    fit = fit_kronecker_sum(operator)
    if fit is None:
        return False
    _, is_exact = fit
    return is_exact


def _restart_length(operator: TensorMap, processes: int) -> int:
    vector_bytes = held_type(operator.dtype).itemsize * math.prod(operator.shape_in) / processes
    return int(min(max(_BASIS_BYTES / vector_bytes, _SHORTEST_RESTART), _LONGEST_RESTART))


def option_defaults(prefix: str = "") -> dict[str, str]:
    """Return the defaults that must go through the database, as petsc4py has no call for them."""
    is_renamed = PETSc.Sys.getVersion() >= _ORTHOGONALIZATION_OPTIONS_VERSION
    owner = "orthogonalization" if is_renamed else "gmres"
    # Without reorthogonalization, GMRES stalls short of rounding error.
    return {f"{prefix}ksp_{owner}_cgs_refinement_type": "refine_ifneeded"}


def is_direct(ksp: Any) -> bool:
    """Return whether the KSP solves by one application of an exact PC."""
    if ksp.getType() != "preonly":
        return False
    inverse = laplace_inverse_of(ksp)
    return ksp.pc.getType() in _FACTORIZATIONS if inverse is None else inverse.is_exact


def describe(ksp: Any) -> str:
    """Return the KSP and its PC in words, for reports and messages."""
    pc_type, inverse = ksp.pc.getType(), laplace_inverse_of(ksp)
    if is_direct(ksp):
        return f"direct ({inverse.kernel if inverse else pc_type})"
    name = "Laplace-like" if inverse else pc_type
    context = ksp.pc.getPythonContext() if pc_type == "python" else None
    if isinstance(context, LowOrderPC):
        name = "low-order"
    if isinstance(context, LaplaceLikePC | LowOrderPC) and context._reason:
        name += f" ({context._reason})"
    return f"{ksp.getType()} with PC {name}"


def refuse_inexact_preonly(ksp: Any) -> None:
    """Raise ConvergenceError if the KSP only applies a PC that is not exact.

    A KSP inside EPS or TS needs this, since its answers are not checked one by one.
    """
    if ksp.getType() == "preonly" and not is_direct(ksp):
        raise ConvergenceError(
            f"-{ksp.getOptionsPrefix() or ''}ksp_type preonly cannot converge: "
            "the PC is not an exact solver for this operator"
        )


def destroy(ksp: Any) -> None:
    """Destroy a KSP of kronspec's own, before the EPS or TS that has it.

    Its Python PC is let go first. An interrupt in that PC's hooks, within one of PETSc's
    destructors, would leave the object half freed.
    """
    try:
        if ksp.pc.getType() == "python":
            ksp.pc.setPythonContext(None)
    finally:
        ksp.destroy()
