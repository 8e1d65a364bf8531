"""The Laplace-like solver as a PETSc preconditioner.

A host pays for loading this module at every start, so what only kronspec's own Mats need is
imported when one comes.
"""

import re
import sys
from typing import TYPE_CHECKING, Any

from ..errors import ProblemError
from ..laplace.settings import DEFAULT_SETTINGS
from .dmda.grid_search import NoGridError, find_layout, layout_of_grid
from .dmda.host_matrix import HostMatrix, is_square_and_assembled
from .dmda.inverse import EXACT_ERROR, AssembledInverse, SmootherAlone, invert
from .error_translation import petsc_hook, shown_to_c_host
from .options import read_integers, read_settings
from .runtime import PETSc, require_petsc

if TYPE_CHECKING:
    from ..laplace.inverse import ApproximateInverse
    from .tensor_pc import TensorPC

# The prefixes of the KSPs that are parts of another PC, and so need not be exact. Those of the
# second kind are the whole of it.
_PART_OF_A_PC = re.compile(r"(^|_)(sub|fieldsplit_.+|mg_coarse|mg_levels(_\d+)?|ksp)_$")
_WHOLE_OF_A_PC = re.compile(r"(^|(?<=_))(redundant|telescope)_$")
_SINGLE_STEPS = "preonly", "none"
_SUBDOMAIN = re.compile(r"(^|_)sub_$")


class LaplaceLikePC:
    """The context for ``-pc_type python -pc_python_type kronspec.LaplaceLikePC``.

    It solves Σ_k M⊗…⊗A_k⊗…⊗M exactly, and preconditions another operator with a nearby one of
    that form. Its Pmat is a Mat from `Solver` or `KroneckerOperator`, or an assembled matrix on
    a grid. PETSc calls its methods, collectively.

    Options, under the PC's prefix: ``-pc_laplace_method auto|recursive|diagonal``,
    ``-pc_laplace_block_size N``, and ``-pc_laplace_grid nx,ny,nz`` where there is no DMDA.
    """

    def __init__(self) -> None:
        with shown_to_c_host(sys._getframe()):
            require_petsc()
        self._settings = DEFAULT_SETTINGS
        self._grid: list[int] | None = None
        self._reason = ""  # why kronspec chose this PC, if not just because it comes first
        # After `setUp`, one of these two is there.
        self._tensor_pc: TensorPC | None = None
        self._assembled: AssembledInverse | None = None
        self._must_be_exact = False
        self._where = ""  # the grid of an assembled matrix, for the view

    @petsc_hook
    def setFromOptions(self, pc: Any) -> None:
        """Read the options, and discard the set-up if they have changed."""
        prefix = pc.getOptionsPrefix()
        settings = read_settings(prefix, self._settings)
        grid = read_integers(prefix, "pc_laplace_grid") or self._grid
        # KSPMatSolve calls no `preSolve`.
        kind = PETSc.Options(prefix).getString("ksp_type", "")
        self._must_be_exact = kind in _SINGLE_STEPS and _is_unchecked(pc)
        if (settings, grid) != (self._settings, self._grid):
            self._settings, self._grid = settings, grid
            self.reset(pc)

    @petsc_hook
    def setUp(self, pc: Any) -> None:
        """Decompose the Pmat's pencils, unless they are those of the last set-up."""
        _, pmat = pc.getOperators()
        previous, solvers = self._tensor_pc, self._assembled.solvers if self._assembled else []
        self.reset(pc)
        own_shape = None
        if _may_be_kronspecs(pmat):
            from .tensor_pc import TensorPC, has_operator, shape_of

            if has_operator(pmat):
                self._tensor_pc = TensorPC(pc, self._settings, previous)
                return
            own_shape = shape_of(pmat)  # one whose entries were changed still tells its grid
        if not is_square_and_assembled(pmat):
            raise _unusable_pmat_error(pmat)
        matrix = HostMatrix(pmat)
        try:
            self._assembled = self._invert(pc, matrix, own_shape, solvers)
        except BaseException:
            matrix.destroy()
            raise

    def preSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        """Note whether the KSP takes the PC for exact."""
        self._must_be_exact = ksp.getType() in _SINGLE_STEPS and _is_unchecked(ksp)

    @petsc_hook
    def apply(self, pc: Any, x: Any, y: Any) -> None:
        """Set y to the preconditioner times x."""
        self._solve(pc, x, y, transposed=False)

    @petsc_hook
    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        """Set y to the preconditioner's transpose times x."""
        self._solve(pc, x, y, transposed=True)

    def view(self, pc: Any, viewer: Any) -> None:
        """Print whether the PC is exact, and each axis's kernel, to an ASCII viewer."""
        if viewer.getType() != "ascii":
            return
        lines = ["not set up yet"]
        if self._tensor_pc is not None:
            lines = self._tensor_pc.describe(pc)
        elif self._assembled is not None:
            error = self._assembled.error
            role = "exact solver" if error <= EXACT_ERROR else "preconditioner from an inexact fit"
            lines = [f"Laplace-like {role}, measured error {error:.1e}", self._where]
            lines += self._assembled.describe()
        if self._reason:
            lines.append(f"chosen because {self._reason}")
        for line in lines:
            viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: Any) -> None:
        """Free what `setUp` made."""
        if self._assembled is not None:
            self._assembled.matrix.destroy()
        self._tensor_pc = self._assembled = None

    destroy = reset

    def _invert(
        self, pc: Any, matrix: HostMatrix, own_shape: Any, solvers: list[Any]
    ) -> AssembledInverse:
        try:
            if own_shape is None:
                layout, source = find_layout(pc, matrix, self._grid)
            else:
                layout = layout_of_grid(own_shape[::-1], matrix.mat.getSize()[0], "the operator")
                source = "from its operator"
        except NoGridError:
            # Only some of the subdomains may be boxes, and the others' processes must go on.
            if not _SUBDOMAIN.search(pc.getOptionsPrefix() or ""):
                raise
            self._where = "assembled matrix on a subdomain that is no box of a grid"
            return SmootherAlone(matrix)
        self._where = f"assembled matrix on a {layout}, {source}"
        return invert(matrix, layout, self._settings, solvers)

    def _set_up_if_needed(self, pc: Any) -> None:
        # PETSc builds the context anew at each setFromOptions, without another setUp.
        if self._tensor_pc is None and self._assembled is None:
            self.setUp(pc)

    def _solve(self, pc: Any, x: Any, y: Any, transposed: bool) -> None:
        self._set_up_if_needed(pc)
        if self._tensor_pc is not None:
            self._tensor_pc.apply(pc, x, y, transposed)
        elif self._assembled is not None:
            if self._must_be_exact and not self._assembled.error <= EXACT_ERROR:
                raise _inexact_error(pc, self._assembled.error)
            with y as out:
                self._assembled.apply(x.getArray(readonly=True), out, transposed)


