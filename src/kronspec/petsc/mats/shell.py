"""An operator on tensors as a PETSc Mat: a matrix-free shell, unless it is to be assembled."""

import math
from typing import Any

from ..._types import Comm
from ...errors import ProblemError
from ...kronecker.norms import frobenius_norm, infinity_norm
from ...kronecker.operators import (
    KroneckerProducts,
    LinearCombination,
    TensorMap,
    kronecker_terms,
    plus_identity,
)
from ...parallel.meeting import check_in_step
from ...parallel.slabs import Slabs
from ..error_translation import petsc_hook
from ..runtime import PETSc
from ..vectors import conjugated, held_type, holds_pairs, is_in_pairs, slab_of, vec_sizes, writing
from . import aij, c_operations

MAT_TYPES = ("shell", "aij")  # the values of -kronspec_mat_type, the default first


def create_mat(
    operator: TensorMap, comm: Comm, kind: str = "shell", mat: Any = None, dtype: Any = float
) -> Any:
    """Return a new Mat for an operator, of one of the MAT_TYPES.

    If `mat` is given, that Python object comes to hold the new Mat. With a complex `dtype` it takes
    complex tensors even if it is real. Collective.
    """
    from .kronecker_mat import KroneckerMat  # which needs a running PETSc

    check_in_step(comm, (kind, operator.shape_out, operator.shape_in))
    dtype = held_type(dtype, operator.dtype)
    mat = KroneckerMat() if mat is None else mat
    if kind == "shell":
        sizes = [vec_sizes(shape, comm, dtype) for shape in (operator.shape_out, operator.shape_in)]
        mat.createPython(sizes, Shell(operator), comm)
        c_operations.attach_to(mat)
        mat.setUp()
        mat.assemble()
    else:
        aij.assemble_into(mat, operator, comm, dtype)
    return mat


def replace_operator(mat: Any, operator: TensorMap) -> None:
    """Give a Mat from `create_mat` another operator of the same shape. Collective."""
    if is_shell(mat):
        mat.getPythonContext().assign(operator)
    else:
        aij.replace_entries(mat, operator)
    mat.assemble()  # changes the Mat's state, so that its PC is set up again


def operator_of(mat: Any) -> TensorMap | None:
    """Return the operator from which kronspec made a Mat, or None for another code's Mat.

    An assembled Mat may have been changed since: see `aij.still_equals`.
    """
    if is_shell(mat):
        context = mat.getPythonContext()
        return context.operator if isinstance(context, Shell) else None
    return aij.remembered_operator(mat)


def is_shell(mat: Any) -> bool:
    """Return whether a Mat has the type "python", which is petsc4py's form of MATSHELL."""
    return mat.getType() == "python"


