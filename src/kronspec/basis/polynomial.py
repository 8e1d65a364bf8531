"""One polynomial for a whole axis: Chebyshev coefficients, and ultraspherical equations."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np
import scipy.sparse as sp
from scipy.fft import next_fast_len
from scipy.sparse.linalg import splu
from scipy.special import erfc, eval_gegenbauer, roots_gegenbauer

from .._types import Array, Matrix
from . import chebyshev, decay, ultraspherical
from .complex_parts import by_parts
from .differences import FEWEST_POINTS, three_point_differences
from .elimination import Elimination, endpoint_row
from .interface import Basis, BoundaryRow, ConstrainedBasis, GridMaps, LowOrderAxis
from .interval import Interval

# Points beyond twice the size, so that the coefficients that alias onto the lowest are seen too.
_OVERSAMPLING_MARGIN = 4
_LONGEST_PROJECTOR = 600  # unknowns, past which a dense pseudoinverse takes too long
# Up to this degree, setting up an axis is a good part of a solve, so the last few are remembered.
REMEMBERED_DEGREE, REMEMBERED_AXES = 64, 32


class ChebyshevBasis(Basis):
    """T_0 … T_degree on an interval, with the Chebyshev points of the first kind."""

    def __init__(self, interval: Interval, degree: int) -> None:
        self.interval, self.degree, self.size = interval, degree, degree + 1

    @property
    def points(self) -> Array:
        return chebyshev.points(self.degree)

    def to_coefficients(self, values: Array) -> Array:
        coefficients = chebyshev.to_coefficients(values)
        # The transform would leave rounding errors behind the first coefficient of a constant.
        is_constant = (values == values[0]).all(axis=0)
        if is_constant.any():
            coefficients[:, is_constant] = chebyshev.resized(values[:1, is_constant], len(values))
        return coefficients

    def padded(self, series: Array) -> Array:
        return series if len(series) == self.size else chebyshev.resized(series, self.size)

    def analysis(self) -> Array:
        return chebyshev.analysis(self.degree)

    def synthesis(self, order: int = 0) -> Array:
        values = chebyshev.synthesis(self.degree)
        if order == 0:
            return values
        derivative = chebyshev.derivative(np.eye(self.size), order)
        values = values @ (derivative / self.interval.half_width**order)
        # Exact symmetry halves the work of the mode products.
        signs = (-1.0) ** (np.arange(self.size) + order)
        return (values + signs * values[::-1]) / 2

    def vandermonde(self, x: Array) -> Array:
        return chebyshev.vandermonde(x, self.degree)

    def evaluation(self, x: Array, order: int = 0) -> Array | Callable[[Array], Array]:
        return chebyshev.evaluation(x, self.degree, order, self.interval.half_width)

    def value_range(self, series: Array) -> tuple[float, float]:
        values = chebyshev.to_values(series)
        return values.min(), values.max()

    def derivative(self, coefficients: Array) -> Array:
        return chebyshev.derivative(coefficients) / self.interval.half_width

    def integrals(self) -> Array:
        return self.interval.half_width * chebyshev.integrals(self.degree)

    def mean_weights(self) -> Array:
        return chebyshev.quadrature_weights(self.degree) / 2

    def gram_product(self, coefficients: Array) -> Array:
        return self.interval.half_width * chebyshev.gram_product(coefficients)

    def resolving_degree(self, profile: Array, scale: float, tol: float) -> int | None:
        return decay.resolving_degree(profile, scale, tol)

    def chopped(self, series: Array, scale: float) -> Array:
        degree = decay.resolving_degree(np.abs(series), scale, decay.EPS)
        return series if degree is None else series[: degree + 1]

    def truncation_error(self, profile: Array, scale: float, gain: float = 1.0) -> float:
        return decay.truncation_error(profile, scale, gain)

    def slow_tail(self, profile: Array) -> float:
        return decay.slow_tail(profile)

    def degrees_to_gain(self, profile: Array, factor: float) -> float:
        return decay.degrees_to_gain(profile, factor)

    def with_degree(self, degree: int) -> Basis:
        return ChebyshevBasis(self.interval, degree)

    def transfer_from(self, other: Basis) -> Matrix | None:
        return None if other.size == self.size else sp.eye(self.size, other.size, format="csr")

    def oversampled(self) -> tuple[Basis, Array]:
        """A basis of about twice the degree, and the aliases of the functions that it adds.

        Function `size + i` of it takes the values of ± function `aliases[i]` at `points`.
        """
        size = next_fast_len(2 * self.size + _OVERSAMPLING_MARGIN, real=True)
        # At the roots of T_n, T_{2n±i} takes the values of −T_i.
        return self.with_degree(size - 1), np.abs(2 * self.size - np.arange(self.size, size))

    @property
    def congruence_key(self) -> Hashable:
        return self.interval.half_width, self.degree

    def constrained(self, rows: Sequence[BoundaryRow]) -> ConstrainedBasis:
        if self.degree > REMEMBERED_DEGREE:
            return UltrasphericalBasis(self, rows)
        # Weights such as 1 and 1 + 0j are equal, but give other types.
        own = copy.copy(remembered_axis(self.interval, self.degree, tuple(rows), repr(rows)))
        own._matrices = {}
        return own


@lru_cache(maxsize=REMEMBERED_AXES)
def remembered_axis(
    interval: Interval, degree: int, rows: tuple[BoundaryRow, ...], spelling: str
) -> "UltrasphericalBasis":
    """The axis whose copies share its elimination, and its matrices with no coefficient."""
    return UltrasphericalBasis(ChebyshevBasis(interval, degree), rows)


class UltrasphericalBasis(ConstrainedBasis):
    """Olver and Townsend's discretization of an axis of order N, in strong form.

    The equations are the leading coefficients in C^(N), where derivatives and multiplications
    are banded. The last N make way for the conditions.
    """

    def __init__(self, basis: ChebyshevBasis, rows: Sequence[BoundaryRow]) -> None:
        self.basis, self._order, self._conditions = basis, len(rows), rows
        self.imposed = list(range(len(rows)))
        half_width = basis.interval.half_width
        dtype = np.result_type(float, *(weight for row in rows for _, weight in row.weights))
        entries, self.row_scales = np.zeros((len(rows), basis.size), dtype), np.zeros(len(rows))
        for i, row in enumerate(rows):
            for order, weight in row.weights:
                at_low, at_high = (endpoint_row(basis.size, order, end) for end in (-1, 1))
                entries[i] += weight / half_width**order * (row.low * at_low + row.high * at_high)
                self.row_scales[i] += abs(weight) / half_width**order
        self.rows = entries / self.row_scales[:, None]
        self._elimination = elimination = Elimination(self.rows)
        self.recombination, self.unknowns = elimination.basis, elimination.basis.shape[1]
        self._plain_matrices: dict[int, Matrix] = {}
        self._matrices: dict[tuple[int, np.dtype, bytes], Matrix] = {}
        self._grid_matrices: dict[int, Array] = {}

    @property
    def lift(self) -> Array:  # type: ignore[override]
        return self._elimination.lift

    @property
    def edge_lift(self) -> Array:  # type: ignore[override]
        return self._elimination.edge_lift

    @property
    def holds_constants(self) -> bool:
        return not self.rows[:, 0].any()

    def matrix(self, order: int, coefficient: Array | None = None) -> Matrix:
        if coefficient is None:
            if order not in self._plain_matrices:
                self._plain_matrices[order] = self._new_matrix(order, None)
            return self._plain_matrices[order]
        key = order, coefficient.dtype, coefficient.tobytes()
        if key not in self._matrices:
            self._matrices[key] = self._new_matrix(order, coefficient)
        return self._matrices[key]

    def _new_matrix(self, order: int, coefficient: Array | None) -> Matrix:
        if coefficient is not None and len(coefficient) == 1:
            plain = self.matrix(order)
            return plain if coefficient[0] == 1 else coefficient[0] * plain
        if coefficient is not None and np.iscomplexobj(coefficient):
            return by_parts(partial(self._new_matrix, order), coefficient)
        matrix = ultraspherical.term(self.basis.size, order, self._order, coefficient)
        matrix.resize(self.unknowns, self.basis.size)
        matrix.data *= 1 / self.basis.interval.half_width**order
        return matrix

    def weak_matrix(self, outer: int, inner: int, values: Array | None = None) -> Matrix:
        assert not outer
        if values is None:
            return self.matrix(inner)
        series = self.basis.to_coefficients(values[:, None])[:, 0]
        return self.matrix(inner, self.basis.chopped(series, np.abs(values).max()))

    def grid_maps(self, outer: int, inner: int) -> list[GridMaps]:
        assert not outer
        return [GridMaps(self.from_grid, self.to_grid(inner))]

    def to_grid(self, order: int) -> Array:
        if order not in self._grid_matrices:
            self._grid_matrices[order] = self.basis.synthesis(order)
        return self._grid_matrices[order]

    @cached_property
    def from_grid(self) -> Array:
        return self.matrix(0) @ self.basis.analysis()

    def transfer_from(self, coarser: ConstrainedBasis) -> Matrix:
        # The trial functions of two degrees are nested, so zeros extend the unknowns.
        return sp.eye(self.unknowns, coarser.unknowns, format="csr")

    def taper(self, coarser: Basis) -> Matrix | None:
        width = self.unknowns - coarser.size
        if width <= 0:
            return None
        # This steepness makes the step's own ends as small as the ripple that it leaves.
        place = (np.arange(self.unknowns) - coarser.size) / width
        return sp.diags(erfc(math.sqrt(width) * (place - 0.5)) / 2 * (place >= 0) + (place < 0))

    @cached_property
    def projector(self) -> Array | Callable[[Array], Array]:
        if self.unknowns > _LONGEST_PROJECTOR:
            return self._least_squares()
        meeting_conditions = np.eye(self.basis.size) - self.edge_lift @ self.rows
        return np.linalg.pinv(self.recombination.toarray()) @ meeting_conditions

    def _least_squares(self) -> Callable[[Array], Array]:
        """`projector` as a function, from the banded system for a vector and its residual."""
        size, functions = self.basis.size, self.recombination
        system = sp.bmat([[sp.identity(size) / size, functions], [functions.T.conj(), None]], "csc")
        factors = splu(system)

        def project(columns: Array) -> Array:
            meeting: Array = columns - self.edge_lift @ (self.rows @ columns)
            rhs = chebyshev.resized(meeting, size + self.unknowns)
            is_complex = np.iscomplexobj(system)
            return (factors.solve(rhs) if is_complex else by_parts(factors.solve, rhs))[size:]

        return project

    @cached_property
    def low_order(self) -> LowOrderAxis | None:
        count, order = self.unknowns, self._order
        highest = max((k for row in self._conditions for k, _ in row.weights), default=0)
        if max(order, highest) > 2 or (order and count < FEWEST_POINTS):
            return None
        identity = sp.identity(count, format="csr")
        if order == 0:
            points, analysis = self.basis.points, self.basis.analysis()
            return LowOrderAxis(points, self.to_grid(0), analysis, [identity], [])
        points, from_equations = self._residual_on_points()
        half_width = self.basis.interval.half_width
        differences = three_point_differences(points, half_width, self._conditions)
        if differences is None:
            return None
        one_sided, derivatives = [*differences[:2]], [identity, *differences[2 : 2 + order]]
        to_unknowns = np.linalg.inv(self.basis.vandermonde(points) @ self.recombination)
        return LowOrderAxis(points, from_equations, to_unknowns, derivatives, one_sided)

    def _residual_on_points(self) -> tuple[Array, Array]:
        """A point for each unknown, and the matrix from the equations to values there.

        The points are the basis's own, less the nearest to each condition. A steep coefficient is
        sampled there, and on others, such as Lobatto's, takes several times the iterations.
        """
        count, order, first = self.unknowns, self._order, self._conditions[0]
        if order == 1 and not (first.low and first.high):
            kept = slice(1, None) if first.low else slice(-1)
            return self.basis.points[kept], np.linalg.inv(self.from_grid[:, kept])
        # One periodic condition is as near to both ends, and gets the Gauss points.
        points = self.basis.points[1:-1] if order == 2 else roots_gegenbauer(count, order)[0]
        return points, eval_gegenbauer(np.arange(count), order, points[:, None])
