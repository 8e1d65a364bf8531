"""Stacks: several tensors of one shape in one array, such as the stages of a time step.

A process holds its slabs along the array's first axis. The second axis counts the tensors, and
the others are the box's later axes. Any but the first may have length 1, and then broadcasts.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._types import Array, Comm, Matrix
from ...formats.mode_product import PreparedMatrix, mode_product
from ...formats.slab_product import first_axis_product
from ...parallel.messages import global_max

# A matrix is kept sparse if it has so many entries, of which at most this share is nonzero.
_LEAST_SPARSE, _MOST_FILLED = 200**2, 0.15


class AxisMatrix:
    """A matrix that acts along one axis of the box."""

    def __init__(self, matrix: Matrix, axis: int, comm: Comm) -> None:
        dense = matrix.toarray() if sp.issparse(matrix) else np.ascontiguousarray(matrix)
        is_sparse = (
            dense.size > _LEAST_SPARSE and np.count_nonzero(dense) < _MOST_FILLED * dense.size
        )
        self.matrix = sp.csr_matrix(dense) if is_sparse else dense
        self._axis, self._comm = axis, comm

    def __call__(self, stack: Array) -> Array:
        """The mode product. Collective."""
        if self._axis == 0 and self._comm.size > 1:
            return first_axis_product(self._prepared, np.ascontiguousarray(stack), self._comm)
        return mode_product(stack, self.matrix, self._axis and self._axis + 1)

    @cached_property
    def _prepared(self) -> PreparedMatrix:
        return PreparedMatrix(self.matrix)


def mixed(matrix: Array, stack: Array) -> Array:
    """The stack of some linear combinations of a stack's tensors."""
    return mode_product(stack, matrix, 1)


def largest(stacks: list[Array], comm: Comm) -> Array:
    """The largest modulus in each stack, which is infinite if one is NaN. Collective."""
    own = [np.abs(stack).max(initial=0.0) for stack in stacks]
    return global_max(comm, np.nan_to_num(own, nan=np.inf, posinf=np.inf))
