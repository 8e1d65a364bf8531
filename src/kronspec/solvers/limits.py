"""Refusing a space that the machine or PETSc cannot hold, before any of it is allocated."""

import math

import numpy as np

from ..errors import ProblemError
from ..fields.space import Space
from ..laplace.long_axis import is_long
from ..parallel.memory import memory_shortage
from ..petsc.runtime import PETSc
from ..petsc.vectors import is_in_pairs

# Tensors of full size that a solve holds at once: a direct one, and one with a GMRES basis.
DIRECT_VECTORS, ITERATIVE_VECTORS = 5, 30
_DENSE_MATRICES = 14  # of each distinct axis, while its pencil is decomposed
_BAND_VECTORS = 60  # what the matrix and the factors of a long axis's narrow bands come to
_MAX_LOW_RANK_DEGREE = 2**20  # where the factors of a low-rank solve take tens of GB


def shortage(space: Space, vectors: float) -> str | None:
    """Why a solve with so many vectors does not fit, or None if it does. Collective."""
    degree = space.degree
    if space.format.is_low_rank:
        if max(degree) <= _MAX_LOW_RANK_DEGREE:
            return None
        return f"degree {degree} needs too much memory: the limit is {_MAX_LOW_RANK_DEGREE}"
    entries, largest_index = math.prod(space.shape), np.iinfo(PETSc.IntType).max
    slab = space.layout.thickest * math.prod(space.shape[1:])
    *others, longest = sorted(space.shape)
    matrices = _DENSE_MATRICES * sum(n**2 for n in set(space.shape))
    if is_long(longest, others):
        matrices = _DENSE_MATRICES * sum(n**2 for n in set(others))
        vectors += _BAND_VECTORS
    bytes_each = space.dtype.itemsize * (vectors * slab + matrices)
    if entries * (2 if is_in_pairs(space.dtype) else 1) > largest_index:
        return (
            f"degree {degree} has {entries:.3g} unknowns, which need about "
            f"{bytes_each * space.comm.size / 1e9:.3g} GB of memory and overflow PETSc's index "
            f"type ({largest_index} at most; PETSc can be built --with-64-bit-indices)"
        )
    lack = memory_shortage(bytes_each, space.comm)
    return lack and f"degree {degree} has {entries:.3g} unknowns and needs {lack}"


def require_room(space: Space, vectors: float) -> None:
    """Raise `ProblemError` if a solve with so many vectors does not fit. Collective."""
    reason = shortage(space, vectors)
    if reason is not None and space.format.is_low_rank:
        raise ProblemError(reason)
    if reason is not None:
        raise ProblemError(f"{reason}. Lower the degree, use more nodes, or try format='tucker'")
