"""Tensors in Tucker format: a small core with one tall factor for each axis."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from .._types import Array, Comm, Shape
from ..parallel.collective import from_root
from .cp import CP, fit_cp
from .full import FullTensor
from .mode_product import core_products, mode_product, unfolding
from .scaling import scaled_norm
from .tensor import AxisMap, Tensor, apply_to_columns

# A sketch is wider than the highest rank sought by this much, as in a randomized SVD. Empirical.
_OVERSAMPLING = 4
# The share of its error that `Tucker.from_full` spends on each axis's basis, and again on the last
# truncation. The rest is an empirical margin, since a sketch only estimates what is left out.
_ERROR_SHARE = 1 / 4
# The largest entry is sought among so many of each axis's heaviest slices, and as many others.
_SEARCHED_SLICES = 32


def triangular_factor(matrix: Array) -> Array:
    """The R of the thin QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def truncated_left_svd(matrix: Array, error: float) -> tuple[Array, Array]:
    """The leading left singular vectors of a matrix, as columns, and their singular values.

    The values left out have a 2-norm of at most `error`. At least one is kept.
    """
    if matrix.shape[1] > matrix.shape[0]:
        # A square matrix with the same left vectors and values has a cheaper SVD.
        matrix = triangular_factor(matrix.T).T
    vectors, sigma, _ = np.linalg.svd(matrix, full_matrices=False)
    unit = sigma[0] or 1.0  # keeps the squares in range
    tail_norms = unit * np.sqrt(np.cumsum((sigma[::-1] / unit) ** 2))
    count = max(1, int(np.count_nonzero(tail_norms > error)))
    return vectors[:, :count], sigma[:count]


