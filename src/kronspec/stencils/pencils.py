"""Operations on the sparse pencil (stiffness, mass) of one axis of a fitted Kronecker sum."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs

from .._types import Array, Matrix
from .fit import NEGLIGIBLE, Pencil

# Two matrices are the same if they differ by this share of their entries' size: a fit's medians
# and square roots add a hundred roundings to those of the assembly.
SAME_ENTRIES = 2e-13
_BISECTIONS = 52  # from the spectrum's width down to its rounding
_INVERSE_ITERATIONS = 2


class Mode(NamedTuple):
    """The lowest eigenpair of a Hermitian pencil, whose vector has norm 1 in the mass."""

    value: float
    vector: Array
    scale: float  # the size of the terms that cancel in `value`
    gap: float  # an estimate, from above, of the distance to the next eigenvalue


def largest(matrix: Matrix) -> float:
    """Return the largest modulus of a sparse matrix's entries."""
    return float(np.abs(matrix.data).max(initial=0))


def scaled(matrix: Matrix, left: Array, right: Array) -> Matrix:
    """Return diag(left) · matrix · diag(right)."""
    entries = left[_rows_of_entries(matrix)] * matrix.data * right[matrix.indices]
    return sp.csr_matrix((entries, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def real_if_nearly(matrix: Matrix) -> Matrix:
    """Return a matrix without its imaginary part, if that is rounding error."""
    is_real = np.abs(matrix.data.imag).max(initial=0) <= NEGLIGIBLE * largest(matrix)
    return matrix.real.copy() if is_real and np.iscomplexobj(matrix) else matrix


def is_hermitian(matrix: Matrix) -> bool:
    """Return whether each row is the conjugate of its column, to rounding."""
    ones = np.ones(matrix.shape[0])
    return bool(np.all(abs(matrix - matrix.conj().T) @ ones <= SAME_ENTRIES * (abs(matrix) @ ones)))


def balanced(matrix: Matrix, conjugates: bool) -> Matrix:
    """Return the symmetric or Hermitian matrix of the geometric means of mirrored entries.

    If a scaling of the rows makes the matrix symmetric, this is similar to it.
    """
    rows, mirror = _rows_of_entries(matrix), (matrix.conj() if conjugates else matrix)
    means = matrix.copy()
    if matrix.nnz:
        ratios = np.asarray(mirror[matrix.indices, rows]).ravel()
        ratios = np.divide(ratios, matrix.data, out=np.zeros_like(ratios), where=matrix.data != 0)
        means.data *= np.sqrt(ratios if np.iscomplexobj(ratios) else np.maximum(ratios, 0))
    return ((means + (means.conj() if conjugates else means).T) / 2).tocsr()


def balancing_scales(pencil: Pencil, conjugates: bool) -> Array:
    """Return the t with which diag(t) · pencil / diag(t) is `balanced`, if any is."""
    # A ratio is read from the matrix in which it is less of a rounding error.
    stiffness, mass = pencil
    in_mass = np.abs(mass.diagonal(1)) * largest(stiffness) > np.abs(stiffness.diagonal(1))
    in_mass = (in_mass & (mass.diagonal(-1) != 0)) | (stiffness.diagonal(1) == 0)
    upper, lower = (np.where(in_mass, mass.diagonal(k), stiffness.diagonal(k)) for k in (1, -1))
    ratios = np.divide(upper, lower, out=np.ones_like(upper), where=(lower != 0) & (upper != 0))
    if conjugates or not np.iscomplexobj(ratios):
        ratios = np.abs(ratios)
    logs = np.cumsum(np.log(np.append(1, ratios))) / 2
    with np.errstate(over="ignore"):
        return np.exp(logs - logs[len(logs) // 2])


def eliminated(pencil: Pencil, kept: range) -> Pencil:
    """Return the Schur complement on a range of planes. The rows outside it have no mass."""
    stiffness, _ = pencil
    size, inner = stiffness.shape[0], slice(kept.start, kept.stop)
    outer = [plane for plane in (kept.start - 1, kept.stop) if 0 <= plane < size]
    face_values = (
        sp.diags(-1 / stiffness.diagonal()[outer]) @ stiffness[outer, inner] if outer else None
    )
    if face_values is None or not face_values.nnz:
        return stiffness[inner, inner], pencil[1][inner, inner]
    first, second = ((m[inner, inner] + m[inner, outer] @ face_values).tocsr() for m in pencil)
    return first, second


def narrow_ordering(pencil: Pencil) -> tuple[Array | None, int]:
    """Return the order of the planes that gives the narrower band, or None for their own, and its
    half width. Taking planes from both ends in turn makes a periodic axis banded."""
    size = pencil[0].shape[0]
    rows = np.concatenate([_rows_of_entries(matrix) for matrix in pencil])
    columns = np.concatenate([matrix.indices for matrix in pencil])
    places = np.minimum(2 * np.arange(size), 2 * np.arange(size)[::-1] + 1)
    width, folded = (
        int(np.abs(d).max(initial=0)) for d in (rows - columns, places[rows] - places[columns])
    )
    return (np.argsort(places), folded) if folded < width else (None, width)


def as_bands(matrix: Matrix, ordering: Array | None, width: int) -> Array:
    """Return a matrix in LAPACK's band storage, [width + row − column, column]."""
    places = np.arange(matrix.shape[0]) if ordering is None else np.argsort(ordering)
    rows, columns = places[_rows_of_entries(matrix)], places[matrix.indices]
    bands = np.zeros((2 * width + 1, matrix.shape[0]), matrix.dtype)
    bands[width + rows - columns, columns] = matrix.data
    return bands


def is_definite(matrix: Matrix) -> bool:
    """Return whether a Hermitian matrix is positive definite."""
    ordering, width = narrow_ordering((matrix, matrix))
    bands = as_bands(matrix, ordering, width)[width:]
    return bool(get_lapack_funcs("pbtrf", (bands,))(bands, lower=True)[1] == 0)


def lowest_mode(pencil: Pencil) -> Mode:
    """Return the lowest mode of a Hermitian pencil with a definite mass, in linear time."""
    stiffness, mass = pencil
    ordering, width = narrow_ordering(pencil)
    a, m = (as_bands(matrix, ordering, width)[width:] for matrix in pencil)
    factor, solve = get_lapack_funcs(("pbtrf", "pbtrs"), (a, m))
    # A Cholesky factor exists for the shifts below the spectrum, so bisection finds its end.
    size = largest(stiffness) / largest(mass) or 1.0
    above, below = float(np.min(a[0].real / m[0].real)), -size
    while factor(a - below * m, lower=True)[1]:
        below *= 2
    for _ in range(_BISECTIONS):
        middle = (above + below) / 2
        above, below = (middle, below) if factor(a - middle * m, lower=True)[1] else (above, middle)
    cholesky, _ = factor(a - below * m, lower=True)
    order = slice(None) if ordering is None else ordering
    vector = np.random.default_rng(0).uniform(1, 2, a.shape[1]).astype(cholesky.dtype)
    for _ in range(_INVERSE_ITERATIONS):
        vector[order] = solve(cholesky, (mass @ vector)[order], lower=True)[0]
        vector /= np.sqrt(np.vdot(vector, mass @ vector).real)
    value = np.vdot(vector, stiffness @ vector).real
    scale = np.abs(vector) @ (abs(stiffness) @ np.abs(vector))
    # Half a wave along the axis, times the lowest mode, is near the next one.
    wave = vector * np.cos(np.linspace(0, np.pi, len(vector)))
    if ordering is not None:
        wave = vector * np.cos(2 * np.pi * np.arange(len(vector)) / len(vector))
    wave -= vector * np.vdot(vector, mass @ wave)
    weight = np.vdot(wave, mass @ wave).real
    gap = np.vdot(wave, stiffness @ wave).real / weight - value if weight > NEGLIGIBLE else np.inf
    return Mode(float(value), vector, float(scale), float(gap))


def _rows_of_entries(matrix: Matrix) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
