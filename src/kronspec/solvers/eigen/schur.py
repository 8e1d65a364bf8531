"""The Schur form of a small matrix, and eigenvectors that are orthonormal wherever they can be."""

import numpy as np
import scipy.linalg

from ..._types import Array

# A complex pair with a relative imaginary part below this is a repeated real eigenvalue.
ROUNDING_SPLIT = 1e-9
# An exactly defective eigenvalue gets this gap, relative to the noise, so that its vectors stay
# finite and all but parallel.
_DEFECTIVE_GAP = 1e-8


def sorted_schur(matrix: Array, target: complex, noise: float = 0.0) -> tuple[Array, Array]:
    """A Schur form, real if the matrix is, with the eigenvalues nearest to `target` first.

    Its vectors come with it. `noise` is the matrix's relative error, if that is above rounding.
    """
    form, vectors = scipy.linalg.schur(matrix)
    exchange = scipy.linalg.get_lapack_funcs("trexc", (form,))
    start = 0
    while start < len(form):
        distances = np.abs(eigenvalues(form) - target)
        nearest = start + int(np.argmin(distances[start:]))
        if nearest > start:
            form, vectors, _ = exchange(form, vectors, nearest + 1, start + 1)
        start += 2 if start + 1 < len(form) and form[start + 1, start] else 1
    size = np.abs(form).max()
    for k in np.flatnonzero(np.diag(form, -1)):
        if max(abs(form[k + 1, k]), abs(form[k, k + 1])) <= max(ROUNDING_SPLIT, noise) * size:
            form[k + 1, k] = 0
    return form, vectors


def eigenvalues(form: Array) -> Array:
    """The eigenvalues of a Schur form, with the upper half-plane first in each pair."""
    values = np.diag(form).astype(complex)
    for k in np.flatnonzero(np.diag(form, -1)):
        part = np.sqrt(abs(form[k + 1, k])) * np.sqrt(abs(form[k, k + 1]))
        values[k : k + 2] += 1j * part, -1j * part
    return values


def eigenvectors(form: Array, floor: Array) -> Array:
    """The eigenvectors of a Schur form, where couplings up to floor[j] in column j are zero.

    Back substitution would divide such noise by the gap between close eigenvalues. Without it,
    a symmetric matrix gets orthonormal vectors and a repeated eigenvalue independent ones.
    """
    values = eigenvalues(form)
    triangle, rotation = scipy.linalg.rsf2csf(form, np.eye(len(form)))
    vectors = np.eye(len(form), dtype=complex)
    for j in range(len(form)):
        for i in range(j - 1, -1, -1):
            coupling = triangle[i, i + 1 : j + 1] @ vectors[i + 1 : j + 1, j]
            if abs(coupling) > floor[j]:
                gap = triangle[j, j] - triangle[i, i]
                vectors[i, j] = coupling / (gap or _DEFECTIVE_GAP * floor[j])
    vectors = rotation @ vectors
    for k in np.flatnonzero(np.diag(form, -1)):
        upper = vectors[:, k] if triangle[k, k].imag > 0 else vectors[:, k].conj()
        vectors[:, k], vectors[:, k + 1] = upper.copy(), upper.conj()
    if not np.iscomplexobj(form):
        vectors[:, values.imag == 0] = vectors[:, values.imag == 0].real
    return vectors
