"""An operator assembled as a Mat of type aij, which remembers that operator for the PC."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._types import Comm, Matrix, Shape
from ...errors import ProblemError
from ...kronecker.operators import TensorMap
from ...parallel.messages import global_max
from ...parallel.slabs import Slabs
from ..runtime import PETSc
from ..vectors import held_type, is_in_pairs, slab_of, vec_sizes, writing

_OPERATOR_ATTRIBUTE = "kronspec.operator"
# The two products sum in different orders, so they may differ by some thousand roundings.
_PRODUCT_TOLERANCE = 1e-12


def assemble_into(mat: Any, operator: TensorMap, comm: Comm, dtype: Any = float) -> None:
    """Make the Python object `mat` hold a new Mat with the operator's entries. Collective."""
    rows = operator.rows(Slabs.even(operator.shape_out, comm).owned)
    fill_with_rows(
        mat, rows.astype(held_type(dtype, rows.dtype)), operator.shape_out, operator.shape_in, comm
    )
    mat.setAttr(_OPERATOR_ATTRIBUTE, operator)


def fill_with_rows(mat: Any, rows: Matrix, shape_out: Shape, shape_in: Shape, comm: Comm) -> None:
    """Make `mat` hold a new Mat between tensors, from each process's CSR rows. Collective."""
    dtype = held_type(rows.dtype)
    if is_in_pairs(dtype):
        rows = sp.csr_matrix(sp.kron(rows.real, np.eye(2)) + sp.kron(rows.imag, [[0, -1], [1, 0]]))
    rows.sum_duplicates()
    if global_max(comm, rows.nnz) > np.iinfo(PETSc.IntType).max:
        raise ProblemError("the assembled matrix has more entries than PETSc's index type counts")
    sizes = vec_sizes(shape_out, comm, dtype), vec_sizes(shape_in, comm, dtype)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    mat.createAIJ(sizes, csr=csr, comm=comm)


def replace_entries(mat: Any, operator: TensorMap) -> None:
    """Overwrite an assembled Mat with an operator of any sparsity pattern. Collective."""
    replacement = PETSc.Mat()
    assemble_into(replacement, operator, mat.comm.tompi4py(), taken_type(mat, operator))
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    replacement.copy(mat, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    replacement.destroy()
    mat.setAttr(_OPERATOR_ATTRIBUTE, operator)


def taken_type(mat: Any, operator: TensorMap) -> np.dtype[Any]:
    """Return the scalar type of the tensors that a Mat of this operator takes."""
    return held_type(complex if mat.getSize()[0] > math.prod(operator.shape_out) else float)


def remembered_operator(mat: Any) -> TensorMap | None:
    """Return the operator that a Mat was assembled from, or None for another code's Mat."""
    return mat.getAttr(_OPERATOR_ATTRIBUTE)


def still_equals(mat: Any, operator: TensorMap) -> bool:
    """Return whether an assembled Mat still acts as the operator, on a random Vec. Collective."""
    x, y = mat.createVecs()
    x.setRandom()
    mat.mult(x, y)
    image_norm = y.norm()
    with writing(y, operator.shape_out) as entries:
        entries -= operator.apply(slab_of(x, operator.shape_in), mat.comm.tompi4py())
    is_equal = y.norm() <= _PRODUCT_TOLERANCE * image_norm
    x.destroy()
    y.destroy()
    return is_equal
