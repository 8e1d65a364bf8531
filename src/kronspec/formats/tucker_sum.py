"""Sums of many Tucker tensors, rounded without forming the sum's full ranks."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._types import Array, Comm
from ..errors import RankLimitError
from ..parallel.collective import from_root
from .mode_product import unfolding
from .scaling import scaled_norm
from .tensor import AxisMap, Tensor
from .tucker import Tucker, truncated_left_svd

# The default of -kronspec_max_rank. It bounds the core, which every process holds. Empirical.
DEFAULT_MAX_RANK = 150
# The random combinations that a sketch takes along each axis. A few give a rough norm. Empirical.
_SKETCH_WIDTH = 6
# The relative error allowed in the norm of a sum. A loose one keeps the bases small.
_NORM_ACCURACY = 0.05


def rounded_sum(tensors: Sequence[Tucker], error: float) -> Tucker:
    """The sum of tensors, to a Frobenius distance of about `error` even if they cancel."""
    error_per_step = error / 2
    return _projected_sum(tensors, error_per_step).truncated(error_per_step)


def _projected_sum(tensors: Sequence[Tucker], error: float) -> Tucker:
    """The sum, projected on bases that span the fibres of all the terms to about `error`."""
    dim = len(tensors[0].shape)
    # The errors of the terms and of the axes are taken to add in squares.
    share = error / math.sqrt(len(tensors) * dim)
    weighted = [_weighted_factors(tensor, share) for tensor in tensors]
    bases = []
    for axis in range(dim):
        basis, _ = truncated_left_svd(np.hstack([factors[axis] for factors in weighted]), share)
        bases.append(basis)
    core = TuckerSum(tensors).contracted([basis.conj().T for basis in bases])
    return Tucker(core, bases, tensors[0].comm)


def _weighted_factors(tensor: Tucker, error: float) -> list[Array]:
    """For each axis, the left singular vectors of the unfolding times their singular values."""
    tensor = tensor.orthogonalized()
    weighted = []
    for axis, factor in enumerate(tensor.factors):
        vectors, sigma = truncated_left_svd(unfolding(tensor.core, axis), error)
        weighted.append(factor @ (vectors * sigma))
    return weighted


class TuckerSum:
    """A sum of Tucker tensors that is kept as its terms, with no rounding.

    Rounding spreads its error evenly over the entries. The high ultraspherical coefficients of
    an equation are tiny and yet matter, so an equation is never rounded.
    """

    def __init__(self, terms: Sequence[Tensor]) -> None:
        self.terms = [term for term in terms if isinstance(term, Tucker)]
        assert len(self.terms) == len(terms), "every term must be in Tucker format"
        self.shape = terms[0].shape
        self.dtype = np.result_type(*{term.dtype for term in terms})

    def contracted(self, maps: Sequence[AxisMap]) -> Array:
        """The sum's mode products with one map for each axis, as an array."""
        total = self.terms[0].contracted(maps)
        total = total.astype(np.result_type(total, self.dtype), copy=False)
        for term in self.terms[1:]:
            total += term.contracted(maps)
        return total

    def first_entry(self) -> complex:
        """The sum's entry at index (0, …, 0)."""
        return sum(term.first_entry() for term in self.terms)

    def without_first_entry(self) -> "TuckerSum":
        """The sum with one more term, which cancels its entry at index (0, …, 0)."""
        core = np.full((1,) * len(self.shape), -self.first_entry())
        return TuckerSum([*self.terms, Tucker(core, [np.eye(n, 1) for n in self.shape])])

    def sketch(self, axis: int, generator: np.random.Generator) -> Array:
        """Random combinations of the fibres along an axis, as the columns of a matrix.

        Its squared Frobenius norm is on average that of the sum.
        """
        probes = [
            generator.standard_normal((_SKETCH_WIDTH, n)) / math.sqrt(_SKETCH_WIDTH)
            for n in self.shape
        ]
        return unfolding(self.contracted([*probes[:axis], None, *probes[axis + 1 :]]), axis)

    def norm(self) -> float:
        """The Frobenius norm to a few percent, however much the terms cancel."""
        rough_norm = float(scaled_norm(self.sketch(0, np.random.default_rng(0))))
        if rough_norm == 0:
            return 0.0
        return _projected_sum(self.terms, _NORM_ACCURACY * rough_norm).norm()


def tucker_from_root(comm: Comm, job: Callable[[], Tucker]) -> Tucker:
    """The Tucker tensor that a job computes on process 0, on every process.

    If each truncated for itself, rounding errors could give them different ranks. Collective.
    """
    tensor = from_root(comm, job)
    return Tucker(tensor.core, tensor.factors, comm)


def require_low_rank(ranks: Sequence[int], limit: int, what: str) -> None:
    """Raise RankLimitError, which calls the tensor `what`, if a rank is above the limit."""
    if max(ranks) > limit:
        raise RankLimitError(
            f"{what} is not of low rank: its ranks {tuple(ranks)} pass the limit of {limit} "
            "(-kronspec_max_rank). Use a larger tol if the call has one or, in up to three "
            "dimensions, the full format, format='full'"
        )
