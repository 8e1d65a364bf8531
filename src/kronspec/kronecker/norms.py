"""Matrix norms of a Kronecker operator, without assembling it whole."""

import math

import numpy as np
import scipy.sparse as sp

from .._types import Comm
from ..parallel.messages import global_max
from ..parallel.slabs import Slabs
from .operators import KroneckerProducts

# The most entries to assemble at once. As a CSR matrix they take about 50 MB.
_MAX_ASSEMBLED_ENTRIES = 2**22

_SparseTerms = list[list[sp.csr_matrix]]


def frobenius_norm(operator: KroneckerProducts) -> float:
    """The Frobenius norm of an operator, from the Gram matrix of its terms.

    That is an entrywise product over the axes, since ⟨A⊗B, C⊗D⟩ = ⟨A, C⟩ ⟨B, D⟩. Where the terms
    nearly cancel, half the digits are lost.
    """
    count = len(operator.terms)
    gram = np.ones((count, count), operator.dtype)
    for matrices in zip(*operator.terms):
        as_rows = sp.vstack([sp.csr_matrix(matrix).reshape(1, -1) for matrix in matrices], "csr")
        as_rows = as_rows[:, np.unique(as_rows.indices)]  # most of the n² columns are empty
        gram *= (as_rows @ as_rows.T.conj()).toarray()
    return math.sqrt(max(gram.sum().real, 0.0))


def infinity_norm(operator: KroneckerProducts, comm: Comm, by_parts: bool = False) -> float:
    """The ∞-norm: the largest sum of the absolute values in a row. Collective.

    With `by_parts`, the real and the imaginary part of an entry count as two entries.
    """
    owned = Slabs.even(operator.shape_out, comm).owned
    terms = [[sp.csr_matrix(matrix) for matrix in term] for term in operator.terms]
    own_terms = _restricted(terms, 0, owned)
    return float(global_max(comm, _largest_row_sum_by_halves(own_terms, by_parts)))


def _largest_row_sum_by_halves(terms: _SparseTerms, by_parts: bool) -> float:
    """The ∞-norm of a sum of terms, whose rows are halved until they are few enough to assemble."""
    entries = sum(math.prod(matrix.nnz for matrix in term) for term in terms)
    if entries == 0:
        return 0.0
    heights = [matrix.shape[0] for matrix in terms[0]]
    if entries <= _MAX_ASSEMBLED_ENTRIES or max(heights) == 1:
        assembled = KroneckerProducts(terms).rows(slice(None))
        sizes = abs(assembled.real) + abs(assembled.imag) if by_parts else abs(assembled)
        return sizes.sum(axis=1).max()
    axis = int(np.argmax(heights))
    middle = heights[axis] // 2
    return max(
        _largest_row_sum_by_halves(_restricted(terms, axis, half), by_parts)
        for half in (slice(middle), slice(middle, None))
    )


def _restricted(terms: _SparseTerms, axis: int, rows: slice) -> _SparseTerms:
    """The terms with only some rows of their matrices along one axis."""
    return [[*term[:axis], term[axis][rows], *term[axis + 1 :]] for term in terms]
