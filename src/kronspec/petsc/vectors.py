"""Tensors as PETSc Vecs: the C-order ravel, with whole planes of axis 0 on each process.

A real PETSc holds a complex tensor *in pairs*, as twice as many reals. A complex PETSc holds only
complex tensors.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._types import Array, Comm, Shape
from ..basis.complex_parts import by_parts
from ..parallel.meeting import check_in_step
from ..parallel.messages import global_sum
from ..parallel.slabs import Slabs
from .error_translation import callback_errors
from .runtime import PETSc


def held_type(*dtypes: Any) -> np.dtype[Any]:
    """Return the scalar type of the tensors that Vecs hold, for entries of these types."""
    return np.result_type(PETSc.ScalarType, *dtypes)


def is_in_pairs(dtype: Any) -> bool:
    """Return whether a Vec has two entries for each of a tensor of this type."""
    return held_type(dtype) != held_type()


def vec_sizes(shape: Shape, comm: Comm, dtype: Any = float) -> tuple[int, int]:
    """Return the local and global lengths of a tensor's Vec."""
    width = 2 if is_in_pairs(dtype) else 1
    return width * math.prod(Slabs.even(shape, comm).local_shape), width * math.prod(shape)


def holds_pairs(vec: Any, shape: Shape) -> bool:
    """Return whether a Vec has a complex tensor of this shape in pairs."""
    return vec.getSize() == 2 * math.prod(shape)


def slab_of(vec: Any, shape: Shape) -> Array:
    """Return this process's planes of a Vec, of shape (planes, *shape[1:]).

    It is a view for reading, valid while the Vec lives.
    """
    return _planes(vec.getArray(True), vec, shape)


@contextmanager
def writing(vec: Any, shape: Shape) -> Iterator[Array]:
    """Yield `slab_of` for writing."""
    with vec as entries:
        yield _planes(entries, vec, shape)


def _planes(entries: Array, vec: Any, shape: Shape) -> Array:
    return (entries.view(complex) if holds_pairs(vec, shape) else entries).reshape(-1, *shape[1:])


def as_vec(local: Array, shape: Shape, comm: Comm) -> Any:
    """Return a Vec that shares the memory of a contiguous slab of a `held_type`. Collective."""
    check_in_step(comm, (shape, local.dtype.kind))
    assert local.dtype == held_type(local.dtype)
    entries = local.reshape(-1).view(PETSc.ScalarType)
    return PETSc.Vec().createWithArray(entries, vec_sizes(shape, comm, local.dtype), comm=comm)


def solved(solve: Callable[[Any, Any], None], rhs: Array, shape: Shape, comm: Comm) -> Array:
    """Return the slab that a KSP's `solve` finds from zero, for one of a held type. Collective."""
    unknowns = np.zeros(rhs.shape, rhs.dtype)
    b, x = (as_vec(slab, shape, comm) for slab in (np.ascontiguousarray(rhs), unknowns))
    try:
        with callback_errors():
            solve(b, x)
    finally:
        b.destroy()
        x.destroy()
    return unknowns


def through_vecs(solve: Callable[[Array], Array], rhs: Array, dtype: Any) -> Array:
    """Return the solution for any slab, by a `solve` that takes only its operator's `held_type`.

    `dtype` is the operator's. If that and the slab are real, then so is the result.
    """
    if held_type(dtype).kind == "f":
        return by_parts(solve, rhs)
    solution = solve(rhs.astype(complex, copy=False))
    return solution if np.result_type(rhs, dtype).kind == "c" else solution.real.copy()


def held_parts(slab: Array, dtype: Any) -> list[Array]:
    """Return a slab in the parts that `through_vecs` hands to its `solve`, one after the other."""
    if held_type(dtype, slab.dtype) != held_type(dtype):
        return [slab.real.copy(), slab.imag.copy()]
    return [slab.astype(held_type(dtype), copy=False)]


def real_if_it_is(local: Array, comm: Comm) -> Array:
    """Return a process's array, as reals if no process has an imaginary part. Collective."""
    if np.iscomplexobj(local) and not global_sum(comm, np.count_nonzero(local.imag)):
        return local.real.copy()
    return local


def keeping_real(
    apply: Callable[[Array, Array], Any], dtype: Any, comm: Comm, x: Array, out: Array
) -> None:
    """Write a map's image of a slab to `out`, in real arithmetic if both are in fact real.

    `dtype` is the map's. A complex solve would cost more, and leave an imaginary part of rounding
    errors. `out` may be `x` if `apply` allows that. Collective.
    """
    narrow = real_if_it_is(x, comm) if np.dtype(dtype).kind == "f" else x
    if narrow is x:
        apply(x, out)
    else:
        apply(narrow, image := np.empty(out.shape))
        out[...] = image


def conjugated(apply: Callable[[Array, Array], Any], x: Array, out: Array) -> None:
    """Write the conjugate of a map's image of the conjugate: its transpose becomes its adjoint."""
    apply(x.conj(), out)
    np.conjugate(out, out)
