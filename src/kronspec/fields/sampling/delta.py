"""`Delta`: sources that are concentrated at a point, on a line or on a sheet."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array, Comm
from ...basis.pieces.mollifiers import smooth_delta
from ...basis.pieces.piecewise import PiecewiseBasis
from ...errors import Caution, ProblemError
from ...parallel.collective import require_same
from ..box import Box, axis_name
from ..grid import Grid
from .data import Composite, Data, as_real, is_number
from .grid_function import GridFunction
from .sampler import Sampler, checked_sampler

Place = tuple[tuple[int, float], ...]  # pairs of an axis and a coordinate


_BESIDE = 4  # roundings, within which a cut that was found may miss a jump


class _Term(NamedTuple):
    """The product of some data and of a delta function along each axis of `place`, if any."""

    place: Place
    factors: tuple[Data, ...]
    powers: tuple[int, ...] = ()  # 1 for each factor, or −1 if it divides


class Delta(Composite):
    """A unit source at a point, or with axes left out, along a line or on a sheet.

    It can be multiplied or divided by data and added to data, and is then a source or an initial
    state. Without `breaks` it implies "auto".

    Examples
    --------
    >>> import kronspec as ks
    >>> u = ks.solve(-ks.Dx**2, 4 * ks.Delta(x=0.5), box=[(0, 1)])
    >>> round(float(u(0.5)), 12)
    1.0
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a Delta is a Delta

    def __init__(
        self, x: float | None = None, y: float | None = None, z: float | None = None
    ) -> None:
        given = [(axis, c) for axis, c in enumerate((x, y, z)) if c is not None]
        if not given:
            raise ProblemError("Delta needs a place, as in Delta(x=0.2, y=0.1)")
        place = tuple((axis, as_real(c, f"Delta's {axis_name(axis)}")) for axis, c in given)
        self._terms = [_Term(place, ())]

    @classmethod
    def _of(cls, terms: list[_Term]) -> "Delta":
        result = cls.__new__(cls)
        result._terms = terms
        return result

    @property
    def _parts(self) -> list[Data]:
        return [factor for term in self._terms for factor in term.factors]

    def _mapped(self, change: Callable[[Data], Data]) -> "Delta":
        return Delta._of([t._replace(factors=(*map(change, t.factors),)) for t in self._terms])

    def _places(self, box: Box) -> list[Place]:
        """Where the delta functions are, or a `ProblemError` if one is not in the box."""
        places = list(dict.fromkeys(term.place for term in self._terms if term.place))
        for axis, x in (pair for place in places for pair in place):
            name = axis_name(axis)
            if axis >= len(box):
                raise ProblemError(f"a Delta has a {name}, but the box has dimension {len(box)}")
            if not box[axis].low <= x <= box[axis].high:
                raise ProblemError(
                    f"a Delta at {name} = {x} is outside the box, where {name} is in {box[axis]}"
                )
        return places

    def __add__(self, other: "Delta | Data") -> "Delta":
        terms = _terms_of(other)
        return NotImplemented if terms is None else Delta._of([*self._terms, *terms])

    def __mul__(self, other: "Delta | Data") -> "Delta":
        if (terms := _terms_of(other)) is None:
            return NotImplemented
        products = [
            _Term(tuple(sorted(a.place + b.place)), a.factors + b.factors, a.powers + b.powers)
            for a in self._terms
            for b in terms
        ]
        if any(len(dict(term.place)) < len(term.place) for term in products):
            raise ProblemError("the product of two Deltas along one axis has no meaning")
        return Delta._of(products)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Delta":
        return self * -1.0

    def __sub__(self, other: "Delta | Data") -> "Delta":
        terms = _terms_of(other)
        return NotImplemented if terms is None else self + -Delta._of(terms)

    def __rsub__(self, other: Data) -> "Delta":
        return (-self).__add__(other)

    def __truediv__(self, divisor: Data) -> "Delta":
        if not callable(divisor):
            return self * (1 / divisor) if is_number(divisor) else NotImplemented
        return self * Delta._of([_Term((), (divisor,), (-1,))])

    def __repr__(self) -> str:
        places = (term.place for term in self._terms if term.place)
        texts = (", ".join(f"{axis_name(axis)}={x:g}" for axis, x in place) for place in places)
        return f"<Delta at {'; '.join(texts)}>"