def _qr_of_each(matrices: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """The Qs and the Rs of the matrices' thin QR decompositions."""
    pairs = [np.linalg.qr(matrix) for matrix in matrices]
    return [q for q, _ in pairs], [r for _, r in pairs]


class Tucker(Tensor):
    """A tensor as the mode products of a small core with tall factors, core ×₀ U₀ ×₁ U₁ ….

    Every process holds all of it, so no method but `from_full` communicates.

    Attributes
    ----------
    core : array
        Its shape is the tensor's `ranks`.
    factors : list of array
        For each axis k, a matrix of shape (shape[k], ranks[k]). It need not be orthonormal.
    """

    format_name = "tucker"

    def __init__(self, core: Array, factors: Sequence[Array], comm: Comm = MPI.COMM_SELF) -> None:
        self.core = core
        self.factors = list(factors)
        self.comm = comm
        self.shape = tuple(len(factor) for factor in factors)

    def __reduce__(self) -> tuple[type, tuple[Array, list[Array]]]:
        # A communicator cannot be pickled. The receiver sets its own.
        return Tucker, (self.core, self.factors)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(self.core, *self.factors)

    @property
    def ranks(self) -> Shape:
        return self.core.shape

    @classmethod
    def from_cp(cls, terms: CP, comm: Comm = MPI.COMM_SELF) -> "Tucker":
        """The tensor that equals a sum of outer products, with orthonormal factors."""
        bases, triangles = _qr_of_each(terms.factors)
        return cls(CP(triangles).to_array(), bases, comm)

    @classmethod
    def from_full(cls, tensor: FullTensor, error: float, max_rank: int) -> "Tucker | None":
        """A tensor to within a Frobenius `error`, or None if that takes a higher rank.

        This is a randomized higher-order SVD, whose error is then checked. Collective.
        """
        bases = _sketched_bases(tensor, _ERROR_SHARE * error, max_rank + _OVERSAMPLING)
        if bases is None:
            return None
        core = tensor.contracted([basis.conj().T for basis in bases])
        result = cls(core, bases, tensor.comm).truncated(_ERROR_SHARE * error)
        if max(result.ranks) <= max_rank and (result.to_full() - tensor).norm() <= error:
            return result
        return None

    def to_full(self) -> FullTensor:
        """The same tensor in full, of which each process computes its own slab."""
        return FullTensor.expanded(self.core, self.factors, self.comm)

    def to_cp(self, error: float) -> CP:
        """A short sum of outer products, within a Frobenius distance of about `error`."""
        tensor = self.orthogonalized()
        return fit_cp(tensor.core, error).mode_products(tensor.factors)

    def orthogonalized(self) -> "Tucker":
        """The same tensor with orthonormal factors, so that its core has its norm."""
        bases, triangles = _qr_of_each(self.factors)
        return Tucker(core_products(self.core, triangles), bases, self.comm)

    def truncated(self, error: float) -> "Tucker":
        """The tensor with ranks as low as a Frobenius `error` allows, and orthonormal factors.

        This is the sequentially truncated higher-order SVD.
        """
        tensor = self.orthogonalized()
        core = tensor.core
        error_per_axis = error / math.sqrt(core.ndim)  # the axes' errors are orthogonal
        factors = []
        for axis, factor in enumerate(tensor.factors):
            kept, _ = truncated_left_svd(unfolding(core, axis), error_per_axis)
            core = mode_product(core, kept.conj().T, axis)
            factors.append(factor @ kept)
        return Tucker(core, factors, self.comm)

    def rounded(self, tol: float) -> "Tucker":
        """The tensor truncated to an error of `tol` relative to its norm."""
        return self.truncated(tol * self.norm())

    def mode_products(self, maps: Sequence[AxisMap]) -> "Tucker":
        factors = [apply_to_columns(m, factor) for m, factor in zip(maps, self.factors)]
        return Tucker(self.core, factors, self.comm)

    def contracted(self, maps: Sequence[AxisMap]) -> Array:
        return np.ascontiguousarray(core_products(self.core, self.mode_products(maps).factors))

    def contracted_by_rows(self, matrices: Sequence[Array]) -> Array:
        first, *rest = self.mode_products(matrices).factors
        values = first @ unfolding(self.core, 0)
        for rows in rest:
            values = np.einsum("pi,pij->pj", rows, values.reshape(*rows.shape, -1))
        return values[:, 0]

    def profiles(self) -> list[Array]:
        tensor = self.orthogonalized()
        profiles = []
        for axis, factor in enumerate(tensor.factors):
            # A slice's norm is that of a row of factor @ unfolding. With unfolding = Rᵀ Qᵀ, the
            # orthonormal Q can be left out.
            triangle = triangular_factor(unfolding(tensor.core, axis).T)
            profiles.append(scaled_norm(factor @ triangle.T, axis=1))
        return profiles

    def inner(self, other: "Tucker") -> complex:
        overlaps = other.contracted([factor.conj().T for factor in self.factors])
        return np.vdot(self.core, overlaps).item()

    def norm(self) -> float:
        """The Frobenius norm, by QR, which unlike `inner` stays accurate when terms cancel."""
        triangles = [triangular_factor(factor) for factor in self.factors]
        return float(scaled_norm(core_products(self.core, triangles)))

    def largest_entry(self) -> float:
        heaviest = [np.argsort(profile)[-_SEARCHED_SLICES:] for profile in self.profiles()]
        spread = [np.linspace(0, n - 1, _SEARCHED_SLICES).astype(int) for n in self.shape]
        rows = [f[np.union1d(a, b)] for f, a, b in zip(self.factors, heaviest, spread)]
        return float(np.abs(core_products(self.core, rows)).max())

    def slab(self) -> Array:
        return self.to_full().local

    def __add__(self, other: "Tucker") -> "Tucker":
        bases, triangles = _qr_of_each([np.hstack(p) for p in zip(self.factors, other.factors)])
        # The columns of each R are the coordinates of both tensors' factors in the joint basis.
        own_coordinates = [r[:, :rank] for r, rank in zip(triangles, self.ranks)]
        other_coordinates = [r[:, rank:] for r, rank in zip(triangles, self.ranks)]
        own_core = core_products(self.core, own_coordinates)
        core = own_core + core_products(other.core, other_coordinates)
        return Tucker(core, bases, self.comm)

    def __mul__(self, factor: complex) -> "Tucker":
        return Tucker(self.core * factor, self.factors, self.comm)


def _sketched_bases(tensor: FullTensor, error: float, width: int) -> list[Array] | None:
    """For each axis, an orthonormal basis that spans the fibres to within about `error`.

    It comes from a sketch, in which the other axes are projected on `width` random directions.
    The result is None if a basis needs `width` vectors or more. Collective.
    """
    generator = np.random.default_rng(0)
    gaussians = [generator.standard_normal((n, min(n, width))) for n in tensor.shape]
    projections = [np.linalg.qr(gaussian)[0].T for gaussian in gaussians]
    bases = []
    for axis in range(len(tensor.shape)):
        sketch = tensor.contracted([*projections[:axis], None, *projections[axis + 1 :]])
        # On average a random projection keeps the same share of a squared norm as of the entries.
        shrinkage = math.sqrt(sketch.size / math.prod(tensor.shape))
        decompose = partial(truncated_left_svd, unfolding(sketch, axis), shrinkage * error)
        basis, _ = from_root(tensor.comm, decompose)
        if basis.shape[1] >= width:
            return None
        bases.append(basis)
    return bases
