"""Decomposing a pencil (A, M) by way of K = (A + σM)⁻¹M.

An eigenvalue λ of the pencil is an eigenvalue 1 / (λ + σ) of K, with the same eigenvector. The
smooth modes are thus the largest of K, and stay accurate as the size grows. In M⁻¹A they would
be lost in the rounding errors of the rough ones.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._types import Array
from ..errors import ProblemError
from ..formats.eigenvalues import eig

_EPS = np.finfo(float).eps

# An axis may have two null modes, so its third eigenvalue is the first that tells its scale.
_MOST_NULL_MODES = 2
# Beyond this dominance, A is all but singular, and the other eigenvalues of K are too noisy to
# choose a shift by. Empirical.
_SINGULAR_DOMINANCE = 1e9
# The other eigenvalues of K lose about as many digits as the dominance has. Beyond three, a
# better shift is worth a second decomposition.
_HARMLESS_DOMINANCE = 1e3
# Shifts for a singular A, in units of max|A| / max|M|. The first is small, to keep the lowest
# eigenvalues apart. The second is arbitrary, and so unlikely to meet an eigenvalue.
_FALLBACK_SHIFTS = (1e-7, -0.37)
# Candidates for the final shift, in units of the lowest nonzero eigenvalue. Any few fractions of
# both signs would do.
_CANDIDATE_SHIFTS = (0.25, -0.25, 0.6, -0.6)
# λ is computed as 1/μ − σ, so below this multiple of σ it is mostly rounding error.
_CANCELLATION = 1e3 * _EPS

# The Schur form treats λ as a null eigenvalue below this multiple of σ. Empirical.
_NULL_TOLERANCE = 1e-9
# LAPACK computes that eigenvalue again for the Schur form, so it is recognized more loosely.
_NULL_MATCH_TOLERANCE = 1e-7
# Only eigenvalues below this multiple of σ are tested for being rounding error, which saves work.
_NOISE_SCREEN = 1e-6
# Empirical margins on the two rounding errors in λ: from subtracting σ, and from A's entries.
_SHIFT_NOISE_MARGIN = 200
_STIFFNESS_NOISE_MARGIN = 4

# An asymmetry of a few roundings of the largest entry is put down to assembly.
_SYMMETRY_TOLERANCE = 8 * _EPS


class Decomposition(NamedTuple):
    """n × n matrices with forward @ A @ backward = form and forward @ M @ backward = I."""

    forward: Array
    backward: Array
    form: Array


@dataclass(frozen=True)
class InvertedPencil:
    """K = (A + σM)⁻¹M and its eigendecomposition, for a dense pencil (A, M)."""

    stiffness: Array  # A
    shift: float  # σ
    shifted_inverse: Array  # (A + σM)⁻¹
    matrix: Array  # K
    eigenvalues: Array  # of K
    right: Array  # a basis of eigenvectors, in columns, which is real if the pencil is
    left: Array  # the inverse of `right`

    @cached_property
    def dominance(self) -> float:
        """The modulus of K's largest eigenvalue over that of the first that is no null mode."""
        descending = np.sort(np.abs(self.eigenvalues))[::-1]
        largest = descending[0]
        if largest == 0:
            return 0.0
        return float(largest / (_past_null_modes(descending) or _EPS * largest))

    @cached_property
    def condition_numbers(self) -> Array:
        """The condition number of each eigenvalue, infinite if the eigenvectors are dependent."""
        with np.errstate(over="ignore", invalid="ignore"):
            products = np.linalg.norm(self.right, axis=0) * np.linalg.norm(self.left, axis=1)
        return np.where(np.isnan(products), np.inf, products)

    def diagonal_decomposition(self) -> Decomposition:
        """Return the pencil's diagonal form. A real one has a 2×2 block for each complex pair."""
        if np.iscomplexobj(self.matrix):
            return self._pencil_decomposition(np.diag(self.eigenvalues), self.right, self.left)
        form = np.diag(self.eigenvalues.real)
        pairs = np.flatnonzero(self.eigenvalues.imag > 0)
        form[pairs, pairs + 1] = self.eigenvalues.imag[pairs]
        form[pairs + 1, pairs] = -self.eigenvalues.imag[pairs]
        return self._pencil_decomposition(form, self.right, self.left)

    def schur_decomposition(self) -> Decomposition:
        """Return the pencil's Schur form, which is real if the pencil is.

        A single null mode comes first and is decoupled from the rest, so that a singular equation
        can leave out that one unknown.
        """
        is_null = np.abs(self.eigenvalues * self.shift - 1) < _NULL_TOLERANCE
        if np.count_nonzero(is_null) == 1:
            form, right, left = _decoupled_schur(self.matrix, self.eigenvalues[is_null].real[0])
        else:
            form, right = scipy.linalg.schur(self.matrix)
            left = right.T.conj()
        return self._pencil_decomposition(form, right, left)

    def _pencil_decomposition(self, k_form: Array, right: Array, left: Array) -> Decomposition:
        """Return the pencil's decomposition from left @ K @ right = k_form. Overwrites k_form."""
        (pairs,) = k_form.diagonal(-1).nonzero()
        is_real = np.ones(len(k_form), bool)
        is_real[pairs] = is_real[pairs + 1] = False
        # A singular M has infinite eigenvalues. Very large ones do the same job.
        (infinite,) = (is_real & (k_form.diagonal() == 0)).nonzero()
        k_form[infinite, infinite] = _EPS**2 * np.abs(k_form).max()

        inverse = np.linalg.inv(k_form)
        # Rounding must leave nothing below the diagonal but the 2×2 blocks.
        form = np.triu(inverse)
        form[pairs + 1, pairs] = inverse[pairs + 1, pairs]
        forward = form @ (left @ self.shifted_inverse)

        diagonal = form.diagonal() - self.shift
        # Rounding in a null eigenvalue of a thin axis would swamp the other axes' eigenvalues.
        for k in np.flatnonzero(is_real & (np.abs(diagonal) < _NOISE_SCREEN * abs(self.shift))):
            if abs(diagonal[k]) <= self._rounding_error(forward[k], right[:, k]):
                diagonal[k] = 0
        np.fill_diagonal(form, diagonal)
        return Decomposition(forward, right, form)

    def _rounding_error(self, left_vector: Array, right_vector: Array) -> float:
        """Estimate the rounding error in the eigenvalue left_vector @ A @ right_vector."""
        magnitude = abs(left_vector) @ abs(self.stiffness) @ abs(right_vector)
        noise = _SHIFT_NOISE_MARGIN * abs(self.shift) + _STIFFNESS_NOISE_MARGIN * magnitude
        return float(_EPS * noise)


