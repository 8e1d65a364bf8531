"""Shifted solves with a banded pencil."""

import numpy as np
import scipy.linalg

from .._types import Array, Matrix


class BandedPencil:
    """A sparse pencil (A, M) in LAPACK's band storage, for solves with A + shift M.

    Right-hand sides have shape (n, columns). Each solve factorizes anew.
    """

    def __init__(self, stiffness: Matrix, mass: Matrix) -> None:
        self.stiffness, self.mass = stiffness, mass
        matrices = stiffness.tocoo(), mass.tocoo()
        offsets = np.concatenate([matrix.col - matrix.row for matrix in matrices])
        lower, upper = max(-offsets.min(), 0), max(offsets.max(), 0)
        self._bandwidths = lower, upper
        self._stiffness_bands = _band_storage(matrices[0], lower, upper)
        self._mass_bands = _band_storage(matrices[1], lower, upper)

    def solve(self, shift: complex, rhs: Array) -> Array:
        """Return (A + shift M)⁻¹ rhs."""
        bands = self._stiffness_bands + shift * self._mass_bands
        dtype = np.result_type(bands, rhs)
        return scipy.linalg.solve_banded(self._bandwidths, bands, rhs.astype(dtype))

    def solve_transposed(self, shift: complex, rhs: Array) -> Array:
        """Return (A + shift M)⁻ᵀ rhs, with no complex conjugation."""
        return BandedPencil(self.stiffness.T, self.mass.T).solve(shift, rhs)

    def span(self, shift: complex, rhs: Array) -> Array:
        """Return columns that span the solutions, or `rhs` itself if A + shift M is singular."""
        try:
            return self.solve(shift if shift.imag else shift.real, rhs)
        except np.linalg.LinAlgError:
            return rhs

    def real_span(self, shift: complex, rhs: Array) -> Array:
        """Return real columns that span the solutions for a shift and for its conjugate.

        The pencil and `rhs` must be real. A complex shift doubles the number of columns.
        """
        columns = self.span(shift, rhs)
        return np.hstack([columns.real, columns.imag]) if np.iscomplexobj(columns) else columns


def _band_storage(matrix: Matrix, lower: int, upper: int) -> Array:
    """Return the diagonals of a COO matrix as the rows of an array, the uppermost first."""
    bands = np.zeros((lower + upper + 1, matrix.shape[0]), np.result_type(float, matrix.dtype))
    bands[upper + matrix.row - matrix.col, matrix.col] = matrix.data
    return bands
