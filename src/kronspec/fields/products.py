"""The product of two fields, from their values on a grid that is fine enough to make it exact."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from .._types import Array
from ..basis import chebyshev
from ..basis.decay import EPS
from ..basis.interface import Basis
from ..basis.pieces.piecewise import PiecewiseBasis
from ..formats.full import FullTensor
from ..formats.mode_product import core_products, unfolding
from ..formats.scaling import power_of_two_near, scaled_norm
from ..formats.tensor import AxisMap, Tensor
from ..formats.tucker import Tucker, truncated_left_svd
from ..formats.tucker_sum import require_low_rank, tucker_from_root
from ..parallel.messages import broadcast
from .approximation import require_memory
from .space import Space, by_piece

_LONGEST_MATRIX = 600  # points, past which a transform goes by FFT
# Until it is rounded, a low-rank product may have so many times the rank that is allowed.
_SPARE_RANK = 2
_ROUNDING = 4 * EPS  # the noise in a low-rank product, which would only add to its ranks


def product(first: Space, a: Tensor, second: Space, b: Tensor) -> tuple[Space, Tensor]:
    """The product of two fields with the same cuts and format, without its tail of noise.

    Collective.
    """
    degrees = [np.add(p.degrees, q.degrees) for p, q in zip(first.bases, second.bases)]
    space = replace(first.with_piece_degrees(degrees), dtype=np.result_type(a.dtype, b.dtype))
    require_memory(space)
    left = a.mode_products([*map(synthesis, first.bases, space.bases)])
    right = left if b is a else b.mode_products([*map(synthesis, second.bases, space.bases)])
    values: Tensor
    if isinstance(left, Tucker) and isinstance(right, Tucker):
        job = partial(_low_rank_product, left, right, space.format.max_rank)
        values = tucker_from_root(space.comm, job)
    else:
        values = FullTensor(left.slab() * right.slab(), space.shape, space.comm)
    del left, right  # each may take a good part of the memory
    tensor = values.mode_products([*map(_analysis, space.bases)])
    needed = [
        [_last_significant(part) for part in by_piece(basis, profile)]
        for basis, profile in zip(space.bases, tensor.profiles())
    ]
    chopped = space.with_piece_degrees(broadcast(space.comm, needed))
    return chopped, chopped.transferred(tensor, space)


def synthesis(source: Basis, finer: Basis) -> AxisMap:
    """The map from coefficients to values at the points of a basis that holds their functions.

    It never forms the points, which on a narrow piece have few digits to tell them apart.
    """
    if isinstance(finer, PiecewiseBasis):
        values, transfer = finer.sparse_synthesis(), finer.transfer_from(source)
        return values if transfer is None else values @ transfer
    if finer.size <= _LONGEST_MATRIX:
        return np.ascontiguousarray(finer.synthesis()[:, : source.size])
    return lambda columns: chebyshev.to_values(finer.padded(columns))


def _analysis(basis: Basis) -> AxisMap:
    if isinstance(basis, PiecewiseBasis):
        return basis.sparse_analysis()
    return basis.analysis() if basis.size <= _LONGEST_MATRIX else basis.to_coefficients


def _last_significant(profile: Array) -> int:
    return int(np.flatnonzero(profile > EPS * scaled_norm(profile)).max(initial=0))


def _low_rank_product(left: Tucker, right: Tucker, max_rank: int) -> Tucker:
    """The entrywise product, with no core that has the products of the ranks as its own.

    The products of the factors' columns span its fibres. It is interpolated in a basis of those.
    """
    units = [power_of_two_near(tensor.norm()) for tensor in (left, right)]
    left, right = (t.orthogonalized() * (1 / unit) for t, unit in zip((left, right), units))
    bases, pivots = [], []
    for axis in range(len(left.shape)):
        p, q = _weighted_factor(left, axis), _weighted_factor(right, axis)
        columns = (p[:, :, None] * q[:, None, :]).reshape(len(p), -1)
        basis, _ = truncated_left_svd(columns, EPS * float(scaled_norm(columns)))
        best_rows_first = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1]
        bases.append(basis)
        pivots.append(best_rows_first[: basis.shape[1]])
    ranks = [len(rows) for rows in pivots]
    if max(ranks) > _SPARE_RANK * max_rank:
        require_low_rank(ranks, max_rank, "the product")
    entries = _entries(left, pivots) * _entries(right, pivots)
    inverses = [np.linalg.inv(basis[rows]) for basis, rows in zip(bases, pivots)]
    result = Tucker(core_products(entries, inverses), bases).rounded(_ROUNDING)
    require_low_rank(result.ranks, max_rank, "the product")
    return result * units[0] * units[1]


def _weighted_factor(tensor: Tucker, axis: int) -> Array:
    """The left singular vectors of an unfolding times their values, for orthonormal factors."""
    vectors, sigma = truncated_left_svd(unfolding(tensor.core, axis), 0.0)
    return tensor.factors[axis] @ (vectors * sigma)


def _entries(tensor: Tucker, indices: Sequence[Array]) -> Array:
    return core_products(tensor.core, [f[rows] for f, rows in zip(tensor.factors, indices)])