def invert_pencil(stiffness: Array, mass: Array) -> InvertedPencil:
    """Return K, with σ chosen so that none of its eigenvalues dwarfs the rest.

    σ is zero unless A is nearly singular. Raises ProblemError if the pencil itself is singular.
    """
    if not mass.any():
        raise ProblemError("the Laplace-like operator has a zero mass matrix")
    unit = np.abs(stiffness).max() / np.abs(mass).max() or 1.0
    trial = _first_usable_inversion(stiffness, mass, unit)
    if trial.shift == 0 and trial.dominance <= _HARMLESS_DOMINANCE:
        return trial
    return _invert_at(stiffness, mass, _shift_clear_of_spectrum(trial, unit)) or trial


def _first_usable_inversion(stiffness: Array, mass: Array, unit: float) -> InvertedPencil:
    """Return K for a σ that is good enough to locate the lowest eigenvalues, zero if possible."""
    trial = _invert_at(stiffness, mass, 0.0)
    if trial is not None and trial.dominance < _SINGULAR_DOMINANCE:
        return trial
    for fraction in _FALLBACK_SHIFTS:
        trial = _invert_at(stiffness, mass, fraction * unit)
        if trial is not None:
            return trial
    raise ProblemError("the Laplace-like operator is singular along one axis")


