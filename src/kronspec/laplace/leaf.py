"""The base case of the recursive solver: Σ_k X ×_k T_k + shift X = B for small blocks T_k."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.linalg

from .._types import Array
from ..formats.mode_product import core_products
from .form_block import FormBlock


def solve_leaf(x: Array, blocks: Sequence[FormBlock], shift: complex, is_regular: bool) -> None:
    """Overwrite the right-hand side x with the solution. x may be a strided view.

    Complex pairs are rotated to triangular form. Blocks are diagonalized where that is safe, if the
    equation `is_regular`: null modes are known by their place. What is left is a division if all
    the blocks are diagonal, a back substitution if all but one are, and else Sylvester equations.
    """
    if all(block.is_plain_diagonal for block in blocks):
        x /= _diagonal_sums([block.form for block in blocks], shift)
        return
    leaves = [block.simplest if is_regular else block.triangular for block in blocks]
    triangular_axes = [k for k, leaf in enumerate(leaves) if not leaf.is_diagonal]
    diagonal_axes = [k for k, leaf in enumerate(leaves) if leaf.is_diagonal]
    is_real = np.isrealobj(x) and np.isrealobj(shift)
    if is_real and len(triangular_axes) == x.ndim == 3 and blocks[0].pair_weights:
        return _solve_by_pairs(x, blocks, shift)
    # Substitution works along the first axis, and the Sylvester solver on the last two.
    if len(triangular_axes) == 1:
        order = triangular_axes + diagonal_axes
    else:
        order = diagonal_axes + triangular_axes
    forms, vectors, inverses, _ = zip(*(leaves[k] for k in order))
    work = np.ascontiguousarray(x.transpose(order))
    work = core_products(work, inverses)

    if not triangular_axes:
        work /= _diagonal_sums(forms, shift)
    elif len(triangular_axes) == 1:
        _back_substitute(work, forms[0], _diagonal_sums(forms, shift))
    else:
        _solve_by_sylvester(work, forms, len(diagonal_axes), shift)

    work = core_products(work, vectors)
    x.transpose(order)[...] = work if np.iscomplexobj(x) else work.real


def _diagonal_sums(forms: Sequence[Array], shift: complex) -> Array:
    """Return the equation's diagonal as a tensor, with infinity in place of zero."""
    sums = reduce(np.add.outer, [form.diagonal() for form in forms], np.asarray(shift))
    if not sums.all():
        sums[sums == 0] = np.inf  # a null mode, which the caller leaves out
    return sums


def _back_substitute(work: Array, form: Array, diagonal: Array) -> None:
    """Solve in place along axis 0, for all the other indices at once."""
    rows, pivots = work.reshape(len(form), -1), diagonal.reshape(len(form), -1)
    form = np.ascontiguousarray(form, work.dtype)
    for i in reversed(range(len(form))):
        rows[i] -= form[i, i + 1 :] @ rows[i + 1 :]
        rows[i] /= pivots[i]


def _sylvester_solver(second: Array, last: Array, dtype: Any) -> Callable[[Array, complex], None]:
    """Return what overwrites a contiguous plane with its solution, for two forms and any shift."""
    trsyl = scipy.linalg.get_lapack_funcs("trsyl", dtype=dtype)
    # LAPACK sees each C-ordered plane transposed.
    left, right = np.array(last, dtype, order="F"), np.asfortranarray(second.conj(), dtype)
    # Each plane has its own shift, which is written into `left` through this view.
    left_diagonal = left.reshape(-1, order="F")[:: len(left) + 1]
    unshifted_diagonal = left.diagonal().copy()

    def solve(plane: Array, shift: complex) -> None:
        np.add(unshifted_diagonal, shift, out=left_diagonal)
        solution, scale, _ = trsyl(left, right, plane.T, tranb="C", overwrite_c=True)
        if scale != 1 or not np.may_share_memory(solution, plane):
            plane[...] = solution.T / scale

    return solve


def _solve_by_sylvester(
    work: Array, forms: Sequence[Array], diagonal_count: int, shift: complex
) -> None:
    """Solve in place, by back substitution down to Sylvester equations in the last two axes.

    The first `diagonal_count` forms are diagonal, and the others triangular.
    """
    solve_plane = _sylvester_solver(forms[-2], forms[-1], work.dtype)

    def solve_from(axis: int, part: Array, shift: complex) -> None:
        if part.ndim == 2:
            return solve_plane(part, shift)
        form = np.ascontiguousarray(forms[axis], work.dtype)
        rows = part.reshape(len(part), -1)
        for i in reversed(range(len(form))):
            if axis >= diagonal_count:
                rows[i] -= form[i, i + 1 :] @ rows[i + 1 :]
            solve_from(axis + 1, part[i], shift + form[i, i])

    solve_from(0, work, shift)


def _solve_by_pairs(x: Array, blocks: Sequence[FormBlock], shift: complex) -> None:
    """Solve a real equation of three axes, with one complex plane for each pair of axis 0.

    That is half the work of rotating the pair, which gives a plane and its conjugate.
    """
    form, weights, work = blocks[0].form, blocks[0].pair_weights, np.ascontiguousarray(x)
    second, last = (block.triangular for block in blocks[1:])
    solve_plane = _sylvester_solver(second.form, last.form, complex)
    into_rows, from_rows, into_columns, from_columns = (
        np.eye(len(leaf.form)) if matrix is None else matrix
        for leaf in (second, last)
        for matrix in (leaf.inverse, leaf.vectors)
    )
    rows, stop = work.reshape(len(form), -1), len(form)
    while stop:
        start = stop - 2 if stop - 2 in weights else stop - 1
        rows[start:stop] -= form[start:stop, stop:] @ rows[stop:]
        weight = weights.get(start, 0j)
        plane = into_rows @ (work[start] + weight * work[stop - 1]) @ into_columns.T
        solve_plane(plane, shift + form[start, start] + weight * form[stop - 1, start])
        plane = from_rows @ plane @ from_columns.T
        if weight:
            work[stop - 1] = plane.imag / weight.imag
        work[start] = plane.real - weight.real * work[stop - 1]
        stop = start
    x[...] = work
