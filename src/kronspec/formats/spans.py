"""Adding directions to the span of an orthonormal basis."""

import numpy as np

from .._types import Array
from .scaling import power_of_two_near
from .tucker import truncated_left_svd

_GRAM_SCHMIDT_PASSES = 2  # the second removes what the rounding errors of the first put back


def outside_span(basis: Array, columns: Array) -> Array:
    """The parts of some columns that are orthogonal to an orthonormal basis."""
    for _ in range(_GRAM_SCHMIDT_PASSES):
        columns = columns - basis @ (basis.conj().T @ columns)
    return columns


def extended_basis(basis: Array, candidates: Array, error: float, most: int | None = None) -> Array:
    """An orthonormal basis with the leading directions of `candidates` added to it.

    They span the candidates to a Frobenius `error`, unless that takes more than `most`.
    """
    unit = power_of_two_near(float(np.abs(candidates).max()))
    directions, _ = truncated_left_svd(outside_span(basis, candidates / unit), error / unit)
    room = len(basis) - basis.shape[1]
    return np.linalg.qr(np.hstack([basis, directions[:, :room][:, :most]]))[0]
