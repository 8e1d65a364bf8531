"""`KroneckerOperator`, for those who bring their own 1-D matrices."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import Matrix
from ..errors import ProblemError
from ..kronecker.operators import KroneckerProducts
from ..kronecker.terms import same_matrix
from ..parallel.collective import collective_errors, require_same
from .command_line import adopt_command_line
from .error_translation import translated_errors
from .mats.shell import create_mat
from .runtime import PETSc, petsc_call
from .vectors import is_in_pairs

_USAGE = "KroneckerOperator takes a list of tuples of matrices, such as [(A, I), (I, B)]"
_NUMERIC_KINDS = "biufc"  # NumPy's codes for bool, int, unsigned, float and complex


class KroneckerOperator:
    """A sum of Kronecker products, Σ A⊗B⊗C, with any number of terms and axes.

    A Vec is the C-order ravel of its tensor, as for `numpy.kron`, and each process owns whole
    planes of axis 0. The matrices are copied, and may be complex. On a real PETSc the Mat of a
    complex operator is twice as large, and its Vecs hold each real part and then the imaginary.

    Parameters
    ----------
    terms : list of tuples
        Each has one dense or SciPy sparse matrix for each axis. Every process passes the same.

    Examples
    --------
    >>> import numpy as np, kronspec as ks
    >>> A, I = np.array([[2.0, -1.0], [-1.0, 2.0]]), np.eye(2)
    >>> ks.KroneckerOperator([(A, I), (I, A)]).to_mat().getDiagonal().max()[1]
    4.0
    """

    def __init__(self, terms: Iterable[Iterable[Matrix]]) -> None:
        distinct: list[Matrix] = []
        self._terms = [
            [_deduplicated(_checked_copy(matrix), distinct) for matrix in term]
            for term in _as_lists(terms)
        ]
        _require_equal_shapes(self._terms)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns, in which a complex entry counts once on any PETSc."""
        rows, columns = zip(*(matrix.shape for matrix in self._terms[0]))
        return math.prod(rows), math.prod(columns)

    def to_mat(self, comm: Any = None) -> Any:
        """Return a matrix-free PETSc Mat, on an mpi4py or PETSc communicator. Collective."""
        with petsc_call("to_mat", comm) as comm:
            with collective_errors(comm), translated_errors():
                adopt_command_line()
            patterns = [[(m.shape, sp.issparse(m), m.size) for m in term] for term in self._terms]
            require_same(comm, **{"the terms' shapes and sparsity": patterns})
            operator = KroneckerProducts(self._terms)
            width = 2 if is_in_pairs(operator.dtype) else 1
            if width * max(self.shape) > np.iinfo(PETSc.IntType).max:
                raise ProblemError(f"a matrix of shape {self.shape} overflows PETSc's index type")
            return create_mat(operator, comm)


def _as_lists(terms: Iterable[Iterable[Matrix]]) -> list[list[Matrix]]:
    """Return the terms as a list of lists, or raise ProblemError if any is empty or no sequence."""
    try:
        # A sparse matrix in place of a term would pass for a sequence of one-row matrices.
        lists = [[] if sp.issparse(term) else list(term) for term in terms]
    except TypeError:
        raise ProblemError(_USAGE) from None
    if not lists or not all(lists):
        raise ProblemError(_USAGE)
    return lists


def _checked_copy(matrix: Matrix) -> Matrix:
    """Return a dense or CSR copy in double precision, or raise ProblemError unless it is finite."""
    copy: Matrix = sp.csr_matrix(matrix, copy=True) if sp.issparse(matrix) else np.array(matrix)
    if copy.ndim != 2 or 0 in copy.shape or copy.dtype.kind not in _NUMERIC_KINDS:
        raise ProblemError(_USAGE)
    entries = copy.data if sp.issparse(copy) else copy
    if not np.isfinite(entries).all():
        raise ProblemError("a matrix has entries that are not finite")
    copy = copy.astype(complex) if entries.imag.any() else copy.real.astype(float)
    if sp.issparse(copy):
        copy.sum_duplicates()
    return copy


def _deduplicated(matrix: Matrix, distinct: list[Matrix]) -> Matrix:
    """Return the equal matrix in `distinct`, adding this one if there is none.

    Terms that hold the same object share its mode product.
    """
    for other in distinct:
        if same_matrix(matrix, other):
            return other
    distinct.append(matrix)
    return matrix


def _require_equal_shapes(terms: list[list[Matrix]]) -> None:
    shapes = [[matrix.shape for matrix in term] for term in terms]
    for index, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ProblemError(
                f"term {index} has matrices of shapes {shape}, but term 0 has {shapes[0]}"
            )