def _invert_at(stiffness: Array, mass: Array, shift: float) -> InvertedPencil | None:
    """Return K for this σ, or None if A + σM is singular."""
    shifted = stiffness + shift * mass
    getrf, getri, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getri", "getrs"), (shifted,))
    lu, pivots, info = getrf(shifted)
    if info:
        return None
    shifted_inverse, matrix = getri(lu, pivots)[0], getrs(lu, pivots, mass)[0]
    if not np.isfinite(matrix).all():
        return None
    eigenvalues, right, left = _eigendecomposition(matrix, shifted, mass)
    return InvertedPencil(stiffness, shift, shifted_inverse, matrix, eigenvalues, right, left)


def _shift_clear_of_spectrum(trial: InvertedPencil, unit: float) -> float:
    """Return a σ of the size of the lowest eigenvalues that keeps A + σM far from singular."""
    spectrum = 1 / trial.eigenvalues[trial.eigenvalues != 0] - trial.shift
    scale = min(_past_null_modes(np.sort(np.abs(spectrum))), unit)
    if scale <= _CANCELLATION * abs(trial.shift):
        scale = unit
    candidates = scale * np.array(_CANDIDATE_SHIFTS)
    return float(max(candidates, key=lambda shift: np.abs(spectrum + shift).min()))


def _past_null_modes(moduli: Array) -> float:
    """Return the first of the moduli, smoothest mode first, that cannot be a null mode's."""
    return moduli[min(_MOST_NULL_MODES, len(moduli) - 1)]


def _decoupled_schur(matrix: Array, eigenvalue: float) -> tuple[Array, Array, Array]:
    """Return (form, right, left) with left @ matrix @ right = form, a Schur form.

    The given simple eigenvalue comes first, and the rest of its row is zero. `right` is therefore
    not orthogonal.
    """

    def is_first(value: complex, imaginary: float = 0.0) -> bool:
        return abs(value / eigenvalue - 1) < _NULL_MATCH_TOLERANCE and imaginary == 0

    form, vectors, _ = scipy.linalg.schur(matrix, sort=is_first)
    right, left = vectors.copy(), vectors.T.conj().copy()
    if len(form) > 1:
        # The Sylvester equation that clears the row is a linear system, as the block is 1×1.
        trailing = form[1:, 1:] - eigenvalue * np.eye(len(form) - 1)
        row = np.linalg.solve(trailing.T, form[0, 1:])
        right[:, 1:] += np.outer(vectors[:, 0], row)
        left[0] -= row @ vectors.T[1:].conj()
        form[0, 1:] = 0
    return form, right, left


def _eigendecomposition(matrix: Array, shifted: Array, mass: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvalues of matrix = shifted⁻¹ mass, eigenvectors, and their inverse.

    A real matrix has the two parts of one vector for a complex pair. If the vectors are dependent,
    the inverse is filled with infinities.
    """
    is_real = not np.iscomplexobj(matrix)
    if is_real and _is_symmetric(shifted) and _is_symmetric(mass):
        sign = np.sign(shifted[0, 0]) or 1.0
        try:
            # Only the symmetric solver keeps the vectors of a repeated eigenvalue apart.
            values, right = scipy.linalg.eigh(mass, sign * shifted)
            return sign * values, right, np.linalg.inv(right)
        except np.linalg.LinAlgError:
            pass  # indefinite
    values, vectors = eig(matrix)
    right = np.where(values.imag < 0, -vectors.imag, vectors.real) if is_real else vectors
    try:
        return values, right, np.linalg.inv(right)
    except np.linalg.LinAlgError:
        return values, right, np.full_like(right, np.inf)


def _is_symmetric(matrix: Array) -> bool:
    return np.abs(matrix - matrix.T).max() <= _SYMMETRY_TOLERANCE * np.abs(matrix).max()