def _terms_of(data: Any) -> list[_Term] | None:
    if isinstance(data, Delta):
        return data._terms
    is_data = is_number(data) or (callable(data) and not getattr(data, "unknowns", None))
    return [_Term((), (data,), (1,))] if is_data else None


class DeltaSampler(Sampler):
    """The sampler of a `Delta`. Creating one is collective.

    On the grid of a space with pieces, a delta function is the polynomial whose quadrature against
    any other gives that one's value at its place. One that makes the solution infinite is
    replaced by a smooth one, where the pieces resolve that. On any other grid it is zero.

    Attributes
    ----------
    samplers : list of Sampler
        Those of the data that it was multiplied by or added to.
    """

    def __init__(
        self, delta: Delta, dim: int, label: str, comm: Comm, cautions: list[Caution] | None
    ) -> None:
        super().__init__(0.0, dim, label, cautions)
        outline = [(term.place, len(term.factors)) for term in delta._terms]
        require_same(comm, **{label: outline})
        self.delta = delta
        self._terms = [
            (place, [checked_sampler(f, dim, label, comm, self.cautions) for f in factors], powers)
            for place, factors, powers in delta._terms
        ]
        self.samplers = [sampler for _, samplers, _ in self._terms for sampler in samplers]

    @property
    def constant(self) -> None:
        return None

    def separated(self, grid: Grid) -> None:
        return None

    def pieces(self, grid: Grid) -> Iterator[tuple[slice, Array]]:
        return GridFunction.pieces(self, grid)

    def __call__(self, grid: Grid, weight: GridFunction | None = None) -> Array:
        """The slab of values, over a weight if there is one."""

        def term(place: Place, samplers: list[Sampler], powers: tuple[int, ...]) -> Array:
            # Quadrature is exact for a kernel times a test function, but not times more.
            beside = reduce(_beside, place, grid)
            factors = (sampler(beside) ** power for sampler, power in zip(samplers, powers))
            values = math.prod(factors, start=grid.constant(1.0))
            for axis, x in place:
                values = values * grid.along(axis, delta_kernel(grid, axis, x, len(place) > 1))
            return values if weight is None else values / weight.shared_slab(beside)

        return reduce(np.add, (term(*one) for one in self._terms))


def _beside(grid: Grid, plane: tuple[int, float]) -> Grid:
    """The grid with each point moved almost onto a plane, from its own side."""
    axis, x = plane
    side = grid.box[axis]
    step = _BESIDE * np.spacing(max(map(abs, side)))
    is_above = (grid.points[axis] > x) | (x == side.low)
    return grid.with_coordinates(axis, np.where(is_above & (x < side.high), x + step, x - step))


def delta_kernel(grid: Grid, axis: int, x: float, is_singular: bool = False) -> Array:
    """The values along an axis of the grid's delta function at x."""
    if grid.bases is None:
        return np.zeros(grid.shape[axis])
    basis = grid.bases[axis]
    assert isinstance(basis, PiecewiseBasis)
    if is_singular and (smooth := smooth_delta(basis, x)) is not None:
        return smooth
    if x in basis.cuts:
        below = basis.cuts.index(x)
        row = (basis.limit_row(below, 1) + basis.limit_row(below + 1, -1)) / 2
    else:
        row = basis.vandermonde(basis.interval.to_reference(np.array([x])))[0]
    return row @ basis.sparse_analysis() / basis.weights


def source_sampler(
    data: Any, dim: int, label: str, comm: Comm, cautions: list[Caution] | None = None
) -> Sampler:
    """`checked_sampler`, for data that may also be a `Delta`."""
    if isinstance(data, Delta):
        return DeltaSampler(data, dim, label, comm, cautions)
    return checked_sampler(data, dim, label, comm, cautions)
