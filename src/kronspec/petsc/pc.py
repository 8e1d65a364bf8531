"""The Laplace-like solver as a PETSc preconditioner."""

from typing import Any

from ..errors import ProblemError
from ..tensor.inverse import ApproximateInverse
from ..tensor.laplace import DEFAULT_BLOCK_SIZE, METHODS
from ..tensor.threads import blas_share
from .options import read_choice
from .runtime import PETSc, callback
from .shell import operator_of, slab_of


class LaplaceLikePC:
    """The context for ``-pc_type python -pc_python_type kronspec.LaplaceLikePC``.

    It solves Σ_k M⊗…⊗A_k⊗…⊗M exactly, and preconditions another operator with the nearest
    one of that form. It gets all that it needs from its Pmat and from the options
    ``-pc_laplace_method auto|recursive|diagonal`` and ``-pc_laplace_block_size N``.
    """

    def __init__(self) -> None:
        self._method, self._block_size = METHODS[0], DEFAULT_BLOCK_SIZE
        self._inverse: ApproximateInverse | None = None

    def setFromOptions(self, pc: Any) -> None:
        prefix = pc.getOptionsPrefix() or ""
        with callback():
            method = read_choice(prefix, "pc_laplace_method", METHODS, self._method)
            size = PETSc.Options(prefix).getInt("pc_laplace_block_size", self._block_size)
            if size < 1:
                raise ProblemError(f"-{prefix}pc_laplace_block_size must be positive, not {size}")
        if (method, size) != (self._method, self._block_size):
            self._method, self._block_size, self._inverse = method, size, None

    def setUp(self, pc: Any) -> None:
        with callback(), blas_share():
            pmat = pc.getOperators()[1]
            operator = operator_of(pmat)
            if operator is None:
                raise ProblemError("LaplaceLikePC needs a Mat that kronspec made")
            self._inverse = ApproximateInverse(
                operator, pmat.comm.tompi4py(), self._method, self._block_size, self._inverse
            )

    def _ready(self, pc: Any) -> ApproximateInverse:
        # PETSc builds the context anew at each setFromOptions, without another setUp.
        if self._inverse is None:
            self.setUp(pc)
        assert self._inverse is not None
        return self._inverse

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        self._solve(pc, x, y, transposed=False)

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        self._solve(pc, x, y, transposed=True)

    def _solve(self, pc: Any, x: Any, y: Any, transposed: bool) -> None:
        inverse = self._ready(pc)
        with callback(), blas_share(), y as out:
            rhs = slab_of(x, inverse.shape)
            inverse.apply(rhs, out.reshape(rhs.shape), transposed)

    def view(self, pc: Any, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            lines = ["not set up yet"] if self._inverse is None else self._inverse.describe()
            for line in lines:
                viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: Any) -> None:
        self._inverse = None

    destroy = reset
