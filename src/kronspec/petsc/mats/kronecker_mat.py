"""The Python class of kronspec's Mats. Importing this starts PETSc, if nothing has."""

from typing import Any

import numpy as np

from ...errors import ProblemError
from ...kronecker.operators import KroneckerProducts, TensorMap, kronecker_terms
from ...kronecker.terms import map_matrices
from ..runtime import PETSc
from ..vectors import held_type, is_in_pairs
from .aij import taken_type
from .shell import create_mat, is_shell, operator_of, replace_operator


class KroneckerMat(PETSc.Mat):
    """The Mat that kronspec hands out, matrix-free or assembled.

    It adds the operations for which petsc4py gives a shell's context no hook. `transpose` and
    `convert` can be called only on this Python object. All are collective.
    """

    def __matmul__(self, other: Any) -> Any:
        """Return the product with a Vec or a Mat, as `*` does. petsc4py 3.18 has no `@`."""
        if isinstance(other, PETSc.Vec | PETSc.Mat):
            return self * other
        return NotImplemented

    def scale(self, alpha: complex) -> None:
        """Multiply by alpha in place. A shell in pairs takes a complex one too."""
        if self._is_beyond_petsc(alpha):
            self.getPythonContext().scale(self, alpha)
            self.assemble()
        else:
            super().scale(alpha)

    def shift(self, alpha: complex) -> None:
        """Add alpha · I in place. A shell in pairs takes a complex alpha too."""
        if self._is_beyond_petsc(alpha):
            self.getPythonContext().shift(self, alpha)
            self.assemble()
        else:
            super().shift(alpha)

    def _is_beyond_petsc(self, alpha: complex) -> bool:
        """Return whether a real PETSc is given a complex number that this Mat can take.

        Raises ProblemError if it cannot.
        """
        if held_type().kind == "c" or not isinstance(alpha, complex | np.complexfloating):
            return False
        if not is_shell(self) or not is_in_pairs(taken_type(self, self._operator)):
            raise ProblemError(
                "on a real PETSc, only a matrix-free Mat with complex entries takes a complex "
                f"number such as {alpha}"
            )
        return True

    @property
    def _operator(self) -> TensorMap:
        return self.getPythonContext().operator

    def axpy(self, alpha: complex, X: Any, structure: Any = None) -> None:
        """Add alpha · X in place. A shell takes only another of kronspec's shells."""
        if not self._is_beyond_petsc(alpha) and not is_shell(self):
            super().axpy(alpha, X, structure)
            return
        is_alike = is_shell(X) and X.getSize() == self.getSize()  # not so if one is in pairs
        self.getPythonContext().add(alpha, operator_of(X) if is_alike else None)
        self.assemble()

    def transpose(self, out: Any = None) -> Any:
        """Return the transpose, in `out` or else in place. In pairs it is the adjoint."""
        if not is_shell(self):
            return super().transpose(out)
        out = self if out is None else out
        transposed, dtype = self._operator.transposed(), taken_type(self, self._operator)
        if is_in_pairs(dtype):
            transposed = _conjugate(transposed)
        is_square = transposed.shape_in == transposed.shape_out
        # `out` is false if it holds no Mat yet.
        if out and is_square and out.getSizes() == self.getSizes()[::-1]:
            replace_operator(out, transposed)
            return out
        return create_mat(transposed, self.comm.tompi4py(), "shell", out, dtype)

    def convert(self, mat_type: str | None = None, out: Any = None) -> Any:
        """Return the matrix as another Mat type, in `out` or else in place.

        A shell is assembled as a new PETSc object even in place, so a KSP that has the shell keeps
        it. The options prefix and the null space carry over.
        """
        if not is_shell(self) or mat_type in (None, "same", "python"):
            return super().convert(mat_type, out)
        operator, comm = self._operator, self.comm.tompi4py()
        null_space, prefix = self.getNullSpace(), self.getOptionsPrefix()
        assembled = create_mat(
            operator, comm, "aij", self if out is None else out, taken_type(self, operator)
        )
        assembled.setOptionsPrefix(prefix)
        if null_space:
            assembled.setNullSpace(null_space)
        return assembled if mat_type == "aij" else PETSc.Mat.convert(assembled, mat_type)


def _conjugate(operator: TensorMap) -> TensorMap:
    """Return the complex conjugate of an operator, or raise ProblemError unless it is in terms."""
    terms, is_whole = kronecker_terms(operator)
    if not is_whole:
        raise ProblemError("to transpose this complex Mat on a real PETSc, convert it to aij")
    return KroneckerProducts(map_matrices(terms, lambda _, matrix: matrix.conj()))
