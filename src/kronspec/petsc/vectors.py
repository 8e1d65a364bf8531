"""Tensors as PETSc Vecs: the C-order ravel, with whole planes of axis 0 on each process."""

import math
from typing import Any

from .._types import Array, Comm, Shape
from ..parallel.meeting import check_in_step
from ..parallel.slabs import Slabs
from .runtime import PETSc


def vec_sizes(shape: Shape, comm: Comm) -> tuple[int, int]:
    """Return the local and global lengths of a tensor's Vec."""
    return math.prod(Slabs.even(shape, comm).local_shape), math.prod(shape)


def slab_of(vec: Any, shape: Shape, readonly: bool = True) -> Array:
    """Return this process's planes of a Vec, of shape (planes, *shape[1:]).

    It is a view, valid while the Vec lives.
    """
    return vec.getArray(readonly).reshape(-1, *shape[1:])


def as_vec(local: Array, shape: Shape, comm: Comm) -> Any:
    """Return a Vec that shares the memory of this process's contiguous slab. Collective."""
    check_in_step(comm, shape)
    return PETSc.Vec().createWithArray(local.reshape(-1), vec_sizes(shape, comm), comm=comm)
