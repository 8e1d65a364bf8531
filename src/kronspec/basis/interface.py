"""What the rest of kronspec may ask of one axis.

A *series* is the leading coefficients of a function in a basis; one of length 1 is a constant.
A *profile* is one nonnegative size for each coefficient. Points are reference points, in
[-1, 1], while derivatives and integrals are in the interval's own units.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array, Matrix
from .interval import Interval


class BoundaryRow(NamedTuple):
    """The functional Σ weight · (low · u^(order)(a) + high · u^(order)(b)) on an interval [a, b].

    `weights` holds the pairs (order, weight). A condition on one face has a 1 for that end and a
    0 for the other, and a periodic one has −1 and 1. With no weights it only asks that u be finite.
    """

    weights: tuple[tuple[int, complex], ...]
    low: float
    high: float

    @property
    def order(self) -> int:
        """That of its highest derivative."""
        return max((order for order, _ in self.weights), default=0)


class LowOrderAxis(NamedTuple):
    """Differences that stand in for an axis's equations, on as many points as it has unknowns.

    Attributes
    ----------
    points : ndarray
    from_equations : ndarray
        The matrix from a residual to its values at the points.
    to_unknowns : ndarray
        The matrix from values at the points to the trial function that takes them.
    derivatives : list of sparse matrix
        The central differences of each order up to the axis's, under its conditions.
    one_sided : list of sparse matrix
        The backward and the forward difference, unless the axis has order 0.
    """

    points: Array
    from_equations: Array
    to_unknowns: Array
    derivatives: list[Matrix]
    one_sided: list[Matrix]


class GridMaps(NamedTuple):
    """Multiplication by values on the grid, as ``from_grid @ diag(values) @ to_grid``."""

    from_grid: Matrix
    to_grid: Matrix


class FluxEnd(NamedTuple):
    """A face whose condition is part of the weak form.

    Attributes
    ----------
    condition : int
        The index of its boundary row.
    tests : ndarray
        What ∂(c ∂u) adds to each equation, for each unit of c times the data there.
    extrapolation : ndarray
        The row that takes values on the grid to the one on the face.
    """

    condition: int
    tests: Array
    extrapolation: Array


class Basis(ABC):
    """A finite set of functions on an interval, with as many points to interpolate at.

    Attributes
    ----------
    interval : Interval
    degree : int
        The polynomial degree, as users see it: with cuts, the highest.
    cuts : tuple of float
        The coordinates at which one polynomial ends and the next begins.
    size : int
        The number of functions, and of points.
    """

    interval: Interval
    degree: int
    size: int
    cuts: tuple[float, ...] = ()

    @property
    def degrees(self) -> tuple[int, ...]:
        """The degree of each piece."""
        return (self.degree,)

    # Points and transforms

    @property
    @abstractmethod
    def points(self) -> Array:
        """The interpolation points, in ascending order."""

    @abstractmethod
    def to_coefficients(self, values: Array) -> Array:
        """The series that interpolate columns of values at `points`, or of one constant value."""

    @abstractmethod
    def padded(self, series: Array) -> Array:
        """All `size` coefficients of the series in each column."""

    @abstractmethod
    def analysis(self) -> Array:
        """The matrix from values at `points` to coefficients."""

    @abstractmethod
    def synthesis(self, order: int = 0) -> Array:
        """The matrix from coefficients to the values of a derivative at `points`."""

    @abstractmethod
    def vandermonde(self, x: Array) -> Array:
        """The matrix from coefficients to values at any points."""

    @abstractmethod
    def evaluation(self, x: Array, order: int = 0) -> Array | Callable[[Array], Array]:
        """The map from coefficients to the values of a derivative at any points.

        It is a matrix, or where that would be large, a function of columns of coefficients.
        """

    @abstractmethod
    def value_range(self, series: Array) -> tuple[float, float]:
        """About the least and the greatest value of a series."""

    # Calculus

    @abstractmethod
    def derivative(self, coefficients: Array) -> Array:
        """The coefficients of the derivative of each column."""

    @abstractmethod
    def integrals(self) -> Array:
        """The integral of each basis function."""

    @abstractmethod
    def mean_weights(self) -> Array:
        """The quadrature weights that take values at `points` to their function's mean."""

    @abstractmethod
    def gram_product(self, coefficients: Array) -> Array:
        """G c for each column c, where G holds the L² inner products of the basis functions."""

    # Decay. `scale` is the size of the whole function, against which rounding is measured.

    @abstractmethod
    def resolving_degree(self, profile: Array, scale: float, tol: float) -> int | None:
        """The lowest degree that leaves out nothing above tol · scale, or None if none shows."""

    @abstractmethod
    def chopped(self, series: Array, scale: float) -> Array:
        """The series without a tail of rounding errors."""

    @abstractmethod
    def truncation_error(self, profile: Array, scale: float, gain: float = 1.0) -> float:
        """An estimate of the sum of the missing coefficients, and at least `gain` first ones."""

    @abstractmethod
    def slow_tail(self, profile: Array) -> float:
        """The sum of the missing coefficients, but for a factor, if they decay algebraically."""

    @abstractmethod
    def degrees_to_gain(self, profile: Array, factor: float) -> float:
        """How many more degrees would divide the error by `factor`, at the present decay."""

    # Refinement

    @abstractmethod
    def with_degree(self, degree: int) -> "Basis":
        """The same kind of basis on the same interval, at another degree."""

    @abstractmethod
    def transfer_from(self, other: "Basis") -> Matrix | None:
        """The matrix that takes coefficients in `other` to this basis, or None if they agree.

        It is exact from a coarser basis, and truncates from a finer one.
        """

    @property
    def resolution(self) -> int:
        """The degree of the single polynomial that would see as short a wave everywhere."""
        return self.degree

    def with_resolution(self, resolution: int) -> "Basis":
        """This basis, with higher degrees if its `resolution` is below the one given."""
        return self.with_degree(max(self.degree, resolution))

    # Conditions

    @property
    @abstractmethod
    def congruence_key(self) -> Hashable:
        """A value that is equal for bases with equal matrices, wherever their intervals lie."""

    @abstractmethod
    def constrained(self, rows: Sequence[BoundaryRow]) -> "ConstrainedBasis":
        """The discretization of an axis that has one boundary row for each order of derivative.

        Raises `numpy.linalg.LinAlgError` if the rows are dependent.
        """


