"""The base case of the recursive solver: Σ_k X ×_k T_k + shift X = B for small blocks T_k."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.linalg

from .._types import Array
from .form_block import FormBlock


def solve_leaf(x: Array, blocks: Sequence[FormBlock], shift: complex) -> None:
    """Overwrite the right-hand side x with the solution. x may be a strided view.

    Complex pairs are rotated to triangular form. What is left is a division if all the blocks are
    diagonal, a back substitution if all but one are, and Sylvester equations otherwise.
    """
    if all(block.is_plain_diagonal for block in blocks):
        x /= _diagonal_sums([block.form for block in blocks], shift)
        return
    triangular_axes = [k for k, block in enumerate(blocks) if not block.is_diagonal]
    diagonal_axes = [k for k, block in enumerate(blocks) if block.is_diagonal]
    # Substitution works along the first axis, and the Sylvester solver on the last two.
    if len(triangular_axes) == 1:
        order = triangular_axes + diagonal_axes
    else:
        order = diagonal_axes + triangular_axes
    forms, rotations = zip(*(blocks[k].triangular for k in order))
    work = np.ascontiguousarray(x.transpose(order))
    for axis, rotation in enumerate(rotations):
        if rotation is not None:
            work = _mode_product(work, rotation.conj().T, axis)

    if not triangular_axes:
        work /= _diagonal_sums(forms, shift)
    elif len(triangular_axes) == 1:
        _back_substitute(work, forms[0], _diagonal_sums(forms, shift))
    else:
        _solve_by_sylvester(work, forms, len(diagonal_axes), shift)

    for axis, rotation in enumerate(rotations):
        if rotation is not None:
            work = _mode_product(work, rotation, axis)
    x.transpose(order)[...] = work if np.iscomplexobj(x) else work.real


def _mode_product(work: Array, matrix: Array, axis: int) -> Array:
    """Return work ×_axis matrix, for a square matrix that may be complex."""
    if axis == work.ndim - 1:
        return (work.reshape(-1, len(matrix)) @ matrix.T).reshape(work.shape)
    before = math.prod(work.shape[:axis])
    return (matrix @ work.reshape(before, len(matrix), -1)).reshape(work.shape)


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


def _solve_by_sylvester(
    work: Array, forms: Sequence[Array], diagonal_count: int, shift: complex
) -> None:
    """Solve in place, by back substitution down to Sylvester equations in the last two axes.

    The first `diagonal_count` forms are diagonal, and the others triangular.
    """
    trsyl = scipy.linalg.get_lapack_funcs("trsyl", (work,))
    # LAPACK sees each C-ordered plane transposed.
    left = np.asfortranarray(forms[-1], work.dtype).copy(order="F")
    right = np.asfortranarray(forms[-2].conj(), work.dtype)
    # Each plane has its own shift, which is written into `left` through this view.
    left_diagonal = left.reshape(-1, order="F")[:: len(left) + 1]
    unshifted_diagonal = left.diagonal().copy()

    def solve_from(axis: int, part: Array, shift: complex) -> None:
        if part.ndim == 2:
            np.add(unshifted_diagonal, shift, out=left_diagonal)
            plane, scale, _ = trsyl(left, right, part.T, tranb="C", overwrite_c=True)
            if scale != 1 or not np.may_share_memory(plane, part):
                part[...] = plane.T / scale
            return
        form = np.ascontiguousarray(forms[axis], work.dtype)
        rows = part.reshape(len(part), -1)
        for i in reversed(range(len(form))):
            if axis >= diagonal_count:
                rows[i] -= form[i, i + 1 :] @ rows[i + 1 :]
            solve_from(axis + 1, part[i], shift + form[i, i])

    solve_from(0, work, shift)
