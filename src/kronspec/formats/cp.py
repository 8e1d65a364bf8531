"""Tensors in CP format, as sums of outer products, and the search for a short such sum."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.linalg

from .._types import Array, Comm
from ..parallel.slabs import Slabs
from .eigenvalues import eig
from .full import FullTensor
from .mode_product import unfolding
from .scaling import power_of_two_near, scaled_norm
from .tensor import AxisMap, apply_to_columns

# Alternating least squares (ALS) only shortens a form that is already accurate, so its effort is
# capped. These limits are empirical.
_ALS_RANKS_TRIED = 2
_ALS_MAX_RANK = 8
_ALS_MAX_SWEEPS = 60
# ALS has stalled if its error has not fallen by this factor over so many sweeps.
_ALS_REQUIRED_REDUCTION = 0.5
_ALS_STALL_SWEEPS = 4
# Large terms that cancel bring their rounding errors with them. The norms of the terms may add up
# to this many times the tensor's, which loses a digit and a half.
_MAX_CANCELLATION = 30


class CP:
    """A tensor as a sum of outer products, Σ_r a_r ∘ b_r ∘ c_r.

    Every process holds all of it, and no method communicates.

    Attributes
    ----------
    factors : list of array
        For each axis k, a matrix of shape (shape[k], rank) with a column for each term.
    shape : tuple of int
        The shape of the tensor.
    rank : int
        The number of terms.
    """

    def __init__(self, factors: Sequence[Array]) -> None:
        self.factors = list(factors)
        self.shape = tuple(len(factor) for factor in factors)
        self.rank = factors[0].shape[1]

    def mode_products(self, maps: Sequence[AxisMap]) -> "CP":
        """The mode products with one map for each axis."""
        return CP([apply_to_columns(m, factor) for m, factor in zip(maps, self.factors)])

    def __add__(self, other: "CP") -> "CP":
        return CP([np.hstack(pair) for pair in zip(self.factors, other.factors)])

    def __mul__(self, factor: complex) -> "CP":
        return CP([factor * self.factors[0], *self.factors[1:]])

    def inner(self, other: "CP") -> complex:
        """The Frobenius inner product, Σ conj(self) · other."""
        grams = [a.conj().T @ b for a, b in zip(self.factors, other.factors)]
        return np.prod(grams, axis=0).sum().item()

    def norm(self) -> float:
        """The Frobenius norm, by QR, which unlike `inner` stays accurate when terms cancel."""
        triangles = [np.linalg.qr(factor)[1] for factor in self.factors]
        return float(scaled_norm(CP(triangles).to_array()))

    def pointwise(self, other: "CP") -> "CP":
        """The entrywise product, whose rank is the product of the two ranks."""
        pairs = zip(self.factors, other.factors)
        return CP([(a[:, :, None] * b[:, None, :]).reshape(len(a), -1) for a, b in pairs])

    def to_full(self, comm: Comm) -> FullTensor:
        """The same tensor in full, of which each process computes its own slab."""
        owned = Slabs.even(self.shape, comm).owned
        return FullTensor(self._planes(owned), self.shape, comm)

    def to_array(self) -> Array:
        """All the entries, as one array."""
        return self._planes(slice(None))

    def _planes(self, planes: slice) -> Array:
        """The entries in some planes of axis 0."""
        first = self.factors[0][planes]
        unfolded = first @ _khatri_rao(self.factors[1:], self.rank).T
        return unfolded.reshape(len(first), *self.shape[1:])


def _khatri_rao(factors: Sequence[Array], rank: int) -> Array:
    """The columnwise Kronecker product of the factors: a row of ones if there are none."""
    return reduce(scipy.linalg.khatri_rao, factors, np.ones((1, rank)))


def fit_cp(core: Array, error: float) -> CP:
    """A CP form of a small array, with a Frobenius error of at most about `error`.

    SVDs of the slices always give one. With three axes, ALS looks for a shorter one.
    """
    unit = power_of_two_near(float(np.abs(core).max()))
    return _shortest_fit(core / unit, error / unit) * unit


def _shortest_fit(core: Array, error: float) -> CP:
    """The shortest CP form found, for an array whose largest entry is of order one."""
    by_slices = _fit_by_slices(core, error)
    if core.ndim != 3:
        return by_slices
    # No CP rank is below a Tucker rank, and those are the lengths of a truncated core.
    lowest = max(core.shape)
    highest = min(by_slices.rank - 1, lowest + _ALS_RANKS_TRIED - 1, _ALS_MAX_RANK)
    for rank in range(lowest, highest + 1):
        shorter = _fit_by_als(core, rank, error)
        if shorter is not None:
            return shorter
    return by_slices


def _fit_by_slices(core: Array, error: float) -> CP:
    """A CP form from the SVD of each matrix that the last two axes span.

    Its terms are orthogonal, so the error of leaving out the smallest is the norm of their
    singular values. At least one term is kept.
    """
    if core.ndim == 1:
        return CP([core[:, None]])
    *leading_shape, rows, columns = core.shape
    left, sigma, right = np.linalg.svd(core.reshape(-1, rows, columns), full_matrices=False)

    ascending = np.argsort(sigma, axis=None)
    errors_if_dropped = np.sqrt(np.cumsum(sigma.ravel()[ascending] ** 2))
    dropped = min(int(np.searchsorted(errors_if_dropped, error, "right")), sigma.size - 1)
    slices, triplets = np.unravel_index(np.sort(ascending[dropped:]), sigma.shape)

    # Along each leading axis, a term is the unit vector that picks its slice.
    positions = np.unravel_index(slices, leading_shape) if leading_shape else ()
    unit_vectors = [np.eye(n)[:, position] for n, position in zip(leading_shape, positions)]
    weighted_left = left[slices, :, triplets].T * sigma[slices, triplets]
    return CP([*unit_vectors, weighted_left, right[slices, triplets].T])


def _fit_by_als(core: Array, rank: int, error: float) -> CP | None:
    """A CP form of the given rank for an array with three axes, or None if ALS finds none."""
    factors = _first_guess(core, rank)
    unfoldings = [unfolding(core, axis) for axis in range(core.ndim)]
    misfits = [np.inf] * _ALS_STALL_SWEEPS
    for _ in range(_ALS_MAX_SWEEPS):
        for axis in (2, 0, 1):  # the guess is at its best along axes 0 and 1
            others = _khatri_rao(factors[:axis] + factors[axis + 1 :], rank)
            factors[axis] = np.linalg.lstsq(others, unfoldings[axis].T, rcond=None)[0].T
        misfit = float(np.linalg.norm(CP(factors).to_array() - core))
        if misfit <= error:
            term_norms = np.prod([np.linalg.norm(factor, axis=0) for factor in factors], axis=0)
            is_stable = term_norms.sum() < _MAX_CANCELLATION * np.linalg.norm(core)
            return CP(factors) if is_stable else None
        if misfit > _ALS_REQUIRED_REDUCTION * misfits[-_ALS_STALL_SWEEPS]:
            return None
        misfits.append(misfit)
    return None


def _first_guess(core: Array, rank: int) -> list[Array]:
    """Factors from which ALS starts: random, or by Jennrich's method where that applies.

    It applies if the first two lengths equal the rank. Two random combinations of the slices are
    then A D₁ Bᵀ and A D₂ Bᵀ with diagonal D, so A holds the eigenvectors of their quotient.
    """
    generator = np.random.default_rng(0)
    factors = [generator.standard_normal((n, rank)) for n in core.shape]
    if core.shape[0] == core.shape[1] == rank:
        first_mix = core @ generator.standard_normal(core.shape[2])
        second_mix = core @ generator.standard_normal(core.shape[2])
        eigenvalues, eigenvectors = eig(first_mix @ np.linalg.pinv(second_mix))
        is_complex = np.iscomplexobj(core)
        if is_complex or not eigenvalues.imag.any():  # a real array must get real factors
            factors[0] = eigenvectors if is_complex else eigenvectors.real
            factors[1] = (np.linalg.pinv(factors[0]) @ second_mix).T
    return factors
