"""A map between tensors as a PETSc Mat: a matrix-free shell, or assembled."""

import math
from typing import Any

import numpy as np

from .._types import Array, Comm, Shape
from ..errors import ProblemError
from ..tensor.kronecker import TensorMap
from ..tensor.slabs import Slabs
from ..tensor.threads import blas_share
from .runtime import PETSc, callback

MAT_TYPES = ("shell", "aij")
_SOURCE = "kronspec.operator"


def sizes(shape: Shape, comm: Comm) -> tuple[int, int]:
    """The local and global lengths of a tensor's Vec."""
    return math.prod(Slabs.even(shape, comm).local_shape), math.prod(shape)


def slab_of(vec: Any, shape: Shape, readonly: bool = True) -> Array:
    """A view of this rank's planes, valid while the Vec lives."""
    return vec.getArray(readonly).reshape(-1, *shape[1:])


def as_vec(local: Array, shape: Shape, comm: Comm) -> Any:
    """A Vec that shares the slab's memory."""
    return PETSc.Vec().createWithArray(local.reshape(-1), sizes(shape, comm), comm=comm)


class Shell:
    """The context of a Mat of type python."""

    def __init__(self, operator: TensorMap) -> None:
        self.operator = operator

    @property
    def operator(self) -> TensorMap:
        return self._operator

    @operator.setter
    def operator(self, operator: TensorMap) -> None:
        self._operator = operator
        self._transposed: TensorMap | None = None

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        _apply(self.operator, mat, x, y)

    def multTranspose(self, mat: Any, x: Any, y: Any) -> None:
        self._transposed = self._transposed or self.operator.transposed()
        _apply(self._transposed, mat, x, y)

    def getDiagonal(self, mat: Any, diagonal: Any) -> None:
        shape = self.operator.shape_out
        owned = Slabs.even(shape, mat.comm.tompi4py()).owned
        with callback(), diagonal as entries:
            entries[:] = self.operator.diagonal(owned).ravel()

    def scale(self, mat: Any, factor: float) -> None:
        self.operator = self.operator.scaled(factor)

    def view(self, mat: Any, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            for line in self.operator.describe():
                viewer.printfASCII(f"  {line}\n")


def _apply(operator: TensorMap, mat: Any, x: Any, y: Any) -> None:
    with callback(), blas_share(), y as image:
        out = image.reshape(-1, *operator.shape_out[1:])
        operator.apply(slab_of(x, operator.shape_in), mat.comm.tompi4py(), out)


def create_mat(operator: TensorMap, comm: Comm, kind: str = "shell") -> Any:
    layout = sizes(operator.shape_out, comm), sizes(operator.shape_in, comm)
    if kind == "shell":
        mat = PETSc.Mat().createPython(layout, Shell(operator), comm)
        mat.setUp()
        mat.assemble()
        return mat
    rows = operator.rows(Slabs.even(operator.shape_out, comm).owned)
    rows.sum_duplicates()
    if comm.allreduce(rows.nnz > np.iinfo(PETSc.IntType).max):
        raise ProblemError("the assembled matrix has more entries than PETSc's index type counts")
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    mat = PETSc.Mat().createAIJ(layout, csr=csr, comm=comm)
    mat.setAttr(_SOURCE, operator)
    return mat


def replace_operator(mat: Any, operator: TensorMap) -> None:
    """Give a Mat from `create_mat` new values, and let its PC know."""
    if mat.getType() == "python":
        mat.getPythonContext().operator = operator
    else:
        new = create_mat(operator, mat.comm.tompi4py(), "aij")
        mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        new.copy(mat, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        new.destroy()
        mat.setAttr(_SOURCE, operator)
    mat.assemble()


def operator_of(mat: Any) -> TensorMap | None:
    """The map from which kronspec made this Mat, if it did."""
    if mat.getType() == "python":
        context = mat.getPythonContext()
        return context.operator if isinstance(context, Shell) else None
    return mat.getAttr(_SOURCE)