class Shell:
    """The context of a matrix-free Mat, whose `operator` is scale · base + shift · I.

    The three parts are kept, so that repeated shifts and scalings do not pile up terms. petsc4py
    calls the methods that take a `mat`, for the Mat operations of the same names.
    """

    def __init__(self, base: TensorMap) -> None:
        self._base = base
        self._scale: complex = 1.0
        self._shift: complex = 0.0
        self.operator = base
        self._transposed: TensorMap | None = None

    def assign(self, base: TensorMap, scale: complex = 1.0, shift: complex = 0.0) -> None:
        """Make the operator scale · base + shift · I."""
        scale, shift = _narrowed(scale), _narrowed(shift)
        self._base, self._scale, self._shift = base, scale, shift
        scaled = base if scale == 1 else base.scaled(scale)
        self.operator = plus_identity(scaled, shift) if shift else scaled
        self._transposed = None

    def add(self, factor: complex, other: TensorMap | None) -> None:
        """Add a multiple of another shell's operator. None stands for any other Mat."""
        own = self.operator
        if other is None or (other.shape_out, other.shape_in) != (own.shape_out, own.shape_in):
            raise ProblemError(
                "a Kronecker Mat can take only another of its shape: convert it to aij"
            )
        self.assign(LinearCombination([(1.0, own), (_narrowed(factor), other)]))

    @petsc_hook
    def mult(self, mat: Any, x: Any, y: Any) -> None:
        _multiply(self.operator, mat, x, y)

    @petsc_hook
    def multTranspose(self, mat: Any, x: Any, y: Any) -> None:
        # The transpose of a matrix in pairs is the adjoint of the complex one.
        _multiply(self._transpose(), mat, x, y, holds_pairs(x, self.operator.shape_out))

    @petsc_hook
    def multHermitian(self, mat: Any, x: Any, y: Any) -> None:
        _multiply(self._transpose(), mat, x, y, self.operator.dtype.kind == "c")

    def _transpose(self) -> TensorMap:
        if self._transposed is None:
            self._transposed = self.operator.transposed()
        return self._transposed

    @petsc_hook
    def getDiagonal(self, mat: Any, diagonal: Any) -> None:
        shape = self.operator.shape_out
        self._require_square("the diagonal")
        own = self.operator.diagonal(Slabs.even(shape, mat.comm.tompi4py()).owned)
        with writing(diagonal, shape) as entries:
            entries[...] = own.real * (1 + 1j) if holds_pairs(diagonal, shape) else own

    def scale(self, mat: Any, factor: complex) -> None:
        self.assign(self._base, factor * self._scale, factor * self._shift)

    @petsc_hook
    def shift(self, mat: Any, amount: complex) -> None:
        self._require_square("a shift")
        self.assign(self._base, self._scale, self._shift + amount)

    def zeroEntries(self, mat: Any) -> None:
        self.scale(mat, 0.0)

    def duplicate(self, mat: Any, option: int) -> Any:
        """Return a new shell of the same shape, which is zero unless the values are asked for."""
        duplicate = create_mat(
            self.operator, mat.comm.tompi4py(), dtype=aij.taken_type(mat, self.operator)
        )
        self.copy(mat, duplicate, None)
        if option != PETSc.Mat.DuplicateOption.COPY_VALUES:
            duplicate.zeroEntries()
        return duplicate

    @petsc_hook
    def copy(self, mat: Any, other: Any, structure: Any) -> None:
        """Give this operator to `other`, a shell or an assembled Mat."""
        if is_shell(other):
            other.getPythonContext().assign(self._base, self._scale, self._shift)
        else:
            replace_operator(other, self.operator)

    @petsc_hook
    def norm(self, mat: Any, kind: int) -> float:
        """Return the 1-norm, the infinity norm or the Frobenius norm, from the Kronecker terms."""
        terms, is_whole = kronecker_terms(self.operator)
        if not is_whole or kind == PETSc.NormType.NORM_2:
            raise ProblemError("the norms are 1, infinity and Frobenius, of Kronecker terms only")
        operator = KroneckerProducts(terms)
        # In pairs, the entry a + ib is the block [[a, −b], [b, a]].
        in_pairs = is_in_pairs(aij.taken_type(mat, self.operator))
        if kind == PETSc.NormType.FROBENIUS:
            return frobenius_norm(operator) * (math.sqrt(2) if in_pairs else 1)
        if kind != PETSc.NormType.INFINITY:
            operator = operator.transposed()
        return infinity_norm(operator, mat.comm.tompi4py(), by_parts=in_pairs)

    def view(self, mat: Any, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            for line in self.operator.describe():
                viewer.printfASCII(f"  {line}\n")

    def _require_square(self, operation: str) -> None:
        if self.operator.shape_in != self.operator.shape_out:
            raise ProblemError(f"{operation} needs every Kronecker factor to be square")


def _narrowed(number: complex) -> complex:
    """Return a float if there is no imaginary part, so that a real operator stays real."""
    return complex(number) if number.imag else float(number.real)


def _multiply(operator: TensorMap, mat: Any, x: Any, y: Any, conjugate: bool = False) -> None:
    """Set the Vec y to the operator, or its conjugate, times x, on the communicator of `mat`."""
    comm, slab = mat.comm.tompi4py(), slab_of(x, operator.shape_in)
    with writing(y, operator.shape_out) as image:
        if conjugate:
            conjugated(lambda slab, out: operator.apply(slab, comm, out), slab, image)
        else:
            operator.apply(slab, comm, image)