def laplace_inverse_of(ksp: Any) -> "ApproximateInverse | None":
    """Return the Laplace-like solver in a KSP's PC, which is set up if need be.

    It is None for another PC, and for one that was fitted to a matrix's entries. Collective.
    """
    pc = ksp.pc
    context = pc.getPythonContext() if pc.getType() == "python" else None
    if not isinstance(context, LaplaceLikePC):
        return None
    context._set_up_if_needed(pc)
    return None if context._tensor_pc is None else context._tensor_pc.inverse


def _may_be_kronspecs(mat: Any) -> bool:
    """Return False for a Mat that kronspec cannot have made, since it has not loaded the means."""
    return mat.getType() == "python" or f"{__package__}.mats.aij" in sys.modules


def _is_unchecked(solver: Any) -> bool:
    """Return whether no iteration is known to check the answer of a KSP, or of its PC."""
    prefix = solver.getOptionsPrefix() or ""
    outer = _WHOLE_OF_A_PC.sub("", prefix)
    if outer != prefix and PETSc.Options(outer).getString("ksp_type", "none") not in _SINGLE_STEPS:
        return False
    is_inner = isinstance(solver, PETSc.PC) or solver.getTabLevel() > 0
    return not (is_inner and _PART_OF_A_PC.search(outer))


def _inexact_error(pc: Any, error: float) -> ProblemError:
    prefix = pc.getOptionsPrefix() or ""
    return ProblemError(
        f"-{prefix}ksp_type preonly needs an exact PC, but the Kronecker sum that LaplaceLikePC "
        f"fitted to this matrix has a relative error of {error:.1e}: give the option "
        f"-{_WHOLE_OF_A_PC.sub('', prefix)}ksp_type cg or gmres"
    )


def _unusable_pmat_error(pmat: Any) -> ProblemError:
    message = (
        "LaplaceLikePC needs as its Pmat a square assembled matrix on a grid, or a Mat "
        f"from kronspec, not one of type {pmat.getType()} and size {pmat.getSize()}"
    )
    if pmat.getType() == "nest":
        message += "; PCFIELDSPLIT can give it the blocks"
    return ProblemError(message)