class ConstrainedBasis(ABC):
    """One axis of an equation: the trial functions that meet its conditions, and its matrices.

    The functions with ``rows @ u = g`` have the coefficients ``recombination @ y + lift @ g``.
    There are as many equations as `unknowns` y.

    Attributes
    ----------
    basis : Basis
    unknowns : int
    imposed : list of int
        The indices of the conditions that the trial functions meet. The rest are in a weak form.
    rows : ndarray, shape (conditions, size)
        Their boundary rows, each divided by its entry of `row_scales` to be free of units.
    row_scales : ndarray, shape (conditions,)
    recombination : sparse matrix, shape (size, unknowns)
        The coefficients of the trial functions, which `rows` annihilates.
    lift : ndarray, shape (size, conditions)
        A smooth right inverse of `rows`.
    edge_lift : ndarray, shape (size, conditions)
        A right inverse that the equations do not see, and that is small away from the ends.
    """

    basis: Basis
    unknowns: int
    imposed: list[int]
    rows: Array
    row_scales: Array
    recombination: Matrix
    lift: Array
    edge_lift: Array

    @property
    @abstractmethod
    def holds_constants(self) -> bool:
        """Whether constants meet the homogeneous conditions. If so, unknown 0 is the constant."""

    @cached_property
    def row_gain(self) -> float:
        """The most by which a coefficient of size 1 can break one of the conditions."""
        return float(np.abs(self.rows).max(initial=1.0))

    @abstractmethod
    def matrix(self, order: int, coefficient: Array | None = None) -> Matrix:
        """The matrix of u ↦ c u^(order), from coefficients to equations, for a series c.

        Equal requests get the same object, so that Kronecker terms can share its mode product.
        """

    @abstractmethod
    def to_grid(self, order: int) -> Array:
        """`basis.synthesis(order)`, as the same object each time."""

    @property
    @abstractmethod
    def from_grid(self) -> Array:
        """The matrix from values at the basis's points to equations."""

    @abstractmethod
    def transfer_from(self, coarser: "ConstrainedBasis") -> Matrix:
        """The matrix that takes unknowns from a coarser basis with the same rows to this one."""

    @abstractmethod
    def taper(self, coarser: Basis) -> Matrix | None:
        """A filter that fades out the equations which a coarser basis lacks, or None if it has all.

        Cutting a rough source off sharply leaves large values at the ends, and so a false flux.
        """

    @property
    @abstractmethod
    def projector(self) -> Array | Callable[[Array], Array]:
        """The map from coefficients to the unknowns that the mass matrix cannot tell apart."""

    @property
    def low_order(self) -> LowOrderAxis | None:
        """The axis in low-order differences, or None if it has no such form."""
        return None

    @abstractmethod
    def weak_matrix(self, outer: int, inner: int, values: Array | None = None) -> Matrix:
        """The matrix of u ↦ ∂^outer (c ∂^inner u), for c's values on the grid, or for 1.

        Equal requests get the same object. A strong form has no outer derivative.
        """

    @abstractmethod
    def grid_maps(self, outer: int, inner: int) -> list[GridMaps]:
        """The maps whose sum is `weak_matrix`, as the same objects each time."""

    def weighted_projector(self, values: Array | None) -> Array:
        """`projector`, for a mass matrix with a coefficient that has these values on the grid."""
        mass = self.weak_matrix(0, 0, values).toarray()
        square = mass @ self.recombination
        rows = 1 / np.abs(square).max(axis=1, keepdims=True)
        return np.linalg.solve(rows * square, rows * mass)

    @property
    def is_symmetric(self) -> bool:
        """Whether the test functions are the trial functions."""
        return False

    @property
    def flux_ends(self) -> list[FluxEnd]:
        """The faces whose conditions are not `imposed`, and have data."""
        return []

    @property
    def continuity(self) -> Matrix | None:
        """The matrix that makes data as continuous as the trial functions, or None if it is."""
        return None
