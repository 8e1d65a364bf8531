"""The coefficients of a weak form as values on a grid."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...basis.interface import Basis
from ...errors import ProblemError
from ...fields.box import axis_name
from ...fields.grid import Grid
from ...fields.pieces.features import jumps_at
from ...fields.sampling.grid_function import GridFunction
from ...fields.space import Space
from ...formats.mode_product import unfolding
from ...parallel.messages import global_max
from ...parallel.slabs import cache_chunks
from ..coefficients import Orders
from ..weight import divided
from .terms import WeakTerm, differentiated

# Values agree if they do to this, relatively: a product of a few samples has so many roundings.
ROUNDING = 2e-14
_CANCELLATION = 1e-11  # a sum this far below its terms is what differentiating has left of zero
_LINES = 15  # across each axis, evenly spread: odd, so that a median is one of the values


class Table:
    """A coefficient on the grid of a space, with its values on a few lines. Collective.

    Attributes
    ----------
    slab : ndarray
        This process's values, of length 1 along later axes where they do not vary.
    """

    def __init__(self, slab: Array, grid: Grid) -> None:
        self.slab, self._grid = slab, grid
        middles = (2 * np.arange(_LINES) + 1) / _LINES - 1
        self.picks = [np.searchsorted((x[1:] + x[:-1]) / 2, middles) for x in grid.reference]

    @cached_property
    def lines(self) -> list[Array]:
        """For each axis, a column of values for each line through the `picks` of the others."""
        grid, owned = self._grid, self._grid.slabs.owned
        values = np.broadcast_to(self.slab, grid.slabs.local_shape)
        first = self.picks[0][(self.picks[0] >= owned.start) & (self.picks[0] < owned.stop)]
        picks, result = [first - owned.start, *self.picks[1:]], []
        for axis, length in enumerate(values.shape):
            indices = [*picks[:axis], np.arange(length), *picks[axis + 1 :]]
            result.append(unfolding(grid.gathered(values[np.ix_(*indices)]), axis))
        return result

    def shape_along(self, axis: int) -> Array:
        """How the typical line along an axis varies. It is exactly 1 if it does not."""
        lines, picks = self.lines[axis], self.picks[axis]
        values = lines[picks[np.abs(lines[picks]).max(axis=1).argmax()]]
        if not values.any():
            return np.ones(len(lines))
        shape = lower_median(lines[:, values != 0] / values[values != 0])
        if np.iscomplexobj(shape) and (np.abs(shape.imag) <= ROUNDING * np.abs(shape)).all():
            shape = shape.real
        return np.ones(len(shape)) if np.abs(shape - 1).max() <= ROUNDING else shape

    def across(self, axis: int, factors: Sequence[Array]) -> Array:
        """The product of a function of each other axis, on each of the lines along one."""
        others = [
            line[picks] for k, (line, picks) in enumerate(zip(factors, self.picks)) if k != axis
        ]
        return reduce(np.multiply.outer, others, np.ones(())).ravel()

    def product_lines(self) -> list[Array] | None:
        """A line for each axis whose product is the coefficient, if there are any."""
        shapes = [self.shape_along(axis) for axis in range(len(self.picks))]
        across = self.across(0, shapes)
        if not across.any():
            return None
        best = np.abs(across).argmax()
        lines = [self.lines[0][:, best] / across[best], *shapes[1:]]
        return lines if self.equals([lines]) else None

    def equals(self, terms: Sequence[Sequence[Array]]) -> bool:
        """Whether this is a sum of products of one line for each axis, but for rounding."""
        grid, misfit = self._grid, -1.0
        slabs = [[grid.along(k, line) for k, line in enumerate(term)] for term in terms]
        # A factor that is constant keeps a slab as thin as the coefficient's own.
        slabs = [[_thinned(slab, k) for k, slab in enumerate(term)] for term in slabs]
        for part in cache_chunks(len(self.slab), math.prod(grid.shape[1:])):
            products = [math.prod(slab[part] for slab in term) for term in slabs]
            sizes = sum(map(np.abs, products))
            misfit = max(misfit, np.max(np.abs(self.slab[part] - sum(products)) - ROUNDING * sizes))
            if misfit > 0:
                break
        return bool(global_max(grid.comm, misfit) <= 0)


def lower_median(rows: Array) -> Array:
    """The median of each row, as one of its entries. Complex ones go by their real parts."""
    if np.iscomplexobj(rows):
        return np.sort(rows, axis=1)[:, (rows.shape[1] - 1) // 2]
    return np.quantile(rows, 0.5, axis=1, method="lower")


def _thinned(slab: Array, axis: int) -> Array:
    first = slab.take([0], axis) if axis else slab
    return first if axis and (slab == first).all() else slab


class TabulatedTerm(NamedTuple):
    """The term ∂^outer (c ∂^inner u)."""

    outer: Orders
    inner: Orders
    table: Table

    @property
    def axes(self) -> list[int]:
        """Those along which it differentiates."""
        return [k for k, pair in enumerate(zip(self.outer, self.inner)) if any(pair)]


def tabulated(
    terms: Sequence[WeakTerm], weight: GridFunction | None, space: Space, grid: Grid
) -> list[TabulatedTerm]:
    """The terms over the weight, with their left factors moved inside. Collective."""
    slabs: dict[tuple[Orders, Orders], list[Array]] = {}
    for term in terms:
        for factor in term.factors:
            _require_continuous(factor.sampler, factor.axes, space)
        flux = [differentiated(sampler, axes, grid) for sampler, axes in term.factors]
        for outer, left in _left_factors(divided(term.left, weight), term.outer, space, grid):
            slabs.setdefault((outer, term.inner), []).append(math.prod(flux, start=left))
    result: list[TabulatedTerm] = []
    for (outer, inner), parts in slabs.items():
        total = sum(parts[1:], parts[0])
        largest = global_max(grid.comm, [np.abs(one).max(initial=0.0) for one in (total, *parts)])
        if largest[0] <= _CANCELLATION * largest[1:].max():
            continue
        # A sum of first derivatives may cancel in part, and then hide that each is a product.
        for slab in parts if sum(inner) == 1 and not any(outer) and len(parts) <= 2 else [total]:
            # The terms of div_grad have one coefficient, which is as large as the solution.
            alike = (one.table for one in result if _are_equal(one.table.slab, slab, grid))
            result.append(TabulatedTerm(outer, inner, next(alike, None) or Table(slab, grid)))
    return result


def _are_equal(slab: Array, other: Array, grid: Grid) -> bool:
    return not global_max(grid.comm, not np.array_equal(slab, other))


def _left_factors(
    left: GridFunction, outer: Orders, space: Space, grid: Grid
) -> Iterator[tuple[Orders, Array]]:
    """The terms of p ∂w = ∂(p w) − p′ w, as their outer derivatives and their slabs."""
    varying = [k for k, order in enumerate(outer) if order and _varies(left, k, grid)]
    yield outer, left.shared_slab(grid)
    if not varying:
        return
    _require_continuous(left, varying, space)
    lines = Table(left.shared_slab(grid), grid).product_lines()
    for count in range(1, len(varying) + 1):
        for axes in itertools.combinations(varying, count):
            if lines is None:
                slope = differentiated(left, axes, grid)
            else:  # which keeps a product one, to the last digit
                own = [
                    _slope_of(b, v) if k in axes else v
                    for k, (b, v) in enumerate(zip(space.bases, lines))
                ]
                factors = (_thinned(grid.along(k, line), k) for k, line in enumerate(own))
                slope = reduce(np.multiply, factors)
            yield tuple(n - (k in axes) for k, n in enumerate(outer)), (-1) ** count * slope


def _slope_of(basis: Basis, values: Array) -> Array:
    return basis.synthesis(1) @ basis.to_coefficients(values[:, None])[:, 0]


def _varies(function: GridFunction, axis: int, grid: Grid) -> bool:
    if function.constant is not None:
        return False
    slab = function.shared_slab(grid)
    tensor = grid.tensor(np.ascontiguousarray(slab))
    first = tensor.contracted(
        [np.eye(1, n) if k == axis else None for k, n in enumerate(tensor.shape)]
    )
    first = first[grid.slabs.owned] if axis else first
    return bool(global_max(grid.comm, (np.abs(slab - first) > ROUNDING * np.abs(first)).any()))


def _require_continuous(function: GridFunction, axes: Sequence[int], space: Space) -> None:
    """Raise `ProblemError` if a function that is differentiated along some axes jumps at a cut."""
    lines = Grid.scattered(space.box, _LINES, space.comm)
    for axis in dict.fromkeys(axes):
        for cut in getattr(space.bases[axis], "anchors", ()):
            if jumps_at(function, lines, axis, cut):
                name = axis_name(axis)
                raise ProblemError(
                    f"a coefficient jumps at {name} = {cut:.6g}, where the operator differentiates "
                    f"it. A jump must be between two derivatives, as in D{name}*a*D{name} and "
                    "div_grad(a), or in a factor of the whole operator, or in a term of lower order"
                )
