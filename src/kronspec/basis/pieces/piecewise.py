"""A Chebyshev series on each piece of an axis."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._types import Array, Matrix
from .. import chebyshev, decay
from ..interface import Basis, BoundaryRow, ConstrainedBasis
from ..interval import Interval
from .gauss import gauss_rule

# A piece is at least this share of the half-width, or of the coordinates if they are larger. Its
# outermost points then still differ from its ends.
_NARROWEST = 2.0**-40
WIDEST_SMOOTHING = 4e-4  # a 25th of the margin that an estimate leaves out
_LARGEST_DENSE = 2**22  # entries of a matrix, past which it is applied in sparse form


class Piece(NamedTuple):
    """One piece: its reference interval, its degree, and the place of its coefficients."""

    span: Interval
    degree: int
    entries: slice


def narrowest(interval: Interval) -> float:
    """The least width of a piece of this interval."""
    return _NARROWEST * max(interval.half_width, *map(abs, interval))


class PiecewiseBasis(Basis):
    """T_0 … T_p on each piece in turn, with Gauss's points, none of which lies on a cut.

    A function may jump at a cut, where it takes the value of the upper piece.

    Attributes
    ----------
    anchors : tuple of float
        The cuts at which a solution may be singular, as opposed to those that only refine.
    poles : tuple of float
        The ends at which the equation is singular.
    smoothing : float
        The width of a smooth stand-in for a delta function or a jump, as a share of the side.
    """

    def __init__(
        self,
        interval: Interval,
        cuts: Sequence[float],
        degrees: Sequence[int],
        anchors: Iterable[float] | None = None,
        smoothing: float = WIDEST_SMOOTHING,
        poles: Sequence[float] = (),
    ) -> None:
        self.smoothing, self.poles = smoothing, tuple(poles)
        self.interval, self.cuts = interval, tuple(map(float, cuts))
        self._degrees = tuple(map(int, degrees))
        self.anchors = self.cuts if anchors is None else tuple(sorted(anchors))
        self.degree, self.size = max(self.degrees), sum(self.degrees) + len(self.degrees)

    @classmethod
    def of(cls, basis: Basis) -> "PiecewiseBasis":
        """The basis itself, or a plain one as a single piece."""
        return basis if isinstance(basis, cls) else cls(basis.interval, (), [basis.degree])

    @property
    def degrees(self) -> tuple[int, ...]:
        return self._degrees

    @cached_property
    def edges(self) -> Array:
        """The ends and the cuts, as reference points."""
        return np.array([-1.0, *self.interval.to_reference(np.array(self.cuts)), 1.0])

    @cached_property
    def pieces(self) -> list[Piece]:
        edges, stops = self.edges.tolist(), np.cumsum(np.add(self.degrees, 1)).tolist()
        return [
            Piece(Interval(low, high), degree, slice(stop - degree - 1, stop))
            for low, high, degree, stop in zip(edges, edges[1:], self.degrees, stops)
        ]

    def half_width_of(self, piece: Piece) -> float:
        return piece.span.half_width * self.interval.half_width

    def blocks(self, block: Callable[[Piece], Array]) -> Matrix:
        """The block diagonal matrix with a block for each piece."""
        matrix = sp.block_diag([sp.coo_matrix(block(piece)) for piece in self.pieces], "csr")
        return sp.csr_matrix(matrix)

    def _by_piece(self, change: Callable[[Piece, Array], Array], columns: Array) -> Array:
        return np.concatenate([change(piece, columns[piece.entries]) for piece in self.pieces])

    def _parts(self, profile: Array) -> Iterator[Array]:
        return (profile[piece.entries] for piece in self.pieces)

    # Points and transforms

    @cached_property
    def points(self) -> Array:
        rules = ((piece.span, gauss_rule(piece.degree)) for piece in self.pieces)
        return np.concatenate([span.from_reference(rule.points) for span, rule in rules])

    @cached_property
    def weights(self) -> Array:
        """Gauss's quadrature weights at `points`."""
        parts = (self.half_width_of(p) * gauss_rule(p.degree).weights for p in self.pieces)
        return np.concatenate(list(parts))

    def to_coefficients(self, values: Array) -> Array:
        def series(piece: Piece, part: Array) -> Array:
            # Taking a value out first leaves a constant with no rounding errors behind it.
            result = gauss_rule(piece.degree).analysis @ (part - part[:1])
            result[0] += part[0]
            return result

        return values if len(values) == 1 else self._by_piece(series, values)

    def padded(self, series: Array) -> Array:
        if len(series) == self.size:
            return series
        result = np.zeros((self.size, *series.shape[1:]), series.dtype)
        result[[piece.entries.start for piece in self.pieces]] = series
        return result

    def analysis(self) -> Array:
        return self.sparse_analysis().toarray()

    def sparse_analysis(self) -> Matrix:
        """`analysis`, as a sparse matrix."""
        return self.blocks(lambda piece: gauss_rule(piece.degree).analysis)

    def synthesis(self, order: int = 0) -> Array:
        return self.sparse_synthesis(order).toarray()

    def sparse_synthesis(self, order: int = 0) -> Matrix:
        """`synthesis`, as a sparse matrix."""
        return self.blocks(lambda p: self._rows(p, gauss_rule(p.degree).points, order))

    def extremal_synthesis(self) -> tuple[Array, Matrix]:
        """Points that include both ends of each piece, and the matrix of the values at them."""
        local = {p: np.cos(np.linspace(np.pi, 0, p + 1)) for p in set(self.degrees)}
        points = np.concatenate([p.span.from_reference(local[p.degree]) for p in self.pieces])
        return points, self.blocks(lambda piece: self._rows(piece, local[piece.degree], 0))

    def _rows(self, piece: Piece, local: Array, order: int) -> Array:
        rows = chebyshev.derivative_rows(local, piece.degree, order)
        return rows / self.half_width_of(piece) ** order

    def limit_row(self, index: int, side: int, order: int = 0) -> Array:
        """The functional that gives a derivative at the low or the high end of one piece."""
        row, piece = np.zeros(self.size), self.pieces[index]
        row[piece.entries] = self._rows(piece, np.array([float(side)]), order)[0]
        return row

    def piece_of(self, x: Array) -> Array:
        """The index of the piece of each reference point."""
        return np.searchsorted(self.edges[1:-1], x, side="right")

    def _sparse_evaluation(self, x: Array, order: int) -> Matrix:
        owners = self.piece_of(x)
        sorter = np.argsort(owners, kind="stable")
        groups = np.split(x[sorter], np.searchsorted(owners[sorter], range(1, len(self.pieces))))
        own = dict(zip((piece.span for piece in self.pieces), groups))
        matrix = self.blocks(lambda p: self._rows(p, p.span.to_reference(own[p.span]), order))
        return matrix[np.argsort(sorter)]

    def vandermonde(self, x: Array) -> Array:
        return self._dense_evaluation(x, 0)

    def _dense_evaluation(self, x: Array, order: int) -> Array:
        matrix, owners = np.zeros((len(x), self.size)), self.piece_of(x)
        for index in np.unique(owners):
            piece, own = self.pieces[index], owners == index
            matrix[own, piece.entries] = self._rows(piece, piece.span.to_reference(x[own]), order)
        return matrix

    def evaluation(self, x: Array, order: int = 0) -> Array | Callable[[Array], Array]:
        if len(x) * self.size <= _LARGEST_DENSE:
            return self._dense_evaluation(x, order)
        return self._sparse_evaluation(x, order).__matmul__

    def value_range(self, series: Array) -> tuple[float, float]:
        values = self.sparse_synthesis() @ self.padded(series)
        return values.min(), values.max()

    # Calculus

    def derivative(self, coefficients: Array) -> Array:
        return self._by_piece(
            lambda piece, part: chebyshev.derivative(part) / self.half_width_of(piece), coefficients
        )

    def integrals(self) -> Array:
        parts = (self.half_width_of(p) * chebyshev.integrals(p.degree) for p in self.pieces)
        return np.concatenate(list(parts))

    def mean_weights(self) -> Array:
        return self.weights / (2 * self.interval.half_width)

    def gram_product(self, coefficients: Array) -> Array:
        return self._by_piece(
            lambda piece, part: self.half_width_of(piece) * chebyshev.gram_product(part),
            coefficients,
        )

    # Decay, which is that of the worst piece

    def resolving_degree(self, profile: Array, scale: float, tol: float) -> int | None:
        found = [decay.resolving_degree(part, scale, tol) for part in self._parts(profile)]
        return None if None in found else max(n or 0 for n in found)

    def chopped(self, series: Array, scale: float) -> Array:
        return series  # only a whole axis could be cut short

    def truncation_error(self, profile: Array, scale: float, gain: float = 1.0) -> float:
        return max(decay.truncation_error(part, scale, gain) for part in self._parts(profile))

    def slow_tail(self, profile: Array) -> float:
        return max(map(decay.slow_tail, self._parts(profile)))

    def degrees_to_gain(self, profile: Array, factor: float) -> float:
        return decay.degrees_to_gain(max(self._parts(profile), key=decay.slow_tail), factor)

    # Refinement

    @property
    def resolution(self) -> int:
        return int(min(piece.degree / piece.span.half_width for piece in self.pieces))

    def with_degree(self, degree: int) -> "PiecewiseBasis":
        return self.with_degrees([degree] * len(self.degrees))

    def with_degrees(self, degrees: Sequence[int]) -> "PiecewiseBasis":
        return PiecewiseBasis(
            self.interval, self.cuts, degrees, self.anchors, self.smoothing, self.poles
        )

    def with_pieces(self, parts: Sequence[tuple[float, int]]) -> "PiecewiseBasis":
        """The basis with the same anchors whose pieces have these upper ends and degrees."""
        ends, degrees = zip(*parts)
        return PiecewiseBasis(
            self.interval, ends[:-1], degrees, self.anchors, self.smoothing, self.poles
        )

    def with_smoothing(self, smoothing: float) -> "PiecewiseBasis":
        return PiecewiseBasis(
            self.interval, self.cuts, self.degrees, self.anchors, smoothing, self.poles
        )

    def with_poles(self, poles: Sequence[float]) -> "PiecewiseBasis":
        return PiecewiseBasis(
            self.interval, self.cuts, self.degrees, self.anchors, self.smoothing, poles
        )

    def with_resolution(self, resolution: int) -> "PiecewiseBasis":
        least = (np.ceil(resolution * piece.span.half_width) for piece in self.pieces)
        return self.with_degrees([*map(max, self.degrees, least)])

    def joined(self, other: Basis) -> "PiecewiseBasis":
        its = PiecewiseBasis.of(other)
        # Cuts that differ by rounding alone may share a reference point.
        by_edge = dict([*zip(its.edges[1:], its.cuts), *zip(self.edges[1:], self.cuts)])
        starts = np.array([-1.0, *sorted(by_edge)])
        degrees = np.maximum(*(np.take(b.degrees, b.piece_of(starts)) for b in (self, its)))
        cuts = [by_edge[edge] for edge in starts[1:]]
        anchors = {*self.anchors, *its.anchors} & {*cuts}
        return PiecewiseBasis(
            self.interval, cuts, degrees.tolist(), anchors, self.smoothing, self.poles
        )

    def restricted(self, interval: Interval) -> "PiecewiseBasis":
        """The pieces within a part of the interval."""
        low, high = self.interval.to_reference(np.array(interval))
        inside = np.flatnonzero((self.edges[1:-1] > low) & (self.edges[1:-1] < high))
        first = int(self.piece_of(low))
        degrees = self.degrees[first : first + len(inside) + 1]
        return PiecewiseBasis(interval, [self.cuts[k] for k in inside], degrees)

    def transfer_from(self, other: Basis) -> Matrix | None:
        """The same, also from a wider interval. Each piece must lie within one of the other's."""
        its = PiecewiseBasis.of(other)
        if (its.interval, its.cuts, its.degrees) == (self.interval, self.cuts, self.degrees):
            return None
        edges = self.edges
        if its.interval != self.interval:
            edges = its.interval.to_reference(np.insert(self.interval, 1, self.cuts))
        parents = its.piece_of((edges[:-1] + edges[1:]) / 2)
        strips = []
        for degree, low, high, index in zip(self.degrees, edges, edges[1:], parents):
            parent = its.pieces[index]
            block = np.eye(degree + 1, parent.degree + 1)
            if (low, high) != parent.span:
                local = Interval(*parent.span.to_reference(np.array([low, high])))
                points = local.from_reference(chebyshev.points(degree))
                block = np.triu(
                    chebyshev.to_coefficients(chebyshev.vandermonde(points, parent.degree))
                )
            strip = sp.coo_matrix(block)
            places = strip.row, strip.col + parent.entries.start
            strips.append(sp.coo_matrix((strip.data, places), (degree + 1, its.size)))
        return sp.vstack(strips, format="csr")

    def projection_from(self, other: Basis) -> Matrix:
        """The matrix of the L² projection from any basis on the same interval."""
        common = self.joined(other)
        mine, its = (
            common.sparse_synthesis()
            if (m := common.transfer_from(b)) is None
            else common.sparse_synthesis() @ m
            for b in (self, other)
        )
        # Lagrange's polynomials on Gauss's points are orthogonal.
        analysis = self.sparse_analysis()
        moments = (mine @ analysis).T @ sp.diags(common.weights) @ its
        return sp.csr_matrix(analysis @ sp.diags(1 / self.weights) @ moments)

    # Conditions

    @property
    def congruence_key(self) -> Hashable:
        return self.interval.half_width, self.edges.tobytes(), self.degrees, self.smoothing

    def constrained(self, rows: Sequence[BoundaryRow]) -> ConstrainedBasis:
        from .galerkin import GalerkinBasis  # which is written in terms of this class

        return GalerkinBasis(self, rows)
