"""The eigenvalues of a dense matrix, in a real array if it and they are real.

From version 2.5 on, NumPy's own are always complex, which would turn real solves complex.
"""

import numpy as np

from .._types import Array


def eigvals(matrix: Array) -> Array:
    values = np.linalg.eigvals(matrix)
    return values.real if _has_real_spectrum(matrix, values) else values


def eig(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, and the right eigenvectors as columns of the same scalar type."""
    values, vectors = np.linalg.eig(matrix)
    return (values.real, vectors.real) if _has_real_spectrum(matrix, values) else (values, vectors)


def _has_real_spectrum(matrix: Array, values: Array) -> bool:
    return np.isrealobj(matrix) and not values.imag.any()
