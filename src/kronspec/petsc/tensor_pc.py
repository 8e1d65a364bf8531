"""The Laplace-like PC's work on kronspec's own Mats, which carry their operators."""

from functools import partial
from typing import Any

from .._types import Shape
from ..errors import ProblemError
from ..laplace.inverse import ApproximateInverse
from ..laplace.settings import Settings
from .blocks import BlockPC, is_block
from .mats.aij import still_equals
from .mats.shell import is_shell, operator_of
from .vectors import conjugated, holds_pairs, keeping_real, slab_of, writing


class TensorPC:
    """The inverse of the operator of a Pmat that `has_operator`. All of it is collective."""

    def __init__(self, pc: Any, settings: Settings, previous: "TensorPC | None") -> None:
        amat, pmat = pc.getOperators()
        self._settings = settings
        self.inverse: ApproximateInverse | None = None  # a block's operator keeps its own
        if (operator := operator_of(pmat)) is not None and not is_block(pmat):
            earlier = None if previous is None else previous.inverse
            null_modes = max(_nullity(pmat), _nullity(amat))
            self.inverse = ApproximateInverse(
                operator, pmat.comm.tompi4py(), *self._settings, earlier, null_modes
            )
            self._dtype = operator.dtype

    def apply(self, pc: Any, x: Any, y: Any, transposed: bool) -> None:
        """Set y to the inverse, or its transpose, times x."""
        if self.inverse is None:
            if transposed:
                raise ProblemError("LaplaceLikePC has no transpose for the block of a system")
            return BlockPC(self._settings).apply(pc, x, y)
        shape, solve = self.inverse.shape, partial(self.inverse.apply, transposed=transposed)
        apply = partial(keeping_real, solve, self._dtype, pc.comm.tompi4py())
        with writing(y, shape) as out:
            if transposed and holds_pairs(x, shape):
                conjugated(apply, slab_of(x, shape), out)
            else:
                apply(slab_of(x, shape), out)

    def describe(self, pc: Any) -> list[str]:
        """Return the lines of the PC's view."""
        return BlockPC().describe(pc) if self.inverse is None else self.inverse.describe()


def shape_of(pmat: Any) -> Shape | None:
    """Return the shape of the tensors on which a Mat acts, or None for another code's Mat."""
    operator = operator_of(pmat)
    return None if operator is None else operator.shape_in


def has_operator(pmat: Any) -> bool:
    """Return whether a Mat is kronspec's, with no entry changed since. Collective."""
    if is_block(pmat):
        return True
    operator = operator_of(pmat)
    return operator is not None and (is_shell(pmat) or still_equals(pmat, operator))


def _nullity(mat: Any) -> int:
    """Return the dimension of the null space that is attached to a Mat."""
    space = mat.getNullSpace()
    if not space:
        return 0
    return len(space.getVecs()) + (1 if space.hasConstant() else 0)
