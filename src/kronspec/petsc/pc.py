"""The Laplace-like solver as a PETSc preconditioner."""

import sys
from functools import partial
from typing import Any

from ..errors import ProblemError
from ..kronecker.operators import TensorMap
from ..laplace.inverse import ApproximateInverse
from ..laplace.pencil import METHODS
from ..laplace.solver import DEFAULT_BLOCK_SIZE
from .blocks import BlockPC, is_block
from .dmda.inverse import AssembledInverse, is_square_and_assembled
from .dmda.layout import find_layout
from .error_translation import petsc_hook, shown_to_c_host
from .mats.aij import still_equals
from .mats.shell import is_shell, operator_of
from .options import read_choice, read_integers
from .runtime import require_petsc
from .vectors import conjugated, holds_pairs, keeping_real, slab_of, writing


class LaplaceLikePC:
    """The context for ``-pc_type python -pc_python_type kronspec.LaplaceLikePC``.

    It solves Σ_k M⊗…⊗A_k⊗…⊗M exactly, and preconditions another operator with a nearby one of
    that form. Its Pmat is a Mat from `Solver` or `KroneckerOperator`, or an assembled matrix on
    a DMDA with one unknown for each point. PETSc calls its methods, collectively.

    Options, under the PC's prefix: ``-pc_laplace_method auto|recursive|diagonal``,
    ``-pc_laplace_block_size N``, and ``-pc_laplace_grid nx,ny,nz`` where there is no DMDA.
    """

    def __init__(self) -> None:
        with shown_to_c_host(sys._getframe()):
            require_petsc()
        self._method = "auto"
        self._block_size = DEFAULT_BLOCK_SIZE
        self._grid: list[int] | None = None
        self._reason = ""  # why kronspec chose this PC, if not just because it comes first
        # After `setUp`, this inverts the Pmat's own operator, or else is part of `_assembled`.
        self._inverse: ApproximateInverse | None = None
        self._assembled: AssembledInverse | None = None
        self._dtype: Any = float  # of the Pmat's own operator

    @petsc_hook
    def setFromOptions(self, pc: Any) -> None:
        """Read the options, and discard the set-up if they have changed."""
        prefix = pc.getOptionsPrefix()
        method = read_choice(prefix, "pc_laplace_method", METHODS, self._method)
        block_sizes = read_integers(prefix, "pc_laplace_block_size")
        grid = read_integers(prefix, "pc_laplace_grid") or self._grid
        block_size = block_sizes[0] if block_sizes else self._block_size
        if (method, block_size, grid) != (self._method, self._block_size, self._grid):
            self._method, self._block_size, self._grid = method, block_size, grid
            self.reset(pc)

    @petsc_hook
    def setUp(self, pc: Any) -> None:
        """Decompose the Pmat's pencils, unless they are those of the last set-up."""
        _, pmat = pc.getOperators()
        invert = partial(self._invert, pc, self._inverse)
        self.reset(pc)
        if is_block(pmat):
            return  # its operator keeps the fit
        operator = operator_of(pmat)
        if operator is not None and (is_shell(pmat) or still_equals(pmat, operator)):
            self._inverse, self._dtype = invert(operator), operator.dtype
        elif is_square_and_assembled(pmat):
            # A Mat of kronspec's whose entries were changed still tells its grid.
            grid = self._grid if operator is None else operator.shape_in[::-1]
            self._assembled = AssembledInverse(pmat, find_layout(pc, pmat, grid), invert)
            self._inverse = self._assembled.inverse
        else:
            raise _unusable_pmat_error(pmat)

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
        if is_block(pc.getOperators()[1]):
            return BlockPC().view(pc, viewer)
        solver = self._assembled or self._inverse
        lines = ["not set up yet"] if solver is None else solver.describe()
        if self._reason:
            lines.append(f"chosen because {self._reason}")
        for line in lines:
            viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: Any) -> None:
        """Free what `setUp` made."""
        if self._assembled is not None:
            self._assembled.destroy()
        self._inverse = self._assembled = None

    destroy = reset

    def _invert(
        self, pc: Any, previous: ApproximateInverse | None, operator: TensorMap
    ) -> ApproximateInverse:
        """Return an operator's inverse, with as many null modes as the PC's Mats declare."""
        amat, pmat = pc.getOperators()
        null_modes = max(_nullity(pmat), _nullity(amat))
        return ApproximateInverse(
            operator, pmat.comm.tompi4py(), self._method, self._block_size, previous, null_modes
        )

    def _set_up_if_needed(self, pc: Any) -> None:
        # PETSc builds the context anew at each setFromOptions, without another setUp.
        if self._inverse is None and self._assembled is None:
            self.setUp(pc)

    def _solve(self, pc: Any, x: Any, y: Any, transposed: bool) -> None:
        self._set_up_if_needed(pc)
        if is_block(pc.getOperators()[1]) and not transposed:
            BlockPC((self._method, self._block_size)).apply(pc, x, y)
        elif self._assembled is not None:
            _, pmat = pc.getOperators()
            with y as out:
                self._assembled.apply(pmat, x.getArray(readonly=True), out, transposed)
        elif self._inverse is not None:
            shape, solve = self._inverse.shape, partial(self._inverse.apply, transposed=transposed)
            apply = partial(keeping_real, solve, self._dtype, pc.comm.tompi4py())
            with writing(y, shape) as out:
                if transposed and holds_pairs(x, shape):
                    conjugated(apply, slab_of(x, shape), out)
                else:
                    apply(slab_of(x, shape), out)


def laplace_inverse_of(ksp: Any) -> ApproximateInverse | None:
    """Return the Laplace-like solver in a KSP's PC, which is set up if need be.

    It is None for another PC, and for one that was fitted to a matrix's entries. Collective.
    """
    pc = ksp.pc
    context = pc.getPythonContext() if pc.getType() == "python" else None
    if not isinstance(context, LaplaceLikePC):
        return None
    context._set_up_if_needed(pc)
    return context._inverse if context._assembled is None else None


def _nullity(mat: Any) -> int:
    """Return the dimension of the null space that is attached to a Mat."""
    space = mat.getNullSpace()
    if not space:
        return 0
    return len(space.getVecs()) + (1 if space.hasConstant() else 0)


def _unusable_pmat_error(pmat: Any) -> ProblemError:
    message = (
        "LaplaceLikePC needs as its Pmat a square assembled matrix on a grid, or a Mat "
        f"from kronspec, not one of type {pmat.getType()} and size {pmat.getSize()}"
    )
    if pmat.getType() == "nest":
        message += "; PCFIELDSPLIT can give it the blocks"
    return ProblemError(message)
