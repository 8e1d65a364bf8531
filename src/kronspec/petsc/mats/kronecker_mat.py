"""The Python class of kronspec's Mats. Importing this starts PETSc, if nothing has."""

from typing import Any

from ...errors import ProblemError
from ..runtime import PETSc
from ..vectors import is_in_pairs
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

    def axpy(self, alpha: float, X: Any, structure: Any = None) -> None:
        """Add alpha · X in place. A shell takes only another of kronspec's shells."""
        if not is_shell(self):
            super().axpy(alpha, X, structure)
            return
        self.getPythonContext().add(alpha, operator_of(X) if is_shell(X) else None)
        self.assemble()

    def transpose(self, out: Any = None) -> Any:
        """Return the transpose, in `out` or else in place."""
        if not is_shell(self):
            return super().transpose(out)
        out = self if out is None else out
        operator = self.getPythonContext().operator
        if is_in_pairs(taken_type(self, operator)):
            raise ProblemError("to transpose a complex Mat on a real PETSc, convert it to aij")
        transposed = operator.transposed()
        is_square = transposed.shape_in == transposed.shape_out
        # `out` is false if it holds no Mat yet.
        if out and is_square and out.getSizes() == self.getSizes()[::-1]:
            replace_operator(out, transposed)
            return out
        return create_mat(transposed, self.comm.tompi4py(), "shell", out)

    def convert(self, mat_type: str | None = None, out: Any = None) -> Any:
        """Return the matrix as another Mat type, in `out` or else in place.

        A shell is assembled as a new PETSc object even in place, so a KSP that has the shell keeps
        it. The options prefix and the null space carry over.
        """
        if not is_shell(self) or mat_type in (None, "same", "python"):
            return super().convert(mat_type, out)
        operator, comm = self.getPythonContext().operator, self.comm.tompi4py()
        null_space, prefix = self.getNullSpace(), self.getOptionsPrefix()
        assembled = create_mat(
            operator, comm, "aij", self if out is None else out, taken_type(self, operator)
        )
        assembled.setOptionsPrefix(prefix)
        if null_space:
            assembled.setNullSpace(null_space)
        return assembled if mat_type == "aij" else PETSc.Mat.convert(assembled, mat_type)
