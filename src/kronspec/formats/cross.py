"""Adaptive cross approximation: a Tucker tensor from a few of a tensor's fibres.

Each axis has an orthonormal *basis* for the fibres sampled so far, and as many *pivots*: indices
at which interpolation in that basis is well conditioned. The approximation is the tensor in those
bases that has the right entries on the grid of pivots.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.linalg

from .._types import Array, Comm, Shape
from ..parallel.collective import from_root
from .mode_product import core_products, unfolding
from .scaling import power_of_two_near
from .spans import extended_basis
from .tucker import Tucker
from .tucker_sum import require_low_rank, tucker_from_root

Entries = Callable[[Sequence[Array]], Array]  # from one array of indices for each axis
Probe = Callable[[int, int], Array]  # from an axis and a round to indices that are spread out

# The values of all these constants are empirical.
# These two bound the work on a tensor that is not of low rank.
_MAX_ROUNDS = 30
_MAX_NEW_FIBRES = 40  # on one axis in one round
# An error below this level, which a round fails to divide by this gain, is taken to be the
# rounding error of the entries themselves.
_NOISE_LEVEL = 1e-11
_MIN_GAIN_PER_ROUND = 4
# Directions are kept down to the tolerance over this margin, since the errors of the axes add up
# and interpolation magnifies them.
_CUTOFF_MARGIN = 4
# A few rounding errors. It keeps the cutoff above zero whatever the tolerance.
_MIN_CUTOFF_PER_ERROR = 1e-15
# The bases hold more directions than truncation will keep, so only this share of them counts
# against the limit on the rank.
_SHARE_COUNTED_AS_RANK = 0.8


def cross_approximation(
    entries: Entries, shape: Shape, probe: Probe, tol: float, max_rank: int, comm: Comm, what: str
) -> tuple[Tucker, float]:
    """A Tucker approximation of a tensor that is known by its entries, and its error.

    Each round checks the approximation on a new probe grid, and adds the fibres through the
    places where it is worst. Collective: process 0 makes every choice, so that all agree.

    Parameters
    ----------
    entries : callable
        From an array of indices for each axis to the entries on their tensor grid. They may be
        real on one grid and complex on another.
    shape : tuple of int
        The shape of the tensor.
    probe : callable
        From an axis and the number of a round to the indices at which to check.
    tol : float
        The error to aim for, relative to the largest entry.
    max_rank : int
        ProblemError is raised if the tensor needs a higher rank.
    comm : communicator
        The processes that call `entries` together.
    what : str
        The tensor's name in that ProblemError.

    Returns
    -------
    tensor : Tucker
        The approximation, not yet truncated.
    error : float
        The largest error on the last probe grid, relative to the largest entry seen. It is above
        `tol` if the entries are noisy or the rounds have run out.
    """
    axes = range(len(shape))
    bases = [np.zeros((n, 0)) for n in shape]
    pivots = [np.zeros(0, int) for _ in shape]
    tensor = Tucker(np.zeros((1,) * len(shape)), [np.eye(n, 1) for n in shape], comm)
    largest_entry = 0.0
    error = np.inf
    for round_number in range(_MAX_ROUNDS):
        indices = [np.union1d(pivots[axis], probe(axis, round_number)) for axis in axes]
        values = entries(indices)
        largest_entry = max(largest_entry, _max_abs(values))
        previous_error = error
        error = _relative_error(tensor, indices, values, largest_entry)
        is_noise = previous_error / _MIN_GAIN_PER_ROUND < error < _NOISE_LEVEL
        if round_number > 0 and (error <= tol or is_noise):
            break
        if largest_entry == 0:
            continue

        unit = power_of_two_near(largest_entry)
        relative_cutoff = max(tol, min(error, 1) * _MIN_CUTOFF_PER_ERROR)
        cutoff = relative_cutoff * largest_entry / unit / _CUTOFF_MARGIN
        for axis in axes:
            probed_basis = bases[axis][indices[axis]]
            choose = partial(_worst_fibres, values / unit, axis, probed_basis, cutoff)
            fibres = _whole_fibres(entries, shape, indices, axis, from_root(comm, choose)) / unit
            extend = partial(_extended_with_pivots, bases[axis], fibres, cutoff)
            bases[axis], pivots[axis] = from_root(comm, extend)
        ranks = [int(_SHARE_COUNTED_AS_RANK * basis.shape[1]) for basis in bases]
        require_low_rank(ranks, max_rank, what)
        tensor = tucker_from_root(comm, partial(_interpolant, entries(pivots), bases, pivots))
    return tensor, error


def _relative_error(
    tensor: Tucker, indices: Sequence[Array], values: Array, largest_entry: float
) -> float:
    """The largest difference from `values` on the grid of `indices`, as process 0 finds it."""
    unit = power_of_two_near(largest_entry)
    misfit = (values - core_products(tensor.core, _rows_of_each(tensor.factors, indices))) / unit
    return from_root(tensor.comm, partial(_max_abs, misfit)) * unit / (largest_entry or 1.0)


def _max_abs(array: Array) -> float:
    return float(np.abs(array).max())


def _rows_of_each(matrices: Sequence[Array], indices: Sequence[Array]) -> list[Array]:
    return [matrix[rows] for matrix, rows in zip(matrices, indices)]


def _worst_fibres(values: Array, axis: int, probed_basis: Array, cutoff: float) -> list[int]:
    """The fibres of a probe grid that the basis represents worst, as columns of the unfolding.

    `probed_basis` is the basis at the grid's indices. This is Gram–Schmidt with column pivoting,
    until the largest column left has no entry above `cutoff`. An empty basis gets at least one.
    """
    remainder = unfolding(values, axis).astype(np.result_type(values, probed_basis), order="C")
    rank = probed_basis.shape[1]
    if rank > 0:
        orthonormal = np.linalg.qr(probed_basis)[0]
        remainder -= orthonormal @ (orthonormal.conj().T @ remainder)
    chosen: list[int] = []
    while len(chosen) < min(_MAX_NEW_FIBRES, len(remainder) - rank):
        squared_norms = np.einsum("ij,ij->j", remainder.conj(), remainder).real
        worst = int(np.argmax(squared_norms))
        fibre = remainder[:, worst]
        if rank + len(chosen) > 0 and _max_abs(fibre) <= cutoff:
            break
        chosen.append(worst)
        remainder -= np.outer(fibre, fibre.conj() @ remainder / squared_norms[worst])
    return chosen


def _whole_fibres(
    entries: Entries, shape: Shape, indices: Sequence[Array], axis: int, columns: list[int]
) -> Array:
    """The tensor's full-length fibres through some columns of a probe grid's unfolding.

    The result has the shape (shape[axis], len(columns)).
    """
    # With length 1 along `axis`, the grid has one point for each column of the unfolding.
    column_grid = [1 if k == axis else len(probed) for k, probed in enumerate(indices)]
    fibres = []
    for column in columns:
        position = np.unravel_index(column, column_grid)
        line = [probed[i : i + 1] for probed, i in zip(indices, position)]
        line[axis] = np.arange(shape[axis])
        fibres.append(entries(line).flatten())
    return np.column_stack(fibres) if fibres else np.empty((shape[axis], 0))


def _extended_with_pivots(basis: Array, fibres: Array, cutoff: float) -> tuple[Array, Array]:
    """An orthonormal basis that also spans the fibres, to within `cutoff`, and its pivots."""
    if fibres.shape[1] > 0:
        basis = extended_basis(basis, fibres, cutoff)
    best_rows_first = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1]
    return basis, np.sort(best_rows_first[: basis.shape[1]])


def _interpolant(values: Array, bases: Sequence[Array], pivots: Sequence[Array]) -> Tucker:
    """The tensor with these bases as factors that has `values` on the grid of pivots."""
    inverses = [np.linalg.inv(rows) for rows in _rows_of_each(bases, pivots)]
    return Tucker(core_products(values, inverses), bases)
