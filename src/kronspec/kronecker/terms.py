"""Algebra on the terms of a sum of Kronecker products, and on their matrices.

A *term* is a dense or CSR matrix for each axis, and stands for their Kronecker product. Terms
share a matrix by holding the same object, which lets its mode product be made once.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import numpy as np
import scipy.sparse as sp

from .._types import Matrix
from ..formats.mode_product import dense


def map_matrices(
    terms: Sequence[Sequence[Matrix]], change: Callable[[int, Matrix], Matrix]
) -> list[tuple[Matrix, ...]]:
    """The terms with each matrix replaced by ``change(axis, matrix)``.

    A matrix that terms share along an axis is changed once, and stays shared.
    """
    changed: dict[tuple[int, int], Matrix] = {}
    for term in terms:
        for axis, matrix in enumerate(term):
            if (axis, id(matrix)) not in changed:
                changed[axis, id(matrix)] = change(axis, matrix)
    return [tuple(changed[axis, id(matrix)] for axis, matrix in enumerate(term)) for term in terms]


def scale_terms(terms: Sequence[Sequence[Matrix]], factor: complex) -> list[tuple[Matrix, ...]]:
    """The terms times a number, which goes into their matrices for axis 0."""
    return map_matrices(terms, lambda axis, matrix: factor * matrix if axis == 0 else matrix)


def merge_terms(terms: Sequence[Sequence[Matrix]]) -> list[tuple[Matrix, ...]]:
    """The same sum in fewer terms, by A⊗C + B⊗C = (A + B)⊗C along each axis in turn.

    Only matrices that are the same object count as equal.
    """
    merged = [tuple(term) for term in terms]
    for axis in range(len(merged[0])):
        merged = _merged_along(merged, axis)
    return merged


def _merged_along(terms: Sequence[tuple[Matrix, ...]], axis: int) -> list[tuple[Matrix, ...]]:
    """The terms, with those that differ along `axis` alone added into one."""
    groups: dict[tuple[int, ...], list[tuple[Matrix, ...]]] = {}
    for term in terms:
        other_matrices = tuple(id(matrix) for k, matrix in enumerate(term) if k != axis)
        groups.setdefault(other_matrices, []).append(term)
    merged = []
    for group in groups.values():
        matrices = [term[axis] for term in group]
        if len(matrices) > 1 and not all(sp.issparse(matrix) for matrix in matrices):
            # SciPy would make an np.matrix of a sparse matrix plus an array.
            matrices = [dense(matrix) for matrix in matrices]
        merged.append((*group[0][:axis], add_up(matrices), *group[0][axis + 1 :]))
    return merged


def add_up(summands: Iterable[Matrix]) -> Matrix:
    """The sum of one or more arrays or sparse matrices. A single one is not copied."""
    return reduce(operator.add, summands)


def transposed_matrix(matrix: Matrix) -> Matrix:
    """The transpose, in CSR form if the matrix is sparse."""
    return matrix.T.tocsr() if sp.issparse(matrix) else matrix.T


def is_identity(matrix: Matrix) -> bool:
    """Whether a matrix is exactly the identity, with no zeros stored if it is sparse."""
    rows, columns = matrix.shape
    entries = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
    return rows == columns == entries and bool((matrix.diagonal() == 1).all())


def same_matrix(a: Matrix, b: Matrix) -> bool:
    """Whether two matrices have exactly the same entries, and are both dense or both sparse."""
    if a is b:
        return True
    if a.shape != b.shape or sp.issparse(a) != sp.issparse(b):
        return False
    if sp.issparse(a):
        return (a != b).nnz == 0
    return np.array_equal(a, b)
