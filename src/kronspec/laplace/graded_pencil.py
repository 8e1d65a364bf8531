"""Decomposing a symmetric pencil whose eigenvalues span more digits than a float has.

That is so on pieces that are graded towards a singularity. The usual solvers get each eigenvalue
to within a rounding of the largest, and so lose one end of the spectrum. Here each has a small
relative error, as long as both matrices are well conditioned once scaled by their diagonals.
"""

import numpy as np
import scipy.linalg

from .._types import Array
from .inverted_pencil import Decomposition

_EPS = np.finfo(float).eps
_ASYMMETRY = 1e-12  # that quadrature may leave, relative to the diagonal
# An indefinite stiffness matrix is shifted by multiples of the mass, which grow by this factor.
_SHIFT_GROWTH, _MOST_SHIFTS = 4, 40
_NULL = 200 * _EPS  # of the shift: an eigenvalue below this is what subtracting it has left of 0


def symmetric_decomposition(stiffness: Array, mass: Array) -> Decomposition | None:
    """The diagonal form of a pencil, or None unless it is symmetric with a definite mass."""
    weights = np.diag(mass)
    if weights.min() <= 0:
        return None
    ratios = np.diag(stiffness) / weights
    sign = np.sign(ratios[np.abs(ratios).argmax()]) or 1.0
    lowest = np.abs(ratios[ratios != 0]).min(initial=1.0 if not ratios.any() else np.inf)
    # With the stiffest functions last, the Cholesky factors keep the grading in their columns.
    order = np.argsort(np.abs(ratios), kind="stable")
    a, m = (matrix[np.ix_(order, order)] for matrix in (sign * stiffness, mass))
    scales = np.sqrt(np.abs(np.diag(a)) + lowest * np.diag(m))
    if not (_is_symmetric(a, scales) and _is_symmetric(m, np.sqrt(np.diag(m)))):
        return None
    try:
        mass_factor = np.linalg.cholesky(m)
        shift, factor = _definite_shift(a, m, lowest)
    except np.linalg.LinAlgError:
        return None
    graded = scipy.linalg.solve_triangular(factor, mass_factor, lower=True)
    values, right = _singular_values(graded)
    eigenvalues = values**-2.0 - shift
    eigenvalues[np.abs(eigenvalues) <= _NULL * shift] = 0
    vectors = np.empty_like(right)
    vectors[order] = scipy.linalg.solve_triangular(mass_factor, right, lower=True, trans="T")
    return Decomposition(np.ascontiguousarray(vectors.T), vectors, np.diag(sign * eigenvalues))


def _is_symmetric(matrix: Array, scales: Array) -> bool:
    return bool((np.abs(matrix - matrix.T) <= _ASYMMETRY * np.outer(scales, scales)).all())


def _definite_shift(stiffness: Array, mass: Array, first: float) -> tuple[float, Array]:
    """A σ that makes A + σM safely definite, and the Cholesky factor of that."""
    for shift in first * float(_SHIFT_GROWTH) ** np.arange(-1, _MOST_SHIFTS):
        if scipy.linalg.lapack.dpotrf(stiffness + shift / 2 * mass)[1] == 0:
            return shift, np.linalg.cholesky(stiffness + shift * mass)
    raise np.linalg.LinAlgError("the spectrum has no lower end")


def _singular_values(graded: Array) -> tuple[Array, Array]:
    """The singular values and right vectors of a matrix whose columns alone are badly scaled."""
    values, _, right, work, _, info = scipy.linalg.lapack.dgejsv(graded, joba=0, jobu=3, jobv=0)
    if info:
        raise np.linalg.LinAlgError("Jacobi's method did not converge")
    return values * (work[0] / work[1]), right
