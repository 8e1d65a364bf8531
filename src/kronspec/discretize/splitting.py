"""One coefficient on the grid: its Laplace-like part, and its splitting into products."""

import math
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..basis.decay import EPS
from ..fields.sampling.grid_function import GridFunction
from ..fields.sampling.interpolator import Interpolator
from ..formats.cp import CP
from ..formats.format import format_of
from ..formats.full import FullTensor
from ..formats.tensor import Tensor
from ..formats.tucker import Tucker
from ..parallel.collective import from_root

# Relative to a coefficient's scale: what differentiating and dividing may leave in it, what
# averaging leaves in its means, and the finest splitting that is more than noise.
_COEFFICIENT_NOISE, _MEAN_NOISE, _SPLITTING_NOISE = 2e-14, 8 * EPS, 4 * EPS
_FIRST_RANK = 8  # where the search for a splitting starts when the grid is no option
_RANGE_POINTS = 24  # along each axis, to find about the least and the greatest value


@dataclass
class Splitting:
    """The function Σ_r Π_k terms[r][k](x_k), of series, and its relative error."""

    terms: list[list[Array]]
    error: float


@dataclass
class UnivariatePart:
    """The function mean + Σ_k lines[k](x_k), of series of mean zero, and whether it is exact."""

    mean: complex
    lines: dict[int, Array]
    is_whole: bool


class TabulatedCoefficient:
    """A coefficient's values on the grid of a space. Its methods are collective.

    `reference` is a size at which it would matter as much as the leading coefficient. Errors are
    relative to that plus `size`, its own root mean square.
    """

    def __init__(self, function: GridFunction, interpolator: Interpolator, reference: float):
        self._bases, self._comm = interpolator.space.bases, interpolator.space.comm
        given = function.separated(interpolator.grid)
        self._exact_terms = given if isinstance(given, CP) else None
        self._values: Tensor
        if isinstance(given, CP):
            self._values = Tucker.from_cp(given, self._comm)
        else:
            self._values = given or interpolator.values(function)
        self._norm_of_one = math.sqrt(math.prod(self._values.shape))
        self.size = self._values.norm() / self._norm_of_one
        self._scale = self.size + reference

    def univariate_part(self, axes: list[int]) -> UnivariatePart:
        """The mean, and for each of `axes` the means across the others."""
        shape = self._values.shape
        ones = [np.ones((n, 1)) for n in shape]
        means = [
            basis.mean_weights()[None] if n > 1 else np.ones((1, 1))
            for basis, n in zip(self._bases, shape)
        ]
        mean = self._values.contracted(means).item()
        lines, whole = {}, CP(ones) * mean
        for axis in axes:
            line = self._values.contracted([*means[:axis], None, *means[axis + 1 :]])
            line = line.reshape(-1, 1) - mean
            whole += CP([*ones[:axis], line, *ones[axis + 1 :]])
            if np.abs(line).max() > _MEAN_NOISE * self._scale:
                basis = self._bases[axis]
                lines[axis] = basis.chopped(basis.to_coefficients(line)[:, 0], self._scale)
        is_whole = self._distance(whole) <= _COEFFICIENT_NOISE * self._scale
        return UnivariatePart(mean, lines, is_whole)

    def value_range(self) -> tuple[float, float]:
        """The least and the greatest real part on a coarser grid."""
        picks = []
        for n in self._values.shape:
            indices = np.unique(np.linspace(0, n - 1, _RANGE_POINTS).astype(int))
            picks.append(1.0 * (np.arange(n) == indices[:, None]))
        values = self._values.contracted(picks).real
        return float(values.min()), float(values.max())

    def split(self, tol: float, max_rank: int) -> Splitting | None:
        """The coefficient as a sum of products, or None if `tol` needs a higher rank.

        It is exact for data that was given as products.
        """
        if self._exact_terms is not None:
            return Splitting(self._series_of(self._exact_terms, None), 0.0)
        error = max(tol, _SPLITTING_NOISE) * self._scale * self._norm_of_one
        tucker: Tensor | None = self._values
        if isinstance(tucker, FullTensor):
            tucker = Tucker.from_full(tucker, error, max_rank)
        if not isinstance(tucker, Tucker):
            return None
        terms = from_root(self._comm, lambda: tucker.to_cp(error / 2))
        return Splitting(self._series_of(terms, self._scale), self._distance(terms) / self._scale)

    def split_at_any_rank(self, tol: float) -> Splitting:
        """`split`, with as many products as it takes."""
        rank = _FIRST_RANK
        while (splitting := self.split(tol, rank)) is None:
            # At full rank only rounding can be in the way, so ask for less.
            rank, tol = (2 * rank, tol) if rank < max(self._values.shape) else (rank, 4 * tol)
        return splitting

    def slab(self) -> Array:
        return self._values.slab()

    def _distance(self, terms: CP) -> float:
        """The root mean square of the difference from other values."""
        other = format_of(self._values).from_cp(terms, self._comm)
        return (self._values - other).norm() / self._norm_of_one

    def _series_of(self, terms: CP, scale: float | None) -> list[list[Array]]:
        """The series of each nonzero term's factors.

        Each keeps the digits that matter in a sum of size `scale`, or for None all of its own.
        """
        coefficients = [basis.to_coefficients(f) for basis, f in zip(self._bases, terms.factors)]
        sizes = np.array([np.abs(factor).max(axis=0) for factor in terms.factors])
        result = []
        for r in np.flatnonzero(sizes.all(axis=0)):
            slack = 1 if scale is None else max(1, scale / sizes[:, r].prod())
            factors = zip(self._bases, coefficients, sizes[:, r])
            result.append([basis.chopped(c[:, r], slack * size) for basis, c, size in factors])
        return result
