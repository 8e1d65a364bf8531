"""The defaults of every KSP that kronspec makes. The options database overrides them all."""

import math
from typing import Any

from ..errors import ConvergenceError
from ..tensor.inverse import ApproximateInverse
from ..tensor.kronecker import TensorMap
from ..tensor.nearest import nearest_sum
from .pc import LaplaceLikePC
from .runtime import PETSc

MAX_ITERATIONS = 2000
_BASIS_BYTES = 2**31  # for each rank


def set_defaults(ksp: Any, operator: TensorMap, rtol: float) -> None:
    """Call before `setFromOptions`: no iteration with an exact PC, and otherwise GMRES."""
    options = PETSc.Options(ksp.getOptionsPrefix())
    pc_type = options.getString("pc_type", "python")
    found = nearest_sum(operator)
    is_exact = found is not None and found[1] and not options.hasName("pc_python_type")
    is_direct = pc_type in ("lu", "cholesky") or (pc_type == "python" and is_exact)
    ksp.setType(options.getString("ksp_type", "preonly" if is_direct else "gmres"))
    # No absolute tolerance, so that the data's units do not matter.
    ksp.setTolerances(rtol=rtol, atol=1e-300, divtol=1e10, max_it=MAX_ITERATIONS)
    vector_bytes = 8 * math.prod(operator.shape_in) / ksp.comm.size
    ksp.setGMRESRestart(int(min(max(_BASIS_BYTES / vector_bytes, 20), 150)))
    if pc_type == "python":
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(LaplaceLikePC())


def option_defaults(prefix: str = "") -> dict[str, str]:
    """Those for which petsc4py has no call. Without this one, GMRES stalls short of rounding."""
    owner = "orthogonalization" if PETSc.Sys.getVersion() >= (3, 26) else "gmres"
    return {f"{prefix}ksp_{owner}_cgs_refinement_type": "refine_ifneeded"}


def inverse_in(ksp: Any) -> ApproximateInverse | None:
    """The Laplace-like solver of a KSP, if its PC is kronspec's."""
    pc = ksp.pc
    context = pc.getPythonContext() if pc.getType() == "python" else None
    return context._ready(pc) if isinstance(context, LaplaceLikePC) else None


def describe(ksp: Any) -> str:
    ksp_type, pc_type, inverse = ksp.getType(), ksp.pc.getType(), inverse_in(ksp)
    if ksp_type == "preonly" and inverse is not None and inverse.is_exact:
        return f"direct ({inverse.kernel})"
    if ksp_type == "preonly" and pc_type in ("lu", "cholesky"):
        return f"direct ({pc_type})"
    return f"{ksp_type} with PC {'Laplace-like' if inverse else pc_type}"


def require_a_solver(ksp: Any) -> None:
    """For a KSP inside EPS or TS, whose answers no one checks one by one."""
    if ksp.getType() == "preonly" and not describe(ksp).startswith("direct"):
        raise ConvergenceError(
            f"-{ksp.getOptionsPrefix() or ''}ksp_type preonly cannot converge: "
            "the PC is not an exact solver for this operator"
        )
